"""The timing that the token buckets leave unexplained, such as random batching or a software device's stalls.

Whenever the buckets would let a packet go, a causal LSTM gives the distribution of the pause that comes
first, and one is drawn from it. SEC takes off the error that the LSTM typically makes near each mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from device_models.learned.networks import SingleRows, Singles, Weights, shared
from device_models.structs import Struct

PAUSE_INPUTS = {
    "time since the last release": "time",
    "last pause": "time",
    "size": "bytes",
    "last packet's size": "bytes",
    "packets waiting": "number",
    "the port had been empty": "number",
    "packets in this batch": "number",
    "bytes in this batch": "bytes",
    "bytes in this batch, with this packet": "bytes",
    "time since this batch began": "time",
    "time since it came and had its tokens": "time",
    "time from the beginning of this batch until then": "time",
    "this batch has its fill of packets": "number",
    "this batch has its fill of bytes": "number",
    "this packet would overfill this batch": "number",
}
WAS_EMPTY = 5
#: The inputs that measure a batch. Each has a fitted level, above which one of the last three inputs is 1.
FILLS, _FILLED_AT = (6, 7, 8), 12
#: The LSTM's state; the ranges of pause that it chooses among; and the quantiles kept of each range.
STATE, RANGES, QUANTILES = 16, 24, 9
_INPUTS = len(PAUSE_INPUTS)
_LONG_AGO = -(10**16)


@dataclass(frozen=True, eq=False)
class PauseWeights(Weights):
    """Each matrix is [inputs + 1, outputs], with its bias last."""

    #: From the inputs to STATE features.
    embedding: Singles
    #: From the features and the state to the input, forget, cell and output gates.
    gates: Singles
    #: From the features and the new state to the ranges' logits.
    head: Singles
    #: [RANGES, QUANTILES], in picoseconds.
    quantiles: Singles
    #: As in `sojourn.sec.Sec`, for the mean pause.
    sec_edges: Singles
    sec_bias: Singles

    def shapes(self, inputs: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(inputs) | {
            "embedding": (inputs + 1, STATE),
            "gates": (2 * STATE + 1, 4 * STATE),
            "head": (2 * STATE + 1, RANGES),
            "quantiles": (RANGES, QUANTILES),
            "sec_edges": (self.sec_edges.size,),
            "sec_bias": (self.sec_edges.size + 1,),
        }

    def widened(self, inputs: int) -> Self:
        unread = np.zeros((inputs - len(self.unit), STATE), np.float32)
        embedding = np.vstack([self.embedding[:-1], unread, self.embedding[-1:]])
        return replace(super().widened(inputs), embedding=embedding)

    @cached_property
    def packed(self) -> dict[str, Singles]:
        return {
            name: shared(getattr(self, name)).reshape(shape) for name, shape in self.shapes(_INPUTS).items()
        }


class Batches(Struct):
    """The port's recent releases, from which the LSTM's inputs come. A pause over `gap_ps` begins a batch."""

    gap_ps: float
    fills: list[float]
    released_ps: int
    pause_ps: int
    size: int
    packets: int
    bytes: int
    began_ps: int
    was_empty: bool
    inputs: Singles

    def __init__(self, gap_ps: float, fills: Sequence[float]) -> None:
        self.fills = list(fills)
        self.gap_ps, self.released_ps, self.began_ps, self.was_empty = gap_ps, _LONG_AGO, _LONG_AGO, True
        self.inputs = np.zeros(_INPUTS, np.float32)

    def describe(self, size: int, waiting: int, ready_ps: int, now_ps: int) -> None:
        """For a packet that has been there, and had its tokens, since `ready_ps`."""
        inputs = self.inputs
        inputs[0], inputs[1], inputs[2], inputs[3] = now_ps - self.released_ps, self.pause_ps, size, self.size
        inputs[4], inputs[5], inputs[6], inputs[7] = waiting, self.was_empty, self.packets, self.bytes
        inputs[8], inputs[9] = self.bytes + size, now_ps - self.began_ps
        inputs[10], inputs[11] = now_ps - ready_ps, ready_ps - self.began_ps
        for at in range(len(FILLS)):
            inputs[_FILLED_AT + at] = inputs[FILLS[at]] > self.fills[at]

    def note_release(self, size: int, pause_ps: int, left_waiting: int, now_ps: int) -> None:
        if pause_ps > self.gap_ps or self.was_empty:
            self.packets, self.bytes, self.began_ps = 0, 0, now_ps
        self.packets += 1
        self.bytes += size
        self.released_ps, self.pause_ps, self.size, self.was_empty = now_ps, pause_ps, size, left_waiting == 0


class Pauses(Struct):
    batches: Batches
    unit: Singles
    low: Singles
    high: Singles
    embedding: SingleRows
    gates: SingleRows
    head: SingleRows
    quantiles: SingleRows
    means: Singles
    sec_edges: Singles
    sec_bias: Singles
    #: The features and then the LSTM's output; its cell; and room for a layer's sums.
    hidden: Singles
    cell: Singles
    sums: Singles
    #: The pause that has been drawn for the next release, and when it ends; -1 before that.
    pause_ps: int
    until_ps: int
    #: Whether that packet pays its tokens as of `ready_ps`, when it was first there and had them.
    is_behind: bool
    ready_ps: int

    def __init__(self, weights: PauseWeights, batches: Batches, is_behind: bool) -> None:
        vars(self).update(weights.packed)
        self.is_behind = is_behind
        self.batches, self.until_ps, self.means = batches, -1, mean_pauses(weights.quantiles)
        self.hidden, self.cell, self.sums = (np.zeros(each * STATE, np.float32) for each in (2, 1, 4))

    def draw(self, size: int, waiting: int, ready_ps: int, now_ps: int, draw: float) -> None:
        """Set `until_ps`, for a packet that the buckets would let go now."""
        self.batches.describe(size, waiting, ready_ps, now_ps)
        self.ready_ps = ready_ps
        self._step()
        self._apply(self.head, self.hidden)
        chances, top, summed, mean_ps = self.sums, self.sums[0], 0.0, 0.0
        for at in range(RANGES):
            top = max(top, chances[at])
        for at in range(RANGES):
            chances[at] = math.exp(chances[at] - top)
            summed += chances[at]
            mean_ps += chances[at] * self.means[at]
        chosen, rest = 0, draw * summed
        while chosen < RANGES - 1 and rest >= chances[chosen]:
            rest -= chances[chosen]
            chosen += 1
        place = min(rest / max(chances[chosen], 1e-30), 0.999999) * (QUANTILES - 1)
        below, above = self.quantiles[chosen, int(place)], self.quantiles[chosen, int(place) + 1]
        pause_ps = (below + (above - below) * (place - int(place))) * self._sec_factor(mean_ps / summed)
        self.pause_ps = int(min(max(pause_ps, 0.0), -_LONG_AGO))
        self.until_ps = now_ps + self.pause_ps

    def note_release(self, size: int, left_waiting: int, now_ps: int) -> None:
        self.batches.note_release(size, self.pause_ps, left_waiting, now_ps)
        self.until_ps = -1

    def _sec_factor(self, mean_ps: float) -> float:
        edge = 0
        while edge < len(self.sec_edges) and self.sec_edges[edge] <= mean_ps:
            edge += 1
        return min(max(1 - self.sec_bias[edge] / max(mean_ps, 1.0), 0.5), 2.0)

    def _apply(self, matrix: SingleRows, values: Singles) -> None:
        sums, rows = self.sums, len(matrix) - 1
        for unit in range(matrix.shape[1]):
            sums[unit] = matrix[rows, unit]
        for row in range(rows):
            value = values[row]
            for unit in range(matrix.shape[1]):
                sums[unit] += value * matrix[row, unit]

    def _step(self) -> None:
        inputs, hidden, cell, sums = self.batches.inputs, self.hidden, self.cell, self.sums
        for at in range(_INPUTS):
            inputs[at] = min(
                max(math.log2(1 + max(inputs[at], 0) / self.unit[at]), self.low[at]), self.high[at]
            )
        self._apply(self.embedding, inputs)
        for at in range(STATE):
            hidden[at] = math.tanh(sums[at])
        self._apply(self.gates, hidden)
        for at in range(STATE):
            lets_in, keeps = (1 + math.tanh(sums[at] / 2)) / 2, (1 + math.tanh(sums[STATE + at] / 2)) / 2
            cell[at] = keeps * cell[at] + lets_in * math.tanh(sums[2 * STATE + at])
            hidden[STATE + at] = (1 + math.tanh(sums[3 * STATE + at] / 2)) / 2 * math.tanh(cell[at])


def mean_pauses(quantiles: Singles) -> Singles:
    """[RANGES]: the mean of the pauses that are drawn from each range."""
    return ((quantiles[:, 1:] + quantiles[:, :-1]).mean(axis=1) / 2).astype(np.float32)
