"""The forward pass over a whole network: level by level, in one batch per kind of port."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from device_models.forwarding import Crossed, Wiring
from device_models.stream import CLASS, COLUMNS, CURSOR, PACKET, PORT, SENT, SIZE, TIME, Ports
from dqn_sim.engine import Convergence, Irsa, Records
from dqn_sim.irsa.cycles import Cycle
from dqn_sim.irsa.devices import Devices
from dqn_sim.irsa.levels import feeds, order_ports
from dqn_sim.peers import Peers
from dqn_sim.routing import Routes
from dqn_sim.topology.network import Network
from trafficgen.packets import Ints, Packets


@dataclass(frozen=True)
class _Stage:
    lanes: dict[int, Ports]
    cycle: Cycle | None
    #: Whether any rank feeds another's ports here.
    imports: bool


class Estimator:
    """The learned engine. With `peers`, this rank solves only the ports that `owner` gives it.

    Rows wait in piles: one per lane (a stage's ports of one kind), one per rank, and one for those that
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
        devices = devices or Devices(network, seed)
        self._routes, self._peers, self._kernels = routes, peers or Peers(), devices.table.kernels
        self._none, self._numbered = devices.table.no_rows(), 0
        self._piles: defaultdict[int, list[Tensor]] = defaultdict(list)
        self._wiring = Wiring(self._tensor(routes.table), self._tensor(network.delay_ps))
        owner = np.zeros(network.ports, np.int64) if owner is None else owner
        self._starts_here = owner[routes.table[routes.first]] == self._peers.rank

        levels = order_ports(routes, network.ports)
        lanes, lane = np.unique(np.column_stack([levels.stage, devices.kind]), axis=0, return_inverse=True)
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
        self._post(self._take(self._late), until_ps)
        self._post(self._enter(packets), until_ps)
        hops, ends = [self._none.new_zeros((4, 0))], [self._none.new_zeros((6, 0))]
        for stage in self._stages:
            if stage.imports:
                ranks = range(self._peers.size)
                parcels = {rank: self._take(self._first_rank + rank) for rank in ranks}
                self._post(self._peers.trade(parcels, self._none), until_ps)
            crossed = self._solve(stage, until_ps)
            self._post(self._join([each.rows for each in crossed]), until_ps)
            hops += [each.hops for each in crossed]
            ends += [each.ends for each in crossed]
        return Records(torch.cat(hops, 1).cpu().numpy(), torch.cat(ends, 1).cpu().numpy())

    def _solve(self, stage: _Stage, until_ps: int) -> list[Crossed]:
        if stage.cycle:
            return stage.cycle.run(self._join([self._take(lane) for lane in stage.lanes]), until_ps)
        crossed = []
        for lane, ports in stage.lanes.items():
            served = ports.serve(self._take(lane))
            ports.commit(until_ps)
            crossed.append(self._kernels.cross_links(served, self._wiring, until_ps))
        return crossed

    def _enter(self, packets: Packets) -> Tensor:
        number = np.arange(self._numbered, self._numbered + len(packets))
        self._numbered += len(packets)
        if self._peers.size > 1:
            own = np.flatnonzero(self._starts_here[packets.flow])
            packets, number = packets[own], number[own]
        rows, cursor = np.zeros((COLUMNS, len(packets)), np.int64), self._routes.first[packets.flow]
        rows[TIME], rows[SENT], rows[PACKET] = packets.time_ps, packets.time_ps, number
        rows[SIZE], rows[CLASS] = packets.size, packets.cls
        rows[CURSOR], rows[PORT] = cursor, self._routes.table[cursor]
        return self._tensor(np.ascontiguousarray(rows.T))

    def _post(self, rows: Tensor, until_ps: int) -> None:
        if len(rows):
            for pile, part in self._kernels.deal(rows, self._pile, self._late, until_ps).items():
                self._piles[pile].append(part)

    def _take(self, pile: int) -> Tensor:
        return self._join(self._piles.pop(pile, []))

    def _join(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat([self._none, *parts])

    def _tensor(self, values: Ints) -> Tensor:
        return torch.from_numpy(values).to(self._none.device)
