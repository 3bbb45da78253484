"""The CPU's short way through FIFO and weighted ports that drop nothing and lie outside cycles.

One kernel takes a window through any number of levels, a port at a time, so that what it works on stays in
the cache. Every thread runs it, and takes the next port that is left. None needs the interpreter lock, and
the results do not depend on which thread served which port.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from device_models.batched.stream import (
    CURSOR,
    DROPPED,
    ECN_BITS,
    MARK,
    NEVER,
    PACKET,
    PORT,
    SENT,
    TIME,
)
from device_models.compiled.forwarding import copy_row, sort_by_time
from device_models.compiled.inboxes import (
    Inboxes,
    class_of,
    collect,
    cursor_of,
    is_context,
    pass_on,
    post_rows,
    row_of,
    size_of,
)
from device_models.compiled.refining import PeriodSolver
from device_models.compiled.weighted import WEIGHTED_PORT, PortWork, serve_weighted
from device_models.structs import at
from trafficgen.jit import kernel, step
from trafficgen.jit.atomics import fetch_add, wait_for
from trafficgen.jit.branchless import choose
from trafficgen.packets import Ints

#: `model` is the port's place among the solvers, or -1 under FIFO, for which `floor_ps` is when it is free.
#: `can_end` is 1 if some route ends with the port.
EXPRESS_PORT = np.dtype(
    [*WEIGHTED_PORT, ("model", "i8"), ("rate_bps", "f8"), ("delay_ps", "i8"), ("can_end", "i8")]
)
#: Where a packet goes next, if not to one of these ports.
ELSEWHERE, ROUTE_END = -1, -2
#: The counters that threads share, each in a cache line of its own: shares of the rows taken and posted,
#: ports taken and served, and rows put back.
SHARES_TAKEN, SHARES_ENTERED, TAKEN, SERVED, PUT_BACK, COUNTERS = range(0, 48, 8)
#: Per port: its first column in the tables of hops and of ends, how many it wrote, and `held_ps`.
FIRST_HOP, HOPS, FIRST_END, ENDS, HELD_PS, REPORT = range(6)
#: Unsigned indices spare numba its test for negative ones.
_index: Any = np.uint64


class Levels(NamedTuple):
    """The ports, which are numbered here by their place in `ports`."""

    ports: Any
    #: Where each level ends among them.
    ends: Ints
    #: The route table; and for each of the network's ports its number here, or ELSEWHERE. The last entry,
    #: which the end of a route picks, is ROUTE_END.
    table: NDArray[np.int32]
    number: Ints


class Window(NamedTuple):
    """What the threads share."""

    rows: Ints
    inboxes: Inboxes
    counters: Ints
    report: Ints
    #: The engine's records. Each port has room for all that arrives there, so gaps are left.
    hops: Ints
    ends: Ints
    #: The rows that go on to other ports, or must be offered to these again.
    put_back: Ints


class Scratch(NamedTuple):
    """One thread's own. `work.arrival_ps` is the first row of `times`."""

    work: PortWork
    #: [2, packets] twice and [packets + 1], for sorting. `entries` lists the arrivals in the inboxes.
    times: Ints
    entries: Ints
    edges: Ints
    #: [packets]: the next port of each packet that leaves. And the work space of the inboxes.
    onward: Ints
    posting: Ints
    #: The memory of its solvers, and the word of each model's.
    words: Ints
    solver_words: Ints


@kernel
def most_hops(rows: Ints, hops_left: NDArray[np.int32], levels: int) -> int:
    """That these rows can make in so many levels. `hops_left` is per cursor."""
    total = 0
    for row in range(len(rows)):
        total += min(hops_left[_index(rows[row, CURSOR])], levels)
    return total


