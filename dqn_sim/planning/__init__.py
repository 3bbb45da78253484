"""What-if questions: sweeps, capacity, failed links, tuning by gradient, and a queueing model of one port."""

from typing import TYPE_CHECKING

from trafficgen.lazy import lazy_names

if TYPE_CHECKING:
    from dqn_sim.planning.capacity import highest_load
    from dqn_sim.planning.differentiable import DifferentiablePass
    from dqn_sim.planning.failures import fail_links
    from dqn_sim.planning.qbd import analytic_queue_lengths
    from dqn_sim.planning.sweeps import collect_sweep, sweep_table
    from dqn_sim.planning.tuning import tune

__all__ = [
    "DifferentiablePass",
    "analytic_queue_lengths",
    "collect_sweep",
    "fail_links",
    "highest_load",
    "sweep_table",
    "tune",
]

_HOMES = {
    "highest_load": "dqn_sim.planning.capacity",
    "DifferentiablePass": "dqn_sim.planning.differentiable",
    "fail_links": "dqn_sim.planning.failures",
    "analytic_queue_lengths": "dqn_sim.planning.qbd",
    "collect_sweep": "dqn_sim.planning.sweeps",
    "sweep_table": "dqn_sim.planning.sweeps",
    "tune": "dqn_sim.planning.tuning",
}
__getattr__ = lazy_names(__name__, _HOMES)
