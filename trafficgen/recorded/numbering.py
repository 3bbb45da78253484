"""Numbers for distinct keys, by a compiled hash table."""

import secrets

import numpy as np
from numpy.typing import NDArray

from trafficgen.jit import kernel, njit
from trafficgen.packets import Ints


class Numbering:
    """Numbers rows of int64 words in order of first appearance, a batch at a time."""

    def __init__(self, words: int) -> None:
        self._keys = np.empty((0, words), dtype=np.int64)
        self._slots = np.empty(0, dtype=np.int32)
        self._count = 0
        # The numbers do not depend on this; it only keeps any one file from filling one run of slots.
        self._multiplier = np.uint64(secrets.randbits(64) | 1)

    @property
    def keys(self) -> Ints:
        return self._keys[: self._count]

    def add(self, rows: Ints) -> Ints:
        if self._count + len(rows) >= len(self._keys):
            known, room = self.keys, 2 ** (self._count + len(rows)).bit_length()
            self._keys = np.empty((room, rows.shape[1]), dtype=np.int64)
            self._slots = np.full(2 * room, -1, dtype=np.int32)
            self._count = 0
            self._insert(known)
        return self._insert(rows)

    def _insert(self, rows: Ints) -> Ints:
        numbers = np.empty(len(rows), dtype=np.int64)
        rows = np.ascontiguousarray(rows)
        self._count = _number_rows(rows, self._keys, self._slots, self._count, self._multiplier, numbers)
        return numbers


@kernel
def _first_slots(rows: Ints, mask: int, multiplier: np.uint64, out: Ints) -> None:
    for row in range(len(rows)):
        mixed = np.uint64(0)
        for word in range(rows.shape[1]):
            mixed = (mixed ^ np.uint64(rows[row, word])) * multiplier
            mixed ^= mixed >> np.uint64(32)
        out[row] = np.int64(mixed * multiplier >> np.uint64(33)) & mask


@kernel
def _look_up(rows: Ints, keys: Ints, slots: NDArray[np.int32], first_slot: Ints, out: Ints) -> None:
    """The number of each row that lies in its first slot, else -1.

    Nothing here waits for the row before, so the processor overlaps the cache misses of a large table.
    """
    for row in range(len(rows)):
        out[row] = slots[first_slot[row]]
    for row in range(len(rows)):
        number, difference = max(out[row], 0), 0
        for word in range(rows.shape[1]):
            difference |= keys[number, word] ^ rows[row, word]
        out[row] |= -np.int64(difference != 0)


@njit(cache=True)
def _number_rows(
    rows: Ints, keys: Ints, slots: NDArray[np.int32], count: int, multiplier: np.uint64, out: Ints
) -> int:
    words, mask = rows.shape[1], len(slots) - 1
    first_slot = np.empty(len(rows), np.int64)
    _first_slots(rows, mask, multiplier, first_slot)
    _look_up(rows, keys, slots, first_slot, out)
    for row in range(len(rows)):
        if out[row] >= 0:
            continue
        slot = first_slot[row]
        while slots[slot] >= 0:
            word = 0
            while word < words and keys[slots[slot], word] == rows[row, word]:
                word += 1
            if word == words:
                break
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot] = count
            for word in range(words):
                keys[count, word] = rows[row, word]
            count += 1
        out[row] = slots[slot]
    return count
