"""The queueing priors of one busy period of a weighted port. `sojourn.periods` says what each one means.

None of them orders packets: they are bounds, and a fluid that shares the port by weight.
"""

import math

from device_models.sojourn.constants import CRUMB_PS, PASSES
from device_models.switch import DRR, WRR
from trafficgen.jit import step
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES

#: The rows of a table of priors.
UNIT, LOWER, UPPER, FLUID_START, FLUID_FINISH, SHARE, COST, SCALE = range(8)
PRIORS = 8
#: The rows of the scratch table, which has a column for each class. There is a _BACKLOG for each pass.
_WEIGHT, _PER_WEIGHT, _WORK, _COUNT, _SEEN, _ACTIVE, _HAD, _BEHIND, CLOCK, _BACKLOG = range(10)
SCRATCH_ROWS = _BACKLOG + PASSES
#: The row CLOCK instead says how far the fluid has got: its time, the work and the weight that have arrived,
#: the next packet to arrive, and the next to leave a FIFO port, with the time at which it does.
NOW, _ARRIVED, _SEEN_WEIGHT, NEXT_ARRIVAL, NEXT_DEPARTURE, _DEPARTURE_PS = range(6)


@step
def period_priors(
    arrival: Ints, transmit: Ints, cls: Ints, head: int, end: int, scheduler: int, weights: Floats,
    quantum_ps: float, priors: Floats, following: Ints, heads: Ints, scratch: Floats, has_finish: bool,
) -> None:  # fmt: skip
    """Fill `priors[:, head:end]`, less FLUID_FINISH if it `has_finish` already.

    `following` [packets], `heads` [classes] and `scratch` are work space.
    """
    classes = 0
    for c in range(MAX_CLASSES):
        heads[c] = end
        for row in range(SCRATCH_ROWS):
            scratch[row, c] = 0
    for i in range(end - 1, head - 1, -1):
        c = cls[i]
        following[i], heads[c], classes = heads[c], i, max(classes, c + 1)
        scratch[_WORK, c] += transmit[i]
        scratch[_COUNT, c] += 1
    present = mean = 0.0
    for c in range(classes):
        work, count = scratch[_WORK, c], scratch[_COUNT, c]
        # WRR counts packets, so a class's share of time grows with its packets' size.
        scratch[_WEIGHT, c] = weights[c] * (work / count if scheduler == WRR and count else 1.0)
        scratch[_PER_WEIGHT, c] = 1 / scratch[_WEIGHT, c]
        mean += work / (end - head)
        if count:
            present += scratch[_WEIGHT, c]
            _bounds(arrival, transmit, cls, following, head, end, heads[c], priors)
        scratch[_WORK, c] = 0
    scratch[CLOCK, NEXT_ARRIVAL] = scratch[CLOCK, NEXT_DEPARTURE] = head
    scratch[CLOCK, _DEPARTURE_PS], finish = transmit[head], priors[FLUID_FINISH]
    if not has_finish:
        origin = arrival[head]
        run_fluid(arrival, transmit, cls, following, origin, end, classes, heads, scratch, finish, math.inf)
    turn_ps = quantum_ps if scheduler == DRR else 1.0 * (scheduler == WRR)
    for i in range(head, end):
        c, weight = cls[i], scratch[_WEIGHT, cls[i]]
        priors[FLUID_START, i] = max(scratch[_WORK, c], arrival[i] - arrival[head])
        scratch[_WORK, c] = priors[FLUID_FINISH, i]
        priors[UNIT, i], priors[SHARE, i] = mean, weight / present
        priors[COST, i] = transmit[i] / (weight * turn_ps) if scheduler == DRR else turn_ps / weights[c]
        spread = max(mean / priors[SHARE, i], present * turn_ps)
        priors[SCALE, i] = mean + 0.25 * min(spread, priors[UPPER, i] - priors[LOWER, i])


@step
def _bounds(
    arrival: Ints, transmit: Ints, cls: Ints, following: Ints, head: int, end: int, i: int, priors: Floats
) -> None:
    """The earliest and the latest start, for the class whose first packet is `i`."""
    origin, own = arrival[head], cls[i]
    soonest = latest = origin + (0 if i == head else transmit[head])
    other = head + 1
    while i < end:
        soonest = max(soonest, arrival[i])
        while i != head and other < end and (other < i or arrival[other] < latest):
            latest += transmit[other] * (cls[other] != own)
            other += 1
        priors[LOWER, i], priors[UPPER, i] = soonest - origin, latest - origin
        soonest, latest, i = soonest + transmit[i], latest + transmit[i], following[i]


