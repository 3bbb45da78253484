"""The records of one window, gathered as its stages are solved."""

import numpy as np

from dqn_sim.engine import Records
from trafficgen.packets import Ints


class Ledger:
    def __init__(self, expected_hops: int) -> None:
        self._hops, self._count = np.empty((4, expected_hops), np.int64), 0
        self._ends = [np.zeros((6, 0), np.int64)]

    def reserve(self, hops: int) -> tuple[Ints, int]:
        """The table to write this many hops into, and the column at which they begin."""
        column, self._count = self._count, self._count + hops
        if self._count > self._hops.shape[1]:
            written, self._hops = self._hops[:, :column], np.empty((4, 2 * self._count), np.int64)
            self._hops[:, :column] = written
        return self._hops, column

    def add_hops(self, hops: Ints) -> None:
        table, column = self.reserve(hops.shape[1])
        table[:, column : self._count] = hops

    def add_ends(self, ends: Ints) -> None:
        self._ends.append(ends)

    def records(self) -> Records:
        return Records(self._hops[:, : self._count], np.concatenate(self._ends, axis=1))
