"""The event list: a binary heap by time. At one instant, ends of transmissions come before arrivals,
and arrivals go by packet id."""

from numba import njit

from dqn_sim.des.state import Table

# These kernels allocate nothing, so reference counting is switched off: it would double their cost.
kernel = njit(cache=True, _nrt=False, error_model="numpy", forceinline=True)


@kernel
def _rank(who: int, packets: Table) -> int:
    return who if who < 0 else packets[who].id


@kernel
def _before(time_ps: int, who: int, other_ps: int, other: int, packets: Table) -> bool:
    if time_ps == other_ps:
        return _rank(who, packets) < _rank(other, packets)
    return time_ps < other_ps


@kernel
def _rise(events: Table, hole: int, time_ps: int, who: int, packets: Table) -> None:
    while hole > 0:
        parent = events[(hole - 1) >> 1]
        if not _before(time_ps, who, parent.time_ps, parent.who, packets):
            break
        events[hole] = parent
        hole = (hole - 1) >> 1
    events[hole].time_ps, events[hole].who = time_ps, who


@kernel
def schedule(clock: Table, events: Table, packets: Table, time_ps: int, who: int) -> None:
    _rise(events, clock[0].events, time_ps, who, packets)
    clock[0].events += 1


@kernel
def remove_first(clock: Table, events: Table, packets: Table) -> None:
    # Sink the hole all the way, which needs no unpredictable branch, then put the last event into it.
    count = clock[0].events = clock[0].events - 1
    hole, child = 0, 1
    while child < count:
        left, right = events[child], events[child + 1]
        child += _before(right.time_ps, right.who, left.time_ps, left.who, packets)
        if child == count:
            break
        events[hole] = events[child]
        hole, child = child, 2 * child + 1
    _rise(events, hole, events[count].time_ps, events[count].who, packets)
