"""The learned engine: device models composed along the network by iterative re-sequencing (IRSA)."""

from dqn_sim.irsa.estimator import Estimator

__all__ = ["Estimator"]
