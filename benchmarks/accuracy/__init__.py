"""The DeepQueueNet paper's evaluation, rerun against our DES: `python -m benchmarks.accuracy`."""
