"""The forward pass over a whole network: level by level, in one batch per kind of port."""

from collections import defaultdict, deque

import numpy as np

from device_models.assembly import COUNTERS
from device_models.batched.stream import COLUMNS, ECN_BITS, Array, LookaheadLimit, Wiring
from device_models.compiled.forwarding import new_rows
from dqn_sim.engine import Convergence, Irsa, Records
from dqn_sim.garbage import reuse_freed_memory
from dqn_sim.irsa.devices import Devices
from dqn_sim.irsa.express import Express
from dqn_sim.irsa.ledger import Ledger
from dqn_sim.irsa.stages import Plan, Stage
from dqn_sim.irsa.threads import side_by_side, single_threaded_torch, thread_count
from dqn_sim.peers import Peers
from dqn_sim.routing import Routes
from dqn_sim.topology.network import Network
from trafficgen.packets import Ints, Packets

#: With fewer rows in a stage, waking threads costs more than it gains.
_THREADED_ROWS = 4096
#: A busy period is waited for until this many more packets were sent: in all, or per port if that is more.
_LOOKAHEAD_PACKETS, _LOOKAHEAD_PER_PORT = 2**18, 64
#: A window's records get this much more room than its packets should need.
_SPARE = 1.2


class Estimator:
    """The learned engine. With `peers`, this rank solves only the ports that `owner` gives it.

    Rows wait in buckets: one per lane (see `stages`), one per rank, and
    one for those that arrive after the window. A stage may lag behind the window, to wait for a busy period
    to end or for all of a cycle's own window; later stages then lag as well.
    """

    def __init__(
        self,
        network: Network,
        routes: Routes,
        seed: int = 0,
        *,
        devices: Devices | None = None,
        irsa: Irsa | None = None,
        peers: Peers | None = None,
        owner: Ints | None = None,
    ) -> None:
        self.convergence = Convergence(iterations=1)
        reuse_freed_memory()
        devices = devices or Devices(network, seed)
        self._routes, self._peers, self._backend = routes, peers or Peers(), devices.backend
        self._none, self._numbered = self._backend.from_host(np.zeros((0, COLUMNS), np.int64)), 0
        self._device_type = devices.device_type
        self._most_lag = max(_LOOKAHEAD_PACKETS, _LOOKAHEAD_PER_PORT * network.ports)
        self._one_bucket = self._backend.from_host(np.zeros(network.ports, np.int64))
        #: Recent windows: how many packets were sent before each, and when it began.
        self._recent = deque([(0, 0)])
        self._buckets: defaultdict[int, list[Array]] = defaultdict(list)
        self._wiring = Wiring(
            self._backend.from_host(routes.table), self._backend.from_host(network.delay_ps)
        )
        self._threads = thread_count(devices.device_type)
        plan = Plan(devices, routes, owner, self._peers.rank, self._threads)
        is_own = plan.is_own
        #: Per cursor.
        self._is_here = is_own[routes.table]
        self._hops_per_packet = _SPARE * plan.flows.sum() / len(routes.first)
        self._first_rank, self._late = plan.lanes, plan.lanes + self._peers.size
        self._bucket = self._backend.from_host(np.where(is_own, plan.lane, self._first_rank + plan.owner))
        self._express = Express(devices, routes, self._threads) if plan.is_express.any() else None
        self._stages = plan.stages(self._express, self._wiring, self._peers, irsa or Irsa(), self.convergence)
        #: The one lane, if it is express and all routes lie in it.
        self._only_lane = None
        if len(self._stages) == 1 and not self._stages[0].lanes and is_own.all():
            self._only_lane = next(iter(self._stages[0].express), None)
        #: How many threads it keeps busy.
        self.busy_threads = 1 if plan.has_cycle else self._threads

    def advance(self, packets: Packets, until_ps: int) -> Records:
        """See `Engine`. Every rank is given all packets, and returns the records of its own ports."""
        while len(self._recent) > 1 and self._numbered - self._recent[0][0] > self._most_lag:
            self._recent.popleft()
        expected = int(len(packets) * self._hops_per_packet), int(_SPARE * len(packets))
        ledger, known_ps = Ledger(self._backend, self._threads, *expected), until_ps
        with single_threaded_torch(self._device_type):
            self._post(self._partition(self._take(self._late), until_ps))
            rows = self._enter(packets)
            self._post(
                self._partition(rows, until_ps) if self._only_lane is None else {self._only_lane: rows}
            )
            self._recent.append((self._numbered, until_ps))
            for stage in self._stages:
                if stage.imports:
                    parcels = {rank: self._take(self._first_rank + rank) for rank in range(self._peers.size)}
                    self._post(self._partition(self._peers.trade(parcels, self._none), until_ps))
                if stage.imports or stage.cycle:
                    known_ps = int(self._peers.pool(np.array([known_ps])).min())
                known_ps = self._solve(stage, known_ps, until_ps, ledger)
        return ledger.records()

    def port_counters(self) -> Ints:
        found = [ports.counters() for stage in self._stages for ports in stage.lanes.values()]
        return sum(
            (each for each in found if each is not None), np.zeros((COUNTERS, len(self._bucket)), np.int64)
        )

    def _solve(self, stage: Stage, known_ps: int, until_ps: int, ledger: Ledger) -> int:
        """All of the stage's arrivals before `known_ps` are there. Returns that time for the next stage."""

        def due(lane: int) -> Array:
            arrivals = self._take(lane)
            if known_ps == until_ps or not len(arrivals):
                return arrivals
            parts = self._backend.partition(arrivals, self._one_bucket, 1, known_ps)
            self._buckets[lane] = [parts[1]] if 1 in parts else []
            return parts.get(0, self._none)

        def solve(lane: int) -> tuple[dict[int, Array], Array, Array]:
            stage.lookahead[lane].known_ps, stage.lookahead[lane].oldest_ps = known_ps, self._recent[0][1]
            served = stage.lanes[lane].advance(due(lane), known_ps)
            return self._backend.forward(served, self._wiring, known_ps, self._bucket, self._late, until_ps)

        limit = LookaheadLimit(known_ps, self._recent[0][1])
        for lane, levels in stage.express.items():
            if self._express and len(arrivals := self._take(lane)):
                parts = self._partition(self._express.serve(levels, arrivals, limit, ledger), until_ps)
                # Rows that are all for one bucket have not been copied yet.
                self._post(parts if len(parts) > 1 else {key: rows.copy() for key, rows in parts.items()})
        if stage.cycle:
            arrivals = self._join([self._take(lane) for lane in stage.lanes])
            crossed, known_ps = stage.cycle.run(arrivals, known_ps)
            self._post(self._partition(crossed.rows, until_ps))
            ledger.add(crossed.hops, crossed.ends)
            return known_ps
        rows = {lane: sum(map(len, self._buckets.get(lane, ()))) for lane in stage.lanes}
        lanes = sorted(rows, key=lambda lane: -rows[lane])
        threads = self._threads if sum(rows.values()) >= _THREADED_ROWS else 1
        for buckets, hops, ends in side_by_side(solve, lanes, threads):
            self._post(buckets)
            ledger.add(hops, ends)
        return min([known_ps, limit.held_ps, *(each.held_ps for each in stage.lookahead.values())])

    def _enter(self, packets: Packets) -> Array:
        first, self._numbered = self._numbered, self._numbered + len(packets)
        cursor = self._routes.first_cursor(packets.flow, packets.time_ps)
        own = np.flatnonzero(self._is_here[cursor]) if self._peers.size > 1 else np.arange(len(packets))
        number = np.arange(first, self._numbered) << ECN_BITS | packets.ecn_bits
        columns = number, packets.time_ps, packets.size, packets.cls, cursor
        return self._backend.from_host(new_rows(own, *columns, self._routes.table))

    def _partition(self, rows: Array, until_ps: int) -> dict[int, Array]:
        return self._backend.partition(rows, self._bucket, self._late, until_ps) if len(rows) else {}

    def _post(self, buckets: dict[int, Array]) -> None:
        for bucket, rows in buckets.items():
            self._buckets[bucket].append(rows)

    def _take(self, bucket: int) -> Array:
        return self._join(self._buckets.pop(bucket, []))

    def _join(self, parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else self._backend.join([self._none, *parts])
