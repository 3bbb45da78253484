"""FIFO ports that feed each other, for one window.

A packet that arrives now cannot reach its next port before it is sent. So the earliest arrival in the cycle
is always certain, and under FIFO so is its departure.
"""

from device_models.batched.stream import NEVER, PACKET
from device_models.calendar import Calendar
from device_models.compiled.forwarding import sort_by_time
from device_models.express.inboxes import collect, cursor_of, move_on, size_of
from device_models.express.links import list_leaving, put_back, record_hop, send_on
from device_models.express.window import (
    ELSEWHERE,
    FIRST_HOP,
    HELD_PS,
    HOPS,
    PUT_BACK,
    Levels,
    Scratch,
    Window,
)
from device_models.structs import at
from trafficgen.jit import step
from trafficgen.jit.atomics import fetch_add
from trafficgen.jit.branchless import unsigned
from trafficgen.packets import Ints


@step
def serve_cycle(
    levels: Levels, window: Window, scratch: Scratch, inbox: int, known_ps: int, report: Ints
) -> None:
    entries, calendar = window.inboxes.entries, at(Calendar, window.words, window.calendar_word)
    arrival_ps, arrival = scratch.times[0], scratch.entries[0]
    known = _known_arrivals(levels, window, scratch, inbox, known_ps)
    hop, fed, left, staying = report[FIRST_HOP], 0, 0, 0
    while left < known:
        calendar.remove_done()
        now_ps, rank = calendar.first_time_ps(), calendar.first_rank()
        if fed < known and arrival_ps[fed] - (entries[unsigned(arrival[fed]), PACKET] < rank) < now_ps:
            now_ps, entry, fed = arrival_ps[fed], arrival[fed], fed + 1
        else:
            entry = calendar.take_first()
        port = levels.ports[levels.number[levels.table[unsigned(cursor_of(entries, entry))]]]
        port.floor_ps = max(port.floor_ps, now_ps) + int(size_of(entries, entry) * 8e12 / port.rate_bps + 0.5)
        onward = record_hop(levels, window, hop, entry, now_ps, port.floor_ps)
        hop, reached_ps, is_inside = hop + 1, port.floor_ps + port.delay_ps, onward == inbox
        if is_inside and reached_ps < known_ps:
            move_on(entries, entry)
            calendar.add(reached_ps, entries[unsigned(entry), PACKET], entry)
        else:
            onward = ELSEWHERE if is_inside else onward
            staying, left = list_leaving(scratch, known, left, staying, entry, onward, reached_ps), left + 1
    calendar.remove_done()
    report[HOPS], report[HELD_PS] = hop - report[FIRST_HOP], NEVER
    send_on(levels, window, scratch, known, staying, report)


@step
def _known_arrivals(levels: Levels, window: Window, scratch: Scratch, inbox: int, known_ps: int) -> int:
    """List those that come before `known_ps`, in order, and return their number. The others are put back."""
    arrival_ps, arrival, count = scratch.times[0], scratch.entries[0], window.inboxes.counts[inbox]
    collect(window.inboxes, inbox, arrival_ps, arrival)
    sort_by_time(window.inboxes.entries, scratch.times, scratch.entries, scratch.edges, 0, count)
    known = count
    while known and arrival_ps[known - 1] >= known_ps:
        known -= 1
    to = fetch_add(window.counters, PUT_BACK, count - known)
    for i in range(known, count):
        put_back(levels, window, to + i - known, arrival[i], 0, arrival_ps[i], 0)
    return known
