"""The same packets through many networks, with no tables built and nothing stored."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from dqn_sim.des import Simulator
from dqn_sim.engine import DROPPED, Engine, Irsa
from dqn_sim.irsa.threads import thread_count
from dqn_sim.job import Job
from dqn_sim.peers import Peers
from dqn_sim.planning.changes import scenario_of
from dqn_sim.planning.failures import fail
from dqn_sim.results.run import Run
from dqn_sim.scenario import Scenario
from dqn_sim.simulation import default_window
from dqn_sim.targets.limits import Targets
from dqn_sim.targets.samples import NO_SOURCE, Samples, Transfers
from dqn_sim.targets.verdicts import estimate, flows_in, series
from dqn_sim.topology.network import Network
from dqn_sim.transport.settings import Tcp
from trafficgen.jit import njit
from trafficgen.packets import Ints, Packets, Sites, Traffic, Workload

_MOST_THREADS = 4
#: Its two ports.
Link = tuple[int, int]


class PlacedOnce:
    """Traffic that is read and drawn once, and then kept in memory for the runs that follow."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._workloads: dict[int, Workload] = {}

    def __getattr__(self, name: str) -> object:
        return getattr(vars(self).get("_traffic"), name)

    def place(self, sites: Sites, seed: int) -> Workload:
        if seed not in self._workloads:
            workload = self._traffic.place(sites, seed)
            drawn = cache(lambda speed: list(workload.chunks(speed)))

            def chunks(speed: float) -> Iterator[Packets]:
                return iter(drawn(speed))

            self._workloads[seed] = replace(workload, chunks=chunks)
        return self._workloads[seed]


class Outcome(NamedTuple):
    #: Each target's figure; infinite if it has none, or if one of its flows is cut off.
    values: list[float]
    #: The share of all packets that were not delivered.
    loss: float
    #: How many flows have no route.
    cut_off: int = 0


class _Sent(NamedTuple):
    """Packets that are the same on any network."""

    windows: list[tuple[Packets, int]]
    total: int
    #: Those after the warm-up, with no delays yet.
    samples: Samples


