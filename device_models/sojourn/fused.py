"""The compiled steps for one busy period, over many periods and on CPU tensors. Training uses these."""

import threading

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from device_models.compiled import features as steps
from device_models.compiled.networks import CompiledBiLstm, Singles
from device_models.compiled.priors import PRIORS, SCRATCH_ROWS, period_priors
from device_models.compiled.resequencing import merge_period
from device_models.sojourn.constants import FEATURES
from device_models.sojourn.networks import Chunks
from device_models.sojourn.periods import Periods, Priors, Shares, Turns
from device_models.structs import Memory, at, word_of
from trafficgen.jit import kernel, njit
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES


def _arrays(*tensors: Tensor) -> list[NDArray[np.generic]]:
    # One memory layout means one compilation.
    return [each.contiguous().numpy() for each in tensors]


def priors(periods: Periods, shares: Shares) -> Priors:
    return Priors(*torch.from_numpy(_priors(*_arrays(*periods[1:], *shares))))


def turns(periods: Periods, priors: Priors, order: Tensor) -> Turns:
    return Turns(*torch.from_numpy(_turns(*_arrays(*periods[1:], order, torch.stack(priors)))))


def features(periods: Periods, shares: Shares, priors: Priors, order: Tensor, turns: Turns) -> Tensor:
    """float32 [packets, FEATURES], by place in the schedule `order`."""
    tables = _arrays(*periods[1:], shares.scheduler, order, torch.stack(priors), torch.stack(turns))
    return torch.from_numpy(_features(*tables))


def corrected(periods: Periods, priors: Priors, start: Tensor, order: Tensor, answers: Tensor) -> Tensor:
    """Each packet's predicted middle, from its `start` in a schedule and the network's `answers` by place."""
    shift = torch.empty_like(start).index_copy_(0, order, answers.double().nan_to_num())
    return (start + shift * priors.scale).clamp(priors.lower, priors.upper) + 0.5 * periods.transmit.double()


def resequence(periods: Periods, predicted: Tensor) -> Tensor:
    """The packet at each place: of those that have come and lead their class, the one predicted soonest."""
    return torch.from_numpy(_resequence(*_arrays(*periods[1:], predicted, torch.zeros_like(predicted))))


class Reader:
    """As `networks.read_chunks`, with a compiled network."""

    def __init__(self, network: CompiledBiLstm) -> None:
        self._memory, self._lock = Memory(), threading.Lock()
        self._word = word_of(self._memory.add(network))

    def __call__(self, features: Tensor, chunks: Chunks) -> Tensor:
        answers = np.zeros(len(features), np.float32)
        with self._lock:
            _read(self._memory.words, self._word, *_arrays(features, *chunks), answers)
        return torch.from_numpy(answers)


@njit(cache=True, error_model="numpy")
def _priors(
    arrival: Ints,
    transmit: Ints,
    cls: Ints,
    first: Ints,
    scheduler: Ints,
    weights: Floats,
    quantum_ps: Floats,
) -> Floats:
    table, following = np.empty((PRIORS, len(cls))), np.empty(len(cls), np.int64)
    heads, scratch = np.empty(MAX_CLASSES, np.int64), np.empty((SCRATCH_ROWS, MAX_CLASSES))
    for period in range(len(first) - 1):
        period_priors(
            arrival, transmit, cls, first[period], first[period + 1], scheduler[period], weights[period],
            quantum_ps[period], table, following, heads, scratch, False,
        )  # fmt: skip
    return table


@njit(cache=True)
def _turns(arrival: Ints, transmit: Ints, cls: Ints, first: Ints, order: Ints, priors: Floats) -> Floats:
    table, latest = np.empty((steps.TURNS, len(cls))), np.empty(MAX_CLASSES, np.int64)
    for period in range(len(first) - 1):
        steps.period_turns(
            arrival, transmit, cls, first[period], first[period + 1], order, priors, table, latest
        )
    return table


@njit(cache=True, error_model="numpy")
def _features(
    arrival: Ints, transmit: Ints, cls: Ints, first: Ints, scheduler: Ints, order: Ints, priors: Floats,
    turns: Floats,
) -> Singles:  # fmt: skip
    table, workloads = np.empty((len(cls), FEATURES), np.float32), np.empty((2, len(cls)))
    previous, following = np.empty(len(cls), np.int64), np.empty(len(cls), np.int64)
    latest = np.empty(MAX_CLASSES, np.int64)
    for period in range(len(first) - 1):
        head, end = first[period], first[period + 1]
        steps.class_neighbours(cls, head, end, previous, following, latest)
        steps.period_workloads(arrival, transmit, head, end, workloads)
        for place in range(head, end):
            steps.place_features(
                arrival, transmit, cls, head, end, scheduler[period], order, place, previous, following,
                priors, turns, workloads, table[place],
            )  # fmt: skip
    steps.squash(table.reshape(-1), 0, len(cls))
    return table


@njit(cache=True)
def _resequence(
    arrival: Ints, transmit: Ints, cls: Ints, first: Ints, predicted: Floats, pinned: Floats
) -> Ints:
    order, following = np.empty(len(cls), np.int64), np.empty(len(cls), np.int64)
    heads, margins = np.empty(MAX_CLASSES, np.int64), np.empty(len(cls))
    for period in range(len(first) - 1):
        head, end = first[period], first[period + 1]
        merge_period(arrival, transmit, cls, head, end, predicted, pinned, order, following, heads, margins)
    return order


@kernel
def _read(
    words: Ints,
    word: int,
    features: Singles,
    begin: Ints,
    end: Ints,
    keep: Ints,
    keep_end: Ints,
    answers: Singles,
) -> None:
    network = at(CompiledBiLstm, words, word)
    inputs = network.inputs
    for chunk in range(len(begin)):
        origin = begin[chunk]
        for row in range(end[chunk] - origin):
            for column in range(FEATURES):
                inputs[row, column] = features[origin + row, column]
        network.read(end[chunk] - origin, keep[chunk] - origin, keep_end[chunk] - origin)
        for row in range(keep[chunk], keep_end[chunk]):
            answers[row] = network.answers[row - origin]
