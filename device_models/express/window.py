"""What the kernel is given: the ports, one window's packets and results, and each thread's work space."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from device_models.express.inboxes import (
    Inboxes,
)
from device_models.express.weighted import WEIGHTED_PORT, PortWork
from trafficgen.packets import Ints

#: `model` is the port's place among the solvers, or -1 under FIFO, for which `floor_ps` is when it is free.
#: `can_end` is 1 if some route ends with the port.
EXPRESS_PORT = np.dtype(
    [*WEIGHTED_PORT, ("model", "i8"), ("rate_bps", "f8"), ("delay_ps", "i8"), ("can_end", "i8")]
)
#: Where a packet goes next, if not to one of these ports.
ELSEWHERE, ROUTE_END = -1, -2
#: The counters that threads share, each in a cache line of its own: shares of the rows taken and posted,
#: tasks taken and served, and rows put back.
SHARES_TAKEN, SHARES_ENTERED, TAKEN, SERVED, PUT_BACK, COUNTERS = range(0, 48, 8)
#: Per task: its first column in the tables of hops and of ends, how many it wrote, and `held_ps`.
FIRST_HOP, HOPS, FIRST_END, ENDS, HELD_PS, REPORT = range(6)


class Levels(NamedTuple):
    """The ports, which are numbered here by their place in `ports`."""

    ports: Any
    #: A task is one port, or a whole level that is cyclic. Each task's first port, with the end of the last;
    #: and where each level ends among the tasks.
    first_port: Ints
    ends: Ints
    table: NDArray[np.int32]
    #: For each of the network's ports: its number here; and its inbox, or ELSEWHERE. A task's ports share the
    #: inbox of the first. The last entry of `inbox`, which the end of a route picks, is ROUTE_END.
    number: Ints
    inbox: Ints


class Window(NamedTuple):
    """What the threads share."""

    rows: Ints
    inboxes: Inboxes
    counters: Ints
    report: Ints
    #: The engine's records. Each port has room for all that arrives there, so gaps are left.
    hops: Ints
    ends: Ints
    #: The rows that go on to other ports, or must be offered to these again.
    put_back: Ints
    #: The memory of an empty Calendar with room for all rows, and its word; for cycles.
    words: Ints
    calendar_word: int


class Scratch(NamedTuple):
    """One thread's own. `work.arrival_ps` is the first row of `times`."""

    work: PortWork
    #: [2, packets] twice and [packets + 1], for sorting. `entries` lists the arrivals in the inboxes.
    times: Ints
    entries: Ints
    edges: Ints
    #: [packets]: the next port of each packet that leaves. And the work space of the inboxes.
    onward: Ints
    posting: Ints
    #: The memory of its solvers, and the word of each model's.
    words: Ints
    solver_words: Ints
