"""WFQ, DRR and WRR ports: the steps of `compiled.refining`, for all busy periods at once.

A thread takes a period for its priors, turns and merge, and a packet for its features and its correction. All
call the CPU's own functions. Between those launches, torch runs the neural network.
"""

import copy
import math
from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from device_models.batched.stream import ECN_BITS, NEVER, PACKET, PORT, LookaheadLimit, Served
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
from device_models.compiled.priors import (
    FLUID_FINISH,
    FLUID_START,
    PRIORS,
    SCALE,
    SCRATCH_ROWS,
    period_priors,
)
from device_models.compiled.resequencing import corrected_middle
from device_models.gpu.batches import batches, in_single_precision
from device_models.gpu.fifo import CLASS_OF, DEPARTURE, FIFO_START, READY, TRANSMIT
from device_models.gpu.launch import Kernel, atomic_add, upload
from device_models.gpu.periods import (
    CONTESTED,
    END,
    FOLLOWING,
    HEAD,
    KEY,
    MARGIN_WON,
    MERGES,
    ORDER,
    PINNED,
    PREVIOUS,
    Periods,
    PriorityPorts,
)
from device_models.gpu.streams import first_at_least
from device_models.sojourn.card import context_packets, wfq_settings
from device_models.sojourn.constants import CHUNK, FEATURES, MARGIN, ROUNDS_BY_CLASSES
from device_models.sojourn.scheduler_model import SchedulerModel
from device_models.switch import SCHEDULERS, WFQ, Switch
from trafficgen.jit import step
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES

Singles = NDArray[np.float32]
#: The columns of a chunk. It reads LENGTH places from BEGIN, and answers for those from KEEP up to KEEP_END.
_PERIOD, _BEGIN, _LENGTH, _KEEP, _KEEP_END = range(5)
#: A port's shares are its weights, then how long DRR's quantum takes per unit of weight.
_QUANTUM_PS = MAX_CLASSES
#: A packet at a port is known by one number, with the port above this many bits.
_ID_BITS = 42


class SojournModel:
    """A model, and the settings of all ports that it stands for, on a device."""

    def __init__(
        self, model: SchedulerModel, ports: Mapping[Switch, Ints], rate_bps: Floats, device: torch.device
    ) -> None:
        self.network = copy.deepcopy(model.network).to(device)
        self.starts_from_finish, certain_margin = wfq_settings(model.card)
        self.has_turns = any(switch.kind != WFQ for switch in ports)
        scheduler, context = np.zeros((2, len(rate_bps)), np.int64)
        shares = np.ones((len(rate_bps), MAX_CLASSES + 1))
        for switch, own in ports.items():
            scheduler[own], context[own] = switch.kind, context_packets(switch)
            shares[own, : len(switch.weights)] = switch.weights
            shares[own, _QUANTUM_PS] = switch.quantum * 8e12 / rate_bps[own]
        # By scheduler: the rounds for each number of classes, and the SEC table's edges and biases.
        rounds = np.zeros((len(SCHEDULERS), MAX_CLASSES + 1), np.int64)
        bins = max(len(sec.bias) for sec in model.sec.values())
        secs = np.full((len(SCHEDULERS), 2, bins), np.inf, np.float32)
        for name, sec in model.sec.items():
            kind = SCHEDULERS.index(name)
            rounds[kind] = np.minimum(ROUNDS_BY_CLASSES, model.rounds[name])
            secs[kind, 0, : len(sec.edges)], secs[kind, 1, : len(sec.bias)] = sec.edges.cpu(), sec.bias.cpu()
        self.most_rounds = max(int(rounds[switch.kind, len(switch.weights)]) for switch in ports)
        tables = upload(device, scheduler, context, shares, rounds, secs, np.array([certain_margin], float))
        self.scheduler, self.context, self.shares, self.rounds, self.secs, self.certain_margin = tables


