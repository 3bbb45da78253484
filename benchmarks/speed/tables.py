"""The workloads are those of the paper's Table 7, with MAP traffic in 3 classes at load 0.7."""

from collections.abc import Callable
from functools import cache

import networkx as nx
import numpy as np
import torch

import dqn_sim
from benchmarks import ns3
from benchmarks.pages import Rows
from benchmarks.speed import network, rivals
from benchmarks.speed.commands import against_ns3, start_up
from benchmarks.speed.gpu import gpu_counts, projection
from benchmarks.speed.processes import Usage, simulate
from dqn_sim import Switch, topology
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Generated

WORKLOADS = {"fattree16": 288_192, "fattree64": 1_152_768, "fattree128": 2_305_536}
_SAMPLE_PACKETS = 10_000


def _scenario(graph: nx.Graph, packets: int) -> Scenario:
    return Scenario.build(Network.from_graph(graph, Switch("wfq", [5, 4, 1])), Generated(packets=packets), 1)


def _settings(name: str, packets: int | None = None) -> list[str]:
    return [f"topology={name}", f"traffic.packets={packets or WORKLOADS[name]}", "traffic.classes=3"]


def _usage(usage: Usage | None) -> list[str]:
    return [f"{usage.seconds:.1f}", f"{usage.peak_bytes / 1e6:,.0f}"] if usage else ["", ""]


@cache
def _warm_up() -> None:
    """Fills numba's cache."""
    for settings in (["switch=wfq"], ["engine=des"]):
        simulate("traffic.packets=2000", *settings)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def throughput() -> Rows:
    yield "engine", "threads", "packet-hops/s", "times ns-3", "whole command, s", "peak MB"
    _warm_up()
    cores, name = torch.get_num_threads(), "fattree128"
    graph, packets = topology.preset(name), WORKLOADS[name]
    scenario = _scenario(graph, packets)
    received_ps, usage = ns3.run(scenario)
    truth = dqn_sim.simulate(graph, Generated(packets=packets, classes=3), record="packets")
    hops, ours_ps = truth.summary["packet_hops"], truth.packets.received_ps.to_numpy("int64")
    agreed = (np.abs(received_ps - ours_ps) <= 1000).mean()
    rows = [(f"ns-3, FIFO ({agreed:.2%} within 1 ns of learned FIFO)", 1, hops / float(usage.output), usage)]
    for label, threads, *settings in (
        ("learned, FIFO", cores, "switch=fifo"),
        ("learned, WFQ", cores, "switch=wfq"),
        ("DES, FIFO", 1, "engine=des", "switch=fifo"),
        ("DES, WFQ", 1, "engine=des", "switch=wfq"),
    ):
        usage, summary = simulate(*_settings(name), *settings, threads=threads)
        rows.append((label, threads, summary["packet_hops"] / summary["engine_seconds"], usage))
    sample, _ = next(scenario.windows(_SAMPLE_PACKETS))
    seconds, sample_hops, sample_ps = rivals.run_ns_py(scenario, sample)
    if (np.abs(sample_ps - ours_ps[: len(sample)]) <= 1000).mean() < 0.9:
        raise SystemExit("ns.py did not simulate the same network")
    rows.append(("ns.py, FIFO, on a sample", 1, sample_hops / seconds, None))
    seconds, sample_hops = rivals.run_paper_network(sample[:3000])
    ahead = f"learned WFQ is {rows[2][2] * seconds / sample_hops:,.0f} times this"
    rows.append((f"the paper's network, on a sample ({ahead})", cores, sample_hops / seconds, None))
    for label, threads, rate, usage in rows:
        yield label, threads, f"{rate:,.0f}", _figure(rate / rows[0][2]), *_usage(usage)


def schedulers() -> Rows:
    yield "packet-hops/s", "FIFO", "SP", "WFQ", "DRR", "WRR"
    for name, graph in (("fattree16", topology.preset("fattree16")), ("4 by 4 torus", topology.torus())):
        for engine in ("learned", "des"):
            rates = []
            for kind in ("fifo", "sp", "wfq", "drr", "wrr"):
                switch = Switch(kind, None if kind in ("fifo", "sp") else [5, 4, 1])
                traffic = Generated(packets=100_000, classes=3)
                summary = dqn_sim.simulate(graph, traffic, switch, engine=engine, record="packets").summary
                rates.append(f"{summary['packet_hops'] / summary['engine_seconds']:,.0f}")
            yield f"{name}, {'DES' if engine == 'des' else engine}", *rates


def backends() -> Rows:
    return network.backends(_scenario(topology.preset("fattree16"), 100_000))


def scaling() -> Rows:
    yield "command (learned WFQ, all hops written)", "engine, s", "whole command, s", "peak MB"
    _warm_up()
    runs = []
    for packets in (WORKLOADS["fattree16"], 10 * WORKLOADS["fattree16"]):
        usage, summary = simulate(*_settings("fattree16", packets))
        runs.append(np.array([summary["engine_seconds"], usage.seconds, usage.peak_bytes]))
        yield f"fattree16, {packets:,} packets", f"{summary['engine_seconds']:.2f}", *_usage(usage)
    yield "*ten times the packets*", *(f"*{ratio:.2f} times*" for ratio in runs[1] / runs[0])
    usage, summary = simulate(*_settings("fat_tree", 20_000_000), "topology.k=16")
    yield "1,024-host fat tree, 20,000,000 packets", f"{summary['engine_seconds']:.2f}", *_usage(usage)


def shards() -> Rows:
    yield "fattree128, WFQ", "engine, s", "speed-up", "MB exchanged", "whole command, s", "peak MB of a rank"
    _warm_up()
    runs = [simulate(*_settings("fattree128"), f"shards={count}", threads=1, repeats=3) for count in (1, 2)]
    for label, (usage, summary) in zip(("1 rank of 1 thread", "2 ranks of 1 thread"), runs, strict=True):
        seconds, exchanged = summary["engine_seconds"], summary["exchanged_bytes"]
        speed_up = runs[0][1]["engine_seconds"] / seconds
        yield label, f"{seconds:.2f}", f"{speed_up:.2f}", f"{exchanged / 1e6:,.0f}", *_usage(usage)


TABLES: dict[str, Callable[[], Rows]] = {
    each.__name__: each
    for each in (
        against_ns3,
        start_up,
        throughput,
        schedulers,
        backends,
        scaling,
        shards,
        gpu_counts,
        projection,
    )
}
