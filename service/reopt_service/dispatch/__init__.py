"""What every call goes through, by whichever port: who may call, the queue, the log and the metrics."""
