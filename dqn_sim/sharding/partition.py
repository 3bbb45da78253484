"""Which rank solves which port.

Ranks meet between levels, so the work is balanced at each level on its own. Within that limit, a port goes
to the rank that holds the ports it trades most packets with.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from dqn_sim.irsa.levels import feeds, order_ports
from dqn_sim.scenario import Scenario
from trafficgen.packets import Floats, Ints

#: What a packet costs at a fully loaded weighted port, beyond the 1 that it costs at any port.
_NETWORK_COST = 12
#: A rank may take this much more than its share of a level, to keep neighbours together.
_SLACK = 1.02
_REFINEMENTS = 4


class Partition(NamedTuple):
    owner: Ints
    #: The work of all ranks together, over the sum of each level's busiest rank: the most speed-up to expect.
    speed_up: float
    #: The share of packet-hops that are handed to another rank.
    cut: float


class Work:
    """What each port has to do, given how much each flow sends, in any unit."""

    def __init__(self, scenario: Scenario, per_flow: Floats) -> None:
        network, routes = scenario.network, scenario.routes
        stage = order_ports(routes, network.ports).stage
        learned = np.array([bool(each.weights or each.model) for each in network.switches])[network.node]
        self.levels = [np.flatnonzero(stage == each) for each in range(stage.max() + 1)]
        self.flow = feeds(routes, network.ports, per_flow).tocoo()
        self.traffic = routes.per_port(per_flow, network.ports)
        self.cost = self.traffic * (1 + _NETWORK_COST * learned * scenario.load.clip(max=1))

    def rate(self, owner: Ints) -> Partition:
        slowest = sum(np.bincount(owner[ports], self.cost[ports]).max() for ports in self.levels)
        cut = self.flow.data[owner[self.flow.row] != owner[self.flow.col]].sum() / self.traffic.sum()
        return Partition(owner.copy(), float(self.cost.sum() / slowest), float(cut))


def partition(scenario: Scenario, ranks: int) -> Partition:
    network, expected = scenario.network, Work(scenario, scenario.workload.offered_bps)
    levels, flow, traffic, work = expected.levels, expected.flow, expected.traffic, expected.cost
    place, owner = _neighbourly_order(scenario, traffic), np.zeros(network.ports, np.int64)
    for ports in levels:
        ports = ports[np.lexsort((place[network.next_node[ports]], place[network.node[ports]]))]
        middle = (work[ports].cumsum() - work[ports] / 2) / max(work[ports].sum(), 1e-300)
        owner[ports] = np.minimum(middle * ranks, ranks - 1)

    found, inward = [expected.rate(owner)], csr_array(flow.T)
    for refinement in range(_REFINEMENTS):
        ties = inward + flow if refinement else inward
        for ports in levels[::-1] if refinement % 2 else levels:
            # A faint pull towards the present owner settles ties.
            pull = (
                ties[ports] @ np.eye(ranks)[owner] + 1e-6 * traffic[ports, None] * np.eye(ranks)[owner[ports]]
            )
            owner[ports] = _fill(pull, work[ports])
        found.append(expected.rate(owner))
    return max(found, key=lambda each: each.speed_up * (1 - 0.5 * each.cut))


def _neighbourly_order(scenario: Scenario, traffic: Floats) -> Ints:
    """Each node's place in a line on which nodes of one community stand together."""
    network, graph = scenario.network, nx.Graph()
    graph.add_nodes_from(range(len(network.names)))
    graph.add_weighted_edges_from(
        zip(network.node.tolist(), network.next_node.tolist(), traffic / traffic.max() + 1e-6, strict=True)
    )
    labels = [np.arange(len(graph))]
    for communities in nx.community.louvain_partitions(graph, seed=0):
        labels.append(np.empty(len(graph), np.int64))
        for members in communities:
            labels[-1][list(members)] = min(members)
    return np.argsort(np.lexsort(labels))


def _fill(pull: Floats, work: Floats) -> Ints:
    """Give each port the rank that pulls hardest and has room; those with most to lose choose first."""
    room = np.full(pull.shape[1], _SLACK * work.sum() / pull.shape[1])
    chosen = np.empty(len(work), np.int64)
    for port in np.argsort(pull.mean(1) - pull.max(1), kind="stable"):
        fits = room >= work[port]
        chosen[port] = np.where(fits, pull[port], -1).argmax() if fits.any() else room.argmax()
        room[chosen[port]] -= work[port]
    return chosen
