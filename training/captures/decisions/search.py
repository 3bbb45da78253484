"""Put a learned discipline together, one kind of decision at a time. Replays choose among the candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from device_models.learned.hazards import FLOW_AT
from device_models.learned.networks import Perceptron
from device_models.learned.scheduler import BAND_INPUTS, FLOW_INPUTS
from device_models.learned.settings import BandSettings, Decisions, Limit, Order, Signals
from device_models.measured import MeasuredModel
from device_models.measured.parts import CEILING, PREPAID, RATE, WHOLE_PORT, Parts
from trafficgen.packets import Ints
from training.captures.choosing import Chooser
from training.captures.decisions import buffers, orders, signals
from training.captures.decisions.evictions import with_evictions
from training.captures.decisions.levels import fit_levels
from training.captures.decisions.observing import AGAINST_LIMIT, ASKED, NOBODY, OVER_LIMIT, Notes, Timeline
from training.captures.decisions.orders import Contests
from training.captures.decisions.pauses import fit_pauses
from training.captures.decisions.perceptrons import Trainer
from training.captures.decisions.queues import Layout
from training.captures.recording import Flags, Recording
from training.captures.split import Split

_TEMPERATURES = (0.0, 0.5, 1.0)
#: A hazard is replayed if it explains this share of what the best one of its reading does.
_PLAUSIBLE = 0.8
#: Hazards at dequeue see further ahead, and so always seem a little better. They must explain this much more.
_LATER = 1.08


class _Reading(NamedTuple):
    """A way to drop packets."""

    limits: tuple[Limit, ...]
    #: Each band's candidates, with their log losses. It has none if the limits explain its drops.
    hazards: list[dict[Signals, float]]


class Search:
    def __init__(
        self, recording: Recording, split: Split, layout: Layout, packet_ps: float, start: Decisions | None,
        trainer: Trainer,
    ) -> None:  # fmt: skip
        self._recording, self._split, self._start, self._trainer = recording, split, start, trainer
        self._seen = split.fitted | split.choosing
        self._chooser = Chooser(recording, split, packet_ps, trainer.seed)
        # The timing and the order are judged without the lost packets, so that drops cannot blur them.
        sent = recording.delivered
        self._timing_chooser = Chooser(
            recording[sent], Split._make(each[sent] for each in split), packet_ps, trainer.seed
        )
        turn, present = float(recording.size.max()), set(np.unique(recording.cls).tolist())
        bands = []
        for band, by_flow in enumerate(layout.by_flow):
            own = [cls for cls, its in enumerate(layout.band_of) if its == band]
            bands.append(
                BandSettings(tuple(sorted(present & set(own)) or own), Order((turn,)) if by_flow else None)
            )
        order, size = Order((turn,) * len(bands), (1.0,) * len(bands)), float(recording.size.mean())
        self._blank = Decisions(layout.band_of, tuple(bands), order, size, packet_ps, packet_ps)

    def best(self, timings: Sequence[Parts], unexplained: Sequence[Parts]) -> MeasuredModel:
        """`timings` are trees that drop nothing, best first. Pauses are learned for the `unexplained`."""
        flows = self._with_flow_orders(timings[0])
        models = [model for parts in timings for model in self._with_band_orders(parts, flows)]
        finalists = [self._timing_chooser.best(models, prefer_first=True)]
        if pausing := [model for parts in unexplained for model in self._with_pauses(parts, flows)]:
            finalists.append(self._timing_chooser.best(pausing))
        # Without its drops an overloaded port makes much of any pause, so pauses get the benefit of the
        # doubt.
        least = min(map(self._timing_chooser.error, finalists))
        finalists = [each for each in finalists if self._timing_chooser.error(each) <= 2 * least + 0.01]
        finished = [self._with_drops(self._with_flow_temperatures(each)) for each in finalists]
        return self._chooser.best(finished, prefer_first=True)

    def _with_flow_temperatures(self, model: MeasuredModel) -> MeasuredModel:
        for number, band in enumerate(_decisions(model).bands):
            if band.flow_order and band.flow_order.network:
                tries = [replace(band.flow_order, temperature=each) for each in _TEMPERATURES]
                model = self._timing_chooser.best(
                    [_with_band(model, number, flow_order=each) for each in tries], prefer_first=True
                )
        return model

    def _timed(self, parts: Parts, decisions: Decisions) -> tuple[Timeline, Decisions]:
        """Behind a prepaid bucket, a device may pick its next packet first, and then wait for its tokens."""
        port, sent = parts.table[WHOLE_PORT], self._recording[self._recording.delivered]
        commits = False
        if len(parts.queues) == 1 and any(port[each] and port[each + PREPAID] for each in (RATE, CEILING)):
            order = np.argsort(sent.departure_ps, kind="stable")
            released_ps = (sent.departure_ps - parts.latency_ps(sent.size))[order]
            # Those that came after the last release, and yet went before a packet that was already waiting.
            had_waiting = sent.arrival_ps[1:] < released_ps[:-1] - decisions.packet_ps / 20
            jumped = sent.arrival_ps[order][1:] > released_ps[:-1] + decisions.packet_ps / 20
            commits = bool(np.sum(jumped & had_waiting) <= 0.005 * had_waiting.sum())
        decisions = replace(decisions, commits=commits)
        return Timeline.of(self._recording, parts, decisions), decisions

    def _choices(self, timeline: Timeline, parts: Parts, decisions: Decisions) -> Notes:
        """Lost packets are left out, which is exact for drops on arrival, and near for others."""
        return timeline.observe(parts, decisions, at_dequeue=False, choices=True)

    def _sent_before(self, timeline: Timeline, among: Flags) -> Ints:
        """For each delivered packet `among` these, the one that was picked before it."""
        rows = np.flatnonzero(among & self._recording.delivered)
        rows = rows[np.argsort(timeline.released_ps[rows], kind="stable")]
        before = np.zeros(len(among), np.int64)
        before[rows[1:]] = rows[:-1]
        return before

    def _with_flow_orders(self, parts: Parts) -> Decisions:
        timeline, decisions = self._timed(parts, self._blank)
        numbers = [number for number, band in enumerate(decisions.bands) if band.flow_order]
        if not numbers:
            return decisions
        notes, turns = self._choices(timeline, parts, decisions), {}
        for number in numbers:
            own = timeline.band == number
            contests = Contests.of(notes.among_flows, self._split.fitted & own)
            turns[number] = orders.fit_turns(
                contests, 0 * contests.packet, self._recording.size, self._sent_before(timeline, own),
                Order(decisions.order.quanta[:1]),
            )  # fmt: skip
            decisions = decisions.with_band(number, flow_order=turns[number])
        notes = self._choices(timeline, parts, decisions)
        for number in numbers:
            contests = Contests.of(notes.among_flows, self._seen & (timeline.band == number))
            known = self._start.bands[number].flow_order if self._start else None
            order = orders.fit_scores(
                turns[number], contests, self._split.choosing, FLOW_INPUTS, decisions, known, self._trainer
            )
            decisions = decisions.with_band(number, flow_order=order)
        return decisions

    def _with_band_orders(self, parts: Parts, decisions: Decisions) -> list[MeasuredModel]:
        """With the tree's own order, if it has one, and with a network's at each temperature."""
        timeline, decisions = self._timed(parts, decisions)
        count = len(decisions.bands)
        models = [MeasuredModel(parts, decisions=decisions)] if len(parts.queues) == count else []
        if count == 1:
            return models
        # Shares count all service, whichever bucket paid for it.
        no_lanes = Parts.blank(np.ones(1, np.int64))
        contests = Contests.of(self._choices(timeline, no_lanes, decisions).among_bands, self._split.fitted)
        shares = orders.band_shares(contests, count, decisions.packet_ps)
        usual = Order(tuple(np.maximum(shares * decisions.order.quanta, 1).tolist()), tuple(shares.tolist()))
        before = self._sent_before(timeline, timeline.band >= 0)
        order = orders.fit_turns(contests, orders.band_of_rows(contests), self._recording.size, before, usual)
        decisions = replace(decisions, order=order)
        contests = Contests.of(self._choices(timeline, parts, decisions).among_bands, self._seen)
        order = orders.fit_scores(
            decisions.order, contests, self._split.choosing, BAND_INPUTS, decisions,
            self._start.order if self._start else None, self._trainer,
        )  # fmt: skip
        tries = [replace(decisions, order=replace(order, temperature=each)) for each in _TEMPERATURES]
        return models + [MeasuredModel(parts, decisions=each) for each in tries]

    def _with_pauses(self, parts: Parts, decisions: Decisions) -> list[MeasuredModel]:
        timeline, decisions = self._timed(parts, decisions)
        timings = fit_pauses(
            timeline, parts, decisions, self._split.fitted, self._split.choosing, self._trainer
        )
        models = self._with_band_orders(parts, decisions)
        return [
            replace(model, decisions=replace(_decisions(model), timing=each))
            for model in models
            for each in timings
        ]

    def _with_drops(self, model: MeasuredModel) -> MeasuredModel:
        parts = model.parts
        timeline, decisions = self._timed(parts, _decisions(model))
        limits = buffers.tail_limits(timeline, parts, decisions, self._seen)
        on_arrival = replace(decisions, limits=limits)
        readings = [self._reading(timeline, parts, on_arrival, False)]
        if any(readings[0].hazards):
            limits = buffers.waiting_limits(timeline, parts, decisions, self._seen)
            later = self._reading(timeline, parts, replace(decisions, limits=limits), True)
            readings.append(_Reading(limits, list(map(_if_clearer, later.hazards, readings[0].hazards))))
            finding = timeline.observe(parts, on_arrival, at_dequeue=False).finding
            unexplained = (finding == ASKED) & ~self._recording.delivered
            if paired := with_evictions(timeline, unexplained, self._trainer.seed):
                readings.append(self._reading(paired, parts, on_arrival, False))
        model = self._best_drops(replace(model, decisions=decisions), readings)
        return replace(model, decisions=buffers.with_unseen(timeline, _decisions(model), self._start))

    def _reading(self, timeline: Timeline, parts: Parts, decisions: Decisions, at_dequeue: bool) -> _Reading:
        finding = timeline.observe(parts, decisions, at_dequeue=at_dequeue).finding
        evicts, hazards = timeline.evicts != NOBODY, list[dict[Signals, float]]()
        for number in range(len(decisions.bands)):
            own = self._seen & (timeline.band == number)
            rows, counts = own & (finding == ASKED), np.bincount(finding[own], minlength=4)
            # Jitter in the time stamps puts packets on the wrong side of a limit, about as often each way.
            slips = 2 * counts[AGAINST_LIMIT] + counts[OVER_LIMIT] // 50
            is_wanted = np.sum(rows & timeline.is_signal) - slips >= buffers.EVIDENCE
            if is_wanted and evicts[own].any() == evicts.any():
                hazards.append(self._hazards(timeline, parts, decisions, number, rows, at_dequeue))
            else:
                hazards.append({})
        return _Reading(decisions.limits, hazards)

    def _hazards(
        self,
        timeline: Timeline,
        parts: Parts,
        decisions: Decisions,
        band: int,
        asked: Flags,
        at_dequeue: bool,
    ) -> dict[Signals, float]:
        recording, held_out, signal = self._recording, self._split.choosing, timeline.is_signal
        start = self._start.bands[band].signals if self._start else None
        if start and start.at_dequeue == at_dequeue:
            levels = start.levels
        else:
            levels = fit_levels(timeline, band, asked, at_dequeue)
        inputs = timeline.observe(parts, decisions, at_dequeue=at_dequeue, levels=levels).hazard_inputs
        found = signals.fit_signals(
            inputs[asked], signal[asked], held_out[asked], at_dequeue, decisions, start, self._trainer
        )

        def chance_of(happened: Flags, among: Flags) -> Perceptron | None:
            rows = asked & signal & among
            return signals.fit_outcome(inputs[rows], happened[rows], held_out[rows], decisions, self._trainer)

        marks = chance_of(recording.marked, recording.ecn)
        evictions = chance_of(timeline.evicts != NOBODY, ~recording.delivered & (inputs[:, FLOW_AT] > 0))
        return {
            replace(each, marks=marks, evictions=evictions, levels=levels): loss
            for each, loss in found.items()
        }

    def _best_drops(self, model: MeasuredModel, readings: list[_Reading]) -> MeasuredModel:
        """Begin with the best reading as a whole, then try the candidates of all for each band."""
        whole = []
        for reading in readings:
            decisions = replace(_decisions(model), limits=reading.limits)
            for number, own in enumerate(reading.hazards):
                decisions = decisions.with_band(number, signals=min(own, key=own.__getitem__, default=None))
            whole.append(replace(model, decisions=decisions))
        model = self._chooser.best(whole)
        for number in range(len(_decisions(model).bands)):
            if not any(reading.hazards[number] for reading in readings):
                continue
            self._trainer.progress("replaying the candidates", number, len(_decisions(model).bands))
            tries = []
            for reading in readings:
                base = _with_limits_of(model, number, reading.limits)
                shortlist = [None, *_plausible(reading.hazards[number])]
                tries += [_with_band(base, number, signals=each) for each in shortlist]
            drawn = self._chooser.best(tries)
            steady = [_steady(each, number) for each in tries if _decisions(each).bands[number].signals]
            # Chances that add up give a signal at even intervals, which is wrong for a device that draws
            # lots.
            model = self._chooser.best([drawn, self._chooser.best(steady)], prefer_first=True)
        return self._with_shared_hazards(model)

    def _with_shared_hazards(self, model: MeasuredModel) -> MeasuredModel:
        """A port's queues often have the same AQM, and one with few drops may do better with another's."""
        bands = _decisions(model).bands
        for number, band in enumerate(bands):
            if band.signals:
                others = [each.signals for each in bands if each.signals and each is not band]
                tries = [_with_band(model, number, signals=each) for each in others]
                model = self._chooser.best([model, *tries])
        return model


def _if_clearer(at_dequeue: dict[Signals, float], on_arrival: dict[Signals, float]) -> dict[Signals, float]:
    """The hazards `at_dequeue`; only the first, which reads nothing, unless they explain clearly more."""
    if not at_dequeue or not on_arrival:
        return at_dequeue
    blind = next(iter(on_arrival.values()))
    if blind - min(at_dequeue.values()) > _LATER * (blind - min(on_arrival.values())):
        return at_dequeue
    return dict([next(iter(at_dequeue.items()))])


def _plausible(hazards: dict[Signals, float]) -> list[Signals]:
    """The first, which reads nothing, and the best. A far worse one could replay well only by luck."""
    blind = next(iter(hazards.values()), 0.0)
    most = blind - _PLAUSIBLE * (blind - min(hazards.values(), default=0.0))
    return [each for at, (each, loss) in enumerate(hazards.items()) if at == 0 or loss <= most]


def _decisions(model: MeasuredModel) -> Decisions:
    assert model.decisions is not None
    return model.decisions


def _with_band(model: MeasuredModel, number: int, **changes: object) -> MeasuredModel:
    return replace(model, decisions=_decisions(model).with_band(number, **changes))


def _steady(model: MeasuredModel, number: int) -> MeasuredModel:
    drawn = _decisions(model).bands[number].signals
    return _with_band(model, number, signals=drawn and replace(drawn, is_steady=True))


def _with_limits_of(model: MeasuredModel, number: int, limits: tuple[Limit, ...]) -> MeasuredModel:
    """With one band's own limits taken from among `limits`."""

    def is_own(limit: Limit) -> bool:
        return limit.scope != "port" and limit.band == number

    others = [each for each in _decisions(model).limits if not is_own(each)]
    return replace(model, decisions=replace(_decisions(model), limits=(*others, *filter(is_own, limits))))
