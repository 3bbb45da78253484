"""Whether a model can be trusted: by its errors, and by how much of the device its recording showed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from device_models.measured.model import DOUBTFUL, GOOD, POOR, MeasuredModel
from device_models.measured.parts import (
    BUFFER_BYTES,
    BUFFER_PACKETS,
    CEILING,
    POLICER,
    WHOLE_PORT,
    format_rate,
)
from device_models.measured.watch import SUSTAINED_PACKETS, SeenQueue
from training.captures.buckets.backlog import room_needed
from training.captures.choosing import draws_at_random
from training.captures.recording import Flags, Recording
from training.captures.split import Split
from training.captures.validation import MIN_CLASS_PACKETS, Judge, Replay

#: Below these, training is refused; below ten times as many, the model is doubtful.
LEAST_PACKETS, LEAST_QUEUED = 500, 50
#: A model is poor beyond these on the whole recording. The held-out stretches are few, and get twice as much.
#: So does each class, for `w1` and loss.
LIMITS = {"w1": 0.04, "flow_error": 0.06, "per_packet": 0.12, "loss_gap": 0.004}
_NAMES = {"w1": "w1", "flow_error": "the flow error", "per_packet": "the per-packet error"}
#: A device that draws at random differs from a second run of itself, so its model may also miss by as much as
#: one of so many replays differs from the others. But it may never pass the `_MOST`.
_SEEDS = 6
_MOST = {"w1": 0.09, "flow_error": 0.12, "per_packet": 0.18, "loss_gap": 0.0075}

Figures = dict[str, Any]


@dataclass(frozen=True)
class Coverage:
    """What the recording showed. A run that goes beyond it gets a warning."""

    largest_bytes: int
    #: The size of nearly all packets; 0 if their sizes were mixed.
    usual_bytes: float
    #: Those of which enough packets had to wait.
    classes: list[int]
    #: Whether ECN-capable packets were dropped or marked.
    ecn: bool
    queues: list[SeenQueue]


class Judgement(NamedTuple):
    verdict: str
    warnings: list[str]
    #: How far the model's replays with different seeds lie apart, on the validating packets; None if not at
    #: all.
    rerun: Figures | None


def coverage(recording: Recording, model: MeasuredModel, start: MeasuredModel | None) -> Coverage:
    """Together with what the model `start` had seen, which has the same queues."""
    queue = np.array(model.queue_of)[recording.cls]
    queues = [_seen_queue(recording, model, number, queue == number) for number in range(model.queues)]
    small, large = np.quantile(recording.size, [0.02, 0.98])
    counts = np.bincount(recording.cls, recording.queued() if model.parts.has_rate else recording.sure)
    found = Coverage(
        int(recording.size.max()),
        float(large) if large < 1.5 * small else 0.0,
        np.flatnonzero(counts >= min(LEAST_QUEUED, counts.max())).tolist(),
        bool(np.sum(recording.ecn & (recording.marked | ~recording.delivered)) >= 10),
        queues,
    )
    if start is None:
        return found
    before = start.card["range"]
    return Coverage(
        max(found.largest_bytes, before["largest_bytes"]),
        found.usual_bytes if before.get("usual_bytes") else 0.0,
        sorted({*found.classes, *before["classes"]}),
        found.ecn or before.get("ecn", False),
        [_merged(new, old) for new, old in zip(queues, start.seen, strict=True)]
        if len(start.seen) == len(queues)
        else queues,
    )


def _merged(new: SeenQueue, old: SeenQueue) -> SeenQueue:
    if new.dropped:
        return new
    most = {name: max(getattr(new, name), getattr(old, name)) for name in ("packets", "bytes")}
    return replace(old, **most, rate_bps=old.rate_bps and new.rate_bps and max(old.rate_bps, new.rate_bps))


def _has_limit(model: MeasuredModel, number: int | None) -> bool:
    """Whether a queue has a limit of its own; for None, whether the port has."""
    if model.decisions:
        bands = [None] if number is None else model.decisions.bands_of(number)
        return any((None if each.scope == "port" else each.band) in bands for each in model.decisions.limits)
    return bool(
        model.parts.table[
            WHOLE_PORT if number is None else number + 1, [BUFFER_BYTES, BUFFER_PACKETS, POLICER]
        ].any()
    )


def _seen_queue(recording: Recording, model: MeasuredModel, number: int, own: Flags) -> SeenQueue:
    released_ps, kept = (
        recording.departure_ps - model.parts.latency_ps(recording.size),
        own & recording.delivered,
    )
    packets, size = (
        int(room_needed(recording.arrival_ps, released_ps, amount, kept)[kept].max(initial=0))
        for amount in (np.ones(len(own), np.int64), recording.size)
    )
    order = np.flatnonzero(kept)[np.argsort(recording.departure_ps[kept], kind="stable")]
    left_ps, sent, span = (
        recording.departure_ps[order],
        recording.size[order].cumsum(),
        min(SUSTAINED_PACKETS, len(order) - 1),
    )
    rates = (
        (sent[span:] - sent[:-span]) * 8e12 / np.maximum(left_ps[span:] - left_ps[:-span], 1)
        if span > 0
        else [1.0]
    )
    own_limits = model.parts.table[min(number + 1, len(model.parts.queues)), [CEILING, POLICER]]
    most_bps = min([model.rate_bps, *own_limits[own_limits > 0]])
    dropped = int(np.sum(own & recording.sure & ~recording.delivered))
    return SeenQueue(
        tuple(cls for cls in range(model.classes) if model.queue_of[cls] == number),
        packets, size, dropped,
        is_limited=_has_limit(model, None) or (dropped > 0 and _has_limit(model, number)),
        rate_bps=0.0 if max(rates) > 0.8 * most_bps or model.queues == 1 else float(max(rates)),
    )  # fmt: skip


def judge(
    recording: Recording, split: Split, model: MeasuredModel, seen: Coverage, packet_ps: float, seed: int, *,
    is_tuned: bool,
) -> Judgement:  # fmt: skip
    """The model must replay the held-out stretches well, and the whole recording too."""
    seeds, drawing = [(seed + each) % 2**62 for each in range(_SEEDS)], _drawing(model)
    replays = [Replay.of(model, recording, each) for each in seeds[: _SEEDS if draws_at_random(model) else 1]]
    drawn = []
    if draws_at_random(drawing):
        drawn = replays if drawing is model else [Replay.of(drawing, recording, each) for each in seeds]
    # Random pauses put every packet out of step, whatever the model.
    most = _MOST | {"per_packet": np.inf} if model.decisions and model.decisions.timing else _MOST
    faults, reruns = list[str](), []
    for where, rows, slack in (
        ("held-out packets", split.validating, 2),
        ("the whole recording", recording.sure, 1),
    ):
        scorer = Judge(recording, rows, packet_ps)
        figures = _averaged([scorer.figures(each) for each in replays])
        apart = _apart(drawn, recording, rows, packet_ps)
        reruns.append(_averaged(apart) if apart else None)
        if not faults and (found := _faults(figures, apart, slack, most)):
            faults = [f"on {where}, {'; '.join(found)}"]
    faults += _unexplained(recording, figures)
    gaps, guesses = _gaps(recording, model, seen, is_tuned)
    reasons = _thin(recording, split.validating, is_tuned) + gaps
    verdict = POOR if faults else DOUBTFUL if reasons else GOOD
    return Judgement(
        verdict,
        [*faults, *reasons, *guesses, *_unseen(recording, model, seen)],
        reruns[0] if drawing is model else None,
    )


def _drawing(model: MeasuredModel) -> MeasuredModel:
    """A model whose replays show how the device may vary.

    It draws where the model adds chances up. But it never draws the order of service, since a model does
    that to make up for what it does not know.
    """
    if not (decisions := model.decisions):
        return model
    bands = tuple(
        replace(
            band,
            signals=band.signals and replace(band.signals, is_steady=False),
            flow_order=band.flow_order and replace(band.flow_order, temperature=0.0),
        )
        for band in decisions.bands
    )
    drawing = replace(decisions, bands=bands, order=replace(decisions.order, temperature=0.0))
    return model if drawing == decisions else replace(model, decisions=drawing)


def _apart(replays: list[Replay], recording: Recording, rows: Flags, packet_ps: float) -> list[Figures]:
    """For each replay, the figures of the others if it had been the device."""
    found = []
    for replay in replays:
        scorer = Judge(replay.as_recording(recording), rows, packet_ps)
        found.append(_averaged([scorer.figures(other) for other in replays if other is not replay]))
    return found


def _averaged(runs: list[Figures]) -> Figures:
    """With `loss_gap`, the mean distance between the two losses."""
    gaps = [each.get("loss_gap", abs(each["loss"] - each["measured_loss"])) for each in runs]
    mean: Figures = {"loss_gap": float(np.mean(gaps))}
    for key, first in runs[0].items():
        values = [each[key] for each in runs]
        if key == "classes":
            mean[key] = [_averaged(list(each)) for each in zip(*values, strict=True)]
        else:
            mean[key] = float(np.mean(values)) if isinstance(first, float) and None not in values else first
    return mean


def _faults(figures: Figures, apart: list[Figures], slack: float, most: Figures) -> list[str]:
    """Beyond `slack` times the limits and the worst of `apart` on top, or beyond `slack` times the `most`."""
    if figures["w1"] is None:
        return ["the model and the device deliver none of the same packets"]

    def beyond(
        own: Figures, again: list[Figures], keys: Iterable[str], slack: float, whose: str
    ) -> Iterator[str]:
        for key in keys:
            by_chance = max((each[key] or 0 for each in again), default=0)
            limit = min(slack * LIMITS[key] + by_chance, slack * most[key])
            if key == "loss_gap" and own[key] > max(limit, 3 / own["packets"]):
                yield f"the loss{whose} is {own['loss']:.1%}, but {own['measured_loss']:.1%} was measured"
            elif key != "loss_gap" and (own[key] or 0) > limit:
                yield f"{_NAMES[key]}{whose} is {own[key]:.3f}, above {limit:.2g}"

    found = list(beyond(figures, apart, LIMITS, slack, ""))
    for at, own in enumerate(figures["classes"] if not found else ()):
        if own["packets"] >= MIN_CLASS_PACKETS:
            again = [each["classes"][at] for each in apart]
            found += beyond(own, again, ("w1", "loss_gap"), 2 * slack, f" of class {own['class']}")
    return found


def _unexplained(recording: Recording, figures: Figures) -> list[str]:
    """Delays that only jitter around a fixed latency are predicted well by anything."""
    if figures["per_packet"] is None or recording.queued().sum() < LEAST_QUEUED:
        return []
    sojourn_ps = recording.sojourn_ps[recording.delivered & recording.sure].astype(float)
    if figures["per_packet"] < 0.8 * np.abs(sojourn_ps - np.median(sojourn_ps)).mean() / sojourn_ps.mean():
        return []
    return [
        "no queueing explains the delays: one constant predicts them about as well; record a heavier load"
    ]


def _thin(recording: Recording, validating: Flags, is_tuned: bool) -> list[str]:
    usable, queued = int(np.sum(recording.sure & recording.delivered)), recording.queued()
    if queued.sum() < LEAST_QUEUED:
        # A policer, which has no queue to show.
        return []
    if usable < 10 * LEAST_PACKETS and not is_tuned:
        return [f"little data: {usable:,} packets may not show all that the device does; record about 40,000"]
    if queued.sum() < 10 * LEAST_QUEUED and not is_tuned:
        return [f"little queueing: only {queued.sum()} packets waited behind another; record a heavier load"]
    if queued[validating].sum() < LEAST_QUEUED:
        return ["the held-out stretches have next to no queueing, so the validation proves little"]
    return []


def _gaps(
    recording: Recording, model: MeasuredModel, seen: Coverage, is_tuned: bool
) -> tuple[list[str], list[str]]:
    """What the recording never tested: where the model is blind, and where it has a fair guess."""
    gaps, guesses, decisions = [], [], model.decisions
    for cls in np.flatnonzero(np.bincount(recording.cls) > len(recording) / 100):
        if cls not in seen.classes:
            gaps.append(
                f"class {cls} hardly ever had to wait, so its queue is unknown; load it beside the others"
            )
    for number, queue in enumerate(seen.queues):
        is_managed = decisions and any(decisions.bands[at].signals for at in decisions.bands_of(number))
        if queue.is_limited or not set(queue.classes) & set(seen.classes):
            continue
        most = f"{queue.packets:,} packets, or {queue.bytes:,} B"
        held = f"the queue of {queue.name} never overflowed (it held up to {most})"
        if is_managed:
            guesses.append(f"{held}, so the model has only its early drops or marks, and no limit")
        elif not _has_limit(model, number):
            gaps.append(f"{held}, so the model gives it no limit; record a heavier load to find it")
        elif 0 < queue.rate_bps < model.rate_bps / 2:
            gaps.append(
                f"{held}, nor sent faster than {format_rate(queue.rate_bps)}; record a heavier load of it"
            )
        elif not is_tuned:
            guesses.append(
                f"{held}, so its limit is a guess: that of another queue; record a heavier load to find it"
            )
    return gaps, guesses


def _unseen(recording: Recording, model: MeasuredModel, seen: Coverage) -> list[str]:
    warnings, queue = [], np.array(model.queue_of)[recording.cls]
    by_flow = (
        [bool(band.flow_order or band.sorting) for band in model.decisions.bands]
        if model.decisions
        else [False] * model.queues
    )
    if any(
        not by_flow[at] and recording.overtaking(queue == at, queue == at) > 0.02
        for at in range(model.queues)
    ):
        advice = "" if np.ptp(recording.flow) else ", such as flows; give the table a flow column"
        warnings.append(
            f"packets of one queue overtake each other, so the device sorts by something else{advice}"
        )
    if seen.usual_bytes:
        warnings.append(
            f"nearly all packets have about {seen.usual_bytes:,.0f} B, so limits in bytes and in packets "
            "look the same; record mixed sizes before using other ones"
        )
    return warnings