class Replay:
    """`arguments` are those with which `simulate` made `baseline`."""

    def __init__(self, arguments: Mapping[str, Any], baseline: Run) -> None:
        summary, self._baseline, self._switch = baseline.summary, baseline, arguments["switch"]
        self.targets: Targets = arguments["targets"]
        self._routing = arguments.get("routes"), arguments.get("route_weight")
        self._scenario = scenario_of(
            arguments["graph"], arguments["traffic"], self._switch, summary["seed"], *self._routing
        )
        network, engine, device = self._scenario.network, summary["engine"], summary["accelerator"]
        self._job = Job(
            self._scenario, engine, device, arguments.get("irsa") or Irsa(),
            arguments.get("window") or default_window(network, device, engine, self._scenario.load),
            recorded=np.zeros(len(network.names), bool), owner=None,
            tcp=replace(arguments.get("tcp") or Tcp(), trace=()),
        )  # fmt: skip
        self._warmup_ps = summary["targets"][0]["warmup_ps"]
        self._needs_packets = any(target.quantity != "fct" for target in self.targets.each)
        self._sent = self._open_loop(self._scenario)
        values = [math.inf if each["value"] is None else each["value"] for each in summary["targets"]]
        self._unchanged = Outcome(values, summary["loss"])
        self._building = threading.Lock()

    def with_changes(self, links: Iterable[Link], changed: Callable[[Link], Network]) -> Iterator[Outcome]:
        """For each link in turn, on the same routes. `changed` gives the network with that link changed."""
        is_used = np.isin(np.arange(self._scenario.network.ports), self._scenario.all_routes.table)

        def outcome(ports: Link) -> Outcome:
            if not is_used[list(ports)].any():
                return self._unchanged
            samples, packets, dropped = self._run(replace(self._scenario, network=changed(ports)), self._sent)
            values = [estimate(series(samples, target), target) for target in self.targets.each]
            return Outcome(values, dropped / packets)

        if (threads := self._threads()) == 1:
            yield from map(outcome, links)
            return
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(outcome, links)
        finally:
            pool.shutdown(cancel_futures=True)

    def without(self, ports: Sequence[int]) -> Outcome:
        """With these ports' links gone, and the routes settled. A flow with no route loses all it sent."""
        reachable, scenario, _ = fail(self._scenario, ports, self._switch, *self._routing)
        if scenario is None:
            return Outcome(
                [1.0 if each.quantity == "loss" else math.inf for each in self.targets.each],
                1,
                len(reachable),
            )
        samples, packets, dropped = self._run(
            scenario, self._sent if reachable.all() else self._open_loop(scenario)
        )
        values = []
        for target in self.targets.each:
            cut = 0 if reachable.all() else int((~reachable[flows_in(self._before, target)]).sum())
            if target.quantity == "loss":
                left = series(samples, target)
                values.append(float((left.sum() + cut) / max(len(left) + cut, 1)))
            else:
                values.append(math.inf if cut else estimate(series(samples, target), target))
        unsent = 0 if reachable.all() else int(self._baseline.flows["packets"][~reachable].sum())
        return Outcome(values, (dropped + unsent) / (packets + unsent), int((~reachable).sum()))

    @cached_property
    def _before(self) -> Samples:
        if self._sent:
            return self._sent.samples
        return Samples.of_run(self._baseline, f"{self._warmup_ps}ps", self._needs_packets)

    def _threads(self) -> int:
        """Runs of exact ports go side by side. The neural network fills the cores by itself."""
        ports = self._baseline.summary["ports"]
        if self._sent is None or ports["exact"] < sum(ports.values()):
            return 1
        return min(thread_count(self._job.accelerator), _MOST_THREADS)

    def _open_loop(self, scenario: Scenario) -> _Sent | None:
        """None if there are TCP flows, whose packets depend on the network."""
        workload = scenario.workload
        if workload.transfers is not None:
            return None
        windows = list(scenario.windows(self._job.window)) if workload.packets else []
        time_ps, flow, cls = (
            np.concatenate([np.zeros(0, np.int64), *(getattr(packets, name) for packets, _ in windows)])
            for name in ("time_ps", "flow", "cls")
        )
        first = int(np.searchsorted(time_ps, self._warmup_ps))
        source = np.full(len(workload.src), NO_SOURCE) if workload.source is None else workload.source
        no_transfers = Transfers(flow[:0], flow[:0], np.zeros(0))
        samples = Samples(flow[first:], cls[first:], flow[:0], workload.sources, source, no_transfers)
        return _Sent(windows, len(flow), samples)

    def _run(self, scenario: Scenario, sent: _Sent | None) -> tuple[Samples, int, int]:
        """The samples, and how many packets were sent and dropped."""
        job = replace(self._job, scenario=scenario, keeps_packets=self._needs_packets)
        if sent is None:
            summary, tables = job.run(None, Peers(), lambda *state: None)
            run = Run(summary | {"record": "packets"}, None, tables)
            samples = Samples.of_run(run, f"{self._warmup_ps}ps", self._needs_packets)
            return samples, summary["packets"], summary["dropped"]
        engine: Engine
        with self._building:
            if job.engine == "des":
                engine = Simulator(scenario.network, scenario.all_routes, scenario.seed, record_hops=False)
            else:
                engine = job._engines(Peers())[0]()
        delay_ps, dropped = np.empty(sent.total, np.int64), 0
        for packets, until_ps in sent.windows:
            dropped += _note_delays(engine.advance(packets, until_ps).ends, delay_ps)
        return (
            replace(sent.samples, delay_ps=delay_ps[sent.total - len(sent.samples.flow) :]),
            sent.total,
            dropped,
        )


@njit(cache=True)
def _note_delays(ends: Ints, delay_ps: Ints) -> int:
    """By packet id. Returns how many were dropped."""
    dropped = 0
    for i in range(ends.shape[1]):
        dropped += ends[5, i] == DROPPED
        delay_ps[ends[0, i]] = DROPPED if ends[5, i] == DROPPED else ends[5, i] - ends[4, i]
    return dropped
