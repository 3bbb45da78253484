"""What happens to a packet that leaves a port: it is recorded, and goes on or has arrived."""

from device_models.batched.stream import CURSOR, DROPPED, ECN_BITS, MARK, PACKET, PORT, SENT, TIME
from device_models.compiled.forwarding import copy_row
from device_models.express.inboxes import class_of, cursor_of, pass_on, row_of, size_of
from device_models.express.window import ELSEWHERE, ENDS, FIRST_END, PUT_BACK, Levels, Scratch, Window
from trafficgen.jit import step
from trafficgen.jit.atomics import fetch_add
from trafficgen.jit.branchless import choose, unsigned
from trafficgen.packets import Ints


@step
def record_hop(levels: Levels, window: Window, hop: int, entry: int, arrival_ps: int, left_ps: int) -> int:
    """Returns the packet's next inbox, ELSEWHERE or ROUTE_END."""
    entries, hops, to = window.inboxes.entries, window.hops, unsigned(hop)
    cursor = cursor_of(entries, entry)
    hops[0, to], hops[1, to] = entries[unsigned(entry), PACKET] >> ECN_BITS, cursor
    hops[2, to], hops[3, to] = arrival_ps, left_ps
    return levels.inbox[levels.table[unsigned(cursor + 1)]]


@step
def list_leaving(
    scratch: Scratch, count: int, listed: int, staying: int, entry: int, port: int, time_ps: int
) -> int:
    """Note the next of `count` packets for `send_on`. Returns how many now stay among these ports.

    Those are listed from the front, and the others from the back.
    """
    to = unsigned(choose(port >= 0, staying, count - 1 - listed + staying))
    scratch.onward[to], scratch.times[1, to], scratch.entries[1, to] = port, time_ps, entry
    return staying + (port >= 0)


@step
def send_on(levels: Levels, window: Window, scratch: Scratch, count: int, staying: int, report: Ints) -> None:
    """Hand over the packets that were listed, and note in `report` how many have reached their route's
    end."""
    port, time_ps, entry = scratch.onward, scratch.times[1], scratch.entries[1]
    pass_on(window.inboxes, staying, entry, port, time_ps, scratch.posting)
    ended = leaving = 0
    for i in range(staying, count):
        leaving += port[i] == ELSEWHERE
    first = fetch_add(window.counters, PUT_BACK, leaving)
    for i in range(count - 1, staying - 1, -1):
        if port[i] == ELSEWHERE:
            put_back(levels, window, first, entry[i], 1, time_ps[i], 0)
            first += 1
        else:
            _record_end(window, unsigned(report[FIRST_END] + ended), entry[i], time_ps[i])
            ended += 1
    report[ENDS] = ended


@step
def put_back(levels: Levels, window: Window, to: int, entry: int, hops: int, time_ps: int, mark: int) -> None:
    """An entry as a row, so many `hops` further on its route."""
    rows, cursor = window.put_back, cursor_of(window.inboxes.entries, entry) + hops
    copy_row(window.rows, row_of(window.inboxes.entries, entry), rows, to)
    rows[to, TIME], rows[to, MARK] = time_ps, mark
    rows[to, CURSOR], rows[to, PORT] = cursor, levels.table[cursor]


@step
def _record_end(window: Window, to: int, entry: int, received_ps: int) -> None:
    entries, ends = window.inboxes.entries, window.ends
    packet, sent_ps = entries[unsigned(entry), PACKET], window.rows[unsigned(row_of(entries, entry)), SENT]
    ends[0, to], ends[1, to] = packet >> ECN_BITS, cursor_of(entries, entry)
    ends[2, to], ends[3, to], ends[4, to] = size_of(entries, entry), class_of(entries, entry), sent_ps
    ends[5, to], ends[6, to], ends[7, to] = received_ps, packet & (2**ECN_BITS - 1), DROPPED
