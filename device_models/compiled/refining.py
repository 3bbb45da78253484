"""A busy period's order of service, from priors to the last correction by the BiLSTM, in one call."""

from typing import Annotated

import numpy as np

from device_models.compiled.features import (
    START,
    TURN_START,
    TURNS,
    class_neighbours,
    period_turns,
    period_workloads,
    place_features,
    squash,
)
from device_models.compiled.networks import CompiledBiLstm, Singles
from device_models.compiled.priors import (
    FLUID_FINISH,
    FLUID_START,
    PRIORS,
    SCALE,
    SCRATCH_ROWS,
    period_priors,
)
from device_models.compiled.resequencing import corrected_middle, merge_period
from device_models.compiled.space import reserve
from device_models.sojourn.constants import CHUNK, MARGIN, ROUNDS_BY_CLASSES
from device_models.structs import Array, Struct, shared, virtual
from device_models.switch import WFQ
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES

Table = Annotated[Floats, Array(np.float64, 2)]


class Correction(Struct):
    """What a model holds for one scheduler."""

    #: How often at most the network corrects the schedule.
    rounds: int
    #: The SEC table: see `sojourn.sec`.
    edges: Singles
    bias: Singles

    def __init__(self, rounds: int, edges: Singles, bias: Singles) -> None:
        self.rounds, self.edges, self.bias = rounds, shared(edges), shared(bias)

    def corrected(self, answer: float) -> float:
        low, high = 0, len(self.edges)
        while low < high:
            half = (low + high) // 2
            low, high = (half + 1, high) if self.edges[half] <= answer else (low, half)
        return float(np.float32(answer) - self.bias[low])


