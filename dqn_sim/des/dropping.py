"""Whether a port takes an arriving packet: RED first, then tail drop."""

from typing import Any

from device_models.switch import RED_IDLE_BYTES
from dqn_sim.des.calendar import kernel
from dqn_sim.des.state import NONE, Table


@kernel
def _red_drops(port: Any, state: Any, queued: int, now_ps: int, idle: bool, draw: float) -> bool:
    """Floyd and Jacobson's algorithm, without the gentle slope."""
    if idle:
        missed = (now_ps - max(port.busy_until, state.red_at)) * port.rate_bps / (8e12 * RED_IDLE_BYTES)
        state.red_average *= (1 - port.red_weight) ** missed
    else:
        state.red_average += port.red_weight * (queued - state.red_average)
    state.red_at = now_ps
    if state.red_average < port.red_min:
        state.red_count = NONE
        return False
    state.red_count += 1
    chance = port.red_probability * (state.red_average - port.red_min) / (port.red_max - port.red_min)
    if state.red_average >= port.red_max or draw * (1 - state.red_count * chance) < chance:
        state.red_count = 0
        return True
    return False


@kernel
def drops(port: Any, queues: Table, packet: Any, now_ps: int, idle: bool, draw: float) -> bool:
    """`draw` is uniform on [0, 1). The buffer holds waiting packets only, so an idle port needs none."""
    state = queues[packet.cls if port.per_class else 0]
    if port.counts_packets:
        queued, needed = state.packets if port.per_class else port.packets, 1
    else:
        queued, needed = state.bytes if port.per_class else port.bytes, packet.size
    if port.red_weight > 0 and _red_drops(port, state, queued, now_ps, idle, draw):
        return True
    return not idle and queued + needed > port.limit
