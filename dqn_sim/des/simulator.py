"""The reference discrete-event simulator, which can stop at a time or a packet and go on."""

import numpy as np

from dqn_sim.des import loop
from dqn_sim.des.state import CLOCK, EVENT, NONE, packet_slots, port_tables
from dqn_sim.engine import NEVER, Convergence, Records
from dqn_sim.routing import Routes
from dqn_sim.topology.network import Network
from trafficgen.packets import Packets


class Simulator:
    """Packets enter in bulk through `send`, or singly through `inject`; `run` moves time on.

    All state lies in the arrays `clock`, `events`, `packets`, `ports` and `queues` (see `state`), so a deep
    copy is a snapshot, and a queue's length can be read between runs. It trusts its input: classes have
    weights, and no packet is sent in the past.
    """

    def __init__(self, network: Network, routes: Routes, seed: int = 0, *, record_hops: bool = True) -> None:
        self.routes = routes
        self.convergence = Convergence()
        self.ports, self.queues = port_tables(network)
        self.packets = packet_slots(0, 1024)
        self.events = np.zeros(len(self.packets) + network.ports + 1, EVENT)
        self.clock = np.zeros(1, CLOCK)
        self.clock["seed"], self.clock["record_hops"] = seed, record_hops
        self.feed = np.zeros((5, 0), np.int64)
        # Not a power of two, or a record's fields would all fall on the same cache sets.
        self.hops, self.ends = np.empty((4, 1001), np.int64), np.empty((6, 1001), np.int64)
        self._numbered = 0

    @property
    def now_ps(self) -> int:
        return int(self.clock["now_ps"][0])

    def send(self, packets: Packets) -> None:
        """Queue packets that are sent no earlier than those before. They are numbered on from 0."""
        numbers = np.arange(self._numbered, self._numbered + len(packets))
        new = np.stack([numbers, packets.time_ps, packets.size, packets.cls, self.routes.first[packets.flow]])
        rest = self.feed[:, self.clock["fed"][0] :]
        self.feed = np.hstack([rest, new]) if rest.size else new
        self.clock["fed"] = 0
        self._numbered += len(packets)

    def inject(
        self, number: int, time_ps: int, size: int, flow: int, cls: int = 0, watch: bool = True
    ) -> None:
        """Add one packet with an id of the caller's choice. If watched, its delivery or drop stops `run`."""
        cursor = self.routes.first[flow]
        while not loop.inject(
            self.clock, self.events, self.packets, number, time_ps, size, cls, cursor, watch
        ):
            self.make_room()

    def run(self, until_ps: int = NEVER) -> bool:
        """Run until just before `until_ps`. True if a watched packet, the last of `ends`, came first."""
        while True:
            reason = loop.run(
                self.clock, self.events, self.packets, self.ports, self.queues, self.routes.table, self.feed,
                self.hops, self.ends, until_ps,
            )  # fmt: skip
            if reason != loop.FULL:
                return reason == loop.WATCHED
            self.make_room()

    def make_room(self) -> None:
        """Double whichever tables are full."""
        if self.clock["free_slot"][0] == NONE:
            slots = self.clock["free_slot"][0] = len(self.packets)
            self.packets = np.concatenate([self.packets, packet_slots(slots, 2 * slots)])
            self.events = np.concatenate([self.events, np.zeros(slots, EVENT)])
        if self.clock["hops"][0] == self.hops.shape[1]:
            self.hops = np.hstack([self.hops, np.empty_like(self.hops)])
        if self.clock["ends"][0] == self.ends.shape[1]:
            self.ends = np.hstack([self.ends, np.empty_like(self.ends)])

    def take(self) -> Records:
        """Hand over what was recorded since the last call."""
        records = Records(self.hops[:, : self.clock["hops"][0]], self.ends[:, : self.clock["ends"][0]])
        self.hops, self.ends = np.empty_like(self.hops), np.empty_like(self.ends)
        self.clock["hops"] = self.clock["ends"] = 0
        return records

    def advance(self, packets: Packets, until_ps: int) -> Records:
        self.send(packets)
        self.run(until_ps)
        return self.take()