@kernel
def serve_levels(
    levels: Levels, window: Window, scratch: Scratch, shares: int, first_hop: int, first_end: int,
    known_ps: int, oldest_ps: int,
) -> None:  # fmt: skip
    """One thread's part. The rows are posted in so many `shares`, and the records go to the columns from
    `first_hop` and `first_end` on."""
    counts, report, counters = window.inboxes.counts, window.report, window.counters
    share, rows = fetch_add(counters, SHARES_TAKEN, 1), len(window.rows)
    while share < shares:
        _enter(levels, window, scratch, share * rows // shares, (share + 1) * rows // shares)
        fetch_add(counters, SHARES_ENTERED, 1)
        share = fetch_add(counters, SHARES_TAKEN, 1)
    wait_for(counters, SHARES_ENTERED, shares)
    first, own = 0, fetch_add(counters, TAKEN, 1)
    for end in levels.ends:
        for port in range(first, end):
            if port == own:
                report[port, FIRST_HOP], report[port, FIRST_END] = first_hop, first_end
                _serve_port(levels, window, scratch, port, known_ps, oldest_ps)
                fetch_add(counters, SERVED, 1)
                own = fetch_add(counters, TAKEN, 1)
            first_hop += counts[port]
            first_end += counts[port] * levels.ports[port].can_end
        if own >= len(levels.ports):
            return
        wait_for(counters, SERVED, end)
        for port in range(first, end):
            known_ps = min(known_ps, report[port, HELD_PS])
        first = end


@step
def _enter(levels: Levels, window: Window, scratch: Scratch, first: int, end: int) -> None:
    """Post these rows to their ports."""
    for i in range(end - first):
        scratch.onward[i] = levels.number[_index(window.rows[_index(first + i), PORT])]
    post_rows(window.inboxes, window.rows, first, end, scratch.onward, scratch.posting)


@step
def _serve_port(
    levels: Levels, window: Window, scratch: Scratch, number: int, known_ps: int, oldest_ps: int
) -> None:
    port, entries, work, entry = (
        levels.ports[number],
        window.inboxes.entries,
        scratch.work,
        scratch.entries[0],
    )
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
    report = window.report[number]
    report[HOPS], report[HELD_PS] = served, held_ps
    report[ENDS] = _cross_link(levels, window, scratch, served, port.delay_ps, report)


@step
def _serve_fifo(port: Any, work: PortWork, count: int) -> int:
    left_ps = port.floor_ps
    for i in range(count):
        left_ps = max(left_ps, work.arrival_ps[i]) + work.transmit_ps[i]
        work.served[i], work.departure_ps[i] = i, left_ps
    port.floor_ps = left_ps
    return count


@step
def _put_back(
    levels: Levels, window: Window, to: int, entry: int, hops: int, time_ps: int, mark: int
) -> None:
    """An entry as a row, so many `hops` further on its route."""
    rows, cursor = window.put_back, cursor_of(window.inboxes.entries, entry) + hops
    copy_row(window.rows, row_of(window.inboxes.entries, entry), rows, to)
    rows[to, TIME], rows[to, MARK] = time_ps, mark
    rows[to, CURSOR], rows[to, PORT] = cursor, levels.table[cursor]


@step
def _carry(levels: Levels, window: Window, scratch: Scratch, port: Any, count: int) -> None:
    work, first = scratch.work, fetch_add(window.counters, PUT_BACK, count)
    for place in range(count):
        i = work.carried[place]
        # A period begins with its first arrival, so that must be the first of the context that was sent.
        arrival_ps = -1 if work.mark[i] == -1 - port.floor_ps else work.arrival_ps[i]
        _put_back(levels, window, first + place, scratch.entries[0, i], 0, arrival_ps, work.mark[i])


@step
def _cross_link(
    levels: Levels, window: Window, scratch: Scratch, count: int, delay_ps: int, report: Ints
) -> int:
    """Record the served packets' hops, and send them on. Returns how many have reached their route's end."""
    entries, hops, work = window.inboxes.entries, window.hops, scratch.work
    port, time_ps, entry = scratch.onward, scratch.times[1], scratch.entries[1]
    first_hop, staying, others = report[FIRST_HOP], 0, 0
    for place in range(count):
        i, hop, left_ps = _index(work.served[place]), _index(first_hop + place), work.departure_ps[place]
        own = scratch.entries[0, i]
        cursor = cursor_of(entries, own)
        hops[0, hop], hops[1, hop] = entries[_index(own), PACKET] >> ECN_BITS, cursor
        hops[2, hop], hops[3, hop] = work.arrival_ps[i], left_ps
        onward = levels.number[levels.table[_index(cursor + 1)]]
        # Those that stay among these ports are listed from the front, and the others from the back.
        to = _index(choose(onward >= 0, staying, count - 1 - others))
        port[to], time_ps[to], entry[to] = onward, left_ps + delay_ps, own
        staying, others = staying + (onward >= 0), others + (onward < 0)
    pass_on(window.inboxes, staying, entry, port, time_ps, scratch.posting)
    ended = leaving = 0
    for i in range(staying, count):
        leaving += port[i] == ELSEWHERE
    first = fetch_add(window.counters, PUT_BACK, leaving)
    for i in range(count - 1, staying - 1, -1):
        if port[i] == ELSEWHERE:
            _put_back(levels, window, first, entry[i], 1, time_ps[i], 0)
            first += 1
        else:
            _record_end(window, _index(report[FIRST_END] + ended), entry[i], time_ps[i])
            ended += 1
    return ended


@step
def _record_end(window: Window, to: int, entry: int, received_ps: int) -> None:
    entries, ends, packet = window.inboxes.entries, window.ends, window.inboxes.entries[_index(entry), PACKET]
    ends[0, to], ends[1, to], ends[2, to] = (
        packet >> ECN_BITS,
        cursor_of(entries, entry),
        size_of(entries, entry),
    )
    ends[3, to], ends[4, to] = class_of(entries, entry), window.rows[_index(row_of(entries, entry)), SENT]
    ends[5, to], ends[6, to], ends[7, to] = received_ps, packet & (2**ECN_BITS - 1), DROPPED


@kernel
def close_gaps(table: Ints, report: Ints, first: int, count: int) -> None:
    """Move the last records into the gaps between ports. `first` and `count` are columns of `report`."""
    source = len(report) - 1
    for port in range(len(report) - 1):
        gap, gap_end = report[port, first] + report[port, count], report[port + 1, first]
        while gap < gap_end and source > port:
            moved = min(gap_end - gap, report[source, count])
            report[source, count] -= moved
            last = report[source, first] + report[source, count]
            for field in range(len(table)):
                for i in range(moved):
                    table[field, _index(gap + i)] = table[field, _index(last + i)]
            gap += moved
            if report[source, count] == 0:
                source -= 1
        if source <= port:
            return
