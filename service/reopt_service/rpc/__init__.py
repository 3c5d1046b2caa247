"""The gRPC front on the workflow."""
