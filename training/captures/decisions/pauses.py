"""Train the LSTM, and then SEC, on the pauses that the token buckets leave unexplained."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from device_models.disciplines.token_bucket_tree import SHARED, BucketTree
from device_models.learned.networks import Singles, squashed
from device_models.learned.pauses import (
    FILLS,
    PAUSE_INPUTS,
    QUANTILES,
    RANGES,
    STATE,
    WAS_EMPTY,
    Batches,
    PauseWeights,
    mean_pauses,
)
from device_models.learned.settings import Decisions, Timing
from device_models.measured.parts import Parts
from device_models.sojourn.sec import Sec
from device_models.structs import Memory, at, word_of
from trafficgen.jit import kernel
from trafficgen.packets import Floats, Ints
from training.captures.buckets.backlog import threshold
from training.captures.decisions.observing import Timeline
from training.captures.decisions.perceptrons import Trainer, units_of
from training.captures.recording import Flags

#: A batch is so many stretches of so many releases, of which the first few only warm the state up.
_STRETCHES, _LENGTH, _WARM_UP = 48, 24, 6
_MOST_STEPS = 2000
#: The weight of the mean pause's squared error beside the log loss. That mean sets the port's rate.
_MEAN_WEIGHT = 30.0


class _Releases(NamedTuple):
    """In order of time."""

    #: The LSTM's inputs before each, and the pause that followed.
    inputs: Singles
    pause_ps: Floats
    #: How long before its tokens were due it came.
    early_ps: Floats


class _Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Linear(len(PAUSE_INPUTS), STATE), nn.Linear(2 * STATE, RANGES)
        self.lstm = nn.LSTM(STATE, STATE, batch_first=True)

    def forward(self, values: Tensor) -> Tensor:
        features = self.embedding(values).tanh()
        return self.head(torch.cat([features, self.lstm(features)[0]], -1))


def fit_pauses(
    timeline: Timeline, parts: Parts, decisions: Decisions, fitted: Flags, held_out: Flags, trainer: Trainer
) -> list[Timing]:
    """Candidates without SEC and with it, which is fitted on the `held_out` packets as well.

    If a pause before the shaper would have packets leave without their tokens, one behind it is tried too.
    """
    sent = np.flatnonzero(timeline.recording.delivered)
    sent = sent[np.argsort(timeline.released_ps[sent], kind="stable")]
    before, behind = (
        np.mean(_observed(timeline, sent, parts, each).early_ps > decisions.packet_ps / 20)
        for each in (False, True)
    )
    return [
        candidate
        for is_behind in ((False, True) if before > 2 * behind + 0.01 else (False,))
        for candidate in _fitted(timeline, sent, parts, decisions, is_behind, fitted, held_out, trainer)
    ]


def _fitted(
    timeline: Timeline, sent: Ints, parts: Parts, decisions: Decisions, is_behind: bool, fitted: Flags,
    held_out: Flags, trainer: Trainer,
) -> list[Timing]:  # fmt: skip
    seen = fitted | held_out
    gap_ps = _batch_gap(_observed(timeline, sent, parts, is_behind).pause_ps)
    inputs, pause_ps, _ = _observed(timeline, sent, parts, is_behind, gap_ps)
    rows = seen[sent] & (inputs[:, WAS_EMPTY] == 0)
    fills = tuple(float(threshold(inputs[rows, column], pause_ps[rows] > gap_ps)[1]) for column in FILLS)
    inputs = _observed(timeline, sent, parts, is_behind, gap_ps, fills).inputs
    chosen, quantiles = _ranges(pause_ps)
    unit = units_of(PAUSE_INPUTS, decisions.packet_ps, decisions.size)
    values = squashed(inputs, unit)
    mean, spread = values.mean(0), np.maximum(values.std(0), 0.1)
    scaled = torch.from_numpy((values - mean) / spread).to(trainer.device)
    network = _trained(scaled, chosen, mean_pauses(quantiles), fitted[sent], trainer)
    with torch.no_grad():
        expected_ps = network(scaled[None])[0].softmax(-1).cpu().numpy() @ mean_pauses(quantiles)
    weights = {name: each.detach().cpu().numpy() for name, each in network.state_dict().items()}
    embedding = weights["embedding.weight"].T / spread[:, None]
    gate_bias = weights["lstm.bias_ih_l0"] + weights["lstm.bias_hh_l0"]
    layers = (
        np.vstack([embedding, weights["embedding.bias"] - mean @ embedding]),
        np.vstack([weights["lstm.weight_ih_l0"].T, weights["lstm.weight_hh_l0"].T, gate_bias]),
        np.vstack([weights["head.weight"].T, weights["head.bias"]]),
    )
    judges, candidates = seen[sent], []
    for sec in (Sec.none(), Sec.fit(expected_ps[judges].astype(float), pause_ps[judges])):
        arrays = unit, values.min(0), values.max(0), *layers, quantiles, sec.edges, sec.bias
        candidates.append(
            Timing(
                PauseWeights(*(np.asarray(each).astype(np.float32) for each in arrays)),
                gap_ps,
                is_behind,
                fills,
            )
        )
    return candidates


def _batch_gap(pause_ps: Floats) -> float:
    """The pause that parts the short ones from the long ones best, on a log scale (Otsu's method)."""
    logs = np.sort(np.log(pause_ps + pause_ps.mean() / 100 + 1))
    below = np.arange(1, len(logs))
    apart = (logs.cumsum()[:-1] - below * logs.mean()) ** 2 / (below * (len(logs) - below))
    return float(np.sort(pause_ps)[apart.argmax()])


def _ranges(pause_ps: Floats) -> tuple[Ints, Singles]:
    """The range that each pause falls in, and each range's quantiles.

    Some edges part the pauses into equal numbers, and some into equal sums. The rest are spaced by ratios, so
    that no range holds both the jitter within a batch and the pauses between batches.
    """
    ordered, count = np.sort(pause_ps), RANGES // 3
    shares = np.arange(1, count + 1) / (count + 1)
    by_sum = ordered[np.searchsorted(ordered.cumsum(), shares * ordered.sum()).clip(max=len(ordered) - 1)]
    by_ratio = by_sum[0] / 3.0 ** np.arange(1, count)
    chosen = np.searchsorted(np.unique([*np.quantile(ordered, shares), *by_sum, *by_ratio]), pause_ps)
    quantiles = np.zeros((RANGES, QUANTILES), np.float32)
    for each in np.unique(chosen):
        own = pause_ps[chosen == each]
        quantiles[each] = np.quantile(own, np.linspace(0, 1, QUANTILES))
        # Drawing between quantiles makes a long tail heavier than it is. The mean matters most: it is the
        # rate.
        quantiles[each] *= own.mean() / max(mean_pauses(quantiles)[each], 1e-9)
    return chosen, quantiles


def _trained(values: Tensor, chosen: Ints, means_ps: Singles, fitted: Flags, trainer: Trainer) -> _Network:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(trainer.seed % 2**63)
        network = _Network().to(trainer.device)
    with torch.no_grad():
        network.head.bias.copy_(torch.from_numpy(np.log(np.bincount(chosen, minlength=RANGES) + 1e-6)))
    steps = min(_MOST_STEPS, 450 + len(chosen) // 20)
    ends = np.random.default_rng(trainer.seed).choice(np.flatnonzero(fitted), (steps, _STRETCHES, 1))
    batches = torch.from_numpy(np.maximum(ends - np.arange(_LENGTH)[::-1], 0)).to(trainer.device)
    target = torch.from_numpy(np.where(fitted, chosen, -1)).to(trainer.device)
    means = torch.from_numpy(means_ps / (means_ps[chosen].std() + 1)).to(trainer.device)
    optimizer = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.0, fused=True)
    for step, rows in enumerate(batches, 1):
        optimizer.param_groups[0]["lr"] = 0.03 * min(20 * step / steps, 1.01 - step / steps)
        logits = network(values[rows])[:, _WARM_UP:].flatten(0, 1)
        wanted = target[rows[:, _WARM_UP:].flatten()]
        missed = (logits.softmax(-1) @ means - means[wanted]) * (wanted >= 0)
        log_loss = nn.functional.cross_entropy(logits, wanted, ignore_index=-1)
        optimizer.zero_grad()
        (log_loss + _MEAN_WEIGHT * missed.square().mean()).backward()
        optimizer.step()
        if step % 50 == 0 or step == steps:
            trainer.progress("learning the pauses", step, steps)
    return network


def _observed(
    timeline: Timeline,
    sent: Ints,
    parts: Parts,
    is_behind: bool,
    gap_ps: float = np.inf,
    fills: tuple[float, ...] = Timing.fills,
) -> _Releases:
    recording, memory = timeline.recording, Memory()
    places = [word_of(memory.add(each)) for each in (BucketTree(parts), Batches(gap_ps, fills))]
    seen = _Releases(np.empty((len(sent), len(PAUSE_INPUTS)), np.float32), *np.empty((2, len(sent))))
    own_arrival_ps = recording.arrival_ps[sent]
    columns = np.sort(own_arrival_ps), own_arrival_ps, timeline.released_ps[sent], recording.size[sent]
    _follow(memory.words, *places, *columns, is_behind, seen)
    return seen


@kernel
def _follow(
    words: Ints, tree_word: int, batches_word: int, arrival_ps: Ints, own_arrival_ps: Ints,
    released_ps: Ints, size: Ints, is_behind: bool, seen: _Releases,
) -> None:  # fmt: skip
    """Arrivals and releases are each in order of time. `own_arrival_ps` and `size` go with the releases."""
    tree, batches, arrived = at(BucketTree, words, tree_word), at(Batches, words, batches_word), 0
    for row in range(len(size)):
        ready_ps, due_ps = max(arrival_ps[row], batches.released_ps), tree.ready_ps(SHARED, size[row])
        if due_ps > ready_ps:
            ready_ps = due_ps + tree.wake_ps
        ready_ps = min(ready_ps, released_ps[row])
        while arrived < len(size) and arrival_ps[arrived] <= ready_ps:
            arrived += 1
        since_ps = min(max(own_arrival_ps[row], due_ps), ready_ps)
        batches.describe(size[row], arrived - row, since_ps, ready_ps)
        for column in range(seen.inputs.shape[1]):
            seen.inputs[row, column] = batches.inputs[column]
        while arrived < len(size) and arrival_ps[arrived] <= released_ps[row]:
            arrived += 1
        seen.pause_ps[row], seen.early_ps[row] = released_ps[row] - ready_ps, due_ps - released_ps[row]
        batches.note_release(size[row], released_ps[row] - ready_ps, arrived - row - 1, released_ps[row])
        tree.spend(tree.leaves[0], size[row], since_ps if is_behind else released_ps[row])
