"""What `simulate-topology` prints."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow.compute as pc
import pyarrow.parquet as pq
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dqn_sim.commands.console import plain
from dqn_sim.results.accuracy import FIGURES
from dqn_sim.results.run import Run
from trafficgen.units import format_time

if TYPE_CHECKING:
    import pandas as pd

_TOP = 5


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(
        title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False
    )
    for place, heading in enumerate(headings):
        table.add_column(Text(plain(heading)), justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    console = Console()
    # A file or pipe has no width to fit.
    console.width = console.width if console.is_terminal else 200
    console.print()
    console.print(table)


def _share(value: float) -> str:
    return f"{100 * value:.3g}%"


def _top(run: Run, name: str, column: str) -> list[dict[str, Any]]:
    table = pq.ParquetFile(f"{run.path}/{name}.parquet").read()
    table = table.take(pc.array_sort_indices(table[column], order="descending")[:_TOP])
    return [row for row in table.to_pylist() if row["packets"]]


def print_run(run: Run) -> None:
    summary = run.summary
    for note in summary["notes"]:
        print(plain(note))
    print(
        f"{summary['packets']:,} packets ({summary['bytes']:,} bytes) made {summary['packet_hops']:,} hops in "
        f"{summary['engine_seconds']:.3g} s of the {'DES' if summary['engine'] == 'des' else 'learned engine'}."
    )
    if summary["engine"] != "des":
        print(
            f"IRSA {'converged' if summary['irsa_converged'] else 'did not converge'}; sweeps per window: at most {summary['irsa_iterations']}."
        )
    groups = [("all", summary)] + [
        (each["class"], each) for each in summary["classes"] if len(summary["classes"]) > 1
    ]
    times = ("mean_delay_ps", "p99_delay_ps", "max_delay_ps", "mean_jitter_ps")
    print_table(
        "Delay, jitter and loss", ("class", "delivered", "loss", "mean delay", "p99 delay", "max delay", "mean jitter"),
        ((name, f"{each['delivered']:,}", _share(each["loss"]), *(format_time(each[key]) for key in times)) for name, each in groups),
    )  # fmt: skip
    print_table(
        "Slowest flows", ("flow", "packets", "dropped", "mean delay", "max delay"),
        (
            (f"{each['flow_id']}: {each['src']} -> {each['dst']}", f"{each['packets']:,}", f"{each['dropped']:,}",
             format_time(each["mean_delay_ps"]), format_time(each["max_delay_ps"]))
            for each in _top(run, "flows", "mean_delay_ps")
        ),
    )  # fmt: skip
    print_table(
        "Busiest ports", ("port", "utilisation", "dropped", "mean wait", "max wait"),
        (
            (f"{each['node']} -> {each['next_node']}", _share(each["utilisation"]), f"{each['dropped']:,}",
             format_time(each["mean_wait_ps"]), format_time(each["max_wait_ps"]))
            for each in _top(run, "links", "utilisation")
        ),
    )  # fmt: skip


def print_errors(errors: Mapping[str, Any]) -> None:
    def figure(value: float | None) -> str:
        return "-" if value is None or math.isnan(value) else f"{value:.4f}"

    rows = [(f"w1 of {name.replace('_', ' ')}", figure(errors[name])) for name in FIGURES]
    rows += [
        ("per-packet error", figure(errors["per_packet"])),
        ("packets identical", _share(errors["identical"])),
    ]
    for cls, (ours, theirs) in enumerate(zip(errors["loss"], errors["true_loss"], strict=True)):
        if ours or theirs:
            rows.append((f"loss of class {cls}", f"{_share(ours)} (DES: {_share(theirs)})"))
    print_table("Errors against the DES", ("figure", "value"), rows)


def print_sweep(table: "pd.DataFrame") -> None:
    from dqn_sim.planning.sweeps import readable_sweep

    text = readable_sweep(table)
    print_table("Means over seeds, with 95% confidence intervals", list(text), text.itertuples(index=False))
