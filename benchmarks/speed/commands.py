"""What a user waits for: whole commands against ns-3's run loop, start-up, and topologies with cycles."""

import os
import statistics
import sys
import tempfile
from collections.abc import Sequence
from unittest import mock

import networkx as nx

from benchmarks import ns3
from benchmarks.pages import Rows
from benchmarks.speed.processes import SIMULATE, measure, simulate
from dqn_sim import topology
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Generated

_ROUNDS = 5


def _ratios(
    graph: nx.Graph, name: str, packets: int, runs: Sequence[tuple[str, int]], rounds: int
) -> list[list[float]]:
    """For each (settings, threads): ns-3's run loop over our engine's time, and over our whole command's.

    The machine's speed drifts, so each round times ns-3 beside us, and the median ratio counts.
    """
    scenario = Scenario.build(Network.from_graph(graph), Generated(packets=packets, classes=3), 1)
    found: list[list[tuple[float, float]]] = [[] for _ in runs]
    common = f"topology={name}", "traffic.classes=3"
    for settings, _ in runs:
        simulate(*common, "traffic.packets=50000", *settings.split())
    for _ in range(rounds):
        theirs = float(ns3.run(scenario)[1].output)
        for own, (settings, threads) in zip(found, runs, strict=True):
            usage, summary = simulate(
                *common, f"traffic.packets={packets}", *settings.split(), threads=threads
            )
            own.append((theirs / summary["engine_seconds"], theirs / usage.seconds))
    return [[statistics.median(each) for each in zip(*own, strict=True)] for own in found]


def against_ns3() -> Rows:
    runs = [("switch=wfq", 2), ("switch=wfq", 1), ("switch=fifo", 2), ("switch=wfq engine=des", 2)]
    yield "times as fast as ns-3", "learned WFQ", "the same, 1 thread", "learned FIFO", "DES, WFQ"
    for name, packets in (
        ("fattree16", 288_192),
        ("fattree64", 1_152_768),
        ("torus", 100_000),
        ("geant", 100_000),
    ):
        graph = topology.torus() if name == "torus" else topology.preset(name)
        engine, whole = zip(*_ratios(graph, name, packets, runs, _ROUNDS), strict=True)
        yield f"{name}, {packets:,} packets: the engine", *(f"{each:.1f}" for each in engine)
        if name.startswith("fattree"):
            yield "the engine on two threads, over one", f"{engine[0] / engine[1]:.2f}", "", "", ""
            yield "the whole command", *(f"{each:.2f}" for each in whole)


def start_up() -> Rows:
    yield "command", "seconds", 'times `python -c "import torch"`'
    small = "traffic.packets=1000"
    simulate(small)
    rounds = [
        (measure([sys.executable, "-c", "import torch"]), measure([SIMULATE, "--help"]), simulate(small)[0])
        for _ in range(_ROUNDS)
    ]
    torch_seconds, *ours = (
        statistics.median(usage.seconds for usage in each) for each in zip(*rounds, strict=True)
    )
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        ours.append(simulate(small)[0].seconds)
    for label, seconds in zip(
        ("`--help`", "1,000 packets", "the same, first after install"), ours, strict=True
    ):
        yield label, f"{seconds:.1f}", f"{seconds / torch_seconds:.2f}"
