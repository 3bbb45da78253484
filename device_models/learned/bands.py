"""A band: the classes that share one queue, or one set of flows' queues."""

import numpy as np

from device_models.disciplines.contract import Packet
from device_models.disciplines.queue import Queue
from device_models.disciplines.token_bucket_tree import Leaf
from device_models.learned.contenders import Contender
from device_models.learned.hazards import (
    BYTES_WAITING,
    CLASS_AT,
    FLOW_AT,
    FLOW_BYTES_AT,
    HAZARD_INPUTS,
    HEAD_WAIT,
    SIZE_AT,
    Congestion,
    Hazard,
)
from device_models.learned.networks import SingleRows
from device_models.learned.scheduler import Scheduler
from device_models.learned.sorting import Sorter
from device_models.structs import Heap, downcast, template
from device_models.structs.intrinsics import copy_to
from trafficgen.units import MAX_CLASSES

#: Flows are found through this many chains. Each remembers so many idle flows, and then forgets the oldest.
_CHAINS, _REMEMBERED = 64, 4


class FlowQueue(Contender):
    """In a band with one queue, a flow has only the counters."""

    fifo: Queue
    congestion: Congestion
    flow: int
    next_in_chain: "FlowQueue | None"

    def __init__(self, quantum: float, congestion: Congestion, number: int = -1) -> None:
        super().__init__(quantum, number)
        self.fifo, self.congestion = Queue(), congestion

    def show_head(self) -> None:
        head = self.fifo.head
        if head is not None:
            self.head_size, self.head_arrival_ps = head.size, head.arrival_ps

    def head_wait_ps(self, now_ps: int) -> int:
        return now_ps - self.head_arrival_ps if self.packets else 0

    def end(self, is_newest: bool) -> Packet:
        """The oldest packet, or else the newest."""
        packet = self.fifo.tail if is_newest else self.fifo.head
        assert packet is not None
        return packet

    def packet_of(self, flow: int, place: int) -> Packet:
        """The waiting packet of a flow that has `place` others of that flow ahead of it."""
        packet = self.fifo.head
        while packet is not None:
            if packet.flow == flow:
                if place == 0:
                    break
                place -= 1
            packet = packet.next
        assert packet is not None
        return packet

    def take(self, packet: Packet) -> None:
        """Take a waiting packet out, wherever it stands."""
        fifo = self.fifo
        if packet is fifo.head:
            fifo.popleft()
            self.show_head()
            return
        before = fifo.head
        while before is not None and before.next is not packet:
            before = before.next
        assert before is not None
        before.next = packet.next
        if packet is fifo.tail:
            fifo.tail = before
        fifo.packets -= 1
        fifo.bytes -= packet.size