class WeightedPorts(PriorityPorts):
    """With `hold`, each packet keeps the time that the last answer without it gave it."""

    def __init__(
        self, rate_bps: Tensor, model: SojournModel, lookahead: LookaheadLimit | None = None
    ) -> None:
        super().__init__(rate_bps, model.context, lookahead)
        self._model, self._is_in_cycle = model, lookahead is None
        self._predicted = self._carried, model.context.new_empty((DEPARTURE + 1, 0))
        self._by_identity: tuple[Tensor, Tensor] | None = None

    def serve(self, arrivals: Tensor, *, hold: bool = False) -> Served:
        served = super().serve(arrivals, hold=hold)
        if self._is_in_cycle and not hold:
            self._predicted, self._by_identity = (self._last.rows, self._last.table), None
        return served

    def order(self, periods: Periods, hold: bool) -> None:
        if hold:
            self._recall(periods)
            return
        model, packets = self._model, len(periods.rows)
        priors, turns, workloads = periods.keys.new_empty((PRIORS + TURNS + 2, packets)).split(
            [PRIORS, TURNS, 2]
        )
        scratch = periods.keys.new_empty((periods.threads, SCRATCH_ROWS, MAX_CLASSES))
        periods.launch(
            _key_by_fluid, model.scheduler, model.shares, priors, scratch, int(model.starts_from_finish)
        )
        periods.merge()
        if model.has_turns:
            periods.launch(_key_by_turn, priors, turns)
            periods.merge()
        periods.launch(_allow_rounds, model.scheduler, model.rounds, model.certain_margin, priors)
        chunks = periods.rows.new_empty((len(periods.periods), 5))
        for _ in range(model.most_rounds):
            # By length; no chunk is empty, so the first entry holds their total.
            lengths = chunks.new_zeros(CHUNK + 1)
            periods.launch(
                _cut_chunks, model.scheduler, model.certain_margin, priors, turns, workloads, chunks, lengths
            )
            total, *by_length = lengths.tolist()
            if not total:
                return
            by_size = chunks[chunks[:total, _LENGTH].argsort()]
            for first, end, length in batches([0, *by_length], chunks.device):
                self._correct(periods, by_size[first:end], length, priors, turns, workloads)
            periods.merge(stops_when_still=True)

    def _correct(
        self, periods: Periods, chunks: Tensor, length: int, priors: Tensor, turns: Tensor, workloads: Tensor
    ) -> None:
        model, places = self._model, len(chunks) * length
        features = chunks.new_empty((len(chunks), length, FEATURES), dtype=torch.float32)
        is_real = chunks.new_empty((len(chunks), length), dtype=torch.bool)
        tables = periods.rows, periods.table, periods.links, model.scheduler, priors, turns, chunks
        _write_features(places, *tables, periods.periods, workloads, features, is_real)
        with in_single_precision(features.device):
            answers = model.network(features, is_real).contiguous()
        _key_by_answer(places, *tables, model.secs, answers, periods.keys)

    def _recall(self, periods: Periods) -> None:
        rows, table = self._predicted
        if self._by_identity is None:
            self._by_identity = ((rows[:, PORT] << _ID_BITS) + (rows[:, PACKET] >> ECN_BITS)).sort()
        periods.launch(_key_as_before, *self._by_identity, table)
        periods.merge()


@Kernel
def _key_by_fluid(
    thread: int, rows: Ints, table: Ints, periods: Ints, counts: Ints, keys: Floats, links: Ints, heads: Ints,
    scheduler: Ints, shares: Floats, priors: Floats, scratch: Floats, starts_from_finish: int,
) -> None:  # fmt: skip
    for period in range(thread, counts[CONTESTED], len(heads)):
        head, end = periods[period, HEAD], periods[period, END]
        port = rows[head, PORT]
        period_priors(
            table[READY], table[TRANSMIT], table[CLASS_OF], head, end, scheduler[port], shares[port],
            shares[port, _QUANTUM_PS], priors, links[FOLLOWING], heads[thread], scratch[thread], False,
        )  # fmt: skip
        by_finish = starts_from_finish and scheduler[port] == WFQ
        for row in range(head, end):
            finish = priors[FLUID_FINISH, row]
            keys[KEY, row] = finish if by_finish else (priors[FLUID_START, row] + finish) / 2
        periods[period, MERGES] = 1 if scheduler[port] == WFQ else 2


@Kernel
def _key_by_turn(
    thread: int, rows: Ints, table: Ints, periods: Ints, counts: Ints, keys: Floats, links: Ints, heads: Ints,
    priors: Floats, turns: Floats,
) -> None:  # fmt: skip
    for period in range(thread, counts[CONTESTED], len(heads)):
        if periods[period, MERGES]:
            head, end = periods[period, HEAD], periods[period, END]
            _find_turns(table, head, end, links, priors, turns, heads[thread])
            for row in range(head, end):
                keys[KEY, row] = turns[TURN_START, row] + np.float32(table[TRANSMIT, row] / 2)


@step
def _find_turns(
    table: Ints, head: int, end: int, links: Ints, priors: Floats, turns: Floats, work: Ints
) -> None:
    period_turns(table[READY], table[TRANSMIT], table[CLASS_OF], head, end, links[ORDER], priors, turns, work)


@step
def _started(keys: Floats, head: int, end: int) -> int:
    count = 0
    for row in range(head, end):
        count += keys[PINNED, row] < 0
    return count


@step
def _is_certain(keys: Floats, links: Ints, priors: Floats, margin: float, begin: int, end: int) -> bool:
    for place in range(begin, end):
        if not keys[MARGIN_WON, place] > margin * priors[SCALE, links[ORDER, place]]:
            return False
    return True


@Kernel
def _allow_rounds(
    thread: int, rows: Ints, table: Ints, periods: Ints, counts: Ints, keys: Floats, links: Ints, heads: Ints,
    scheduler: Ints, rounds: Ints, certain_margin: Floats, priors: Floats,
) -> None:  # fmt: skip
    for period in range(thread, counts[CONTESTED], len(heads)):
        head, end = periods[period, HEAD], periods[period, END]
        kind, present, classes = scheduler[rows[head, PORT]], 0, 0
        for row in range(head, end):
            present |= 1 << table[CLASS_OF, row]
        for cls in range(MAX_CLASSES):
            classes += present >> cls & 1
        first = head + _started(keys, head, end)
        is_certain = kind == WFQ and _is_certain(keys, links, priors, certain_margin[0], first, end)
        periods[period, MERGES] = 0 if is_certain else rounds[kind, classes]


