"""A learned packet-level network performance estimator."""
