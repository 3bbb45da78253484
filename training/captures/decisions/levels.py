"""Fit the settings of a band's counters, to where a plain table of chances explains its signals best."""

from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

from device_models.learned.hazards import Levels
from trafficgen.packets import Floats, Ints
from training.captures.decisions.observing import Timeline
from training.captures.recording import Flags


def fit_levels(timeline: Timeline, band: int, wanted: Flags, at_dequeue: bool) -> Levels:
    """Only the signals of `wanted` packets count."""
    queues = _Queues(timeline, band, wanted, at_dequeue)
    usual_ps = max(float(np.quantile(queues.wait_ps[queues.asked_at[queues.signal]], 0.75)), 1.0)
    spell_ps = max(usual_ps * np.geomspace(0.003, 1, 30), key=lambda each: queues.by_spells(each, 6))
    spell_ps = max(spell_ps * np.geomspace(0.8, 1.25, 45), key=lambda each: queues.by_spells(each, 24))
    grid = np.log(list(product(usual_ps * np.geomspace(0.02, 1, 10), usual_ps * np.geomspace(0.1, 100, 6))))

    def loss(point: Floats) -> float:
        return -queues.by_control(*np.exp(point))

    start = min(grid, key=loss)
    options = {"initial_simplex": start + np.array([[0, 0], [0.3, 0], [0, 0.7]]), "maxfev": 60}
    target_ps, lead_ps = np.exp(minimize(loss, start, method="Nelder-Mead", options=options).x).clip(1, 1e15)
    return Levels(float(spell_ps), queues.memory_ps(spell_ps), float(target_ps), float(lead_ps))


class _Queues:
    """The packets that came to the head of a band's queues, queue by queue."""

    def __init__(self, timeline: Timeline, band: int, wanted: Flags, at_dequeue: bool) -> None:
        recording, own = timeline.recording, np.flatnonzero(timeline.band == band)
        own = own[np.argsort(timeline.queue[own], kind="stable")]
        is_head = recording.delivered[own] | at_dequeue
        heads, asked, signal = own[is_head], own[wanted[own]], timeline.is_signal
        self._time_ps, self.signal = timeline.picked_ps[heads].astype(float), signal[asked]
        self.wait_ps = np.maximum(self._time_ps - recording.arrival_ps[heads], 0)
        self._is_first = np.diff(timeline.queue[heads], prepend=-1) != 0
        self._is_signal = signal[heads]
        self._signals_before = (signal[own].cumsum() - signal[own])[is_head]
        #: For each packet that the hazard is asked about, the last head before that.
        self.asked_at = np.flatnonzero(wanted[heads])
        if not at_dequeue:
            span_ps = self._time_ps.max() + 1
            keys = np.maximum.accumulate(timeline.queue[heads] * span_ps + self._time_ps)
            self.asked_at = (
                np.searchsorted(keys, timeline.queue[asked] * span_ps + recording.arrival_ps[asked]) - 1
            ).clip(0)

    def _likelihood(self, cell: Ints) -> float:
        signals, packets = np.bincount(cell, self.signal), np.bincount(cell) + 1e-9
        # Each cell costs a little, or a finer table would always seem better.
        fit = np.sum(xlogy(signals, signals / packets) + xlogy(packets - signals, 1 - signals / packets))
        return float(fit - np.count_nonzero(signals))

    def _spell_starts(self, level_ps: float) -> Ints:
        """As in `Congestion`, a spell ends with a short wait, or once the queue has long stood empty."""
        empty_ps = self._time_ps - self.wait_ps - np.roll(self._time_ps, 1)
        is_start = self._is_first | np.roll(self.wait_ps < level_ps, 1) | (empty_ps > level_ps)
        return np.maximum.accumulate(np.where(is_start, np.arange(len(is_start)), 0))

    def memory_ps(self, level_ps: float) -> float:
        """How long a spell's count of signals should carry over, to explain the next one's spacing best."""
        spell, time_ps = self._spell_starts(level_ps)[self._is_signal], self._time_ps[self._is_signal]
        _, first, number, counts = np.unique(
            spell, return_index=True, return_inverse=True, return_counts=True
        )
        if len(spell) - len(first) < 20:
            return 0.0
        gap_ps, place = np.diff(time_ps, prepend=-np.inf), np.arange(len(spell)) - first[number]
        is_new_queue = np.diff(self._is_first.cumsum()[self._is_signal], prepend=-1) != 0
        apart_ps, earlier = np.where(is_new_queue, np.inf, gap_ps)[first][number], np.roll(counts, 1)[number]
        spacing = np.log(gap_ps[place > 0].clip(0) + level_ps / 10)

        def clarity(memory_ps: float) -> float:
            count = np.log(place + earlier * (apart_ps < memory_ps) + 1)[place > 0]
            return float(abs(np.cov(count, spacing)[0, 1]) / (count.std() + 1e-9))

        options = np.append(0, level_ps * np.geomspace(1, 10_000, 100))
        scores = np.array([clarity(each) for each in options])
        return float(np.median(options[scores >= scores.max() * (1 - 1e-9)]))

    def by_spells(self, level_ps: float, cells_per_doubling: int) -> float:
        """With a table by the spell's age until its first signal, and then by its count of them."""
        above, begins = self.wait_ps >= level_ps, self._spell_starts(level_ps)
        count, age_ps = (
            self._signals_before - self._signals_before[begins],
            self._time_ps - self._time_ps[begins],
        )
        by_age = 32 + cells_per_doubling * np.log2(1 + np.maximum(age_ps, 0) / level_ps)
        return self._likelihood(
            (np.where(count > 0, 1 + np.log2(1 + count), by_age) * above).astype(int)[self.asked_at]
        )

    def by_control(self, target_ps: float, lead_ps: float) -> float:
        """With a table by the control signal."""
        elapsed_ps = np.maximum(np.diff(self._time_ps, prepend=0), 0)
        change = self.wait_ps * np.minimum(elapsed_ps, self.wait_ps) - target_ps * elapsed_ps
        change += lead_ps * np.diff(self.wait_ps, prepend=0)
        # Each queue starts from zero. Lindley's recursion then holds the sum above that.
        change[self._is_first] = -change.clip(0).sum()
        summed = change.cumsum()
        control = (summed - np.minimum.accumulate(summed))[self.asked_at]
        return self._likelihood(
            (3 * np.log2(1 + control / (control[self.signal].mean() / 30 + 1))).astype(int)
        )
