"""The forward pass over a whole network: level by level, in one batch per kind of port."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from device_models.compiled.forwarding import new_rows
from device_models.forwarding import Crossed, Wiring
from device_models.stream import Ports
from dqn_sim.engine import Convergence, Irsa, Records
from dqn_sim.irsa.cycles import Cycle
from dqn_sim.irsa.devices import Devices
from dqn_sim.irsa.levels import Levels, feeds, order_ports
from dqn_sim.irsa.threads import thread_count, thread_pool
from dqn_sim.peers import Peers
from dqn_sim.routing import Routes
from dqn_sim.topology.network import Network
from trafficgen.packets import Ints, Packets

#: With fewer rows in a stage, waking threads costs more than it gains.
_THREADED_ROWS = 4096


@dataclass(frozen=True)
class _Stage:
    lanes: dict[int, Ports]
    cycle: Cycle | None
    #: Whether any rank feeds another's ports here.
    imports: bool


def _pieces(levels: Levels, flows: Ints, count: int) -> Ints:
    """Per port, one of `count` pieces of its stage that about equally many flows cross. A cycle stays whole."""
    piece = np.zeros_like(flows)
    for stage in np.flatnonzero(~levels.cyclic) if count > 1 else ():
        own = flows[ports := levels.stage == stage]
        piece[ports] = np.minimum((own.cumsum() - own / 2) * count // max(1, own.sum()), count - 1)
    return piece


class Estimator:
    """The learned engine. With `peers`, this rank solves only the ports that `owner` gives it.

    Rows wait in piles: one per lane (a thread's share of a stage's ports of one kind), one per rank, and one for those that
    arrive after the window.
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
        # Once glibc has seen a block this large freed, it reuses smaller ones and stops mapping fresh pages.
        np.empty(2**25 - 2**14, np.uint8)
        devices = devices or Devices(network, seed)
        self._routes, self._peers, self._kernels = routes, peers or Peers(), devices.table.kernels
        self._none, self._numbered = devices.table.no_rows(), 0
        self._piles: defaultdict[int, list[Tensor]] = defaultdict(list)
        self._wiring = Wiring(self._tensor(routes.table), self._tensor(network.delay_ps))
        owner = np.zeros(network.ports, np.int64) if owner is None else owner
        self._starts_here = owner[routes.table[routes.first]] == self._peers.rank

        levels, self._threads = order_ports(routes, network.ports), thread_count(devices.device)
        piece = _pieces(
            levels,
            np.bincount(routes.table + 1, minlength=network.ports + 1)[1:] * (owner == self._peers.rank),
            self._threads,
        )
        lanes, lane = np.unique(
            np.column_stack([levels.stage, devices.kind, piece]), axis=0, return_inverse=True
        )
        self._first_rank, self._late = len(lanes), len(lanes) + self._peers.size
        self._pile = self._tensor(np.where(owner == self._peers.rank, lane, self._first_rank + owner))
        source, target = feeds(routes, network.ports).nonzero()
        imports = set(levels.stage[target[owner[source] != owner[target]]].tolist())
        self._stages = []
        for stage, cyclic in enumerate(levels.cyclic):
            own = np.flatnonzero(lanes[:, 0] == stage).tolist()
            ports, cycle = {each: devices.ports(lanes[each, 1]) for each in own}, None
            if cyclic:
                inside = levels.stage == stage
                cycle = Cycle(
                    ports, self._tensor(lane), self._tensor(np.where(inside, owner, self._peers.size)),
                    self._wiring, self._kernels, self._peers, irsa or Irsa(), self.convergence,
                    holds=any(devices.is_learned(lanes[each, 1]) for each in own),
                )  # fmt: skip
            self._stages.append(_Stage(ports, cycle, stage in imports))

    def advance(self, packets: Packets, until_ps: int) -> Records:
        """See `Engine`. Every rank is given all packets, and returns the records of its own ports."""
        for rows in (self._take(self._late), self._enter(packets)):
            self._post(self._deal(rows, until_ps))
        hops, ends = [np.zeros((4, 0), np.int64)], [np.zeros((6, 0), np.int64)]
        for stage in self._stages:
            if stage.imports:
                parcels = {rank: self._take(self._first_rank + rank) for rank in range(self._peers.size)}
                self._post(self._deal(self._peers.trade(parcels, self._none), until_ps))
            for piles, own_hops, own_ends in self._solve(stage, until_ps):
                self._post(piles)
                hops.append(own_hops.cpu().numpy())
                ends.append(own_ends.cpu().numpy())
        return Records(np.concatenate(hops, axis=1), np.concatenate(ends, axis=1))

    def _solve(self, stage: _Stage, until_ps: int) -> list[tuple[dict[int, Tensor], Tensor, Tensor]]:
        def dealt(crossed: Crossed) -> tuple[dict[int, Tensor], Tensor, Tensor]:
            return self._deal(crossed.rows, until_ps), crossed.hops, crossed.ends

        def solve(lane: int) -> tuple[dict[int, Tensor], Tensor, Tensor]:
            served = stage.lanes[lane].serve(self._take(lane))
            stage.lanes[lane].commit(until_ps)
            return dealt(self._kernels.cross_links(served, self._wiring, until_ps))

        if stage.cycle:
            return [dealt(stage.cycle.run(self._join([self._take(lane) for lane in stage.lanes]), until_ps))]
        rows = sum(len(part) for lane in stage.lanes for part in self._piles.get(lane, ()))
        threaded = self._threads > 1 and rows >= _THREADED_ROWS
        return list((thread_pool(self._threads).map if threaded else map)(solve, stage.lanes))

    def _enter(self, packets: Packets) -> Tensor:
        number = np.arange(self._numbered, self._numbered + len(packets))
        self._numbered += len(packets)
        if self._peers.size > 1:
            own = np.flatnonzero(self._starts_here[packets.flow])
            packets, number = packets[own], number[own]
        columns = (
            np.ascontiguousarray(each, np.int64) for each in (packets.time_ps, packets.size, packets.cls)
        )
        return self._tensor(new_rows(number, *columns, self._routes.first[packets.flow], self._routes.table))

    def _deal(self, rows: Tensor, until_ps: int) -> dict[int, Tensor]:
        return self._kernels.deal(rows, self._pile, self._late, until_ps) if len(rows) else {}

    def _post(self, piles: dict[int, Tensor]) -> None:
        for pile, rows in piles.items():
            self._piles[pile].append(rows)

    def _take(self, pile: int) -> Tensor:
        return self._join(self._piles.pop(pile, []))

    def _join(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat([self._none, *parts])

    def _tensor(self, values: Ints) -> Tensor:
        return torch.from_numpy(values).to(self._none.device)
