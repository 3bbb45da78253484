"""Runs of levels that `device_models.compiled.express` solves in one kernel, and the memory that it needs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from device_models.batched.stream import COLUMNS, LookaheadLimit
from device_models.compiled import express
from device_models.compiled.forwarding import ints
from device_models.compiled.inboxes import emptied, new_inboxes
from device_models.compiled.refining import set_capacity
from device_models.compiled.space import reserve
from device_models.compiled.weighted import PortWork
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

    def __init__(self, models: Sequence[object], ports: int) -> None:
        self._memory, self._ports, self._packets = Memory(), np.zeros((2, ports + 1), np.int64), -1
        self._solvers = [self._memory.add(model.solver(0)) for model in models]  # type: ignore[attr-defined]

    def scratch(self, packets: int) -> express.Scratch:
        """With room for so many packets at one port."""
        if packets > self._packets:
            self._packets = 4 * packets
            for solver in self._solvers:
                set_capacity(solver, self._packets)
            # Rows of a power of two would all fall on the same cache sets.
            rows = reserve((12, self._packets | 73))
            words = np.array([word_of(solver) for solver in self._solvers], np.int64)
            self._scratch = express.Scratch(
                PortWork(rows[0], *rows[4:10]), rows[:2], rows[2:4], rows[10], rows[11], self._ports,
                self._memory.words, words,
            )  # fmt: skip
        return self._scratch


class Express:
    """What all of an engine's express stages share."""

    def __init__(self, devices: Devices, routes: Routes, threads: int) -> None:
        network, self.table, self._threads = devices.network, routes.table.astype(np.int32), threads
        self.ports = np.zeros(network.ports, express.EXPRESS_PORT)
        self.ports["rate_bps"], self.ports["delay_ps"] = network.rate_bps, network.delay_ps
        self.ports["model"], models = -1, list[object]()
        for switch, own in network.ports_by_switch.items():
            if switch.weights and devices.is_express[own].any():
                if (model := devices.models[switch.model]) not in models:
                    models.append(model)
                self.ports["model"][own], self.ports["scheduler"][own] = models.index(model), switch.kind
                self.ports["context"][own] = context_packets(switch)
                self.ports["quantum_ps"][own] = switch.quantum * 8e12 / network.rate_bps[own]
                self.ports["weights"][own] = 1
                self.ports["weights"][own, : len(switch.weights)] = switch.weights
        last = routes.table[np.flatnonzero(routes.table == END) - 1]
        self.ports["can_end"][last[last != END]] = 1
        self._new_space = partial(_ThreadSpace, models, network.ports)
        self._spaces: list[_ThreadSpace] = []
        self._inboxes = new_inboxes(network.ports)
        self._put_back = np.zeros((0, COLUMNS), np.int64)
        #: Per cursor, the hops from there to the end of its route.
        ends = np.flatnonzero(routes.table == END)
        self._hops_left = (np.repeat(ends, np.diff(ends, prepend=-1)) - np.arange(len(self.table))).astype(
            np.int32
        )

    def levels(self, ports: Ints, level: Ints) -> express.Levels:
        """These ports, idle. `level` is that of each."""
        ports, level = ports[np.argsort(level, kind="stable")], np.sort(level)
        number = np.append(np.full(len(self.ports), express.ELSEWHERE), express.ROUTE_END)
        number[ports] = np.arange(len(ports))
        ends = np.append(np.flatnonzero(np.diff(level)) + 1, len(ports))
        return express.Levels(self.ports[ports], ends, self.table, number)

    def serve(self, levels: express.Levels, rows: Ints, lookahead: LookaheadLimit, ledger: Ledger) -> Ints:
        """Returns the rows that go on, or must be offered again."""
        most = express.most_hops(rows := ints(rows), self._hops_left, len(levels.ends))
        self._inboxes = emptied(self._inboxes, most)
        if len(self._put_back) < most + len(rows):
            self._put_back = reserve((2 * (most + len(rows)), COLUMNS))
        hops, first_hop, ends, first_end = ledger.room_for(most)
        counters, report = (
            np.zeros(express.COUNTERS, np.int64),
            np.empty((len(levels.ports), express.REPORT), np.int64),
        )
        window = express.Window(rows, self._inboxes, counters, report, hops, ends, self._put_back)
        threads = self._threads if most >= _THREADED_HOPS else 1
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]
        scratches = [space.scratch(len(rows)) for space in self._spaces[:threads]]
        settings = threads, first_hop, first_end, lookahead.known_ps, lookahead.oldest_ps
        side_by_side(lambda own: express.serve_levels(levels, window, own, *settings), scratches, threads)
        ledger.written(int(report[:, express.HOPS].sum()), int(report[:, express.ENDS].sum()))
        express.close_gaps(hops, report, express.FIRST_HOP, express.HOPS)
        express.close_gaps(ends, report, express.FIRST_END, express.ENDS)
        lookahead.held_ps = int(report[:, express.HELD_PS].min())
        return self._put_back[: counters[express.PUT_BACK]].copy()
