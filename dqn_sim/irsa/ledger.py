"""The records of one window, gathered as its stages are solved."""

import numpy as np

from device_models.batched.stream import ECN_BITS, Array, Backend
from dqn_sim.engine import DROPPED, END_FIELDS, Records
from dqn_sim.irsa.threads import side_by_side
from trafficgen.packets import Ints

#: With fewer hops, waking threads costs more than it gains.
_THREADED_HOPS = 2**15


class Ledger:
    """Express ports write their records here directly. All others' are copied in at the end."""

    def __init__(self, backend: Backend, threads: int, expected_hops: int, expected_ends: int) -> None:
        self._backend, self._threads, self._expected = backend, threads, (expected_hops, expected_ends)
        self._parts: list[tuple[Array, Array]] = []
        self._hops, self._ends = np.empty((4, 0), np.int64), np.empty((END_FIELDS, 0), np.int64)
        self._hop_count = self._end_count = 0

    def room_for(self, hops: int, ends: int) -> tuple[Ints, int, Ints, int]:
        """The two tables, each with the column from which so many more records fit."""
        self._hops = _with_room(self._hops, self._hop_count, hops, self._expected[0])
        self._ends = _with_room(self._ends, self._end_count, ends, self._expected[1])
        return self._hops, self._hop_count, self._ends, self._end_count

    def written(self, hops: int, ends: int) -> None:
        self._hop_count += hops
        self._end_count += ends

    def add(self, hops: Array, ends: Array) -> None:
        self._parts.append((hops, ends))

    def records(self) -> Records:
        """A stream keeps the ECN field beside the id, and a drop's time in place of the time received."""
        parts = self._parts
        if parts and not isinstance(parts[0][0], np.ndarray):
            # Joined on their device, so that the host waits for them once.
            hops, ends = (
                self._backend.to_host(self._backend.join(each, 1)) for each in zip(*parts, strict=True)
            )
            parts = [(hops, ends)]
        counts = [(hops.shape[1], ends.shape[1]) for hops, ends in parts]
        edges = np.cumsum([(self._hop_count, self._end_count), *counts], axis=0).tolist()
        self.room_for(copied := edges[-1][0] - self._hop_count, edges[-1][1] - self._end_count)

        def copy(number: int) -> None:
            (first_hop, first_end), (last_hop, last_end) = edges[number : number + 2]
            _copy(*parts[number], self._hops[:, first_hop:last_hop], self._ends[:, first_end:last_end])

        side_by_side(copy, range(len(parts)), self._threads if copied >= _THREADED_HOPS else 1)
        return Records(self._hops[:, : edges[-1][0]], self._ends[:, : edges[-1][1]])


def _with_room(table: Ints, used: int, more: int, expected: int) -> Ints:
    if used + more <= table.shape[1]:
        return table
    # An odd width, or a record's fields could all fall on the same cache sets.
    wider = np.empty((len(table), max(expected, 2 * used + more) | 1), np.int64)
    wider[:, :used] = table[:, :used]
    return wider


def _copy(hops: Ints, ends: Ints, into_hops: Ints, into_ends: Ints) -> None:
    into_hops[1:] = hops[1:]
    np.right_shift(hops[0], ECN_BITS, out=into_hops[0])
    if ends.size:
        into_ends[1:5] = ends[1:5]
        np.right_shift(ends[0], ECN_BITS, out=into_ends[0])
        np.maximum(ends[5], DROPPED, out=into_ends[5])
        np.bitwise_and(ends[0], 2**ECN_BITS - 1, out=into_ends[6])
        np.maximum(-1 - ends[5], DROPPED, out=into_ends[7])
