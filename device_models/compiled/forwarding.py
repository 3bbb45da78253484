"""The forwarding step and the link model, one pass each."""

import numpy as np

from device_models.batched.stream import (
    CLASS,
    COLUMNS,
    CURSOR,
    DROPPED,
    MARK,
    PACKET,
    PORT,
    SENT,
    SIZE,
    TIME,
    Backend,
    Crossed,
    Served,
    Wiring,
)
from trafficgen.jit import kernel, njit, step
from trafficgen.packets import Ints


def ints(values: Ints) -> Ints:
    # One memory layout means one compilation.
    return np.ascontiguousarray(values, np.int64)


def arrival_order(arrivals: Ints, ports: int) -> tuple[Ints, Ints]:
    """The rows by port, time and packet id; and where each port's rows end. With no `ports`, by time
    alone."""
    times, order = np.empty((2, 2, len(arrivals)), np.int64)
    ends = np.zeros(max(ports, 1) + 1, np.int64)
    _arrival_order(arrivals, int(ports > 0), ends, times, order, np.empty(len(arrivals) + 1, np.int64))
    return order[0], ends


def time_order(arrivals: Ints) -> Ints:
    return arrival_order(ints(arrivals), 0)[0]


def group_rows(arrivals: Ints, ports: int) -> Ints:
    """The stream by port, time and packet id."""
    return arrivals.take(arrival_order(ints(arrivals), ports)[0], axis=0)


def cross_links(served: Served, wiring: Wiring, until_ps: int) -> Crossed:
    count = len(served.rows)
    rows, hops, ends = (np.empty(shape, np.int64) for shape in ((count, COLUMNS), (4, count), (6, count)))
    going, crossed, ending = _cross_links(
        *map(ints, served), *wiring, until_ps, rows, hops, ends, np.empty(count + 1, np.int64)
    )
    return Crossed(rows[:going], hops[:, :crossed], ends[:, :ending])


def partition(rows: Ints, bucket_of_port: Ints, buckets: int, until_ps: int) -> dict[int, Ints]:
    bucket, first = np.empty(len(rows), np.int64), np.zeros(buckets + 3, np.int64)
    rows, partitioned = ints(rows), np.empty((len(rows), COLUMNS), np.int64)
    if not _partition(rows, bucket_of_port, buckets, until_ps, bucket, partitioned, first):
        return {int(bucket[0]): rows}
    edges = first.tolist()
    return {
        bucket: partitioned[edges[bucket] : edges[bucket + 1]]
        for bucket in np.flatnonzero(np.diff(first[:-1])).tolist()
    }


def moved(old: Ints, new: Ints, until_ps: int) -> tuple[int, int]:
    return _moved(ints(old), ints(new), until_ps)


def forward(
    served: Served, wiring: Wiring, settled_by_ps: int, bucket_of_port: Ints, buckets: int, until_ps: int
) -> tuple[dict[int, Ints], Ints, Ints]:
    rows, hops, ends = cross_links(served, wiring, settled_by_ps)
    return partition(rows, bucket_of_port, buckets, until_ps), hops, ends


HOST = Backend(np.asarray, np.asarray, np.concatenate, partition, cross_links, moved, forward)


@step
def copy_row(source: Ints, row: int, target: Ints, to: int) -> None:
    for column in range(COLUMNS):
        target[np.uint64(to), column] = source[np.uint64(row), column]


