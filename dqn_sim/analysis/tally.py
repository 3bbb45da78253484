"""Delay, jitter and loss by group, gathered a piece at a time in bounded memory."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from trafficgen.packets import Floats

#: A quantile is the mean of its bin, so it is within 0.55% of the exact one.
_BINS_PER_OCTAVE = 128


class Histogram:
    """Non-negative values by group, in geometric bins of which only the used ones are kept."""

    def __init__(self, keys: Sequence[str]) -> None:
        self.keys = list(keys)
        self.bins = pd.DataFrame()

    def add(self, rows: pd.DataFrame, column: str) -> None:
        """Nulls are skipped."""
        rows = rows.loc[rows[column].notna(), [*self.keys, column]]
        rows["bin"] = (np.log2(rows[column].clip(lower=0) + 1) * _BINS_PER_OCTAVE).astype(np.int64)
        bins = rows.groupby([*self.keys, "bin"])[column].agg(["size", "sum", "max"])
        if len(self.bins):
            merged = pd.concat([self.bins, bins]).groupby([*self.keys, "bin"])
            bins = merged.agg({"size": "sum", "sum": "sum", "max": "max"})
        self.bins = bins

    def describe(self) -> pd.DataFrame:
        """Per group: mean, p50, p99 and max. Quantiles interpolate between ranks, as NumPy's do."""
        groups = self.bins.groupby(self.keys).agg({"size": "sum", "sum": "sum", "max": "max"})
        value, seen = (self.bins["sum"] / self.bins["size"]).to_numpy(), self.bins["size"].to_numpy().cumsum()
        count = groups["size"].to_numpy()

        def quantile(share: float) -> Floats:
            rank = (count - 1) * share
            low, high = (
                value[np.searchsorted(seen, count.cumsum() - count + whole, "right")]
                for whole in (np.floor(rank), np.ceil(rank))
            )
            return np.asarray(low + (high - low) * (rank % 1))

        mean = groups["sum"] / count
        return pd.DataFrame({"mean": mean, "p50": quantile(0.5), "p99": quantile(0.99), "max": groups["max"]})

    def cdf(self) -> pd.DataFrame:
        """Per group and bin: the largest value in it, and the exact share of the group at or below that."""
        counts = self.bins["size"].groupby(self.keys)
        table = pd.DataFrame({"value": self.bins["max"], "cdf": counts.cumsum() / counts.transform("sum")})
        return table.reset_index().drop(columns="bin")


class Tally:
    """Takes rows in order of sending, with `delay_ps` null for a drop.

    Jitter is taken between consecutive delivered rows that agree in the columns `stream`.
    """

    def __init__(self, keys: Sequence[str], stream: Sequence[str]) -> None:
        self.keys, self.stream = list(keys), list(stream)
        self.delay, self.jitter = Histogram(keys), Histogram(keys)
        self._counts: pd.DataFrame | None = None
        self._last: pd.DataFrame | None = None

    def add(self, rows: pd.DataFrame) -> None:
        counts = rows.groupby(self.keys)["delay_ps"].agg(["size", "count"])
        self._counts = pd.concat([self._counts, counts]).groupby(self.keys).sum()
        rows = rows[rows["delay_ps"].notna()]
        joined = pd.concat([self._last, rows[[*self.stream, "delay_ps"]]], ignore_index=True)
        streams = joined.groupby(self.stream, sort=False)
        jitter = streams["delay_ps"].diff().abs().to_numpy()[len(joined) - len(rows) :]
        self._last = streams.last().reset_index()
        self.delay.add(rows, "delay_ps")
        self.jitter.add(rows.assign(jitter_ps=jitter), "jitter_ps")

    def table(self) -> pd.DataFrame:
        assert self._counts is not None
        sent, delivered = self._counts["size"], self._counts["count"]
        table = pd.DataFrame(
            {"delivered": delivered, "dropped": sent - delivered, "loss": 1 - delivered / sent}
        )
        table = table.join(self.delay.describe().add_suffix("_delay_ps"))
        return table.join(self.jitter.describe()[["mean", "p99"]].add_suffix("_jitter_ps")).reset_index()
