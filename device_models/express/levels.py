"""The kernel that threads share, which takes a window from level to level; and what comes before and
after."""

import numpy as np
from numpy.typing import NDArray

from device_models.batched.stream import CURSOR, PORT
from device_models.express.cycle import serve_cycle
from device_models.express.inboxes import (
    post_rows,
)
from device_models.express.port import serve_port
from device_models.express.window import (
    ENDS,
    FIRST_END,
    FIRST_HOP,
    HELD_PS,
    HOPS,
    SERVED,
    SHARES_ENTERED,
    SHARES_TAKEN,
    TAKEN,
    Levels,
    Scratch,
    Window,
)
from trafficgen.jit import kernel, step
from trafficgen.jit.atomics import fetch_add, wait_for
from trafficgen.jit.branchless import unsigned
from trafficgen.packets import Ints


@kernel
def most_records(rows: Ints, ahead: NDArray[np.int32], levels: int) -> tuple[int, int]:
    """The room for hops and for ends that these rows can take in so many levels.

    `ahead` [cursors, 2] counts the ports from a cursor on, and those of them with which some route ends.
    """
    hops = ends = 0
    for row in range(len(rows)):
        cursor = unsigned(rows[row, CURSOR])
        hops, ends = hops + min(ahead[cursor, 0], levels), ends + min(ahead[cursor, 1], levels)
    return hops, ends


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
        is_cyclic = levels.first_port[first + 1] > levels.first_port[first] + 1
        for task in range(first, end):
            port = levels.first_port[task]
            if task == own:
                report[task, FIRST_HOP], report[task, FIRST_END] = first_hop, first_end
                if is_cyclic:
                    serve_cycle(levels, window, scratch, port, known_ps, report[task])
                else:
                    serve_port(levels, window, scratch, port, known_ps, oldest_ps, report[task])
                fetch_add(counters, SERVED, 1)
                own = fetch_add(counters, TAKEN, 1)
            if not is_cyclic:
                first_hop += counts[port]
                first_end += counts[port] * levels.ports[port].can_end
        if own >= len(report):
            return
        wait_for(counters, SERVED, end)
        if is_cyclic:
            first_hop, first_end = first_hop + report[first, HOPS], first_end + report[first, ENDS]
        for task in range(first, end):
            known_ps = min(known_ps, report[task, HELD_PS])
        first = end


@step
def _enter(levels: Levels, window: Window, scratch: Scratch, first: int, end: int) -> None:
    """Post these rows to their ports."""
    for i in range(end - first):
        scratch.onward[i] = levels.inbox[unsigned(window.rows[unsigned(first + i), PORT])]
    post_rows(window.inboxes, window.rows, first, end, scratch.onward, scratch.posting)


@kernel
def close_gaps(table: Ints, report: Ints, first: int, count: int) -> None:
    """Move the last records into the gaps between tasks. `first` and `count` are columns of `report`."""
    source = len(report) - 1
    for task in range(len(report) - 1):
        gap, gap_end = report[task, first] + report[task, count], report[task + 1, first]
        while gap < gap_end and source > task:
            moved = min(gap_end - gap, report[source, count])
            report[source, count] -= moved
            last = report[source, first] + report[source, count]
            for field in range(len(table)):
                for i in range(moved):
                    table[field, unsigned(gap + i)] = table[field, unsigned(last + i)]
            gap += moved
            if report[source, count] == 0:
                source -= 1
        if source <= task:
            return
