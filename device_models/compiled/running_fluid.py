"""The fluid of one WFQ port's busy period, kept up as packets arrive, so that it need not be run again.

It is the fluid of `priors`, and stands in for the model only where the model would not read the period
either: when one class's packet finishes clearly before all others.
"""

import math

import numpy as np

from device_models.compiled.priors import (
    CLOCK,
    NEXT_ARRIVAL,
    NEXT_DEPARTURE,
    NOW,
    SCRATCH_ROWS,
    largest_scale,
    run_fluid,
    start_fluid,
)
from device_models.compiled.refining import Table
from device_models.structs import Struct, virtual
from trafficgen.jit import step
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES

#: In place of a packet's number: none, or no class.
_NONE, UNCERTAIN = 2**40, -1


class RunningFluid(Struct):
    """With a backlog of about `capacity` packets it overflows, and gives no answers until the period is
    over."""

    weights: Floats
    classes: int
    certain_margin: float
    #: The period's packets by arrival, less the first ones, which are done with. Times count from its start.
    count: int
    arrival: Ints
    transmit: Ints
    cls: Ints
    following: Ints
    finish: Floats
    #: Per class: its last packet, the first that waits at the port, and the first that the fluid has not
    #: finished.
    last: Ints
    waiting: Ints
    unfinished: Ints
    #: As far as no later arrival can change it. It is not set up until it is first needed.
    state: Table
    has_started: bool
    has_overflowed: bool
    #: Copies, to look ahead with.
    trial: Table
    trial_unfinished: Ints
    #: Of the whole period.
    start_ps: int
    work_ps: int
    packets: int
    present: int

    def __init__(self, weights: tuple[float, ...], certain_margin: float, capacity: int) -> None:
        self.weights, self.classes, self.certain_margin = (
            np.array(weights, float),
            len(weights),
            certain_margin,
        )
        self.arrival, self.transmit, self.cls, self.following = np.zeros((4, capacity), np.int64)
        self.last, self.waiting, self.unfinished, self.trial_unfinished = np.zeros(
            (4, len(weights)), np.int64
        )
        self.finish = np.zeros(capacity)
        self.state, self.trial = np.zeros((2, SCRATCH_ROWS, MAX_CLASSES))

    def begin(self, now_ps: int) -> None:
        """A new busy period."""
        self.start_ps, self.has_started, self.has_overflowed = now_ps, False, False
        self.count = self.work_ps = self.packets = self.present = 0
        for c in range(self.classes):
            self.last[c] = self.waiting[c] = self.unfinished[c] = _NONE

    def is_full(self) -> bool:
        return self.count == len(self.arrival) and not self.has_overflowed

    def take_over(self, smaller: "RunningFluid") -> None:
        """Go on with the period of one that has just overflowed."""
        self.begin(smaller.start_ps)
        self.count, self.packets, self.work_ps = smaller.count, smaller.packets, smaller.work_ps
        self.present, self.has_started = smaller.present, True
        _copy_table(smaller.state, self.state)
        for c in range(self.classes):
            self.last[c], self.waiting[c] = smaller.last[c], smaller.waiting[c]
            self.unfinished[c] = smaller.unfinished[c]
        self._copy_packets(smaller, 0)

    def arrive(self, now_ps: int, transmit_ps: int, c: int) -> None:
        """If it `is_full`, `forget_done` must come first."""
        if self.has_overflowed:
            return
        i = self.count
        self.arrival[i], self.transmit[i], self.cls[i] = now_ps - self.start_ps, transmit_ps, c
        if self.last[c] != _NONE:
            self.following[self.last[c]] = i
        self.following[i], self.last[c] = _NONE, i
        self.waiting[c], self.unfinished[c] = min(self.waiting[c], i), min(self.unfinished[c], i)
        self.count, self.packets, self.work_ps = i + 1, self.packets + 1, self.work_ps + transmit_ps
        self.present |= 1 << c

    def send(self, c: int) -> int:
        """The port has started this class's first packet. Returns its number in the period."""
        if self.has_overflowed:
            return -1
        i = self.waiting[c]
        self.waiting[c] = self.following[i]
        return i + self.packets - self.count

    def holds(self, number: int) -> bool:
        return not self.has_overflowed and number >= self.packets - self.count

    def look_to_the_end(self) -> None:
        """After `certain_class`: find every packet's finish, as if no more were to come."""
        self.run(self.trial, self.trial_unfinished, math.inf)

    def finish_after(self, number: int, time_ps: int) -> float:
        return self.finish[number - self.packets + self.count] - (time_ps - self.start_ps)

    def first_waiting(self, c: int) -> int:
        return self.waiting[c] + self.packets - self.count

    def next_in_class(self, number: int) -> int:
        return self.following[number - self.packets + self.count] + self.packets - self.count

    def certain_class(self, now_ps: int) -> int:
        """The class whose first packet goes next, if no more were to come; or UNCERTAIN."""
        if self.has_overflowed:
            return UNCERTAIN
        self._catch_up(now_ps)
        trial, unfinished, weight = self.trial, self.trial_unfinished, 0.0
        _copy_table(self.state, trial)
        for c in range(self.classes):
            unfinished[c] = self.unfinished[c]
            weight += self.weights[c] * (self.present >> c & 1)
        mean_ps, until_ps = self.work_ps / self.packets, float(now_ps - self.start_ps)
        while True:
            # `rival` is the runner-up's finish. If that is not known yet, it lies after the trial's clock.
            best, soonest, rival, horizon = UNCERTAIN, math.inf, math.inf, math.inf
            for c in range(self.classes):
                i = self.waiting[c]
                if i < unfinished[c]:
                    rival = min(rival, max(self.finish[i], soonest))
                    if self.finish[i] < soonest:
                        best, soonest = c, self.finish[i]
                elif i != _NONE:
                    horizon = trial[CLOCK, NOW]
            if best != UNCERTAIN:
                clear_ps = soonest + self.certain_margin * largest_scale(mean_ps, self.weights[best] / weight)
                if min(rival, horizon) > clear_ps:
                    return best
                if rival <= min(clear_ps, horizon):
                    return UNCERTAIN
            if trial[CLOCK, NEXT_DEPARTURE] == self.count:
                return UNCERTAIN
            until_ps += mean_ps + 1
            self.run(trial, unfinished, until_ps)

    @virtual
    def run(self, state: Table, unfinished: Ints, until_ps: float) -> None:
        """Virtual only so that it is compiled once."""
        run_fluid(
            self.arrival, self.transmit, self.cls, self.following, 0, self.count, self.classes, unfinished,
            state, self.finish, until_ps,
        )  # fmt: skip

    def _catch_up(self, now_ps: int) -> None:
        if not self.has_started:
            start_fluid(self.state, self.weights, self.classes, self.transmit[0])
            self.has_started = True
        self.run(self.state, self.unfinished, float(now_ps - self.start_ps))

    def forget_done(self, now_ps: int, but: int) -> None:
        """Make room: drop the first packets that both the port and the fluid are done with, `but` a few."""
        self._catch_up(now_ps)
        done = int(self.state[CLOCK, NEXT_DEPARTURE])
        for c in range(self.classes):
            done = min(done, self.waiting[c], self.unfinished[c])
        done -= but
        if done < self.count // 8:
            self.has_overflowed = True
            return
        self.count -= done
        self.state[CLOCK, NEXT_ARRIVAL] -= done
        self.state[CLOCK, NEXT_DEPARTURE] -= done
        self._copy_packets(self, done)
        for c in range(self.classes):
            self.last[c] = self._renumbered(self.last[c], done)
            self.waiting[c] = self._renumbered(self.waiting[c], done)
            self.unfinished[c] = self._renumbered(self.unfinished[c], done)

    def _copy_packets(self, source: "RunningFluid", first: int) -> None:
        for i in range(self.count):
            self.arrival[i], self.transmit[i] = source.arrival[first + i], source.transmit[first + i]
            self.cls[i], self.finish[i] = source.cls[first + i], source.finish[first + i]
            self.following[i] = self._renumbered(source.following[first + i], first)

    def _renumbered(self, packet: int, done: int) -> int:
        return packet - done if done <= packet < _NONE else _NONE


@step
def _copy_table(source: Floats, target: Floats) -> None:
    for row in range(SCRATCH_ROWS):
        for column in range(MAX_CLASSES):
            target[row, column] = source[row, column]