class PeriodSolver(Struct):
    """Fill in a period, call `solve`, and read `order`. It keeps nothing between calls, and serves one
    thread."""

    network: CompiledBiLstm
    #: For WFQ, DRR and WRR.
    corrections: list[Correction]
    #: Whether WFQ's initial schedule goes by the fluid's finish times. Older models learned from its middles.
    starts_from_finish: bool
    #: Under WFQ, the network reads only where a packet won its place by less than this many scales.
    certain_margin: float
    #: How many packets it has read.
    reads: int

    #: The period, by arrival. Times count from its start. `pinned` is negative, and rising by start, for
    #: packets that have started already; otherwise 0. `weights` is by class.
    arrival: Ints
    transmit: Ints
    cls: Ints
    pinned: Floats
    weights: Floats
    #: Whether `priors[FLUID_FINISH]` has been filled in too.
    has_finish: bool
    #: The packet at each place.
    order: Ints

    middle: Floats
    margins: Floats
    old_order: Ints
    previous: Ints
    following: Ints
    links: Ints
    heads: Ints
    priors: Table
    turns: Table
    workloads: Table
    scratch: Table

    def __init__(
        self, network: CompiledBiLstm, corrections: list[Correction], starts_from_finish: bool,
        certain_margin: float, packets: int,
    ) -> None:  # fmt: skip
        self.network, self.corrections = network, corrections
        self.starts_from_finish, self.certain_margin = starts_from_finish, certain_margin
        self.weights, self.heads = shared(np.ones(MAX_CLASSES)), shared(np.zeros(MAX_CLASSES, np.int64))
        self.scratch = shared(np.zeros((SCRATCH_ROWS, MAX_CLASSES)))
        set_capacity(self, packets)

    @virtual
    def solve(self, count: int, scheduler: int, quantum_ps: float) -> None:
        """`quantum_ps` is how long DRR's quantum takes to send, per unit of weight."""
        period_priors(
            self.arrival, self.transmit, self.cls, 0, count, scheduler, self.weights, quantum_ps, self.priors,
            self.links, self.heads, self.scratch, self.has_finish,
        )  # fmt: skip
        self._initial_schedule(count, scheduler)
        correction, started, present = self.corrections[scheduler - WFQ], 0, 0
        for i in range(count):
            started += self.pinned[i] < 0
            present |= 1 << self.cls[i]
        classes = 0
        for cls in range(MAX_CLASSES):
            classes += present >> cls & 1
        # Of the packets that have started, the network reads only the last few.
        first = max(0, started - MARGIN)
        if scheduler == WFQ and self._is_certain(started, count):
            return
        class_neighbours(self.cls, 0, count, self.previous, self.following, self.heads)
        period_workloads(self.arrival, self.transmit, 0, count, self.workloads)
        for _ in range(min(correction.rounds, ROUNDS_BY_CLASSES[classes])):
            if not self._correct(first, count, scheduler, correction):
                return

    def _initial_schedule(self, count: int, scheduler: int) -> None:
        """By the fluid's service; or, in round robin, by when the fluid starts each packet's turn."""
        priors, middle, by_finish = self.priors, self.middle, scheduler == WFQ and self.starts_from_finish
        for i in range(count):
            finish = priors[FLUID_FINISH, i]
            middle[i] = finish if by_finish else (priors[FLUID_START, i] + finish) / 2
        self.resequence(count)
        if scheduler != WFQ:
            self.find_turns(count)
            for i in range(count):
                middle[i] = self.turns[TURN_START, i] + np.float32(self.transmit[i] / 2)
            self.resequence(count)

    def _is_certain(self, begin: int, end: int) -> bool:
        for place in range(begin, end):
            if not self.margins[place] > self.certain_margin * self.priors[SCALE, self.order[place]]:
                return False
        return True

    def _correct(self, first: int, count: int, scheduler: int, correction: Correction) -> bool:
        """One round of the network, over chunks as `networks.cut` makes them. Returns whether any packet
        moved."""
        self.find_turns(count)
        for place in range(count):
            i = self.old_order[place] = self.order[place]
            self.middle[i] = self.turns[START, i] + 0.5 * self.transmit[i]
        inner = count - first - 2 * MARGIN
        pieces = max(1, (inner - 1) // (CHUNK - 2 * MARGIN) + 1)
        for piece in range(pieces):
            begin, end = first + inner * piece // pieces, first + inner * (piece + 1) // pieces + 2 * MARGIN
            keep, keep_end = begin + MARGIN * (piece > 0), end - MARGIN * (piece < pieces - 1)
            if scheduler != WFQ or not self._is_certain(keep, keep_end):
                self._read(begin, end, keep, keep_end, count, scheduler, correction)
        self.resequence(count)
        moved = False
        for place in range(count):
            moved |= self.order[place] != self.old_order[place]
        return moved

    def _read(
        self,
        begin: int,
        end: int,
        keep: int,
        keep_end: int,
        count: int,
        scheduler: int,
        correction: Correction,
    ) -> None:
        network, order, priors, turns = self.network, self.order, self.priors, self.turns
        for place in range(begin, end):
            place_features(
                self.arrival, self.transmit, self.cls, 0, count, scheduler, order, place, self.previous,
                self.following, priors, turns, self.workloads, network.inputs[place - begin],
            )  # fmt: skip
        squash(network.flat_inputs, 0, end - begin)
        network.read(end - begin, keep - begin, keep_end - begin)
        self.reads += end - begin
        for place in range(keep, keep_end):
            i, answer = order[place], correction.corrected(network.answers[place - begin])
            self.middle[i] = corrected_middle(self.transmit, priors, turns[START, i], i, answer)

    # These two are virtual only so that each is compiled once, and not into every caller.

    @virtual
    def resequence(self, count: int) -> None:
        merge_period(
            self.arrival, self.transmit, self.cls, 0, count, self.middle, self.pinned, self.order, self.links,
            self.heads, self.margins,
        )  # fmt: skip

    @virtual
    def find_turns(self, count: int) -> None:
        period_turns(
            self.arrival, self.transmit, self.cls, 0, count, self.order, self.priors, self.turns, self.heads
        )


def set_capacity(solver: PeriodSolver, packets: int) -> None:
    """Make room for periods of this many packets, in a solver or in its view."""
    # Rows of a power of two would all fall on the same cache sets.
    packets += 8
    for name in ("arrival", "transmit", "cls", "order", "old_order", "previous", "following", "links"):
        setattr(solver, name, shared(reserve((packets,))))
    for name in ("pinned", "middle", "margins"):
        setattr(solver, name, shared(reserve((packets,), np.float64)))
    for name, rows in (("priors", PRIORS), ("turns", TURNS), ("workloads", 2)):
        setattr(solver, name, shared(reserve((rows, packets), np.float64)))
