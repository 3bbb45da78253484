"""The adapter between the two contracts: any discipline, run as a device model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from device_models.assembly import add_ports, build_discipline, read_counters
from device_models.batched.stream import (
    CLASS,
    COLUMNS,
    CURSOR,
    DROPPED,
    ECN_BITS,
    MARK,
    NEVER,
    PACKET,
    PORT,
    SENT,
    SIZE,
    TIME,
    Ports,
    Served,
)
from device_models.compiled.forwarding import group_rows
from device_models.compiled.model import CompiledModel
from device_models.compiled.planned import PlannedScheduler, Planner
from device_models.disciplines.contract import Discipline, Packet, Port
from device_models.link import LinkPlan
from device_models.structs import Heap, Memory, Struct, at, downcast, template, word_of
from device_models.switch import Switch
from trafficgen.jit import kernel, step
from trafficgen.packets import Floats, Ints


class Row(Packet):
    """A packet with the rest of its row in the stream."""

    cursor: int
    sent_ps: int


class Batch(Struct):
    """How far a batch has got, so that the kernel can stop for more memory and go on."""

    heap: Heap
    blank: Row
    free: Row | None
    #: Packets in all queues, the next port and arrival to handle, and the rows of the answer so far.
    waiting: int
    port: int
    arrival: int
    answered: int

    def __init__(self, heap: Heap) -> None:
        self.heap, self.blank = heap, template(Row())

    def recycle(self, packet: Row) -> None:
        packet.next, self.free = self.free, packet
        self.waiting -= 1


class DisciplinePorts(Ports):
    """Each port runs its discipline exactly, packet by packet, on the host. `flow` is given per cursor."""

    def __init__(
        self, ports: Mapping[Switch, Ints], models: Mapping[Any, Any], rate_bps: Floats, flow: Ints,
        seed: int, links: Mapping[int, LinkPlan],
    ) -> None:  # fmt: skip
        self.memory, self.flow, self._links, self._models = Memory(), flow, links, models
        self.batch = self.memory.add(Batch(self.memory.heap))
        #: Per port, its word in `memory`, or 0.
        self.port_words = add_ports(self.memory, ports, models, rate_bps, seed, links, self._build)
        self._words = self.port_words[self.port_words > 0]

    def _build(self, switch: Switch, is_steady: bool) -> Discipline:
        """A port that the sojourn model stands for comes here only inside a cycle."""
        model = self._models.get(switch.model)
        if isinstance(model, CompiledModel) and switch.weights and switch.is_plain and is_steady:
            return PlannedScheduler(switch, self.memory.add(Planner(switch, model)))
        return build_discipline(switch, is_steady)

    def serve(self, arrivals: Ints, *, hold: bool = False) -> Served:
        self._rows, before = self._grouped(arrivals), self.memory.snapshot()
        served = self._run(self._rows, NEVER)
        self.memory.restore(before)
        return served

    def commit(self, until_ps: int) -> None:
        self._run(self._rows, until_ps)
        del self._rows

    def advance(self, arrivals: Ints, until_ps: int) -> Served:
        return self._run(self._grouped(arrivals), until_ps)

    def counters(self) -> Ints:
        return read_counters(self.memory, self.port_words, self._links)

    def _grouped(self, arrivals: Ints) -> Ints:
        return group_rows(arrivals, len(self.port_words))

    def _run(self, arrivals: Ints, until_ps: int) -> Served:
        batch, memory = self.batch, self.memory
        batch.port = batch.arrival = batch.answered = 0
        rows = np.empty((batch.waiting + len(arrivals), COLUMNS), np.int64)
        times = np.empty((2, len(rows)), np.int64)
        while not _run(memory.words, word_of(batch), self._words, arrivals, self.flow, until_ps, rows, times):
            memory.make_room()
        return Served(rows[: batch.answered], *times[:, : batch.answered])


@step
def new_packet(batch: Batch, row: Ints, flow: Ints) -> Row:
    packet = batch.free
    if packet is None:
        packet = batch.heap.clone(batch.blank)
    else:
        batch.free = None if packet.next is None else downcast(Row, packet.next)
    packet.id, packet.ecn = row[PACKET] >> ECN_BITS, row[PACKET] & (2**ECN_BITS - 1)
    packet.size, packet.cls, packet.flow = row[SIZE], row[CLASS], flow[row[CURSOR]]
    packet.cursor, packet.sent_ps, packet.tag = row[CURSOR], row[SENT], 0.0
    batch.waiting += 1
    return downcast(Row, packet)


@step
def write_answer(
    batch: Batch, port: Port, packet: Row, departure_ps: int, now_ps: int, rows: Ints, times: Ints
) -> None:
    row = rows[batch.answered]
    row[TIME], row[PACKET], row[PORT] = packet.arrival_ps, packet.id << ECN_BITS | packet.ecn, port.index
    row[SIZE], row[CLASS], row[CURSOR] = packet.size, packet.cls, packet.cursor
    row[SENT], row[MARK] = packet.sent_ps, 0
    times[0, batch.answered], times[1, batch.answered] = departure_ps, now_ps
    batch.answered += 1


@step
def answer(batch: Batch, port: Port, sent: Packet | None, now_ps: int, rows: Ints, times: Ints) -> None:
    """Write the packet that the port has just started, and any that it has just dropped."""
    packet, departure_ps = sent, port.departure_ps
    if packet is None:
        packet, departure_ps = port.take_dropped(), DROPPED
    while packet is not None:
        write_answer(batch, port, downcast(Row, packet), departure_ps, now_ps, rows, times)
        batch.recycle(downcast(Row, packet))
        packet, departure_ps = port.take_dropped(), DROPPED


@kernel
def _run(
    words: Ints, batch_word: int, port_words: Ints, arrivals: Ints, flow: Ints, until_ps: int, rows: Ints,
    times: Ints,
) -> bool:  # fmt: skip
    """Take each port up to just before `until_ps`. False if the memory must grow first."""
    batch = at(Batch, words, batch_word)
    while batch.port < len(port_words):
        if batch.heap.is_low():
            return False
        port = at(Port, words, port_words[batch.port])
        has_arrival = batch.arrival < len(arrivals) and arrivals[batch.arrival, PORT] == port.index
        arrival_ps = arrivals[batch.arrival, TIME] if has_arrival else NEVER
        # At one instant, a port picks its next packet before it takes arrivals.
        if port.due_ps <= arrival_ps and port.due_ps < until_ps:
            now_ps = port.due_ps
            sent = port.start(now_ps)
        elif arrival_ps < until_ps:
            now_ps = arrival_ps
            sent = port.admit(new_packet(batch, arrivals[batch.arrival], flow), now_ps)
            batch.arrival += 1
        else:
            batch.arrival += has_arrival
            batch.port += not has_arrival
            continue
        answer(batch, port, sent, now_ps, rows, times)
    return True
