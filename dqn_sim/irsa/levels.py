"""The order in which ports can be solved, from the graph of which port feeds which."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dqn_sim.routing import END, Routes
from trafficgen.packets import Floats, Ints


class Levels(NamedTuple):
    #: Per port. A port is fed only from earlier stages, or from its own if that is cyclic. -1 if unused.
    stage: Ints
    #: Per stage.
    cyclic: NDArray[np.bool_]


def feeds(routes: Routes, ports: int, per_flow: Floats | None = None) -> csr_array:
    """[ports, ports]: how much goes from one port straight to another; by default, how many flows."""
    cursor = np.flatnonzero((routes.table[:-1] != END) & (routes.table[1:] != END))
    amount = np.ones(len(cursor)) if per_flow is None else per_flow[routes.flow[cursor]]
    return csr_array((amount, (routes.table[cursor], routes.table[cursor + 1])), shape=(ports, ports))


def order_ports(routes: Routes, ports: int) -> Levels:
    """Every port goes to the earliest stage that it can; a cycle's ports stay together."""
    graph = feeds(routes, ports)
    count, part = connected_components(graph, connection="strong")
    source, target = (part[ends] for ends in graph.nonzero())
    source, target = source[source != target], target[source != target]
    depth = np.zeros(count, np.int64)
    while len(source):
        # What is still fed by an unfinished part moves one level on.
        depth[target] += 1
        unfinished = np.zeros(count, bool)
        unfinished[target] = True
        source, target = source[unfinished[source]], target[unfinished[source]]
    used = np.bincount(routes.table + 1, minlength=ports + 1)[1:] > 0
    key = (2 * depth + (np.bincount(part) > 1))[part]
    keys, stage = np.unique(key[used], return_inverse=True)
    stages = np.full(ports, -1)
    stages[used] = stage
    return Levels(stages, keys % 2 == 1)
