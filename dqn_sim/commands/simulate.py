"""`simulate-topology`. Heavy imports wait until there is a run to do, so that `--help` is quick."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dqn_sim.commands import is_installed_command
from dqn_sim.commands.console import noting_warnings, plain, progress_bar, reporting
from dqn_sim.commands.settings import Settings, output_folder, read_command_line, write_config
from trafficgen.errors import InputError

if TYPE_CHECKING:
    from dqn_sim.results.run import Run

_SWEEP = "sweep.csv"
#: What takes longest to import of all that every run needs.
_NEEDED = ("dqn_sim.simulation", "dqn_sim.commands.display")


def main() -> None:
    if is_installed_command():
        # Or numpy's idle threads spin for a tenth of a second, on the core that reads the command line.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
        # Arrow's own allocator takes huge pages for each writing thread, which a virtual machine is slow to
        # give.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with reporting():
        runs, is_sweep = read_command_line("simulate", _NEEDED)
        if not runs:
            return
        from dqn_sim.commands import display, inputs, questions
        from dqn_sim.results.run import SUMMARY, load_run
        from dqn_sim.sharding.launcher import torchrun_ranks
        from dqn_sim.simulation import simulate
        from trafficgen.errors import checks
        from trafficgen.files import atomic

        if torchrun_ranks() > 1:
            for settings in runs:
                if settings["shards"] not in (1, torchrun_ranks()):
                    raise InputError(
                        f"shards={settings['shards']}, but torchrun started {torchrun_ranks()} ranks"
                    )
                settings["shards"] = torchrun_ranks()
                if os.environ["RANK"] != "0" and settings["engine"] != "des":
                    simulate(**inputs.arguments(settings))
            if os.environ["RANK"] != "0":
                return
        out, overwrite = output_folder(runs[0]["out"], "runs"), checks.flag("overwrite", runs[0]["overwrite"])
        with atomic.new_folder(out, _SWEEP if is_sweep else SUMMARY, overwrite) as folder:
            checked = []
            for number, settings in enumerate(runs):
                name = str(number) if is_sweep else ""
                summary = _run(
                    settings | {"out": str(out / name)},
                    folder / name,
                    f"run {number + 1} of {len(runs)}: " * is_sweep,
                )
                checked.append((settings["check"], summary))
            if is_sweep:
                from dqn_sim.planning.sweeps import collect_sweep, save_sweep

                save_sweep(table := collect_sweep(folder), folder / _SWEEP)
        if is_sweep:
            display.print_sweep(table)
        else:
            display.print_run(run := load_run(out))
            if "errors" in run.summary:
                display.print_errors(run.summary["errors"])
            if runs[0]["bottlenecks"]:
                questions.print_bottlenecks(run, runs[0]["warmup"] or 0)
            questions.print_answers(run.summary)
        print(f"\nResults are in {plain(out)}")
        questions.exit_if_missed(checked)
        sys.stdout.flush()
    if is_installed_command() and "torch" not in sys.modules:
        # All is written, and taking the libraries apart would add a twentieth of a second.
        sys.stderr.flush()
        os._exit(0)


def _run(settings: Settings, folder: Path, label: str) -> dict[str, Any]:
    from dqn_sim.commands import exports, inputs, questions
    from dqn_sim.results.accuracy import compare
    from dqn_sim.results.run import write_summary
    from dqn_sim.simulation import simulate
    from trafficgen.errors import checks

    compares = checks.flag("compare", settings["compare"])
    truth: Run | None = None
    with noting_warnings() as noted, progress_bar() as bar:
        arguments = inputs.arguments(settings)
        if compares:
            _check_comparable(arguments)
        exports.check_files(settings, arguments)
        ranker = questions.set_questions(settings, arguments)
        run = simulate(**arguments, out=folder, progress=lambda stage, *state: bar(label + stage, *state))
        if ranker:
            questions.rank_links(ranker, run, folder, lambda stage, *state: bar(label + stage, *state))
        if compares:
            arguments |= {"engine": "des", "shards": 1, "record": "packets", "record_nodes": None}
            del arguments["targets"]
            truth = simulate(
                **arguments, progress=lambda stage, *state: bar(f"{label}running the DES", *state)
            )
    if truth:
        # JSON has no NaN.
        run.summary["errors"] = json.loads(json.dumps(compare(run, truth)), parse_constant=lambda name: None)
    run.summary["warnings"] = list(dict.fromkeys([*noted, *run.summary["warnings"]]))
    write_summary(folder, run.summary)
    write_config(settings, folder / "config.yaml")
    exports.write_files(settings, run, truth, folder)
    return run.summary


def _check_comparable(arguments: dict[str, Any]) -> None:
    """Refuse now what would otherwise fail only after the run."""
    from dqn_sim.commands.inputs import has_tcp
    from dqn_sim.topology.measured_devices import with_measured_devices
    from dqn_sim.topology.network import Network

    if has_tcp(arguments["traffic"]):
        raise InputError("compare=true: TCP flows always run on the DES, so there is no estimate to compare")
    if arguments["record"] == "flows":
        raise InputError("compare=true: compares packet by packet; set record=packets")
    network = Network.from_graph(arguments["graph"], arguments["switch"])
    with_measured_devices(network, "des", "compare=true")
