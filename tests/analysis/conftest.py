import networkx as nx
import pandas as pd
import pytest

from dqn_sim import Switch, simulate
from dqn_sim.topology import fat_tree
from trafficgen import Generated, Trace


@pytest.fixture(scope="session")
def slow_tree():
    """Arguments for `simulate`: a fat tree whose link agg2 - core1 is five times slower, and drops."""
    graph = fat_tree(4, delay="1us")
    graph.edges["agg2", "core1"]["rate"] = "2Gbps"
    return graph, Generated(packets=6000, load=1.1), Switch("wfq", [5, 4, 1], buffer=30_000)


@pytest.fixture(scope="session")
def slow_run(slow_tree, tmp_path_factory):
    run = simulate(*slow_tree, engine="des", out=tmp_path_factory.mktemp("slow") / "run")
    assert run.summary["dropped"]
    return run


@pytest.fixture(scope="session")
def four_packets():
    """Makes a run over a - b - c, where 1000 bytes take 1 s and then 2 s, and each link adds 0.5 s.

    Packets are sent at 0, 0, 0 and 8 s. The third, of 500 bytes, finds the buffer at b full at 3 s.
    """

    def run(names=("a", "b", "c"), buffer=1000, **options):
        a, b, c = names
        graph = nx.Graph()
        graph.add_node(a, role="host")
        graph.add_edge(a, b, rate=8000, delay=0.5)
        graph.add_edge(b, c, rate=4000, delay=0.5)
        table = pd.DataFrame({"time": [0, 0, 0, 8], "size": [1000, 1000, 500, 1000], "flow": 7})
        return simulate(graph, Trace(table, a, c), Switch(buffer=buffer), engine="des", **options)

    return run