class Band(FlowQueue):
    """Without a `flow_scheduler`, it is its own and only queue."""

    leaf: Leaf
    #: The port's scheduler, which counts the band among the others.
    scheduler: Scheduler
    flow_scheduler: Scheduler | None
    hazard: Hazard | None
    sorter: Sorter | None
    #: Whether the counters of `congestion` are kept, and those of each flow although they share a queue.
    keeps_past: bool
    counts_flows: bool
    #: The class whose input stands for each.
    class_inputs: list[int]
    inputs: SingleRows
    blank: FlowQueue
    chains: list[FlowQueue | None]

    def __init__(
        self, number: int, quantum: float, congestion: Congestion, blank: FlowQueue, class_inputs: list[int]
    ) -> None:
        super().__init__(quantum, congestion, number)
        self.blank, self.chains, self.class_inputs = template(blank), [None] * _CHAINS, class_inputs
        self.inputs = np.zeros((1, len(HAZARD_INPUTS)), np.float32)

    def flow_of(self, flow: int, heap: Heap) -> FlowQueue:
        chain, idle = flow % _CHAINS, 0
        queue, stalest = self.chains[chain], None
        while queue is not None:
            if queue.flow == flow:
                return queue
            if queue.packets == 0:
                idle += 1
                if stalest is None or queue.offered_ps < stalest.offered_ps:
                    stalest = queue
            queue = queue.next_in_chain
        if stalest is not None and idle >= _REMEMBERED:
            self._unchain(stalest, chain)
            fresh = copy_to(self.blank, downcast(FlowQueue, stalest), 0)
        else:
            fresh = heap.clone(self.blank)
        fresh.flow, fresh.next_in_chain, self.chains[chain] = flow, self.chains[chain], fresh
        return fresh

    def _unchain(self, unwanted: FlowQueue, chain: int) -> None:
        queue = self.chains[chain]
        if queue is unwanted:
            self.chains[chain] = unwanted.next_in_chain
        while queue is not None:
            if queue.next_in_chain is unwanted:
                queue.next_in_chain = unwanted.next_in_chain
            queue = queue.next_in_chain

    def queue_of(self, packet: Packet) -> FlowQueue:
        assert packet.port is not None
        return self if self.flow_scheduler is None else self.flow_of(packet.flow, packet.port.heap)

    def counters_of(self, packet: Packet) -> FlowQueue:
        assert packet.port is not None
        return self.flow_of(packet.flow, packet.port.heap)

    def note_arrival(self, packet: Packet, now_ps: int) -> FlowQueue:
        """Count a packet that arrives, whether or not it is let in. Returns its queue."""
        queue, packet_ps = self.queue_of(packet), self.scheduler.packet_ps
        self.note_offer(packet.size, now_ps, packet_ps)
        if queue is not self:
            queue.note_offer(packet.size, now_ps, packet_ps)
        elif self.counts_flows:
            self.counters_of(packet).note_offer(packet.size, now_ps, packet_ps)
        if self.keeps_past:
            queue.congestion.note_arrival(queue.bytes, queue.packets, now_ps, packet_ps)
        return queue

    def append(self, queue: FlowQueue, packet: Packet, now_ps: int) -> None:
        queue.fifo.append(packet)
        queue.show_head()
        if self.flow_scheduler is not None:
            self.flow_scheduler.add(queue, packet.size, now_ps)
        elif self.counts_flows:
            self._count_in_flow(packet, 1)
        self.scheduler.add(self, packet.size, now_ps)
        self._show_next()

    def remove(self, queue: FlowQueue, packet: Packet, now_ps: int) -> Packet:
        queue.take(packet)
        if self.flow_scheduler is not None:
            self.flow_scheduler.remove(queue, packet.size, now_ps)
        elif self.counts_flows:
            self._count_in_flow(packet, -1)
        self.scheduler.remove(self, packet.size, now_ps)
        self._show_next()
        return packet

    def _count_in_flow(self, packet: Packet, sign: int) -> None:
        counters = self.counters_of(packet)
        counters.packets += sign
        counters.bytes += sign * packet.size

    def _show_next(self) -> None:
        """Among flows, the one that has gone unserved for longest stands for the band."""
        flows = self.flow_scheduler
        first = None if flows is None else flows.active.first
        if first is not None:
            self.head_size, self.head_arrival_ps = first.head_size, first.head_arrival_ps

    def serve(self, queue: FlowQueue, packet: Packet, now_ps: int) -> None:
        """Count a packet that was removed as sent."""
        if self.flow_scheduler is not None:
            self.flow_scheduler.serve(queue, packet.size, now_ps)
            self._show_next()
        self.scheduler.serve(self, packet.size, now_ps)
        queue.congestion.note_departure(now_ps - packet.arrival_ps, now_ps)

    def longest_queue(self) -> FlowQueue:
        return (
            self if self.flow_scheduler is None else downcast(FlowQueue, self.flow_scheduler.active.longest())
        )

    def describe(self, queue: FlowQueue, packet: Packet, wait_ps: int, now_ps: int) -> None:
        """Fill `inputs` for a packet that is not in `queue`: it is about to join it, or has just left it."""
        inputs, at = self.inputs[0], BYTES_WAITING
        queue.congestion.describe(self.inputs, now_ps)
        inputs[HEAD_WAIT], inputs[SIZE_AT] = wait_ps, packet.size
        inputs[at], inputs[at + 1] = queue.bytes, queue.packets
        inputs[at + 2], inputs[at + 3], inputs[at + 4] = self.bytes, self.packets, self.scheduler.packets
        inputs[at + 5] = queue.packets / max(self.packets, 1)
        for cls in range(MAX_CLASSES):
            inputs[CLASS_AT + cls] = cls == self.class_inputs[packet.cls]
        if self.counts_flows:
            flow, at = self.counters_of(packet), FLOW_AT
            inputs[at], inputs[at + 1] = flow.packets, flow.packets / max(self.packets, 1)
            inputs[at + 2] = flow.offered_long / self.offered_long
            inputs[at + 3], inputs[at + 4] = flow.congestion.signal_shares[0], flow.congestion.since_signal
            inputs[FLOW_BYTES_AT], inputs[FLOW_BYTES_AT + 1] = flow.bytes, flow.bytes / max(self.bytes, 1)

    def note_outcome(self, queue: FlowQueue, packet: Packet, is_signal: bool, now_ps: int) -> None:
        queue.congestion.note_outcome(is_signal, now_ps)
        if self.counts_flows:
            self.counters_of(packet).congestion.note_outcome(is_signal, now_ps)
