"""What the tensor path asks of a GPU, counted on the stand-in; and what that would take on real ones."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from benchmarks.pages import Rows
from benchmarks.speed.stand_in import Counts, stand_in_gpu
from device_models.batched.stream import COLUMNS
from dqn_sim import Switch, topology
from dqn_sim.irsa import Estimator
from dqn_sim.irsa.devices import devices_on
from dqn_sim.scenario import Scenario
from dqn_sim.sharding.partition import Work, partition
from dqn_sim.simulation import default_window
from dqn_sim.topology.network import Network
from trafficgen import Generated

_PACKETS = 100_000
_WFQ = Switch("wfq", [5, 4, 1])
#: Assumed of a GPU, each second: bytes of its memory, operations, and bytes to or from the host.
_MEMORY_BYTES, _FLOPS, _BUS_BYTES = 500e9, 5e12, 10e9
#: Assumed of a call or a sync; and of the links between GPUs, bytes a second and an exchange's latency.
_CALL_SECONDS, _LINK_BYTES, _EXCHANGE_SECONDS = 100e-6, 12.5e9, 100e-6


class Counted(NamedTuple):
    #: Of the window that had most.
    calls: int
    syncs: int
    #: Per packet-hop.
    memory_bytes: float
    flops: float
    bus_bytes: float


def _scenario(graph: nx.Graph, switch: Switch, packets: int) -> Scenario:
    return Scenario.build(Network.from_graph(graph, switch), Generated(packets=packets, classes=3), 1)


def _count(scenario: Scenario, window: int) -> Counted:
    windows, hops = [], 0
    with stand_in_gpu() as counts:
        engine = Estimator(scenario.network, scenario.routes, devices=devices_on("cuda", scenario.network, 0))
        for packets, until_ps in scenario.windows(window):
            counts.clear()
            hops += engine.advance(packets, until_ps).hops.shape[1]
            windows.append(Counts(**vars(counts)))
    per_hop = (sum(getattr(each, name) for each in windows) / hops for name in Counted._fields[2:])
    return Counted(
        max(each.calls.total() for each in windows), max(each.syncs.total() for each in windows), *per_hop
    )


def gpu_counts() -> Rows:
    yield (
        "100,000 packets",
        "calls",
        "syncs",
        "bytes of memory per hop",
        "operations per hop",
        "bytes copied per hop",
    )
    fat_tree = topology.preset("fattree16")
    for name, graph, switch, window in (
        ("fattree16, FIFO", fat_tree, Switch(), _PACKETS),
        ("fattree16, WFQ", fat_tree, _WFQ, _PACKETS),
        ("fattree16, WFQ, the most in any of 4 windows", fat_tree, _WFQ, _PACKETS // 4),
        ("fattree16, DRR", fat_tree, Switch("drr", [5, 4, 1]), _PACKETS),
        ("fattree16, WFQ with a buffer", fat_tree, Switch("wfq", [5, 4, 1], buffer=15_000), _PACKETS),
        ("4 by 4 torus, FIFO", topology.torus(), Switch(), _PACKETS),
        ("4 by 4 torus, WFQ", topology.torus(), _WFQ, _PACKETS),
    ):
        yield name, *(f"{each:,.0f}" for each in _count(_scenario(graph, switch, _PACKETS), window))


def projection() -> Rows:
    yield (
        "network", "GPUs", "balance (counted)", "bytes exchanged per hop (counted)",
        "million packet-hops/s (projected)", "speed-up (projected)",
    )  # fmt: skip
    for name, graph in (
        ("fattree128", topology.preset("fattree128")),
        ("1,024 hosts", topology.fat_tree(16)),
    ):
        counted = _count(_scenario(graph, _WFQ, 3 * _PACKETS), _PACKETS)
        work_seconds = (
            counted.memory_bytes / _MEMORY_BYTES + counted.flops / _FLOPS + counted.bus_bytes / _BUS_BYTES
        )
        scenario = _scenario(graph, _WFQ, 2_305_536)
        flows = len(scenario.routes.first)
        work = Work(
            scenario, sum(np.bincount(each.flow, minlength=flows) for each, _ in scenario.windows(2**20))
        )
        rank_hops = default_window(scenario.network, "cuda") * work.traffic.sum() / scenario.workload.packets
        call_seconds = (counted.calls + counted.syncs) * _CALL_SECONDS
        alone = 1 / (work_seconds + call_seconds / rank_hops)
        yield name, 1, "", "", f"{alone / 1e6:,.0f}", ""
        for ranks in (2, 4, 8, 16, 32, 64):
            found = work.rate(partition(scenario, ranks).owner)
            exchanged = found.cut * COLUMNS * 8
            rate = 1 / (
                work_seconds / found.speed_up
                + exchanged / (ranks * _LINK_BYTES)
                + (call_seconds + found.meetings * _EXCHANGE_SECONDS) / (ranks * rank_hops)
            )
            balance = found.speed_up / ranks
            yield "", ranks, f"{balance:.0%}", f"{exchanged:.1f}", f"{rate / 1e6:,.0f}", f"{rate / alone:.1f}"
