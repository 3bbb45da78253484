"""From an engine's records to the packet and hop tables, a window at a time."""

from collections import deque
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from device_models.disciplines.contract import MARKED
from dqn_sim.engine import DROPPED, Records
from dqn_sim.peers import Peers
from dqn_sim.results.columns import column, table, text_column
from dqn_sim.results.tally import Tally
from dqn_sim.scenario import Scenario
from trafficgen.jit import njit
from trafficgen.packets import CE, Ints


def _times(values: Ints) -> pa.Array:
    return column(values, values == DROPPED)


@njit(cache=True)
def _by_window(ends: Ints, first_ids: Ints) -> tuple[Ints, Ints]:
    """The columns of `ends`, grouped by the window of their ids, and where each group begins and ends."""
    # Plain loops: numba's searchsorted and cumsum would make every run import scipy.linalg.
    place, bounds, window = np.empty(ends.shape[1], np.int64), np.zeros(len(first_ids), np.int64), 0
    for each in range(len(place)):
        if not first_ids[window] <= ends[0, each] < first_ids[window + 1]:
            window, beyond = 0, len(first_ids)
            while beyond - window > 1:
                middle = (window + beyond) // 2
                window, beyond = (middle, beyond) if first_ids[middle] <= ends[0, each] else (window, middle)
        place[each] = window
        bounds[window + 1] += 1
    for window in range(1, len(bounds)):
        bounds[window] += bounds[window - 1]
    free = bounds.copy()
    for each in range(len(place)):
        window = place[each]
        place[each] = free[window]
        free[window] += 1
    grouped = np.empty(ends.shape, np.int64)
    for row in range(len(ends)):
        for each in range(len(place)):
            grouped[row, place[each]] = ends[row, each]
    return grouped, bounds


def _by_id(ends: Ints, first_id: int, count: int) -> Ints:
    """The columns in order of their ids, which lie among the `count` from `first_id`."""
    place = np.full(count, -1)
    place[ends[0] - first_id] = np.arange(ends.shape[1])
    return ends.take(place[place >= 0], axis=1)


class Collector:
    """Hands `write` the rows of "packets" and of "hops", and keeps the totals.

    `recorded` says, per node, whether its hops are kept. Jitter needs each flow's packets in order, so the
    packets of a window are held until all of them have ended, on any rank. A run with TCP that keeps no
    packets counts them as they arrive instead, since its deep queues could hold very many windows open.
    """

    def __init__(
        self,
        scenario: Scenario,
        peers: Peers,
        recorded: NDArray[np.bool_],
        write: Callable[[str, pa.Table], None],
        keeps_packets: bool = True,
    ) -> None:
        network, routes = scenario.network, scenario.all_routes
        self.tally = Tally.empty(len(routes.first), network.ports, len(scenario.workload.sources))
        self._scenario, self._peers, self._write = scenario, peers, write
        self._names = text_column(network.names)
        self._node, self._next_node = (
            end[routes.table].astype(np.int32) for end in (network.node, network.next_node)
        )
        self._recorded = None if recorded.all() else recorded[self._node]
        self._can_mark = any(switch.can_mark for switch in network.ports_by_switch)
        self._can_drop_waiting = any(switch.can_drop_waiting for switch in network.ports_by_switch)
        self._can_drop_waiting |= network.conditions is not None
        self._keeps_hops, self._keeps_packets = recorded.any(), keeps_packets
        self._holds = keeps_packets or scenario.workload.transfers is None
        # ACKs have their flow's id, and travel from its destination to its source.
        workload, flow = scenario.workload, scenario.flow_of_route
        self._flow_id = workload.flow_id[flow]
        self._src = np.append(workload.src, workload.dst[flow[len(workload.src) :]]).astype(np.int32)
        self._dst = np.append(workload.dst, workload.src[flow[len(workload.src) :]]).astype(np.int32)
        #: Windows under way: where their ids begin, with the end of the last; and their ends so far, with
        #: the number of those.
        self._first_ids = deque([0])
        self._held: deque[list[Ints]] = deque()
        self._ended = np.zeros(0, np.int64)
        self._sizes = np.zeros(1, np.int64)

    def add(self, sizes: Ints, records: Records) -> None:
        """What the engine returned while the next packets, which have these `sizes`, were sent."""
        # First of all, so that the writing thread can begin.
        if self._keeps_hops:
            self._write_hops(records.hops)
        self._note_sizes(sizes)
        routes, network = self._scenario.all_routes, self._scenario.network
        self.tally.add_hops(records.hops, self._sizes, routes.table, network.rate_bps)
        grouped, bounds = _by_window(records.ends, np.array(self._first_ids))
        self._ended = np.append(self._ended, 0) + np.diff(bounds)
        if self._holds:
            for index in np.flatnonzero(np.diff(bounds)).tolist():
                self._held[index].append(grouped[:, bounds[index] : bounds[index + 1]])
        else:
            self._add_packets(grouped)
        for count in self._peers.pool(self._ended).sum(0):
            if count < self._first_ids[1] - self._first_ids[0]:
                break
            self._ended = self._ended[1:]
            parts, first_id = self._held.popleft(), self._first_ids.popleft()
            if self._holds:
                self._add_packets(_by_id(np.hstack([records.ends[:, :0], *parts]), first_id, count))

    def _note_sizes(self, sizes: Ints) -> None:
        """Hop records carry no size, so a ring holds those of the packets under way."""
        oldest, first = self._first_ids[0], self._first_ids[-1]
        end = first + len(sizes)
        while len(self._sizes) < end - oldest:
            self._sizes = np.tile(self._sizes, 2)
        self._sizes[np.arange(first, end) & (len(self._sizes) - 1)] = sizes
        self._first_ids.append(end)
        self._held.append([])

    def _write_hops(self, hops: Ints) -> None:
        if self._recorded is not None:
            hops = hops.compress(self._recorded[hops[1]], axis=1)
        packet, cursor, arrival_ps, departure_ps = hops
        columns = {
            "packet_id": packet,
            "hop": self._scenario.all_routes.hop.take(cursor),
            "node": self._named(self._node.take(cursor)),
            "next_node": self._named(self._next_node.take(cursor)),
            "arrival_ps": arrival_ps,
            "departure_ps": _times(departure_ps),
        }
        self._write("hops", table(columns))

    def _add_packets(self, ends: Ints) -> None:
        routes, workload = self._scenario.all_routes, self._scenario.workload
        self.tally.add_ends(ends, routes.flow)
        flow = routes.flow[ends[1]]
        if workload.source is not None:
            self.tally.add_source_delays(ends, workload.source[self._scenario.flow_of_route[flow]])
        if not self._keeps_packets:
            return
        columns = {
            "packet_id": ends[0],
            "flow_id": self._flow_id[flow],
            "src": self._named(self._src[flow]),
            "dst": self._named(self._dst[flow]),
            "size": ends[2],
            "class": ends[3],
            "sent_ps": ends[4],
            "received_ps": _times(ends[5]),
        }
        if self._can_mark:
            columns |= {"ecn": ends[6] & CE, "marked": ends[6] == MARKED}
        if self._can_drop_waiting:
            columns["dropped_ps"] = _times(ends[7])
        self._write("packets", table(columns))

    def _named(self, node: NDArray[np.int32]) -> pa.Array:
        return pa.DictionaryArray.from_arrays(column(node), self._names, safe=False)
