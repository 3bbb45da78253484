"""One rank's part of a run: drive an engine through the windows, and collect what it returns."""

import gc
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from device_models.library import name_of
from dqn_sim.engine import NEVER, Engine, Irsa
from dqn_sim.events.results import event_figures, event_warnings
from dqn_sim.irsa.threads import has_spare_core
from dqn_sim.peers import Peers, Progress
from dqn_sim.placement import device_for, is_out_of_gpu_memory
from dqn_sim.results.collector import Collector
from dqn_sim.results.run import FORMAT_VERSION
from dqn_sim.results.run_length import length_warnings
from dqn_sim.results.store import Store
from dqn_sim.results.summary import figures, port_counts, small_tables, source_figures
from dqn_sim.results.tally import BYTES, PACKETS, Tally
from dqn_sim.scenario import Scenario
from dqn_sim.sharding.launcher import ranks_on_this_machine
from dqn_sim.transport.settings import Tcp
from trafficgen.errors import RunError
from trafficgen.packets import Ints, Packets

if TYPE_CHECKING:
    from dqn_sim.transport.closed_loop import ClosedLoop

#: A run that fills a GPU's memory starts again with a smaller window, down to this many packets.
_LEAST_WINDOW = 2**14


class Outcome(NamedTuple):
    summary: dict[str, Any]
    #: The tables that were not written to a folder.
    tables: dict[str, pa.Table]


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    engine: str
    #: cpu, cuda or tensor.
    accelerator: str
    irsa: Irsa
    window: int
    #: Per node, whether its hops are kept.
    recorded: NDArray[np.bool_]
    #: Per port, its rank; None for a lone rank.
    owner: Ints | None
    keeps_packets: bool = True
    tcp: Tcp = field(default_factory=Tcp)

    def run(self, folder: Path | None, peers: Peers, progress: Progress) -> Outcome:
        """Every rank returns the whole summary. Rank 0 writes the small tables."""
        store = Store(folder, peers.rank if peers.size > 1 else None)
        try:
            return self._run(store, folder, peers, progress)
        except Exception as error:
            if not is_out_of_gpu_memory(error):
                raise
        finally:
            store.abandon()
        # Only here has the error let go of the tensors.
        return self._run_in_less_memory(folder, peers, progress)

    def _run_in_less_memory(self, folder: Path | None, peers: Peers, progress: Progress) -> Outcome:
        window = min(self.window, self.scenario.workload.packets) // 4
        if peers.size > 1 or window < _LEAST_WINDOW:
            advice = f"set window={window}" if window >= _LEAST_WINDOW else "free some of it"
            raise RunError(
                f"the GPU's memory is full, and no result was written; {advice}, or accelerator=cpu"
            )
        gc.collect()
        outcome = replace(self, window=window).run(folder, peers, progress)
        if not any("GPU's memory" in each for each in outcome.summary["warnings"]):
            outcome.summary["warnings"].append(
                f"the GPU's memory was full, so the run started again; window={window} avoids that"
            )
        return outcome

    def _run(self, store: Store, folder: Path | None, peers: Peers, progress: Progress) -> Outcome:
        scenario, closed_loop, too_short = self.scenario, None, list[str]()
        collector = Collector(scenario, peers, self.recorded, store.write, self.keeps_packets)
        new_engine, models, device = self._engines(peers)
        engine = new_engine()
        if scenario.workload.transfers is None:
            seconds, too_short = self._run_open_loop(engine, new_engine, collector, store, peers, progress)
        else:
            closed_loop = self._run_closed_loop(engine, collector, store, progress)
            seconds = closed_loop.seconds
        kept = {
            "packets": self.keeps_packets,
            "hops": self.recorded.any(),
            "tcp": closed_loop and self.tcp.trace,
        }
        tables = store.finish(tuple(name for name, is_kept in kept.items() if is_kept))

        collector.tally.set_counters(engine.port_counters())
        tallies, times, sent = zip(*peers.gather((collector.tally, seconds, peers.sent_bytes)), strict=True)
        tally, convergence = Tally.merge(list(tallies)), engine.convergence
        if peers.rank == 0:
            small = Store(folder)
            named = small_tables(scenario, tally, self.engine)
            if closed_loop:
                named["flows"] = closed_loop.flow_table(named["flows"])
            for name, table in named.items():
                small.write(name, table)
            tables |= small.finish(tuple(named))
        warnings = (
            self._range_warnings(models, tally) + event_warnings(scenario, int(tally.extremes[0])) + too_short
        )
        if not convergence.converged:
            warnings.append(
                f"IRSA missed its tolerance of {self.irsa.tolerance:g}: in some window "
                f"{convergence.residual:.1%} of arrivals still moved at sweep {self.irsa.max_sweeps}. "
                "The trace joins up, but is less accurate; raise irsa.max_sweeps"
            )
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "engine": self.engine,
            "seed": scenario.seed,
            **figures(tally),
            **source_figures(scenario, tally),
            **event_figures(scenario.network, tally.link_totals),
            "ports": port_counts(scenario.network, tally, self.engine),
            "offered_load": float(scenario.load.max()),
            "engine_seconds": max(times),
            "irsa_iterations": convergence.iterations,
            "irsa_converged": convergence.converged,
            "irsa_residual": convergence.residual,
            "accelerator": device,
            "shards": peers.size,
            "shard_packet_hops": [int(each.ports[:, PACKETS].sum()) for each in tallies],
            "exchanged_bytes": sum(sent),
            "models": {name_of(key): model.card.get("weights_sha256") for key, model in models.items()},
            "notes": [*scenario.network.notes, *scenario.workload.notes],
            "warnings": warnings,
        }
        if closed_loop:
            summary["tcp"] = closed_loop.summary(named["flows"])
            summary["notes"] += closed_loop.notes()
            summary["warnings"] += closed_loop.warnings()
        return Outcome(summary, tables)

    def _run_open_loop(
        self,
        engine: Engine,
        new_engine: Any,
        collector: Collector,
        store: Store,
        peers: Peers,
        progress: Progress,
    ) -> tuple[float, list[str]]:
        """Returns the seconds that the engine took, and a warning if the run was too short."""
        seconds, done = 0.0, 0
        busy_threads = getattr(engine, "busy_threads", 1) * ranks_on_this_machine(peers.size)
        for packets, until_ps in self.scenario.windows(self.window):
            if not done:
                _warm_up(new_engine(), packets)
                peers.sent_bytes = 0
            if busy_threads > 1 and not has_spare_core(busy_threads):
                # Writing would only take its core from the engine. It still overlaps drawing and tallying.
                store.wait()
            peers.pool(np.zeros(1, np.int64))
            began = time.perf_counter()
            records = engine.advance(packets, until_ps)
            seconds += time.perf_counter() - began
            collector.add(packets.size, records)
            # So that the next window can have the same memory.
            del records
            progress("simulating", done := done + len(packets), self.scenario.workload.packets)
        return seconds, length_warnings(self.scenario, done, int(packets.time_ps[-1]))

    def _run_closed_loop(
        self, engine: Any, collector: Collector, store: Store, progress: Progress
    ) -> "ClosedLoop":
        from dqn_sim.transport.closed_loop import ClosedLoop

        closed_loop, done = ClosedLoop(self.scenario, engine, self.tcp, store.write), 0
        for sizes, records in closed_loop.steps(self.window):
            collector.add(sizes, records)
            done += len(sizes)
            progress("simulating", done, int(done / max(closed_loop.share_done, 1e-6)) + 1)
        progress("simulating", done, done)
        return closed_loop

    def _engines(self, peers: Peers) -> tuple[Any, dict[Any, Any], str]:
        """A maker of idle engines, the models that they use, and their device."""
        network, routes, seed = self.scenario.network, self.scenario.all_routes, self.scenario.seed
        if self.engine == "des":
            from dqn_sim.des import Simulator

            models = network.event_driven_models()
            return lambda: Simulator(network, routes, seed, models=models), models, "cpu"
        from dqn_sim.irsa import Estimator
        from dqn_sim.irsa.devices import devices_on

        on_gpu = self.accelerator == "cuda" and (peers.device or device_for("cuda"))
        devices = devices_on(on_gpu or self.accelerator, network, seed)

        def estimator() -> Engine:
            return Estimator(
                network, routes, seed, devices=devices, irsa=self.irsa, peers=peers, owner=self.owner
            )

        return estimator, devices.models, devices.device_type

    def _range_warnings(self, models: dict[Any, Any], tally: Tally) -> list[str]:
        """Where the run left the range that its models were trained on."""
        mean_bytes = tally.offered_bytes[0] / tally.classes[:, PACKETS].sum()
        sizes = int(-tally.extremes[2]), float(mean_bytes), int(tally.extremes[1])
        classes = np.flatnonzero(tally.classes[:, PACKETS]).tolist()
        found: dict[str, None] = {}
        for switch, ports in self.scenario.network.ports_by_switch.items():
            model = models.get(switch.model)
            if model and tally.ports[ports, BYTES].any():
                reasons = model.warnings_for(switch, self.scenario.load[ports].max(), sizes, classes)
                if flags := int(np.bitwise_or.reduce(tally.port_range_flags[ports])):
                    reasons += model.range_warnings(flags)
                for reason in reasons:
                    found[f"model {name_of(switch.model)}: {reason}; expect larger errors"] = None
        return list(found)


def _warm_up(engine: Engine, packets: Packets) -> None:
    """Load the compiled kernels before the clock starts: a few packets queue, and outlast a window."""
    few = packets[:256]
    engine.advance(replace(few, time_ps=np.zeros_like(few.time_ps)), 1)
    engine.advance(few[:0], NEVER)
