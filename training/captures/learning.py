"""From a recording to a validated model: fit the candidates, choose one, and judge it."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from device_models.measured.card import PLOT
from device_models.measured.model import DOUBTFUL, GOOD, KIND, MeasuredModel
from device_models.measured.parts import (
    BUFFER_BYTES,
    LATENCY,
    LATENCY_PER_BYTE,
    POLICER,
    RATE,
    WAKE,
    WHOLE_PORT,
    Parts,
)
from device_models.measured.replay import DROPPED
from trafficgen.errors import InputError
from trafficgen.packets import Ints
from training.captures import plots, verdict
from training.captures.buckets.ceilings import with_borrowed_ceilings
from training.captures.buckets.drops import fit_drops
from training.captures.buckets.timing import fit_fifo, fit_timing
from training.captures.choosing import Chooser
from training.captures.decisions.findings import findings
from training.captures.decisions.perceptrons import Trainer
from training.captures.decisions.queues import Layout, find_layout
from training.captures.decisions.search import Search
from training.captures.decisions.sorters import find_sorters
from training.captures.recording import Recording
from training.captures.split import Split, split, thinned
from training.captures.validation import Judge, Replay

#: A tree that misses the departures by no more than this share of the wait leaves nothing to explain. One
#: that misses by more than the second may be of no use at all.
_EXACT, _USELESS = 0.005, 0.05
#: Where the tree by itself replays with a smaller error than this, no network is trained.
_UNBEATABLE = 0.015


def learn(
    recording: Recording,
    classes: int,
    *,
    source: str,
    folder: Path,
    start: MeasuredModel | None,
    trainer: Trainer,
) -> MeasuredModel:
    """The model with its card. The plot goes into `folder`. Raises InputError."""
    if (usable := int(np.sum(recording.sure & recording.delivered))) < verdict.LEAST_PACKETS:
        raise InputError(
            f"{source}: too little data: {usable:,} packets got through, and a model needs "
            f"{verdict.LEAST_PACKETS}; record about 40,000"
        )
    recording = thinned(recording)
    roles, warnings = split(recording), []
    seen = replace(recording, sure=roles.fitted | roles.choosing)
    known = _layout_of(start) if start else None
    layout = find_layout(seen, classes, known)
    if start and layout != known:
        start = None
        warnings.append("the recording has other queues than the init model, so training began afresh")

    if (queued := int(recording.queued().sum())) < verdict.LEAST_QUEUED:
        problem = f"{source}: no queueing: only {queued} packets waited behind another"
        candidates = [MeasuredModel(_policer(seen, classes, problem))]
    else:
        candidates = _candidates(recording, roles, layout, start, trainer)
    packet_ps = _packet_ps(recording, candidates[0].parts)
    chooser = Chooser(recording, roles, packet_ps, trainer.seed)
    model = chooser.best(candidates, prefer_first=True)
    coverage = verdict.coverage(recording, model, start)
    model, guesses = with_borrowed_ceilings(model, coverage.queues, chooser.error)

    trainer.progress("validating", 0, 1)
    rivals = {"model": model, "parts": candidates[0], "fifo": MeasuredModel(_baseline(seen))}
    if not model.decisions and len(candidates) > 1:
        rivals["decisions"] = candidates[1]
    replays = {name: Replay.of(each, recording, trainer.seed) for name, each in rivals.items()}
    judge = Judge(recording, roles.validating, packet_ps)
    plots.validation(recording, roles.validating, replays["model"], replays["fifo"], folder / PLOT)
    judgement = verdict.judge(
        recording, roles, model, coverage, packet_ps, trainer.seed, is_tuned=start is not None
    )
    card: dict[str, Any] = {
        "kind": KIND,
        "verdict": DOUBTFUL if guesses and judgement.verdict == GOOD else judgement.verdict,
        "warnings": [*judgement.warnings, *guesses, *warnings],
        "rate_bps": model.rate_bps,
        "parts": model.parts.to_card(),
        "network": None,
        "decisions": model.decisions and model.decisions.to_saved()[0],
        "findings": findings(model, recording),
        "range": asdict(coverage),
        "validation": {
            "packets": int(roles.validating.sum()),
            "from_s": int(recording.arrival_ps[roles.validating.argmax()]) / 1e12,
            **{name: judge.figures(replay) for name, replay in replays.items()},
            "rerun": judgement.rerun,
        },
    }
    return replace(model, card=card)


def _layout_of(model: MeasuredModel) -> Layout:
    bands = model.decisions.bands if model.decisions else ()
    by_flow = tuple(band.flow_order is not None for band in bands[: model.queues]) or (False,) * model.queues
    return Layout(tuple(model.queue_of[: model.classes]), by_flow)


def _packet_ps(recording: Recording, parts: Parts) -> float:
    """A typical packet's time at the port's rate."""
    busy_bps = recording.busy_rate_bps()
    rate_bps = parts.top_rate_bps if parts.top_rate_bps < 100 * busy_bps else busy_bps
    return max(float(recording.size.mean()) * 8e12 / rate_bps, 1.0)


def _candidates(
    recording: Recording, roles: Split, layout: Layout, start: MeasuredModel | None, trainer: Trainer
) -> list[MeasuredModel]:
    """The token-bucket tree by itself, and a learned discipline unless that could add nothing."""
    seen = replace(recording, sure=roles.fitted | roles.choosing)
    known = start.parts if start else None
    shared, missed = _timing(seen, np.ones(len(layout.band_of), np.int64), known, trainer)
    tree, timings, unexplained = shared, [shared], [shared] if missed > _EXACT else []
    # Queues by flow are beyond a tree, so one is then worth fitting only if the port sometimes idles.
    if len(layout.by_flow) > 1 and (missed > _EXACT / 2 or not any(layout.by_flow)):
        tree, tree_missed = _timing(seen, np.array(layout.band_of) + 1, known, trainer)
        if missed > _EXACT or tree.table[1:, RATE].any():
            timings = [tree, shared] if tree_missed < missed else [shared, tree]
            missed, unexplained = min(missed, tree_missed), unexplained if tree_missed > missed / 2 else []
    if unexplained and missed > _USELESS:
        unexplained.append(Parts.blank(shared.queue_of))
    unexplained = [_with_least_latency(each, seen) for each in unexplained]
    is_alike = (
        known is not None
        and not (start and start.decisions)
        and np.array_equal(known.queue_of, tree.queue_of)
    )
    alone, packet_ps = (
        MeasuredModel(fit_drops(seen, tree, known if is_alike else None)),
        _packet_ps(recording, timings[0]),
    )
    decisions = start.decisions if start and start.decisions and not start.decisions.sorts else None
    if not decisions and Chooser(recording, roles, packet_ps, trainer.seed).error(alone) < _UNBEATABLE:
        return [alone]
    found = [
        alone,
        Search(recording, roles, layout, packet_ps, decisions, trainer).best(timings, unexplained),
    ]
    if two := find_sorters(recording, roles, layout, packet_ps, trainer):
        model = Search(two.recording, roles, two.layout, packet_ps, None, trainer).best([shared], unexplained)
        found.append(replace(model, decisions=model.decisions and two.finished(model.decisions)))
    return found


def _timing(
    recording: Recording, queue_of: Ints, known: Parts | None, trainer: Trainer
) -> tuple[Parts, float]:
    """A tree with these queues that drops nothing, and the share of the wait by which it errs."""
    sent = recording.in_order(queue_of[recording.cls])
    known = known if known and np.array_equal(known.queue_of, queue_of) else None
    parts = fit_timing(sent, queue_of, known, partial(trainer.progress, "fitting the token buckets"))
    error_ps = np.abs(Replay.of(MeasuredModel(parts), sent, 0).departure_ps - sent.departure_ps)
    return parts, float(
        error_ps[sent.sure].mean() / (sent.sojourn_ps[sent.sure].mean() - sent.sojourn_ps.min() + 1)
    )


def _with_least_latency(parts: Parts, recording: Recording) -> Parts:
    """A pause can only add to the latency, so that must not be a compromise."""
    sent = recording[recording.sure & recording.delivered]
    least_ps = np.quantile(sent.sojourn_ps - parts.table[WHOLE_PORT, LATENCY_PER_BYTE] * sent.size, 0.002)
    return parts.changed({(WHOLE_PORT, LATENCY): max(least_ps, 0), (WHOLE_PORT, WAKE): 0})


def _wire(recording: Recording, queue_of: Ints) -> Parts:
    """A port that only has a latency."""
    fixed_ps, per_byte = recording.floor()
    return Parts.blank(queue_of).changed(
        {(WHOLE_PORT, LATENCY): max(fixed_ps, 0), (WHOLE_PORT, LATENCY_PER_BYTE): per_byte}
    )


def _policer(recording: Recording, classes: int, problem: str) -> Parts:
    """A device that holds nothing back can still be learned, if it drops what exceeds a rate."""
    # Nothing overtakes here, so only the drops can show whether each class has a policer of its own.
    present = np.unique(recording.cls)
    own = np.where(
        np.isin(np.arange(classes), present), np.searchsorted(present, np.arange(classes)) + 1, len(present)
    )
    parts = fit_drops(recording, _wire(recording, own), kinds=("policers",))
    if not parts.table[:, POLICER].any():
        raise InputError(f"{problem}, so the device's rate cannot be learned; record it under a heavier load")
    return parts


def _baseline(recording: Recording) -> Parts:
    """A plain FIFO, with the buffer that drops as many packets as the device did."""
    line, drops = fit_fifo(recording), np.sum(~recording.delivered)
    low, high = int(recording.size.max()), int(recording.size.sum())
    while drops and low < 0.995 * high:
        middle = int(np.sqrt(low * high))
        model = MeasuredModel(line.changed({(WHOLE_PORT, BUFFER_BYTES): middle}))
        is_small = np.sum(Replay.of(model, recording, 0).departure_ps == DROPPED) > drops
        low, high = (middle + 1, high) if is_small else (low, middle)
    return line.changed({(WHOLE_PORT, BUFFER_BYTES): high if drops else 0})
