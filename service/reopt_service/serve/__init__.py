"""The running service: its settings, who may call, the queue, logs and metrics."""
