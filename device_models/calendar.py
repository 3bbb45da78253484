"""The event list: a tournament tree, by time and within one instant by rank.

Each event has a leaf, and each node above holds the earlier of its two children. Setting a leaf takes one
walk to the root along a path that is known beforehand. That needs no branch and no load that waits for
another, so it is about twice as fast as a binary heap.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from device_models.disciplines.contract import NEVER
from device_models.structs import Array, Struct
from trafficgen.jit.branchless import choose, unsigned
from trafficgen.packets import Ints

Table = NDArray[Any]
NODE = np.dtype([(name, "i8") for name in ("time_ps", "rank", "leaf")])
_NONE = -1


class Calendar(Struct):
    #: Node `n` has the children `2n` and `2n + 1`, and the second half are the leaves.
    tree: Annotated[Table, Array(NODE)]
    #: Per leaf, what its event is for; or the next free leaf.
    who: Ints
    #: The lowest node above all leaves that were ever used. Walks end there.
    root: int
    free_leaf: int
    used_leaves: int
    count: int
    #: The leaf of the first event once it has been handled. The next event to be added takes it over.
    done_leaf: int

    def __init__(self, events: int) -> None:
        leaves = 1 << (events - 1).bit_length()
        self.tree, self.who, self.root = _empty_tree(leaves), np.zeros(leaves, np.int64), leaves
        self.free_leaf = self.done_leaf = _NONE

    def first_time_ps(self) -> int:
        """NEVER if there is no event."""
        return self.tree[unsigned(self.root)].time_ps

    def first_rank(self) -> int:
        return self.tree[unsigned(self.root)].rank

    def take_first(self) -> int:
        """What the first event is for. Call `remove_done` before looking at the list again."""
        self.done_leaf = self.tree[unsigned(self.root)].leaf
        return self.who[unsigned(self.done_leaf)]

    def add(self, time_ps: int, rank: int, who: int) -> None:
        leaf = self.done_leaf
        if leaf == _NONE:
            leaf = self._new_leaf()
        self.who[unsigned(leaf)], self.done_leaf = who, _NONE
        self._set(leaf, time_ps, rank)

    def remove_done(self) -> None:
        leaf = self.done_leaf
        if leaf != _NONE:
            self.who[unsigned(leaf)], self.free_leaf, self.done_leaf = self.free_leaf, leaf, _NONE
            self.count -= 1
            self._set(leaf, NEVER, 0)

    def _new_leaf(self) -> int:
        self.count += 1
        leaf = self.free_leaf
        if leaf != _NONE:
            self.free_leaf = self.who[unsigned(leaf)]
            return leaf
        self.used_leaves += 1
        if self.used_leaves * self.root > len(self.who):
            self.root //= 2
        return self.used_leaves - 1

    def _set(self, leaf: int, time_ps: int, rank: int) -> None:
        tree, node, last, one = (
            self.tree,
            unsigned(len(self.who) + leaf),
            unsigned(2 * self.root),
            unsigned(1),
        )
        while True:
            own = tree[node]
            own.time_ps, own.rank, own.leaf = time_ps, rank, leaf
            if node < last:
                return
            other = tree[node ^ one]
            loses = other.time_ps - (other.rank < rank) < time_ps
            time_ps, rank = choose(loses, other.time_ps, time_ps), choose(loses, other.rank, rank)
            leaf = choose(loses, other.leaf, leaf)
            node >>= one


def _empty_tree(leaves: int) -> Table:
    tree = np.zeros(2 * leaves, NODE)
    tree["time_ps"] = NEVER
    return tree


def enlarge(calendar: Calendar) -> None:
    """Double the room of a packed calendar. The old tree becomes the left half of the new one."""
    old, leaves = calendar.tree, len(calendar.who)
    tree = _empty_tree(2 * leaves)
    for level in (2**depth for depth in range(leaves.bit_length())):
        tree[2 * level : 3 * level] = old[level : 2 * level]
    calendar.tree = tree
    calendar.who = np.tile(calendar.who, 2)
    calendar.root *= 2
