"""Take a learned discipline through what the device really did, and note each decision with its inputs.

The discipline's own counters and inputs are used, but the recording makes every choice. The instant of a drop
is unseen, so there are two readings: a packet was dropped as it arrived, or when its turn came.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from device_models.disciplines.contract import Packet, Port
from device_models.learned import limits
from device_models.learned.bands import Band, FlowQueue
from device_models.learned.discipline import LearnedDiscipline
from device_models.learned.hazards import HAZARD_INPUTS, Levels
from device_models.learned.networks import Singles
from device_models.learned.scheduler import BAND_INPUTS, FLOW_INPUTS, SHORTLIST, Scheduler
from device_models.learned.settings import Decisions
from device_models.measured.parts import Parts
from device_models.measured.replay import Arrivals, LonePort, Pool, row_of
from device_models.structs import at, downcast, word_of
from trafficgen.jit import kernel, step
from trafficgen.packets import Ints
from trafficgen.units import MAX_CLASSES
from training.captures.recording import Flags, Recording

_ARRIVES, _IS_PICKED, _IS_RELEASED = range(3)
#: What a packet turned out to be: asked of the hazard, dropped by a limit, or kept where a limit would drop
#: it.
WAITING, ASKED, OVER_LIMIT, AGAINST_LIMIT = range(4)
NOBODY = -1
#: No more choices than this are noted, and no more rows of inputs.
_MOST_CHOICES, _MOST_ROWS = 80_000, 600_000


class Choices(NamedTuple):
    """Times when several queues waited. Each of those queues has a row."""

    inputs: Singles
    #: [rows, 2]: the packet that was sent, and whether it came from this row's queue.
    labels: Ints
    #: [1]: the rows in use.
    filled: Ints


class Notes(NamedTuple):
    among_bands: Choices
    among_flows: Choices
    #: [packets, inputs], for those whose `finding` is ASKED; or no rows.
    hazard_inputs: Singles
    finding: Ints


class _Truth(NamedTuple):
    #: [events, 3]: time, kind and packet.
    events: Ints
    lost: Flags
    #: As in `Timeline`.
    is_signal: Flags
    evicts: Ints
    #: Whose being picked is noted as a choice.
    is_sample: Flags
    #: Jitter may make a packet seem to leave this much before its tokens are due.
    slack_ps: int


@dataclass(frozen=True)
class Timeline:
    """When a recording's packets were picked and released, as far as that can be told."""

    recording: Recording
    #: Each packet's band, and a number for its queue.
    band: Ints
    queue: Ints
    #: For a lost packet, when it would have been picked, had it waited until then.
    picked_ps: Ints
    released_ps: Ints
    events: Ints
    #: For each packet, the waiting one that was dropped along with it, or NOBODY.
    evicts: Ints

    @classmethod
    def of(cls, recording: Recording, parts: Parts, decisions: Decisions) -> "Timeline":
        band = np.array(decisions.band_of)[recording.cls]
        by_flow = np.array([each.flow_order is not None for each in decisions.bands])[band]
        queue = band + MAX_CLASSES * by_flow * recording.arrivals.flow
        # A queue cannot reorder, so where it seems to, its packets change places.
        sent = np.flatnonzero(recording.delivered)
        departure_ps = recording.departure_ps.copy()
        in_queues = sent[np.argsort(queue[sent], kind="stable")]
        departure_ps[in_queues] = departure_ps[sent[np.lexsort((departure_ps[sent], queue[sent]))]]
        sent = sent[np.argsort(departure_ps[sent], kind="stable")]
        arrival_ps = recording.arrival_ps[sent]
        release_ps = departure_ps[sent] - parts.latency_ps(recording.size[sent]).astype(np.int64)
        release_ps = np.maximum.accumulate(np.maximum(release_ps, arrival_ps))
        pick_ps = np.maximum(np.append(0, release_ps[:-1]), arrival_ps) if decisions.commits else release_ps
        picked_ps, released_ps = np.zeros((2, len(recording)), np.int64)
        picked_ps[sent], released_ps[sent] = pick_ps, release_ps
        orphans = _place_drops(recording, queue, picked_ps, sent)
        events = _events(recording.arrival_ps, picked_ps, released_ps, sent, orphans)
        return cls(recording, band, queue, picked_ps, released_ps, events, np.full(len(band), NOBODY))

    @cached_property
    def is_signal(self) -> Flags:
        """Which packets were marked, or dropped other than along with another."""
        is_signal = ~self.recording.delivered | self.recording.marked
        is_signal[self.evicts[self.evicts != NOBODY]] = False
        return is_signal

    def observe(
        self,
        parts: Parts,
        decisions: Decisions,
        *,
        at_dequeue: bool,
        choices: bool = False,
        levels: Levels | None = None,
    ) -> Notes:
        """`at_dequeue` is the reading of the drops. Hazards' inputs are noted only with `levels`."""
        recording, discipline = self.recording, LearnedDiscipline(parts, decisions, levels)
        rows = min(SHORTLIST * len(recording), _MOST_ROWS) if choices else 0
        among = (
            Choices(
                np.empty((rows, len(inputs)), np.float32),
                np.empty((rows, 2), np.int64),
                np.zeros(1, np.int64),
            )
            for inputs in (BAND_INPUTS, FLOW_INPUTS)
        )
        hazard_inputs = np.zeros((len(recording) if levels else 0, len(HAZARD_INPUTS)), np.float32)
        notes = Notes(next(among), next(among), hazard_inputs, np.zeros(len(recording), np.int64))
        is_sample = (
            recording.sure & choices & (np.arange(len(recording)) % -(-len(recording) // _MOST_CHOICES) == 0)
        )
        truth = _Truth(
            self.events, ~recording.delivered, self.is_signal, self.evicts, is_sample,
            int(decisions.packet_ps / 20),
        )  # fmt: skip
        lone = LonePort(discipline)
        places = word_of(lone.port), word_of(lone.pool)
        while not _follow(lone.memory.words, *places, recording.arrivals, truth, at_dequeue, notes):
            lone.memory.make_room()
        return notes


def _place_drops(recording: Recording, queue: Ints, picked_ps: Ints, sent: Ints) -> Ints:
    """Fill in `picked_ps` for lost packets, whose turn came with that of the next one from their queue.

    Returns those that had none behind them by then. They get the wait at the head that was usual at the time.
    """
    known = pd.Series(picked_ps, dtype="Int64").where(recording.delivered).groupby(queue)
    at_head_ps = np.maximum(
        recording.arrival_ps, known.shift().groupby(queue).ffill().fillna(0).to_numpy(np.int64)
    )
    usual_ps = (
        pd.Series((picked_ps - at_head_ps)[sent]).rolling(16, min_periods=1, center=True).mean().to_numpy()
    )
    lost = np.flatnonzero(~recording.delivered)
    near = np.searchsorted(picked_ps[sent], at_head_ps[lost]).clip(max=len(sent) - 1)
    deadline_ps = at_head_ps[lost] + usual_ps[near].astype(np.int64)
    rows = pd.Series(np.arange(len(queue))).where(recording.delivered)
    behind = rows.groupby(queue).bfill().fillna(-1).to_numpy(np.int64)[lost]
    is_orphan = (behind < 0) | (recording.arrival_ps[behind] > deadline_ps)
    picked_ps[lost] = np.where(is_orphan, deadline_ps, picked_ps[behind])
    return lost[is_orphan]


def _events(arrival_ps: Ints, picked_ps: Ints, released_ps: Ints, sent: Ints, orphans: Ints) -> Ints:
    """At one instant a port sends before it takes arrivals, except those that it sends at once."""
    packet = np.concatenate([np.arange(len(arrival_ps)), np.repeat(sent, 2), orphans])
    kind = np.concatenate(
        [
            np.full(len(arrival_ps), _ARRIVES),
            np.tile([_IS_PICKED, _IS_RELEASED], len(sent)),
            np.full(len(orphans), _IS_PICKED),
        ]
    )
    time_ps = np.choose(kind, [arrival_ps[packet], picked_ps[packet], released_ps[packet]])
    rank = np.where(time_ps == arrival_ps[packet], packet, -1)
    return np.column_stack([time_ps, kind, packet])[np.lexsort((rank, time_ps))]


@kernel
def _follow(
    words: Ints,
    port_word: int,
    pool_word: int,
    arrivals: Arrivals,
    truth: _Truth,
    at_dequeue: bool,
    notes: Notes,
) -> bool:
    """False if the memory must grow first."""
    port, pool = at(Port, words, port_word), at(Pool, words, pool_word)
    device = downcast(LearnedDiscipline, port.discipline)
    while pool.position < len(truth.events):
        if pool.heap.is_low():
            return False
        event = truth.events[pool.position]
        now_ps, row = event[0], event[2]
        pool.position += 1
        band = device.bands[device.band_of[arrivals.cls[row]]]
        if event[1] == _IS_RELEASED:
            device.release(band, arrivals.size[row], now_ps)
            continue
        packet = pool.new(arrivals, row)
        packet.port = port
        if event[1] == _ARRIVES:
            _arrive(device, band, packet, pool, truth, at_dequeue, notes)
            continue
        queue = band.queue_of(packet)
        pool.recycle(packet)
        head = queue.fifo.head
        if head is None or row_of(head) > row:
            continue
        if not truth.lost[row]:
            device.open_lanes(now_ps + truth.slack_ps)
            if truth.is_sample[row]:
                _note_choice(device.scheduler, band, row, now_ps, notes.among_bands)
                if band.flow_scheduler is not None:
                    _note_choice(band.flow_scheduler, queue, row, now_ps, notes.among_flows)
        _pick(band, queue, row, now_ps, pool, truth, at_dequeue, notes)
    return True


@step
def _arrive(
    device: LearnedDiscipline,
    band: Band,
    packet: Packet,
    pool: Pool,
    truth: _Truth,
    at_dequeue: bool,
    notes: Notes,
) -> None:
    row, now_ps = row_of(packet), packet.arrival_ps
    queue = band.note_arrival(packet, now_ps)
    is_refused = device.refuses(band, queue, packet, now_ps)
    if is_refused:
        notes.finding[row] = OVER_LIMIT if truth.lost[row] else AGAINST_LIMIT
    elif not at_dequeue:
        _ask(band, queue, packet, queue.head_wait_ps(now_ps), now_ps, truth, notes)
    if truth.lost[row] and truth.is_signal[row] and (is_refused or not at_dequeue):
        if truth.evicts[row] != NOBODY:
            _evict(band, queue, truth.evicts[row], now_ps, pool)
        pool.recycle(packet)
        return
    band.append(queue, packet, now_ps)
    for buffer in device.buffers:
        while device.pushes_out(buffer, band, queue, now_ps):
            owner = device.victims_band(buffer, band)
            longest = queue if buffer.scope == limits.FLOW else owner.longest_queue()
            victim = longest.end(buffer.victim == limits.NEWEST)
            notes.finding[row_of(victim)] = OVER_LIMIT if truth.lost[row_of(victim)] else AGAINST_LIMIT
            if not truth.lost[row_of(victim)]:
                break
            pool.recycle(owner.remove(longest, victim, now_ps))


@step
def _evict(band: Band, queue: FlowQueue, row: int, now_ps: int, pool: Pool) -> None:
    packet = queue.fifo.head
    while packet is not None and row_of(packet) != row:
        packet = packet.next
    if packet is not None:
        pool.recycle(band.remove(queue, packet, now_ps))


@step
def _pick(
    band: Band,
    queue: FlowQueue,
    last: int,
    now_ps: int,
    pool: Pool,
    truth: _Truth,
    at_dequeue: bool,
    notes: Notes,
) -> None:
    """Take out a queue's packets up to row `last`. Those before it were lost."""
    while queue.fifo.head is not None and row_of(queue.fifo.head) <= last:
        packet = band.remove(queue, queue.end(False), now_ps)
        if band.keeps_past:
            queue.congestion.note_head(now_ps - packet.arrival_ps, now_ps)
        if at_dequeue:
            _ask(band, queue, packet, now_ps - packet.arrival_ps, now_ps, truth, notes)
        if not truth.lost[row_of(packet)]:
            band.serve(queue, packet, now_ps)
        pool.recycle(packet)


@step
def _ask(
    band: Band, queue: FlowQueue, packet: Packet, wait_ps: int, now_ps: int, truth: _Truth, notes: Notes
) -> None:
    row = row_of(packet)
    if notes.finding[row] == WAITING:
        notes.finding[row] = ASKED
    if len(notes.hazard_inputs):
        band.describe(queue, packet, wait_ps, now_ps)
        for column in range(band.inputs.shape[1]):
            notes.hazard_inputs[row, column] = band.inputs[0, column]
        band.note_outcome(queue, packet, truth.is_signal[row], now_ps)


@step
def _note_choice(scheduler: Scheduler, chosen: FlowQueue, packet: int, now_ps: int, choices: Choices) -> None:
    count, first, is_listed = scheduler.describe(now_ps), choices.filled[0], False
    if count < 2 or first + count > len(choices.labels):
        return
    for row in range(count):
        is_chosen = scheduler.listed(row) is chosen
        choices.labels[first + row, 0], choices.labels[first + row, 1] = packet, is_chosen
        is_listed |= is_chosen
        for column in range(choices.inputs.shape[1]):
            choices.inputs[first + row, column] = scheduler.inputs[row, column]
    if is_listed:
        choices.filled[0] += count
