"""Learn the order of service: the length of a turn, and the network that scores the waiting queues."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor

from device_models.learned.networks import Singles
from device_models.learned.scheduler import ACTIVE_BYTES, ACTIVE_TIME, FLOW_INPUTS, HEAD_SIZE, SERVED_LAST
from device_models.learned.settings import Decisions, Order
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES
from training.captures.decisions.observing import Choices
from training.captures.decisions.perceptrons import Ensemble, Trainer, Variant, units_of
from training.captures.recording import Flags

_BATCH, _MOST_STEPS = 256, 3000
_FEW = 50
#: After so many typical packets' times, a band that waits is taken to get its steady share.
_SETTLED = 50
#: The nats that a length of turn must explain, for each time that a queue could have gone on.
_EVIDENCE = 0.05


@dataclass(frozen=True)
class Contests:
    """A row for each queue that waited at each choice."""

    inputs: Singles
    #: The packet that was sent, and whether it came from this row's queue.
    packet: Ints
    won: Flags

    @classmethod
    def of(cls, choices: Choices, wanted: Flags) -> "Contests":
        """Those in which one of the `wanted` packets was sent."""
        packet, won = choices.labels[: choices.filled[0]].T
        return cls(choices.inputs[: len(packet)], packet, won > 0)[wanted[packet]]

    def __getitem__(self, rows: Flags | Ints) -> "Contests":
        return Contests(self.inputs[rows], self.packet[rows], self.won[rows])

    def __len__(self) -> int:
        return int(self.won.sum())

    @cached_property
    def number(self) -> Ints:
        """Each row's contest."""
        return np.cumsum(np.diff(self.packet, prepend=-1) != 0) - 1


def information(guess: Flags, truth: Flags) -> float:
    """The mutual information of two sets of flags, in nats; 0 if they disagree more than by chance."""
    table = np.bincount(2 * guess + truth, minlength=4).reshape(2, 2) / max(len(truth), 1)
    by_chance = np.maximum(np.outer(table.sum(1), table.sum(0)), 1e-12)
    return float(xlogy(table, table / by_chance).sum()) if table[1, 1] > by_chance[1, 1] else 0.0