@step
def _merge_runs(times: Ints, order: Ints, edges: Ints, first: int, end: int) -> int:
    """Sort `times[0, first:end]`, and `order` with it. Returns which of the two rows holds the result.

    A port's arrivals come as a few sorted runs, one per port that feeds it, so runs are merged as found.
    """
    runs = 0
    for i in range(first, end):
        edges[runs] = i
        runs += i == first or times[0, i] < times[0, i - 1]
    edges[runs] = end
    side, one = 0, np.uint64(1)
    while runs > 1:
        time, time_to, row, row_to = times[side], times[1 - side], order[side], order[1 - side]
        for run in range(0, runs, 2):
            left, middle = np.uint64(edges[run]), np.uint64(edges[run + 1])
            right, last, to = middle, np.uint64(edges[min(run + 2, runs)]), left
            edges[run // 2] = left
            while left < middle and right < last:
                take_right = np.uint64(time[right] < time[left])
                source = left + (right - left) * take_right
                time_to[to], row_to[to] = time[source], row[source]
                left, right, to = left + one - take_right, right + take_right, to + one
            source = left if left < middle else right
            while to < last:
                time_to[to], row_to[to] = time[source], row[source]
                source, to = source + one, to + one
        runs, side = (runs + 1) // 2, 1 - side
        edges[runs] = end
    return side


@kernel
def _arrival_order(arrivals: Ints, by_port: int, ends: Ints, times: Ints, order: Ints, edges: Ints) -> None:
    for row in range(len(arrivals)):
        ends[np.uint64(arrivals[row, PORT] * by_port + 1)] += 1
    for port in range(1, len(ends)):
        ends[port] += ends[port - 1]
    for row in range(len(arrivals)):
        own = np.uint64(arrivals[row, PORT] * by_port)
        to = np.uint64(ends[own])
        times[0, to], order[0, to] = arrivals[row, TIME], row
        ends[own] += 1
    first = 0
    for end in ends:
        if end > first:
            sort_by_time(arrivals, times, order, edges, first, end)
        first = end


@step
def sort_by_time(arrivals: Ints, times: Ints, order: Ints, edges: Ints, first: int, end: int) -> None:
    """Sort `times[0, first:end]` and `order` with it, ties by packet id. The second rows are work space."""
    side = _merge_runs(times, order, edges, first, end)
    time, row, has_ties = times[0, first:end], order[0, first:end], False
    if side:
        for i in range(end - first):
            time[i], row[i] = times[1, np.uint64(first + i)], order[1, np.uint64(first + i)]
    for i in range(1, end - first):
        has_ties |= time[np.uint64(i)] == time[np.uint64(i - 1)]
    tied = 0
    for i in range(1, end - first + 1 if has_ties else 0):
        if i == end - first or time[i] != time[tied]:
            if i - tied > 1:
                _sort_ties(arrivals, row[tied:i])
            tied = i


@step
def _sort_ties(arrivals: Ints, order: Ints) -> None:
    """Shell sort by packet id: ties are mostly pairs, but a trace may stamp a million packets alike."""
    gap = len(order)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, len(order)):
            row, hole = order[i], i
            while hole >= gap and arrivals[order[hole - gap], PACKET] > arrivals[row, PACKET]:
                order[hole] = order[hole - gap]
                hole -= gap
            order[hole] = row


@kernel
def _cross_links(
    rows: Ints, departure_ps: Ints, settled_ps: Ints, table: Ints, delay_ps: Ints, until_ps: int,
    onward: Ints,
    hops: Ints, ends: Ints, ended: Ints,
) -> tuple[int, int, int]:  # fmt: skip
    count = len(rows)
    crossed = going = ending = 0
    for row in range(count):
        if settled_ps[row] >= until_ps:
            continue
        cursor, left_ps = rows[row, CURSOR], departure_ps[row]
        hops[0, crossed], hops[1, crossed] = rows[row, PACKET], cursor
        hops[2, crossed], hops[3, crossed] = rows[row, TIME], left_ps
        crossed += 1
        # Written whether or not the packet goes on, which is cheaper than a branch that cannot be predicted.
        copy_row(rows, row, onward, going)
        onward[going, TIME], onward[going, PORT] = left_ps + delay_ps[rows[row, PORT]], table[cursor + 1]
        onward[going, CURSOR], onward[going, MARK] = cursor + 1, settled_ps[row]
        ended[ending] = row
        ends_here = (left_ps == DROPPED) | (table[cursor + 1] < 0)
        going += 1 - ends_here
        ending += ends_here
    for i in range(ending):
        row = ended[i]
        ends[0, i], ends[1, i], ends[2, i] = rows[row, PACKET], rows[row, CURSOR], rows[row, SIZE]
        ends[3, i], ends[4, i] = rows[row, CLASS], rows[row, SENT]
        ends[5, i] = (
            -1 - settled_ps[row]
            if departure_ps[row] == DROPPED
            else departure_ps[row] + delay_ps[rows[row, PORT]]
        )
    return going, crossed, ending


