"""The main job: a topology and traffic in, every packet's time on every link out."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from device_models.switch import Switch
from dqn_sim.engine import Irsa
from dqn_sim.events.conditions import with_events
from dqn_sim.job import Job, Outcome
from dqn_sim.peers import Peers, Progress
from dqn_sim.placement import device_for, gpu_can_pay
from dqn_sim.results.cost import Cost, check_cost
from dqn_sim.results.run import SUMMARY, Run, write_summary
from dqn_sim.routing import GivenRoutes
from dqn_sim.scenario import Scenario
from dqn_sim.sharding.launcher import MAX_RANKS, ranks_on_this_machine, run_ranks, torchrun_ranks
from dqn_sim.targets.limits import Limits, Targets, as_targets, check_groups
from dqn_sim.topology.measured_devices import with_measured_devices
from dqn_sim.topology.network import Network
from dqn_sim.transport.settings import Tcp
from trafficgen.errors import InputError, InputWarning, checks
from trafficgen.files import atomic
from trafficgen.packets import Floats, Traffic
from trafficgen.units import FULL_PACKET_BYTES, PS_PER_S


def simulate(
    graph: nx.Graph,
    traffic: Traffic,
    switch: Switch | None = None,
    *,
    engine: str = "learned",
    seed: int = 1,
    routes: GivenRoutes | None = None,
    route_weight: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    record: str = "hops",
    record_nodes: Iterable[object] | None = None,
    accelerator: str = "auto",
    shards: int = 1,
    window: int | None = None,
    irsa: Irsa | None = None,
    progress: Progress | None = None,
    targets: Targets | Limits | None = None,
    tcp: Tcp | None = None,
    events: Sequence[Mapping[str, Any]] | str | os.PathLike[str] | None = None,
    reroute_delay: float | str | None = None,
) -> Run:
    """Run `traffic` over `graph`, whose switches behave as `switch` (FIFO by default) or as they say.

    `engine` is `learned` or `des`. `routes` gives node lists by (src, dst) or flow id; other flows take a
    shortest path, by the edge attribute `route_weight` if given. Results stay in memory, or stream to the
    folder `out`. `record="packets"` leaves out the hop table, and `record_nodes` limits it. `window` is the
    packets sent per step; `progress(stage, done, total)` is called after each. The verdicts on `targets`
    go to `summary["targets"]`. Traffic with TCP flows runs on the DES, under the settings `tcp`;
    `record="flows"` leaves out the packet table too. `events`, a list such as
    `[{"at": "5s", "down": ("a", "b")}]` or a file, join the graph's own; routes follow them after
    `reroute_delay`. Raises InputError or RunError.
    """
    engine = checks.choice("engine", engine, ("learned", "des"))
    shards = checks.whole("shards", shards, 1, MAX_RANKS)
    if engine == "des" and shards > 1:
        warnings.warn("the DES runs in one process, so shards has no effect", InputWarning, stacklevel=2)
        shards = 1
    joins = shards > 1 and shards == torchrun_ranks()
    leads = not joins or os.environ["RANK"] == "0"
    if out is not None and leads:
        atomic.check_folder(Path(out), SUMMARY, checks.flag("overwrite", overwrite))

    graph = with_events(graph, events, reroute_delay)
    network, sites = with_measured_devices(Network.from_graph(graph, switch), engine)
    recorded = _recorded(network, record, record_nodes)
    scenario = Scenario.build(network, traffic, seed, routes, route_weight, sites)
    if not isinstance(tcp := tcp or Tcp(), Tcp):
        raise InputError(f"tcp must be a Tcp, such as Tcp(pacing=True), not {tcp!r}")
    if scenario.workload.transfers is not None:
        engine = _closed_loop_engine(network, shards, accelerator)
    elif tcp != Tcp():
        warnings.warn(
            "the tcp settings are not used; the traffic has no TCP flows", InputWarning, stacklevel=2
        )
    cost = Cost.of(scenario, recorded, record != "flows")
    can_pay = engine == "learned" and gpu_can_pay(scenario, cost.hops)
    device = device_for(accelerator, ranks_on_this_machine(shards), can_pay).partition(":")[0]
    targets = as_targets(targets)
    if record == "flows" and any(target.quantity != "fct" for target in targets.each):
        raise InputError("targets for delay, jitter and loss need every packet; set record=packets")
    check_groups(targets, range(scenario.workload.classes), scenario.workload.sources)
    if leads:
        check_cost(cost, None if out is None else Path(out), shards)
    window = default_window(network, device, engine, scenario.load) * shards if window is None else window
    window = checks.whole("window", window, 1)
    job = Job(scenario, engine, device, irsa or Irsa(), window, recorded, None, record != "flows", tcp)

    with _folder(out if leads else None, overwrite, needed=shards > 1) as folder:
        summary, tables = _run(job, folder, shards, joins, progress or (lambda *state: None))
        named = None if record_nodes is None else [network.names[node] for node in np.flatnonzero(recorded)]
        summary |= {"record": record, "record_nodes": named}
        if folder and leads and out is None:
            tables = {file.stem: pq.read_table(file) for file in folder.glob("*.parquet")}
        if targets.each and leads:
            from dqn_sim.targets.verdicts import judge

            summary["targets"] = judge(Run(summary, None if out is None else folder, tables), targets)
        if folder and leads and out is not None:
            write_summary(folder, summary)
    for message in summary["warnings"] if leads else ():
        warnings.warn(message, InputWarning, stacklevel=2)
    return Run(summary, None if out is None else Path(out).absolute(), tables)


def default_window(network: Network, device: str, engine: str = "learned", load: Floats | None = None) -> int:
    """Packets per window and rank. On a CPU a window should stay in the cache, and a GPU wants far more.

    `load` is per port.
    """
    if engine == "des":
        return max(2**13, 8 * network.ports)
    if device != "cpu":
        return max(2**21, 16 * network.ports)
    # The packets that are on long links are looked at in every window, so it should hold about as many.
    bits = 0 if load is None else np.minimum(load, 1) * network.rate_bps * network.delay_ps / PS_PER_S
    in_flight = min(int(np.sum(bits) / (8 * FULL_PACKET_BYTES)), 2**17)
    if set(network.ports_by_switch) == {Switch()}:
        # This has little to do per window, so it gains from a smaller one.
        return max(2**13, 32 * network.ports, in_flight)
    return max(min(max(2**15, 128 * network.ports), 2**16), 16 * network.ports, in_flight)


def _closed_loop_engine(network: Network, shards: int, accelerator: str) -> str:
    """The DES, unless the run asks for what that cannot do."""
    reason = "TCP flows react to each packet's outcome, so they run in one event loop on the CPU"
    if shards > 1:
        raise InputError(f"shards={shards}: {reason}; set shards=1")
    if accelerator == "cuda":
        raise InputError(f"accelerator=cuda: {reason}; set accelerator=auto")
    network.event_driven_models("TCP flows")
    return "des"


def _recorded(network: Network, record: str, nodes: Iterable[object] | None) -> NDArray[np.bool_]:
    with_hops = checks.choice("record", record, ("hops", "packets", "flows")) == "hops"
    recorded = np.full(len(network.names), with_hops and nodes is None)
    if nodes is not None:
        names = [nodes] if isinstance(nodes, str) or not isinstance(nodes, Iterable) else list(nodes)
        if not with_hops or not names:
            raise InputError("record_nodes needs record=hops and at least one node")
        recorded[[network.sites.index(name, "record_nodes") for name in names]] = True
    return recorded


@contextmanager
def _folder(out: str | os.PathLike[str] | None, overwrite: bool, needed: bool) -> Iterator[Path | None]:
    if out is not None:
        with atomic.new_folder(Path(out), SUMMARY, overwrite) as staging:
            yield staging
    elif needed:
        with tempfile.TemporaryDirectory(prefix="dqn-sim-") as scratch:
            yield Path(scratch)
    else:
        yield None


def _run(job: Job, folder: Path | None, shards: int, joins: bool, progress: Progress) -> Outcome:
    if shards == 1:
        return job.run(folder, Peers(), progress)
    from dqn_sim.sharding.partition import partition

    job = replace(job, owner=partition(job.scenario, shards).owner)
    group_on = "cpu" if job.accelerator == "tensor" else job.accelerator
    if not joins:
        return run_ranks(partial(job.run, folder), shards, group_on, progress, folder)
    from dqn_sim.sharding.group import join_group
    from dqn_sim.sharding.outputs import shared_folder

    with join_group(group_on) as peers, shared_folder(folder, peers) as own:
        # Machines with and without GPUs would each choose a window of their own.
        owner, window = peers.gather((job.owner, job.window))[0]
        return replace(job, owner=owner, window=window).run(own, peers, progress)