def _turn_length(
    sent: Ints, last_size: Ints, head_size: Ints, stopped: Flags, prepaid: bool
) -> tuple[float, int]:
    """The quantum at whose multiples a queue most clearly stops, after how clear that is.

    `sent` is the bytes that it has sent since it became active, in rising order.
    """

    def clarity(quantum: int, reach: float) -> float:
        rows = slice(0, max(int(np.searchsorted(sent, reach * quantum)), 4 * _FEW))
        before, after = (
            (sent[rows] - 1, sent[rows] + head_size[rows] - 1)
            if prepaid
            else (sent[rows] - last_size[rows], sent[rows])
        )
        return information(after // quantum > before // quantum, stopped[rows])

    # An error in the quantum adds up over the turns, so the search begins with the first few.
    quantum = int(max(np.geomspace(64, 2**17, 300).astype(int), key=lambda each: clarity(each, 3)))
    for reach, width in ((8, 0.04), (40, 0.008)):
        near = np.unique(np.round(quantum * np.linspace(1 - width, 1 + width, 81))).astype(int)
        scores = np.array([clarity(each, reach) for each in near])
        quantum = int(np.median(near[scores == scores.max()]))
    # Where nearly all packets are alike, many lengths fit. One full packet is the likeliest of them.
    full = int(last_size.max())
    if clarity(full, 8) >= 0.9 * clarity(quantum, 8 * full / quantum):
        quantum = full
    return clarity(quantum, 8), quantum


def fit_turns(contests: Contests, owner: Ints, size: Ints, sent_before: Ints, usual: Order) -> Order:
    """The `usual` order, with a quantum for each `owner` of rows that shows a length of turn.

    `size` is each packet's, and `sent_before` the packet that left the same scheduler before it.
    """
    found = np.zeros((2, len(usual.quanta), 2))
    for number in range(len(usual.quanta)):
        own = contests[
            (owner == number) & (contests.inputs[:, SERVED_LAST] > 0) & (contests.inputs[:, ACTIVE_BYTES] > 0)
        ]
        own = own[np.argsort(own.inputs[:, ACTIVE_BYTES], kind="stable")]
        sent, head_size = own.inputs[:, [ACTIVE_BYTES, HEAD_SIZE]].T.astype(np.int64)
        for prepaid in (False, True) if len(own.won) >= _FEW else ():
            found[+prepaid, number] = _turn_length(
                sent, size[sent_before[own.packet]], head_size, ~own.won, prepaid
            )
    prepaid = bool(found[1, :, 0].sum() > found[0, :, 0].sum())
    clarity, quanta = found[+prepaid].T
    return replace(
        usual, quanta=tuple(np.where(clarity > _EVIDENCE, quanta, usual.quanta).tolist()), prepaid=prepaid
    )


def band_of_rows(contests: Contests) -> Ints:
    return contests.inputs[:, len(FLOW_INPUTS) : len(FLOW_INPUTS) + MAX_CLASSES].argmax(1)


def band_shares(contests: Contests, bands: int, packet_ps: float) -> Floats:
    """Each band's share of the bytes while it waits with others, as Bradley-Terry strengths around 1."""
    # A band that has just become active may get a head start, or a handicap.
    is_settled = np.bincount(contests.number, contests.inputs[:, ACTIVE_TIME] < _SETTLED * packet_ps) == 0
    if is_settled.sum() > 10 * _FEW:
        contests = contests[is_settled[contests.number]]
    band = band_of_rows(contests)
    won_bytes = np.bincount(contests.number, contests.inputs[:, HEAD_SIZE] * contests.won)
    wins, share = np.bincount(band[contests.won], won_bytes, bands) + 1, np.ones(bands)
    for _ in range(30):
        rivals = np.bincount(contests.number, share[band])
        share = wins / (np.bincount(band, (won_bytes / rivals)[contests.number], bands) + 1)
        share = np.clip(share / np.exp(np.log(share).mean()), 1 / 30, 30)
    return share


def fit_scores(
    order: Order, contests: Contests, held_out: Flags, inputs: Mapping[str, str], decisions: Decisions,
    known: Order | None, trainer: Trainer,
) -> Order:  # fmt: skip
    """With a network that is trained on a softmax over each contest. `held_out` packets only judge it."""
    is_held = held_out[contests.packet]
    if (count := len(contests[~is_held])) < _FEW:
        return known or order
    # Contests are shuffled once, with the held-out ones last, so that a batch is a run of rows.
    place = np.random.default_rng(trainer.seed).permutation(len(contests))[contests.number]
    contests = contests[np.lexsort((place, is_held))]
    variant = Variant(np.ones(len(inputs), bool), 0.02, known.network if known else None)
    ensemble = Ensemble(
        contests.inputs, units_of(inputs, decisions.packet_ps, decisions.size), [variant], trainer
    )
    bounds = np.searchsorted(contests.number, np.arange(len(contests) + 1))
    seat = np.arange(len(place)) - bounds[contests.number]
    number, seats, winners = (
        torch.from_numpy(each).to(trainer.device) for each in (contests.number, seat, seat[contests.won])
    )
    width = int(seat.max()) + 1

    def loss(first: int, last: int) -> Tensor:
        rows = slice(bounds[first], bounds[last])
        scores = torch.full((last - first, width), -1e9, device=trainer.device)
        scores[number[rows] - first, seats[rows]] = ensemble(ensemble.values[rows])[0]
        return torch.nn.functional.cross_entropy(scores, winners[first:last])[None]

    def batch_loss(step: int) -> Tensor:
        first = step * _BATCH % max(count - _BATCH, 1)
        return loss(first, min(first + _BATCH, count))

    judged = (count, len(contests)) if len(contests) - count >= _FEW else (0, count)
    steps = min(_MOST_STEPS, 300 + count // 6)
    ensemble.fit("learning the order of service", steps, batch_loss, lambda: loss(*judged), 0.01)
    return replace(order, network=ensemble.perceptron(0))
