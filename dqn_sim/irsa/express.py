"""Runs of levels that `device_models.express` solves in one kernel, and the memory that it needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from device_models.batched.stream import COLUMNS, LookaheadLimit
from device_models.calendar import Calendar
from device_models.compiled.forwarding import ints
from device_models.compiled.model import CompiledModel
from device_models.compiled.refining import set_capacity
from device_models.compiled.space import reserve
from device_models.express.inboxes import emptied, new_inboxes
from device_models.express.levels import close_gaps, most_records, serve_levels
from device_models.express.weighted import PortWork
from device_models.express.window import (
    COUNTERS,
    ELSEWHERE,
    ENDS,
    EXPRESS_PORT,
    FIRST_END,
    FIRST_HOP,
    HELD_PS,
    HOPS,
    PUT_BACK,
    REPORT,
    ROUTE_END,
    Levels,
    Scratch,
    Window,
)
from device_models.sojourn.card import context_packets
from device_models.structs import Memory, word_of
from dqn_sim.irsa.devices import Devices
from dqn_sim.irsa.ledger import Ledger
from dqn_sim.irsa.threads import side_by_side
from dqn_sim.routing import END, Routes
from trafficgen.packets import Ints

#: With fewer hops, waking threads costs more than it gains.
_THREADED_HOPS = 2**15


class _ThreadSpace:
    """What one thread works in. Only what is used of it is ever touched."""

    def __init__(self, models: Sequence[CompiledModel], ports: int) -> None:
        self._memory, self._ports, self._packets = Memory(), np.zeros((2, ports + 1), np.int64), -1
        self._solvers = [self._memory.add(model.solver(0)) for model in models]

    def scratch(self, packets: int) -> Scratch:
        """With room for so many packets at one port."""
        if packets > self._packets:
            self._packets = 4 * packets
            for solver in self._solvers:
                set_capacity(solver, self._packets)
            # Rows of a power of two would all fall on the same cache sets.
            rows = reserve((12, self._packets | 73))
            words = np.array([word_of(solver) for solver in self._solvers], np.int64)
            self._scratch = Scratch(
                PortWork(rows[0], *rows[4:10]), rows[:2], rows[2:4], rows[10], rows[11], self._ports,
                self._memory.words, words,
            )  # fmt: skip
        return self._scratch


class Express:
    """What all of an engine's express stages share."""

    def __init__(self, devices: Devices, routes: Routes, threads: int) -> None:
        network, self._table, self._threads = devices.network, routes.table.astype(np.int32), threads
        self._ports, models = _port_table(devices, routes)
        self._new_space = partial(_ThreadSpace, models, network.ports)
        self._spaces: list[_ThreadSpace] = []
        self._inboxes = new_inboxes(network.ports)
        self._memory = Memory()
        self._calendar = self._memory.add(Calendar(2))
        self._put_back = np.zeros((0, COLUMNS), np.int64)
        self._ahead = _ahead(routes.table, self._ports["can_end"])

    def levels(self, ports: Ints, level: Ints, is_cyclic: NDArray[np.bool_]) -> Levels:
        """These ports, idle. `level` is that of each, and `is_cyclic` is by level."""
        ports, level = ports[np.argsort(level, kind="stable")], np.sort(level)
        is_first = (np.diff(level, prepend=-1) > 0) | ~is_cyclic[level]
        first_port = np.flatnonzero(is_first)
        number, inbox = np.full((2, len(self._ports) + 1), ELSEWHERE)
        number[ports], inbox[ports], inbox[-1] = (
            np.arange(len(ports)),
            first_port[is_first.cumsum() - 1],
            ROUTE_END,
        )
        ends = np.append(np.flatnonzero(np.diff(level[first_port])) + 1, len(first_port))
        return Levels(self._ports[ports], np.append(first_port, len(ports)), ends, self._table, number, inbox)

    def serve(self, levels: Levels, rows: Ints, lookahead: LookaheadLimit, ledger: Ledger) -> Ints:
        """Returns the rows that go on, or must be offered again. They hold until the next call."""
        rows, tasks = ints(rows), len(levels.first_port) - 1
        has_cycle = tasks < len(levels.ports)
        most, most_ends = most_records(rows, self._ahead, len(self._table) if has_cycle else len(levels.ends))
        self._make_room(most, len(rows), has_cycle)
        hops, first_hop, ends, first_end = ledger.room_for(most, most_ends)
        counters, report = np.zeros(COUNTERS, np.int64), np.empty((tasks, REPORT), np.int64)
        calendar = self._memory.words, word_of(self._calendar)
        window = Window(rows, self._inboxes, counters, report, hops, ends, self._put_back, *calendar)
        # A cycle is one thread's work, and most of the whole.
        threads = self._threads if most >= _THREADED_HOPS and not has_cycle else 1
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]
        scratches = [space.scratch(len(rows)) for space in self._spaces[:threads]]
        settings = threads, first_hop, first_end, lookahead.known_ps, lookahead.oldest_ps
        side_by_side(lambda own: serve_levels(levels, window, own, *settings), scratches, threads)
        ledger.written(int(report[:, HOPS].sum()), int(report[:, ENDS].sum()))
        close_gaps(hops, report, FIRST_HOP, HOPS)
        close_gaps(ends, report, FIRST_END, ENDS)
        lookahead.held_ps = int(report[:, HELD_PS].min())
        return self._put_back[: counters[PUT_BACK]]

    def _make_room(self, hops: int, rows: int, has_cycle: bool) -> None:
        self._inboxes = emptied(self._inboxes, hops)
        # A packet comes to rest once, but each port that it crosses may keep it as context.
        if len(self._put_back) < hops + rows:
            self._put_back = reserve((2 * (hops + rows), COLUMNS))
        if has_cycle and len(self._calendar.who) <= rows:
            self._memory = Memory()
            self._calendar = self._memory.add(Calendar(rows + 1))


def _port_table(devices: Devices, routes: Routes) -> tuple[Any, list[CompiledModel]]:
    """All of the network's ports, idle; and the models that they name by number."""
    network = devices.network
    ports = np.zeros(network.ports, EXPRESS_PORT)
    ports["rate_bps"], ports["delay_ps"] = network.rate_bps, network.delay_ps
    ports["model"], models = -1, list[CompiledModel]()
    for switch, own in network.ports_by_switch.items():
        if switch.weights and devices.is_express[own].any():
            if (model := devices.models[switch.model]) not in models:
                models.append(model)
            ports["model"][own], ports["scheduler"][own] = models.index(model), switch.kind
            ports["context"][own] = context_packets(switch)
            ports["quantum_ps"][own] = switch.quantum * 8e12 / network.rate_bps[own]
            ports["weights"][own] = 1
            ports["weights"][own, : len(switch.weights)] = switch.weights
    last = routes.table[np.flatnonzero(routes.table == END) - 1]
    ports["can_end"][last[last != END]] = 1
    return ports, models


def _ahead(table: Ints, can_end: Ints) -> NDArray[np.int32]:
    """See `most_records`."""
    is_port, ends = table != END, np.flatnonzero(table == END)
    counted = np.column_stack([is_port, is_port & (can_end[table] > 0)])
    so_far = counted.cumsum(0, dtype=np.int32)
    return np.repeat(so_far[ends], np.diff(ends, prepend=-1), axis=0) - so_far + counted
