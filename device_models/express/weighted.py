"""A WFQ, DRR or WRR port outside cycles: the sojourn model orders each busy period once it is over.

A period that is not over is carried whole to the next window, as long as the lookahead limit allows. Beyond
that it is ordered as far as it is known, and its last packets are carried as context.
"""

from typing import Any, NamedTuple

import numpy as np

from device_models.batched.stream import NEVER
from device_models.compiled.refining import PeriodSolver
from trafficgen.jit import step
from trafficgen.jit.branchless import unsigned
from trafficgen.packets import Ints
from trafficgen.units import MAX_CLASSES

#: `floor_ps` is when the first of the port's carried packets started. Nothing starts earlier.
WEIGHTED_PORT = [
    ("scheduler", "i8"),
    ("context", "i8"),
    ("floor_ps", "i8"),
    ("quantum_ps", "f8"),
    ("weights", "f8", (MAX_CLASSES,)),
]


class PortWork(NamedTuple):
    """One port's packets in one window. `served` and `carried` list them by their places in the first
    four."""

    #: In order of arrival. `mark` is -1 - start for a packet that is only context, and otherwise 0 or more.
    arrival_ps: Ints
    transmit_ps: Ints
    cls: Ints
    mark: Ints
    #: Those whose outcome is final, in the order in which they leave; and when they do.
    served: Ints
    departure_ps: Ints
    #: Those that must be offered again, with the `mark` that they now have.
    carried: Ints


@step
def serve_weighted(
    solver: PeriodSolver, port: Any, work: PortWork, count: int, known_ps: int, oldest_ps: int
) -> tuple[int, int, int]:
    """Of `count` packets, which are all that arrive before `known_ps`. See `LookaheadLimit`.

    Returns how many are served, how many are carried, and when the period that is waited for began.
    """
    order, departure_ps, mark, floor_ps = work.served, work.departure_ps, work.mark, port.floor_ps
    head = served = carried = port.floor_ps = 0
    for each in range(MAX_CLASSES):
        solver.weights[each] = port.weights[each]
    while head < count:
        since_ps = max(work.arrival_ps[unsigned(head)], floor_ps)
        end, is_contested = _fifo_period(work, head, count, since_ps)
        is_open, has_context = departure_ps[unsigned(end - 1)] >= known_ps, mark[unsigned(head)] < 0
        if is_open and since_ps >= oldest_ps and not has_context:
            for i in range(head, end):
                work.carried[i - head] = i
            return served, end - head, since_ps
        if is_contested:
            _reorder(solver, port, work, head, end, since_ps)
        if is_open:
            port.floor_ps = _context_start(port.context, head, end, since_ps, departure_ps, known_ps)
        start_ps = since_ps
        if served == head and not (is_open or has_context):
            head = served = end
        for place in range(head, end):
            i, left_ps = order[place], departure_ps[place]
            if start_ps < known_ps and mark[i] >= 0:
                order[served], departure_ps[served], served = i, left_ps, served + 1
            if is_open and start_ps >= port.floor_ps:
                mark[i] = -1 - start_ps if start_ps < known_ps else 0
                work.carried[carried], carried = i, carried + 1
            start_ps = left_ps
        head = end
    return served, carried, NEVER


@step
def _fifo_period(work: PortWork, head: int, count: int, since_ps: int) -> tuple[int, bool]:
    """Serve one busy period in order of arrival. Returns its end, and whether two classes ever wait together.

    Every work-conserving scheduler has the same busy periods, and acts as FIFO where no two do.
    """
    i, one, free_ps, is_contested = unsigned(head), unsigned(1), since_ps, False
    while True:
        start_ps, free_ps = free_ps, free_ps + work.transmit_ps[i]
        work.served[i], work.departure_ps[i] = i, free_ps
        i += one
        if i == unsigned(count) or work.arrival_ps[i] >= free_ps:
            return np.int64(i), is_contested  # type: ignore[return-value]
        waits = max(work.arrival_ps[i], since_ps) < start_ps
        is_contested |= waits & (work.cls[i] != work.cls[i - one])


@step
def _reorder(solver: PeriodSolver, port: Any, work: PortWork, head: int, end: int, since_ps: int) -> None:
    """From FIFO's order and departures to the model's."""
    arrival, transmit, cls, pinned = solver.arrival, solver.transmit, solver.cls, solver.pinned
    end_ps = work.departure_ps[end - 1]
    for i in range(end - head):
        own = unsigned(head + i)
        arrival[i], transmit[i] = max(work.arrival_ps[own] - since_ps, 0), work.transmit_ps[own]
        cls[i], pinned[i] = work.cls[own], -1 - work.mark[own] - end_ps if work.mark[own] < 0 else 0
    solver.solve(end - head, port.scheduler, port.quantum_ps)
    left_ps, order = since_ps, solver.order
    for place in range(end - head):
        left_ps += transmit[unsigned(order[place])]
        work.served[unsigned(head + place)] = head + order[place]
        work.departure_ps[unsigned(head + place)] = left_ps


@step
def _context_start(
    context: int, head: int, end: int, since_ps: int, departure_ps: Ints, known_ps: int
) -> int:
    """The start of the first packet to carry of a period that goes on: about `context` packets ago."""
    now_ps = since_ps
    for place in range(head, end - 1):
        if departure_ps[place] < known_ps:
            now_ps = departure_ps[place]
    # The context is cut in jumps, so that the priors stay the same from one call to the next.
    span_ps = context * ((departure_ps[end - 1] - since_ps) // (end - head))
    start_ps, place = since_ps, head
    while now_ps - since_ps > 2 * span_ps and start_ps < now_ps - span_ps:
        start_ps, place = departure_ps[place], place + 1
    return start_ps