@Kernel
def _cut_chunks(
    thread: int, rows: Ints, table: Ints, periods: Ints, counts: Ints, keys: Floats, links: Ints, heads: Ints,
    scheduler: Ints, certain_margin: Floats, priors: Floats, turns: Floats, workloads: Floats, chunks: Ints,
    lengths: Ints,
) -> None:  # fmt: skip
    """Describe each schedule that gets another round, and list the chunks that the network must read."""
    for period in range(thread, counts[CONTESTED], len(heads)):
        if periods[period, MERGES] == 0:
            continue
        head, end = periods[period, HEAD], periods[period, END]
        _find_turns(table, head, end, links, priors, turns, heads[thread])
        class_neighbours(table[CLASS_OF], head, end, links[PREVIOUS], links[FOLLOWING], heads[thread])
        period_workloads(table[READY], table[TRANSMIT], head, end, workloads)
        for row in range(head, end):
            keys[KEY, row] = turns[START, row] + 0.5 * table[TRANSMIT, row]
        first, is_wfq = head + max(0, _started(keys, head, end) - MARGIN), scheduler[rows[head, PORT]] == WFQ
        inner = end - first - 2 * MARGIN
        pieces = max(1, (inner - 1) // (CHUNK - 2 * MARGIN) + 1)
        for piece in range(pieces):
            begin, stop = first + inner * piece // pieces, first + inner * (piece + 1) // pieces + 2 * MARGIN
            keep, keep_end = begin + MARGIN * (piece > 0), stop - MARGIN * (piece < pieces - 1)
            if not (is_wfq and _is_certain(keys, links, priors, certain_margin[0], keep, keep_end)):
                atomic_add(lengths, stop - begin, 1)
                chunk = chunks[atomic_add(lengths, 0, 1)]
                chunk[_PERIOD], chunk[_BEGIN], chunk[_LENGTH] = period, begin, stop - begin
                chunk[_KEEP], chunk[_KEEP_END] = keep, keep_end


@Kernel
def _write_features(
    thread: int, rows: Ints, table: Ints, links: Ints, scheduler: Ints, priors: Floats, turns: Floats,
    chunks: Ints, periods: Ints, workloads: Floats, features: Singles, is_real: NDArray[np.bool_],
) -> None:  # fmt: skip
    """A chunk is padded with its last place."""
    chunk, offset = divmod(thread, is_real.shape[1])
    period, length = chunks[chunk, _PERIOD], chunks[chunk, _LENGTH]
    head, end = periods[period, HEAD], periods[period, END]
    is_real[chunk, offset] = offset < length
    place_features(
        table[READY], table[TRANSMIT], table[CLASS_OF], head, end, scheduler[rows[head, PORT]], links[ORDER],
        chunks[chunk, _BEGIN] + min(offset, length - 1), links[PREVIOUS], links[FOLLOWING], priors, turns,
        workloads, features[chunk, offset],
    )  # fmt: skip
    squash(features[chunk, offset], 0, 1)


@Kernel
def _key_by_answer(
    thread: int, rows: Ints, table: Ints, links: Ints, scheduler: Ints, priors: Floats, turns: Floats,
    chunks: Ints, secs: Singles, answers: Singles, keys: Floats,
) -> None:  # fmt: skip
    chunk, offset = divmod(thread, answers.shape[1])
    place = chunks[chunk, _BEGIN] + offset
    if chunks[chunk, _KEEP] <= place < chunks[chunk, _KEEP_END]:
        row, answer, sec, found = (
            links[ORDER, place],
            answers[chunk, offset],
            secs[scheduler[rows[place, PORT]]],
            0,
        )
        while sec[0, found] <= answer and not math.isinf(sec[0, found]):
            found += 1
        keys[KEY, row] = corrected_middle(
            table[TRANSMIT], priors, turns[START, row], row, answer - sec[1, found]
        )


@Kernel
def _key_as_before(
    thread: int, rows: Ints, table: Ints, periods: Ints, counts: Ints, keys: Floats, links: Ints, heads: Ints,
    identities: Ints, old_rows: Ints, old_table: Ints,
) -> None:  # fmt: skip
    """By the middle of each packet's transmission in the old schedule, or else under FIFO."""
    for period in range(thread, counts[CONTESTED], len(heads)):
        head, end = periods[period, HEAD], periods[period, END]
        for row in range(head, end):
            wanted = (rows[row, PORT] << _ID_BITS) + (rows[row, PACKET] >> ECN_BITS)
            found, departure_ps = first_at_least(identities, wanted), table[DEPARTURE, row]
            if found < len(identities) and identities[found] == wanted:
                old_ps = old_table[DEPARTURE, old_rows[found]]
                departure_ps = departure_ps if old_ps == NEVER else old_ps
            keys[KEY, row] = departure_ps - table[FIFO_START, head] - 0.5 * table[TRANSMIT, row]
