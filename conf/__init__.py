"""The Hydra config groups of both commands."""
