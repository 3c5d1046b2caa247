"""The service around the science: workflow, store, gRPC, command line."""