@step
def largest_scale(mean_ps: float, share: float) -> float:
    """That a packet can have under WFQ, whatever its bounds."""
    return mean_ps + 0.25 * mean_ps / share


@step
def start_fluid(state: Floats, weights: Floats, classes: int, first_transmit_ps: int) -> None:
    """Set up a scratch table for `run_fluid` under WFQ, for a period whose first packet has the number 0."""
    for row in range(SCRATCH_ROWS):
        for column in range(MAX_CLASSES):
            state[row, column] = 0
    for c in range(classes):
        state[_WEIGHT, c], state[_PER_WEIGHT, c] = weights[c], 1 / weights[c]
    state[CLOCK, _DEPARTURE_PS] = first_transmit_ps


@step
def run_fluid(
    arrival: Ints, transmit: Ints, cls: Ints, following: Ints, origin: int, end: int, classes: int,
    next_packet: Ints, state: Floats, finish: Floats, until_ps: float,
) -> None:  # fmt: skip
    """The fluid moves in steps, which end at arrivals and at FIFO's departures. Take those up to `until_ps`.

    Times count from `origin`. `next_packet` is each class's first that has no `finish` yet.
    """
    clock, last = state[CLOCK], _BACKLOG + PASSES - 1
    now, arrived, seen_weight = clock[NOW], clock[_ARRIVED], clock[_SEEN_WEIGHT]
    i, j, sent = int(clock[NEXT_ARRIVAL]), int(clock[NEXT_DEPARTURE]), int(clock[_DEPARTURE_PS])
    while j < end:
        arrives = i < end and arrival[i] - origin < sent
        then = float(arrival[i] - origin if arrives else sent)
        if then > until_ps:
            break
        span = then - now
        if span > 0:
            _drain(state, classes, span, seen_weight, arrived - then)
            for c in range(classes):
                # _BEHIND is the work of this class that stands behind its next packet to finish.
                while (next_packet[c] < i) & (state[last, c] <= state[_BEHIND, c] + CRUMB_PS):
                    packet, had = next_packet[c], state[_HAD, c]
                    part = (had - state[_BEHIND, c]) / max(had - state[last, c], 1e-9)
                    finish[packet] = now + span * state[_ACTIVE, c] * min(1.0, part)
                    next_packet[c] = following[packet]
                    state[_BEHIND, c] -= transmit[min(next_packet[c], end - 1)] * (next_packet[c] < i)
        now = then
        if arrives:
            c = cls[i]
            seen_weight += (1 - state[_SEEN, c]) * state[_WEIGHT, c]
            state[_SEEN, c], arrived = 1, arrived + transmit[i]
            state[_BEHIND, c] += transmit[i] * (next_packet[c] != i)
            for row in range(_BACKLOG, last + 1):
                state[row, c] += transmit[i]
            i += 1
        else:
            j += 1
            sent += transmit[min(j, end - 1)]
    clock[NOW], clock[_ARRIVED], clock[_SEEN_WEIGHT] = now, arrived, seen_weight
    clock[NEXT_ARRIVAL], clock[NEXT_DEPARTURE], clock[_DEPARTURE_PS] = i, j, sent


@step
def _drain(state: Floats, classes: int, span: float, busy: float, most: float) -> None:
    """One step of every pass. A class drains at its share of the weight that the last pass found `busy`."""
    per_span = 1 / span
    for each in range(PASSES):
        row, was_active, next_busy = _BACKLOG + each, _ACTIVE if each else _SEEN, 0.0
        for c in range(classes):
            weight, had = state[_WEIGHT, c], state[row, c]
            rivals = busy + (1 - state[was_active, c]) * weight
            # The next pass waits for this, so it is kept clear of the slow division.
            active = min(1.0, had * per_span * state[_PER_WEIGHT, c] * rivals)
            state[_ACTIVE, c], state[_HAD, c] = active, had
            state[row, c] = min(max(had - span * weight / rivals, 0.0), most)
            next_busy += active * weight
        busy = next_busy
