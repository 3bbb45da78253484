"""Built topologies, node settings and routing."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scenes import Listed

from dqn_sim import InputError, Switch, simulate, topology
from dqn_sim.routing import route
from dqn_sim.topology.network import Network
from trafficgen import Generated


@pytest.mark.parametrize(
    ("graph", "hosts", "switches", "links"),
    [
        (topology.line(4), 4, 4, 7),
        (topology.ring(6), 6, 6, 12),
        (topology.star(5), 5, 1, 5),
        (topology.dumbbell(3), 6, 2, 7),
        (topology.torus(6, 6), 36, 36, 108),
        (topology.leaf_spine(4, 2, hosts=3), 12, 6, 20),
        (topology.preset("fattree16"), 16, 20, 48),
        (topology.preset("fattree64"), 64, 48, 192),
        (topology.preset("fattree128"), 128, 80, 384),
        (topology.preset("abilene"), 0, 11, 14),
    ],
)
def test_shapes(graph, hosts, switches, links):
    is_host = Network.from_graph(graph).is_host
    assert (is_host.sum(), (~is_host).sum(), len(graph.edges)) == (hosts, switches, links)
    assert nx.is_connected(graph)


def paths(graph, pairs, **options):
    network = Network.from_graph(graph)
    src, dst = np.array([[network.sites.index(name, "") for name in pair] for pair in pairs]).T.copy()
    routes = route(network, np.arange(len(pairs)), src, dst, **options)
    crossed = [ports[:-1] for ports in np.split(routes.table, routes.first[1:])]
    return [
        [network.names[node] for node in (network.node[own[0]], *network.next_node[own])] for own in crossed
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weight", [None, "cost"])
def test_routes_are_as_short_as_networkx_finds(seed, weight):
    graph, rng = (
        nx.relabel_nodes(nx.connected_watts_strogatz_graph(25, 4, 0.3, seed=seed), str),
        np.random.default_rng(seed),
    )
    nx.set_edge_attributes(graph, {edge: int(rng.integers(1, 9)) for edge in graph.edges}, "cost")
    pairs = [(a, b) for a in graph for b in graph if a != b]
    shortest = dict(nx.shortest_path_length(graph, weight=weight))
    for (a, b), path in zip(pairs, paths(graph, pairs, weight=weight), strict=True):
        assert (path[0], path[-1]) == (a, b)
        assert sum(graph.edges[edge].get(weight, 1) for edge in pairwise(path)) == shortest[a][b]


def test_ecmp_spreads_flows_and_ignores_other_flows():
    found = paths(topology.fat_tree(), [("h0", "h15")] * 2000)
    cores, counts = np.unique([path[3] for path in found], return_counts=True)
    assert len(cores) == 4 and counts.min() > 430
    assert paths(topology.fat_tree(), [("h0", "h15")] * 5) == found[:5]


def test_given_routes_go_first():
    given = {("0", "1"): "0321", 1: "01"}
    assert paths(nx.cycle_graph(4), ["01", "01", "10"], given=given) == [list("0321"), list("01"), list("10")]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({("0", "2"): "02"}, "no link joins"),
        ({("0", "2"): "01"}, "instead"),
        ({5: "012"}, "no flow with that id"),
    ],
)
def test_bad_routes_are_named(given, cause):
    with pytest.raises(InputError, match=cause):
        paths(nx.cycle_graph(4), ["02"], given=given)


def test_no_route():
    with pytest.raises(InputError, match='no route from "a" to "d"'):
        simulate(nx.Graph(["ab", "cd"]), Listed([(0, 1, 0, "a", "d")]))


def test_a_node_may_set_its_own_scheduler_and_hosts_stay_fifo():
    graph = topology.line(2)
    graph.nodes["s1"].update(scheduler="DRR", weights="2, 1", buffer="3kB")
    network = Network.from_graph(graph, Switch("sp", buffer=9))
    assert dict(zip(network.names, network.switches, strict=True)) == {
        "s0": Switch("sp", buffer=9),
        "s1": Switch("drr", [2, 1], buffer=3000),
        "h0": Switch(),
        "h1": Switch(),
    }


def test_a_class_with_no_weight():
    with pytest.raises(InputError, match=r'class 2 .* has no weight at node "s0", which has 2'):
        simulate(topology.star(), Generated(classes=3, packets=500), Switch("wfq", [1, 1]))


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [({"rate": "fast"}, "rate must be"), ({"rate": 0}, "rate in bit/s"), ({"delay": -1}, "negative")],
)
def test_a_bad_link_is_named(attributes, cause):
    with pytest.raises(InputError, match=f'link "a" - "b".*{cause}'):
        Network.from_graph(nx.Graph([("a", "b", attributes)]))