@kernel
def _partition(
    rows: Ints,
    bucket_of_port: Ints,
    buckets: int,
    until_ps: int,
    bucket: Ints,
    partitioned: Ints,
    first: Ints,
) -> bool:
    """False if all rows are for one bucket, and so were not copied.

    Counts go two places up in `first`, so that filling each bucket leaves its start in its own place.
    """
    for row in range(len(rows)):
        bucket[row] = bucket_of_port[np.uint64(rows[row, PORT])] if rows[row, TIME] < until_ps else buckets
        first[np.uint64(bucket[row] + 2)] += 1
    if len(rows) and first[bucket[0] + 2] == len(rows):
        return False
    for each in range(1, len(first)):
        first[each] += first[each - 1]
    for row in range(len(rows)):
        copy_row(rows, row, partitioned, first[np.uint64(bucket[row] + 1)])
        first[np.uint64(bucket[row] + 1)] += 1
    return True


@njit(cache=True, nogil=True)
def _moved(old: Ints, new: Ints, until_ps: int) -> tuple[int, int]:
    size = 16
    while size < 3 * len(old):
        size *= 2
    slots, matched = np.full(size, -1, np.int32), np.zeros(len(old), np.bool_)
    for row in range(len(old)):
        slot = (old[row, PACKET] * 40503 + old[row, CURSOR] * 7919) & (size - 1)
        while slots[slot] >= 0:
            slot = (slot + 1) & (size - 1)
        slots[slot] = row
    first_ps, count = until_ps, 0
    for row in range(len(new)):
        slot = (new[row, PACKET] * 40503 + new[row, CURSOR] * 7919) & (size - 1)
        twin = slots[slot]
        while twin >= 0 and (old[twin, PACKET] != new[row, PACKET] or old[twin, CURSOR] != new[row, CURSOR]):
            slot = (slot + 1) & (size - 1)
            twin = slots[slot]
        if twin >= 0 and old[twin, TIME] == new[row, TIME]:
            matched[twin] = True
        elif new[row, TIME] < until_ps:
            first_ps, count = min(first_ps, new[row, TIME]), count + 1
    for row in range(len(old)):
        if not matched[row] and old[row, TIME] < until_ps:
            first_ps, count = min(first_ps, old[row, TIME]), count + 1
    return first_ps, count


def new_rows(
    chosen: Ints, number: Ints, time_ps: Ints, size: Ints, cls: Ints, cursor: Ints, table: Ints
) -> Ints:
    """The `chosen` packets as a stream, at their first ports."""
    rows = np.empty((len(chosen), COLUMNS), np.int64)
    _fill_rows(*map(ints, (chosen, number, time_ps, size, cls, cursor)), table, rows)
    return rows


@kernel
def _fill_rows(
    chosen: Ints, number: Ints, time_ps: Ints, size: Ints, cls: Ints, cursor: Ints, table: Ints, rows: Ints
) -> None:
    for row in range(len(chosen)):
        i = np.uint64(chosen[row])
        rows[row, TIME], rows[row, PACKET], rows[row, PORT] = time_ps[i], number[i], table[cursor[i]]
        rows[row, SIZE], rows[row, CLASS], rows[row, CURSOR] = size[i], cls[i], cursor[i]
        rows[row, SENT], rows[row, MARK] = time_ps[i], 0
