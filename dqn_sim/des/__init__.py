"""The reference discrete-event simulator. It shares no queueing arithmetic with the learned engine."""

from dqn_sim.des.simulator import Simulator

__all__ = ["Simulator"]
