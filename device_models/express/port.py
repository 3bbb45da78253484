"""One port outside cycles, for one window."""

from typing import Any

from device_models.batched.stream import MARK, NEVER
from device_models.compiled.forwarding import sort_by_time
from device_models.compiled.refining import PeriodSolver
from device_models.express.inboxes import class_of, collect, is_context, row_of, size_of
from device_models.express.links import list_leaving, put_back, record_hop, send_on
from device_models.express.weighted import PortWork, serve_weighted
from device_models.express.window import FIRST_HOP, HELD_PS, HOPS, PUT_BACK, Levels, Scratch, Window
from device_models.structs import at
from trafficgen.jit import step
from trafficgen.jit.atomics import fetch_add
from trafficgen.jit.branchless import unsigned
from trafficgen.packets import Ints


@step
def serve_port(
    levels: Levels, window: Window, scratch: Scratch, number: int, known_ps: int, oldest_ps: int, report: Ints
) -> None:
    port, work = levels.ports[number], scratch.work
    entries, entry = window.inboxes.entries, scratch.entries[0]
    count = known = window.inboxes.counts[number]
    collect(window.inboxes, number, work.arrival_ps, entry)
    sort_by_time(entries, scratch.times, scratch.entries, scratch.edges, 0, count)
    rate_bps = port.rate_bps
    for i in range(count):
        own = entry[i]
        work.transmit_ps[i] = int(size_of(entries, own) * 8e12 / rate_bps + 0.5)
        work.cls[i] = class_of(entries, own)
        work.mark[i] = window.rows[row_of(entries, own), MARK] if is_context(entries, own) else 0
    while known and work.arrival_ps[known - 1] >= known_ps:
        known -= 1
    if port.model < 0:
        served, carried, held_ps = _serve_fifo(port, work, known), 0, NEVER
    else:
        solver = at(PeriodSolver, scratch.words, scratch.solver_words[port.model])
        served, carried, held_ps = serve_weighted(solver, port, work, known, known_ps, oldest_ps)
    for i in range(known, count):
        work.carried[carried], carried = i, carried + 1
    _carry(levels, window, scratch, port, carried)
    report[HOPS], report[HELD_PS] = served, held_ps
    first_hop, delay_ps, staying = report[FIRST_HOP], port.delay_ps, 0
    for place in range(served):
        i, left_ps = unsigned(work.served[place]), work.departure_ps[place]
        onward = record_hop(levels, window, first_hop + place, entry[i], work.arrival_ps[i], left_ps)
        staying = list_leaving(scratch, served, place, staying, entry[i], onward, left_ps + delay_ps)
    send_on(levels, window, scratch, served, staying, report)


@step
def _serve_fifo(port: Any, work: PortWork, count: int) -> int:
    left_ps = port.floor_ps
    for i in range(count):
        left_ps = max(left_ps, work.arrival_ps[i]) + work.transmit_ps[i]
        work.served[i], work.departure_ps[i] = i, left_ps
    port.floor_ps = left_ps
    return count


@step
def _carry(levels: Levels, window: Window, scratch: Scratch, port: Any, count: int) -> None:
    work, first = scratch.work, fetch_add(window.counters, PUT_BACK, count)
    for place in range(count):
        i = work.carried[place]
        # A period begins with its first arrival, so that must be the first of the context that was sent.
        arrival_ps = -1 if work.mark[i] == -1 - port.floor_ps else work.arrival_ps[i]
        put_back(levels, window, first + place, scratch.entries[0, i], 0, arrival_ps, work.mark[i])
