"""Find packets that are sorted into two queues by something other than their class, and learn by what.

Packets of one queue never overtake each other, so the order of departures shows which ones were apart. The
second queue then counts as a class of its own while the rest of the discipline is learned.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import xlogy

from device_models.learned.networks import Singles
from device_models.learned.settings import Decisions, Sorting
from device_models.learned.sorting import FLOW_BYTES, PEAK, SORTER_INPUTS, FlowMeter
from device_models.measured.replay import Arrivals
from device_models.structs import Memory, at, word_of
from trafficgen.jit import kernel
from trafficgen.packets import Ints
from trafficgen.units import MAX_CLASSES
from training.captures.decisions.perceptrons import Trainer, Variant, fit_chances, units_of
from training.captures.decisions.queues import REORDERED, Layout
from training.captures.recording import Flags, Recording
from training.captures.split import Split

#: Two queues explain the order if a third would take less than this share of the packets that overtake.
_THIRD = 0.02
_FEW, _ROUNDS = 100, 2
#: The grids of the meter's window and timeout, in typical packets' times.
_WINDOWS, _TIMEOUTS = np.geomspace(2, 2000, 11), np.geomspace(10, 100_000, 13)


@dataclass(frozen=True)
class Sorted:
    """A recording in which the packets of each second queue have a class of their own."""

    recording: Recording
    layout: Layout
    #: By the band that they divert from.
    sortings: dict[int, Sorting]

    def finished(self, decisions: Decisions) -> Decisions:
        """What was learned from `recording`, for the real classes."""
        for number, sorting in self.sortings.items():
            decisions = decisions.with_band(number, sorting=sorting)
            decisions = decisions.with_band(sorting.into, classes=decisions.bands[number].classes)
        return replace(decisions, band_of=decisions.band_of[: -len(self.sortings)])


def find_sorters(
    recording: Recording, split: Split, layout: Layout, packet_ps: float, trainer: Trainer
) -> Sorted | None:
    """None unless the whole port, or some band of the `layout`, looks like two queues."""
    if _has_two_queues(recording):
        layout = Layout((0,) * len(layout.band_of), (False,))
    band, cls = np.array(layout.band_of)[recording.cls], recording.cls.copy()
    band_of, by_flow, sortings = list(layout.band_of), list(layout.by_flow), {}
    for number in range(len(layout.by_flow)):
        rows = np.flatnonzero(band == number)
        if len(band_of) < MAX_CLASSES and _has_two_queues(recording[rows]):
            roles = Split._make(each[rows] for each in split)
            sortings[number], is_diverted = _fit(recording[rows], roles, len(by_flow), packet_ps, trainer)
            cls[rows[is_diverted]], by_flow[number] = len(band_of), False
            band_of.append(len(by_flow))
            by_flow.append(False)
    if not sortings:
        return None
    return Sorted(replace(recording, cls=cls), Layout(tuple(band_of), tuple(by_flow)), sortings)


def as_classes(recording: Recording, decisions: Decisions) -> tuple[Recording, Decisions]:
    """With a class of their own for the packets that each sorter diverts, in place of that sorter."""
    band, cls = np.array(decisions.band_of)[recording.cls], recording.cls.copy()
    for number, sorting in enumerate([each.sorting for each in decisions.bands]):
        if sorting:
            rows = np.flatnonzero(band == number)
            cls[rows[sorting.network.outputs(sorter_inputs(recording[rows], sorting)) > 0]] = len(
                decisions.band_of
            )
            decisions = replace(
                decisions.with_band(number, sorting=None), band_of=(*decisions.band_of, sorting.into)
            )
    return replace(recording, cls=cls), decisions


def sorter_inputs(recording: Recording, sorting: Sorting) -> Singles:
    return _Meter(recording).inputs(sorting.window_ps, sorting.timeout_ps)


def _overtakes(departure_ps: Ints) -> Flags:
    return departure_ps < np.maximum.accumulate(departure_ps)


def _has_two_queues(recording: Recording) -> bool:
    """Whether packets of one class overtake each other, while those that overtake keep their own order."""
    sent = recording[recording.delivered & recording.sure]
    in_classes = sum(_overtakes(sent.departure_ps[sent.cls == cls]).sum() for cls in np.unique(sent.cls))
    if in_classes < max(REORDERED * len(sent), _FEW):
        return False
    return bool(_overtakes(sent.departure_ps[_overtakes(sent.departure_ps)]).mean() < _THIRD)


def _fit(
    recording: Recording, split: Split, into: int, packet_ps: float, trainer: Trainer
) -> tuple[Sorting, Flags]:
    """The sorter, and which packets were in the second queue.

    A tangle is a run of packets that is linked by overtaking. In each, those that overtake were in one queue
    and the others in the other. At first the overtaken are all put in the second queue. Then the network and
    the tangles' sides are fitted in turn.
    """
    sent = np.flatnonzero(recording.delivered)
    departure_ps = recording.departure_ps[sent]
    is_cut = np.maximum.accumulate(departure_ps)[:-1] <= np.minimum.accumulate(departure_ps[::-1])[::-1][1:]
    tangle = np.append(0, is_cut.cumsum())
    is_tangled = np.bincount(tangle)[tangle] > 1
    rows, tangle, is_second = sent[is_tangled], tangle[is_tangled], ~_overtakes(departure_ps)[is_tangled]
    meter, seen = _Meter(recording), (split.fitted | split.choosing)[rows]
    unit = units_of(SORTER_INPUTS, packet_ps, float(recording.size.mean()))
    variants = [Variant(np.ones(len(SORTER_INPUTS), bool), 0.1)]
    for _ in range(_ROUNDS):
        times_ps = meter.clearest(rows[seen], is_second[seen], packet_ps)
        inputs = meter.inputs(*times_ps)
        [(network, _)] = fit_chances(
            "learning how packets are sorted", inputs[rows[seen]], is_second[seen],
            split.choosing[rows[seen]], variants, unit, trainer,
        )  # fmt: skip
        logits = network.outputs(inputs)
        is_second ^= np.bincount(tangle, np.where(is_second, logits[rows], -logits[rows]))[tangle] < 0
    is_diverted = logits > 0
    is_diverted[rows] = is_second
    return Sorting(into, network, *times_ps), is_diverted


class _Meter:
    """A `FlowMeter` that is run over a recording."""

    def __init__(self, recording: Recording) -> None:
        self._arrivals, self._memory = recording.arrivals, Memory()
        self._word = word_of(self._memory.add(FlowMeter(1.0, 1.0)))

    def inputs(self, window_ps: float, timeout_ps: float) -> Singles:
        inputs = np.empty((len(self._arrivals.size), len(SORTER_INPUTS)), np.float32)
        _follow(self._memory.words, self._word, window_ps, timeout_ps, self._arrivals, inputs)
        return inputs

    def clearest(self, rows: Ints, is_second: Flags, packet_ps: float) -> tuple[float, float]:
        """The window and timeout with which a plain table of one input tells the queues apart best."""

        def likelihood(times_ps: tuple[float, float]) -> float:
            cells = (8 * np.log2(1 + self.inputs(*times_ps)[rows][:, [PEAK, FLOW_BYTES]].T)).astype(int)
            tables = [(np.bincount(each, is_second), np.bincount(each) + 1e-9) for each in cells]
            return max(
                np.sum(xlogy(ones, ones / of) + xlogy(of - ones, 1 - ones / of)) for ones, of in tables
            )

        window_ps, timeout_ps = max(product(_WINDOWS * packet_ps, _TIMEOUTS * packet_ps), key=likelihood)
        near = np.geomspace(0.6, 1 / 0.6, 7)
        window_ps, timeout_ps = max(product(window_ps * near, timeout_ps * near), key=likelihood)
        return min(float(window_ps), 1e15), min(float(timeout_ps), 1e15)


@kernel
def _follow(
    words: Ints, meter_word: int, window_ps: float, timeout_ps: float, arrivals: Arrivals, inputs: Singles
) -> None:
    meter = at(FlowMeter, words, meter_word)
    meter.reset(window_ps, timeout_ps)
    for row in range(len(inputs)):
        meter.note_arrival(arrivals.flow[row], arrivals.size[row], arrivals.ecn[row], arrivals.time_ps[row])
        for column in range(inputs.shape[1]):
            inputs[row, column] = meter.inputs[0, column]
