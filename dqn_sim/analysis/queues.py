"""What one port holds over time, rebuilt from its hops."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dqn_sim.analysis.pieces import Piece, in_order
from dqn_sim.engine import DROPPED
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES


def timeline(pieces: Iterable[Piece], edges_ps: Ints) -> pd.DataFrame:
    """One row per interval between `edges_ps`. The last interval includes its end."""
    bins = len(edges_ps) - 1
    area, peak, counts = np.zeros((3, bins)), np.zeros((3, bins), np.int64), np.zeros((2, bins), np.int64)

    def changes() -> Iterator[Piece]:
        for hops, horizon_ps in pieces:
            seen = hops[hops["arrival_ps"] >= edges_ps[0]]
            interval = np.searchsorted(edges_ps[1:-1], seen["arrival_ps"], "right")
            counts[0] += np.bincount(interval, minlength=bins)
            counts[1] += np.bincount(interval[seen["departure_ps"] == DROPPED], minlength=bins)
            sent = hops[hops["departure_ps"] != DROPPED]
            start = np.maximum(sent["departure_ps"] - sent["transmission_ps"], sent["arrival_ps"])
            steps = [
                {"time": sent["arrival_ps"], "sending": 0, "packets": 1, "bytes": sent["size"]},
                {"time": start, "sending": 1, "packets": -1, "bytes": -sent["size"]},
                {"time": sent["departure_ps"], "sending": -1, "packets": 0, "bytes": 0},
            ]
            yield Piece(pd.concat(map(pd.DataFrame, steps)), horizon_ps)

    for time, length, levels in _spells(changes(), edges_ps):
        interval = np.searchsorted(edges_ps[1:-1], time, "right")
        for row, level in enumerate(levels.T):
            area[row] += np.bincount(interval, level * length, bins)
            np.maximum.at(peak[row], interval, level)
    mean = area / np.diff(edges_ps)
    columns = {
        "utilisation": mean[0],
        "mean_queue_packets": mean[1],
        "max_queue_packets": peak[1],
        "mean_queue_bytes": mean[2],
        "max_queue_bytes": peak[2],
        "arrived": counts[0],
        "dropped": counts[1],
        "loss": counts[1] / counts[0].clip(1),
    }
    return pd.DataFrame({"start_ps": edges_ps[:-1], "end_ps": edges_ps[1:]} | columns)


def queue_length_cdf(pieces: Iterable[Piece], start_ps: int, end_ps: int) -> pd.DataFrame:
    """The share of the time for which each class has at most so many packets, waiting or being sent."""
    classes = 1

    def changes() -> Iterator[Piece]:
        nonlocal classes
        for hops, horizon_ps in pieces:
            classes = max(classes, hops["class"].to_numpy().max(initial=0) + 1)
            sent = hops[hops["departure_ps"] != DROPPED]
            own = np.eye(MAX_CLASSES, dtype=np.int64)[sent["class"]]
            time = np.concatenate([sent["arrival_ps"], sent["departure_ps"]])
            yield Piece(pd.DataFrame(np.vstack([own, -own])).assign(time=time), horizon_ps)

    spent = pd.DataFrame()
    for _, length, levels in _spells(changes(), np.array([start_ps, end_ps])):
        rows = levels.max(initial=0) + 1
        more = {cls: np.bincount(level, length, rows) for cls, level in enumerate(levels.T)}
        spent = pd.DataFrame(more).add(spent, fill_value=0)
    return (spent.cumsum() / spent.sum()).iloc[:, :classes].rename_axis(index="packets", columns="class")


def _spells(changes: Iterable[Piece], edges_ps: Ints) -> Iterator[tuple[Ints, Floats, Ints]]:
    """Spells in which nothing changes and no edge falls, between the outer edges: start, length and levels.

    The levels are the running sums of every column of `changes` but `time`.
    """

    def with_edges() -> Iterator[Piece]:
        for number, (rows, horizon_ps) in enumerate(changes):
            if number == 0:
                rows = pd.concat(
                    [rows, pd.DataFrame(0, range(len(edges_ps)), rows.columns).assign(time=edges_ps)]
                )
            yield Piece(rows, horizon_ps)

    now, level = 0, None
    for rows in in_order(with_edges(), "time"):
        steps = rows.drop(columns="time").to_numpy(np.int64)
        level = np.zeros(steps.shape[1], np.int64) if level is None else level
        time, levels = np.append(now, rows["time"]), np.vstack([level, steps]).cumsum(0)
        now, level = time[-1], levels[-1]
        real = np.flatnonzero((np.diff(time) > 0) & (time[:-1] >= edges_ps[0]) & (time[:-1] < edges_ps[-1]))
        yield time[real], np.diff(time)[real].astype(np.float64), levels[real]
