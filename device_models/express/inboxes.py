"""Each port's arrivals, as the runs in which other ports handed them over. Any thread may post to any port.

An entry is half the size of a row of the stream, and holds what every port needs. The row stays where it is.
"""

from typing import Any, NamedTuple

import numpy as np

from device_models.batched.stream import CLASS, CURSOR, MARK, PACKET, SIZE, TIME
from device_models.compiled.space import reserve
from trafficgen.jit import step
from trafficgen.jit.atomics import exchange, fetch_add
from trafficgen.jit.branchless import unsigned
from trafficgen.packets import Ints

#: An entry has the stream's TIME and PACKET, then its cursor with its row, and its size with its class.
_PLACE, _KIND, _FIELDS = 2, 3, 4
_ROW_BITS, _CLASS_BITS = 32, 8
#: The entry before a run is its header: how long it is, and the header of the port's previous run.
_LENGTH, _PREVIOUS = 0, 1


class Inboxes(NamedTuple):
    #: The first entry holds how many are in use, and as a header stands for none.
    entries: Ints
    #: Per port: the header of its newest run, and how many arrivals all of its runs hold.
    newest: Ints
    counts: Ints


def new_inboxes(ports: int) -> Inboxes:
    return Inboxes(np.zeros((0, _FIELDS), np.int64), *np.zeros((2, ports), np.int64))


def emptied(inboxes: Inboxes, arrivals: int) -> Inboxes:
    """With room for so many arrivals in all, even if each is a run of its own."""
    entries = inboxes.entries
    if len(entries) <= 2 * arrivals:
        entries = reserve((4 * arrivals + 1, _FIELDS))
    entries[0, 0] = 1
    inboxes.newest[:] = inboxes.counts[:] = 0
    return inboxes._replace(entries=entries)


@step
def row_of(entries: Ints, entry: int) -> int:
    return entries[unsigned(entry), _PLACE] & (2**_ROW_BITS - 1)


@step
def cursor_of(entries: Ints, entry: int) -> int:
    return entries[unsigned(entry), _PLACE] >> _ROW_BITS


@step
def size_of(entries: Ints, entry: int) -> int:
    return entries[unsigned(entry), _KIND] >> (_CLASS_BITS + 1)


@step
def class_of(entries: Ints, entry: int) -> int:
    return entries[unsigned(entry), _KIND] & (2**_CLASS_BITS - 1)


@step
def is_context(entries: Ints, entry: int) -> bool:
    """Whether its row's MARK is negative."""
    return entries[unsigned(entry), _KIND] & 2**_CLASS_BITS != 0


@step
def move_on(entries: Ints, entry: int) -> None:
    """To the next port of its route, for a caller that keeps its time."""
    entries[unsigned(entry), _PLACE] += 2**_ROW_BITS


@step
def post_rows(inboxes: Inboxes, rows: Ints, first: int, end: int, port: Ints, work: Ints) -> None:
    """Hand each of these rows to its `port`. `work` is [2, ports + 1]; its first row is and stays zero."""
    entries, runs = inboxes.entries, _open_runs(inboxes, end - first, port, work)
    for i in range(end - first):
        row, to = unsigned(first + i), _next_entry(work, port[i])
        entries[to, TIME], entries[to, PACKET] = rows[row, TIME], rows[row, PACKET]
        entries[to, _PLACE] = rows[row, CURSOR] << _ROW_BITS | (first + i)
        entries[to, _KIND] = (2 * rows[row, SIZE] + (rows[row, MARK] < 0)) << _CLASS_BITS | rows[row, CLASS]
    _close_runs(work, runs)


@step
def pass_on(inboxes: Inboxes, count: int, entry: Ints, port: Ints, time_ps: Ints, work: Ints) -> None:
    """Hand `count` entries to the next ports of their routes, which they reach at these times."""
    entries, runs = inboxes.entries, _open_runs(inboxes, count, port, work)
    for i in range(count):
        old, to = unsigned(entry[i]), _next_entry(work, port[i])
        entries[to, TIME], entries[to, PACKET] = time_ps[i], entries[old, PACKET]
        entries[to, _PLACE], entries[to, _KIND] = entries[old, _PLACE] + 2**_ROW_BITS, entries[old, _KIND]
    _close_runs(work, runs)


@step
def collect(inboxes: Inboxes, port: int, time_ps: Ints, entry: Ints) -> None:
    """List all of a port's arrivals, run after run."""
    entries, header, count = inboxes.entries, inboxes.newest[port], 0
    while header:
        for i in range(entries[header, _LENGTH]):
            own, to = unsigned(header + 1 + i), unsigned(count + i)
            time_ps[to], entry[to] = entries[own, TIME], own
        header, count = entries[header, _PREVIOUS], count + entries[header, _LENGTH]


@step
def _open_runs(inboxes: Inboxes, count: int, port: Ints, work: Ints) -> int:
    """Returns how many ports get a run. `work` then holds each port's first entry, and lists those ports."""
    entries, free, addressed, runs = inboxes.entries, work[0], work[1], 0
    for i in range(count):
        own = unsigned(port[i])
        addressed[unsigned(runs)] = own
        runs += free[own] == 0
        free[own] += 1
    header = fetch_add(entries, 0, count + runs)
    for run in range(runs):
        own = addressed[run]
        length, free[own] = free[own], header + 1
        entries[header, _LENGTH], entries[header, _PREVIOUS] = length, exchange(inboxes.newest, own, header)
        fetch_add(inboxes.counts, own, length)
        header += 1 + length
    return runs


@step
def _next_entry(work: Ints, port: int) -> Any:
    entry = work[0, unsigned(port)]
    work[0, unsigned(port)] = entry + 1
    return unsigned(entry)


@step
def _close_runs(work: Ints, runs: int) -> None:
    for run in range(runs):
        work[0, work[1, run]] = 0
