"""How a network's ports are grouped for solving: into stages that go in turn, and lanes that go side by
side."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from device_models.batched.stream import Array, Crossed, LookaheadLimit, Ports, Wiring
from device_models.express.window import Levels as ExpressLevels
from dqn_sim.engine import Convergence, Irsa
from dqn_sim.irsa.devices import FIFO_SCAN, Devices
from dqn_sim.irsa.express import Express
from dqn_sim.irsa.levels import Levels, feeds, order_ports
from dqn_sim.peers import Peers
from dqn_sim.routing import Routes
from trafficgen.packets import Ints

#: A stage is cut into this many lanes for each thread, so that none is left waiting long for another.
_LANES_PER_THREAD = 2


class CycleSolver(Protocol):
    def run(self, arrivals: Array, known_ps: int) -> tuple[Crossed, int]: ...


@dataclass(frozen=True)
class Stage:
    lanes: dict[int, Ports]
    lookahead: dict[int, LookaheadLimit]
    #: The lane of the ports that take the CPU's short way, if there are any. They may span several levels.
    express: dict[int, ExpressLevels]
    cycle: CycleSolver | None
    #: Whether any rank feeds another's ports here.
    imports: bool


class Plan:
    """A lane is some of a stage's ports that are of one kind. `owner` gives each port's rank."""

    def __init__(self, devices: Devices, routes: Routes, owner: Ints | None, rank: int, threads: int) -> None:
        self._devices, self._routes, ports = devices, routes, devices.network.ports
        levels = self._levels = order_ports(routes, ports)
        self.owner = np.zeros(ports, np.int64) if owner is None else owner.copy()
        cyclic = np.flatnonzero(levels.cyclic).tolist()
        self.has_cycle = bool(cyclic)
        self._by_lookahead = [
            stage for stage in cyclic if devices.has_discipline[levels.stage == stage].all()
        ]
        self._on_device = [stage for stage in cyclic if devices.takes_padding[levels.stage == stage].all()]
        for stage in self._by_lookahead + self._on_device:
            # One rank does either faster than any number of them can sweep together.
            self.owner[levels.stage == stage] = np.bincount(self.owner[levels.stage == stage]).argmax()
        self.is_own = self.owner == rank
        #: Per port: how many routes cross it, if it is this rank's; whether it is express; and its lane.
        self.flows = np.bincount(routes.table + 1, minlength=ports + 1)[1:] * self.is_own
        fifo_cycles = [
            stage
            for stage in self._by_lookahead
            if (devices.method[levels.stage == stage] == FIFO_SCAN).all()
        ]
        self.is_express = devices.is_express & (
            ~levels.cyclic[levels.stage] | np.isin(levels.stage, fifo_cycles)
        )
        source, target, _ = feeds(routes, ports)
        self._importing = set(levels.stage[target[self.owner[source] != self.owner[target]]].tolist())
        #: Per port, the first level of its stage.
        self._stage = np.append(self._first_levels(), -1)[levels.stage]
        kind = np.where(self.is_express, -1, devices.kind * ~np.isin(levels.stage, self._by_lookahead))
        pieces = _LANES_PER_THREAD * threads if threads > 1 else 1
        piece = _pieces(levels, self.flows * ~self.is_express, pieces) * ~self.is_express
        self.lane = np.unique(np.column_stack([self._stage, kind, piece]), axis=0, return_inverse=True)[1]
        self.lanes = int(self.lane.max()) + 1

    def _first_levels(self) -> Ints:
        """Levels that are all express make one stage, as long as no rank must wait for another's packets."""
        levels = self._levels
        first, has_others = np.arange(len(levels.cyclic)), set(levels.stage[~self.is_express].tolist())
        for level in range(1, len(first)):
            if not ({level - 1, level} & has_others or level in self._importing):
                first[level] = first[level - 1]
        return first

    def stages(
        self, express: Express | None, wiring: Wiring, peers: Peers, irsa: Irsa, convergence: Convergence
    ) -> list[Stage]:
        """With idle ports."""
        devices, routes, levels, lane = self._devices, self._routes, self._levels, self.lane
        stages = []
        for stage in np.unique(self._stage[self._stage >= 0]).tolist():
            inside, cycle, short = self._stage == stage, None, {}
            if express and len(quick := np.flatnonzero(inside & self.is_express & self.is_own)):
                short = {int(lane[quick[0]]): express.levels(quick, levels.stage[quick], levels.cyclic)}
            own = np.unique(lane[inside & ~self.is_express]).tolist()
            is_cyclic = levels.cyclic[stage] and bool(own)
            lookahead = {} if is_cyclic else {each: LookaheadLimit() for each in own}
            ports: dict[int, Ports]
            if is_cyclic and stage in self._by_lookahead:
                ports = {own[0]: devices.disciplines(np.flatnonzero(inside), routes)}
            else:
                ports = {
                    each: devices.ports(np.flatnonzero(lane == each), routes, lookahead.get(each))
                    for each in own
                }
            if is_cyclic:
                cycle = self._cycle(stage, ports, wiring, peers, irsa, convergence)
            stages.append(Stage(ports, lookahead, short, cycle, stage in self._importing))
        return stages

    def _cycle(
        self,
        stage: int,
        ports: dict[int, Any],
        wiring: Wiring,
        peers: Peers,
        irsa: Irsa,
        convergence: Convergence,
    ) -> CycleSolver:
        devices, inside = self._devices, self._levels.stage == stage
        if stage in self._by_lookahead:
            from dqn_sim.irsa.lookahead import LookaheadCycle

            return LookaheadCycle(next(iter(ports.values())), inside, wiring)
        holds = bool(devices.is_predicted[inside].any())
        if stage in self._on_device:
            from dqn_sim.irsa.gpu_cycles import GpuCycle

            return GpuCycle(
                ports,
                self.lane,
                inside,
                devices.network,
                self._routes,
                wiring,
                peers,
                irsa,
                convergence,
                holds,
            )
        from dqn_sim.irsa.cycles import Cycle

        lane, rank = map(devices.backend.from_host, (self.lane, np.where(inside, self.owner, peers.size)))
        return Cycle(ports, lane, rank, wiring, devices.backend, peers, irsa, convergence, holds)


def _pieces(levels: Levels, flows: Ints, count: int) -> Ints:
    """Per port, one of `count` pieces of its stage with about equally many flows. A cycle stays whole."""
    piece = np.zeros_like(flows)
    for stage in np.flatnonzero(~levels.cyclic) if count > 1 else ():
        own = flows[ports := levels.stage == stage]
        piece[ports] = np.minimum((own.cumsum() - own / 2) * count // max(1, own.sum()), count - 1)
    return piece
