"""The learned discipline. Token buckets say when a packet may leave, and networks say which."""

import copy

from device_models.disciplines.contract import NEVER, Discipline, Packet
from device_models.disciplines.token_bucket_tree import BucketTree, Leaf
from device_models.learned import limits
from device_models.learned.bands import Band, FlowQueue
from device_models.learned.hazards import Congestion, Hazard, Levels
from device_models.learned.limits import Buffer
from device_models.learned.pauses import Batches, Pauses
from device_models.learned.scheduler import BAND_INPUTS, FLOW_INPUTS, Scheduler
from device_models.learned.settings import Decisions
from device_models.learned.sorting import Sorter
from device_models.measured.parts import Parts
from device_models.structs import downcast
from trafficgen.hashing import random_draw
from trafficgen.packets import NOT_ECT
from trafficgen.units import MAX_CLASSES

#: A packet needs a draw of its own for each of these.
_SIGNAL, _MARK, _PAUSE, _BAND, _FLOW, _EVICTION, _VICTIM = range(1, 8)


class LearnedDiscipline(Discipline):
    """The tree has one queue for all the bands, or one for each."""

    tree: BucketTree
    bands: list[Band]
    band_of: list[int]
    #: Chooses among the bands. Without a network, the tree's own order holds.
    scheduler: Scheduler
    buffers: list[Buffer]
    pauses: Pauses | None
    #: Whether the next packet is picked before its tokens are there, and not when they are.
    commits: bool
    #: A packet that has been picked, and waits to be released; and the number of its band.
    held: Packet | None
    held_band: int

    def __init__(self, parts: Parts, decisions: Decisions, levels: Levels | None = None) -> None:
        """With `levels`, every band keeps all its counters with these, so that a hazard can be trained."""
        self.tree, self.commits = BucketTree(parts), decisions.commits
        self.band_of = [decisions.band_of[min(cls, len(decisions.band_of) - 1)] for cls in range(MAX_CLASSES)]
        units, order = (decisions.packet_ps, decisions.size), decisions.order
        self.scheduler = Scheduler(len(BAND_INPUTS), *units, order.prepaid, order.network, order.temperature)
        self.bands = [self._band(decisions, number, levels) for number in range(len(decisions.bands))]
        self.buffers = [
            Buffer(
                limits.SCOPES.index(each.scope), each.band, each.in_bytes, each.room,
                limits.VICTIMS.index(each.victim), each.linger_ps, each.yielding,
            )
            for each in decisions.limits
        ]  # fmt: skip
        if timing := decisions.timing:
            self.pauses = Pauses(timing.network, Batches(timing.gap_ps, timing.fills), timing.is_behind)

    def _band(self, decisions: Decisions, number: int, levels: Levels | None) -> Band:
        settings, order = decisions.bands[number], decisions.bands[number].flow_order
        congestion = Congestion(
            levels or (settings.signals.levels if settings.signals else Levels()), decisions.unit_ps
        )
        blank = FlowQueue(order.quanta[0] if order else 1.0, copy.deepcopy(congestion))
        known = settings.classes
        class_inputs = [cls if cls in known else known[-1] for cls in range(MAX_CLASSES)]
        band = Band(number, decisions.order.quanta[number], congestion, blank, class_inputs)
        band.share = decisions.order.shares[number]
        band.leaf, band.scheduler = self.tree.leaves[min(number, len(self.tree.leaves) - 1)], self.scheduler
        if order:
            units = decisions.packet_ps, decisions.size
            band.flow_scheduler = Scheduler(
                len(FLOW_INPUTS), *units, order.prepaid, order.network, order.temperature
            )
        if aqm := settings.signals:
            band.hazard = Hazard(
                aqm.at_dequeue, aqm.network, aqm.marks, aqm.evictions, aqm.least_wait_ps, aqm.least_bytes,
                aqm.is_steady,
            )  # fmt: skip
        if sorting := settings.sorting:
            band.sorter = Sorter(sorting.into, sorting.network, sorting.window_ps, sorting.timeout_ps)
        limits_flows = any(each.scope == "flow" and each.band == number for each in decisions.limits)
        band.keeps_past = bool(levels or aqm)
        band.counts_flows = not order and bool(levels or limits_flows or (aqm and aqm.tells_flows_apart))
        return band

    def enqueue(self, packet: Packet, now_ps: int) -> None:
        band = self.bands[self.band_of[packet.cls]]
        sorter = band.sorter
        if sorter is not None and sorter.diverts(packet.flow, packet.size, packet.ecn != NOT_ECT, now_ps):
            band = self.bands[sorter.into]
        queue, hazard = band.note_arrival(packet, now_ps), band.hazard
        if self.refuses(band, queue, packet, now_ps):
            packet.drop()
            return
        if (
            hazard is not None
            and not hazard.at_dequeue
            and self._signal_drops(band, hazard, queue, packet, queue.head_wait_ps(now_ps), now_ps)
        ):
            return
        band.append(queue, packet, now_ps)
        for buffer in self.buffers:
            while self.pushes_out(buffer, band, queue, now_ps):
                owner = self.victims_band(buffer, band)
                longest = queue if buffer.scope == limits.FLOW else owner.longest_queue()
                owner.remove(longest, longest.end(buffer.victim == limits.NEWEST), now_ps).drop()

    def _overflows(self, buffer: Buffer, band: Band, queue: FlowQueue, more: int, now_ps: int) -> bool:
        """With one more packet of `more` bytes, unless that is 0."""
        packets, size = queue.packets, queue.bytes
        if buffer.scope == limits.BAND:
            packets, size = band.packets, band.bytes
        elif buffer.scope == limits.PORT:
            packets, size = self.scheduler.packets, self.scheduler.bytes
        packets += more > 0
        return (
            packets > 0 and buffer.applies_to(band.number) and buffer.overflows(packets, size + more, now_ps)
        )

    def refuses(self, band: Band, queue: FlowQueue, packet: Packet, now_ps: int) -> bool:
        """Whether an arrival finds no room."""
        own = band.counters_of(packet) if band.counts_flows else queue
        for buffer in self.buffers:
            if buffer.victim == limits.ARRIVAL and self._overflows(buffer, band, own, packet.size, now_ps):
                return True
        return False

    def pushes_out(self, buffer: Buffer, band: Band, queue: FlowQueue, now_ps: int) -> bool:
        """Whether a waiting packet must go, now that one has joined `queue`."""
        return buffer.victim != limits.ARRIVAL and self._overflows(buffer, band, queue, 0, now_ps)

    def victims_band(self, buffer: Buffer, band: Band) -> Band:
        if buffer.scope != limits.PORT:
            return band
        for number in buffer.yielding:
            if self.bands[number].packets:
                return self.bands[number]
        return downcast(Band, self.scheduler.active.longest())

    def _draw(self, packet: Packet, purpose: int) -> float:
        return random_draw(self.port.seed ^ (purpose << 48), packet.id, self.port.index)

    def _signal_drops(
        self, band: Band, hazard: Hazard, queue: FlowQueue, packet: Packet, wait_ps: int, now_ps: int
    ) -> bool:
        """Let the hazard drop or mark a packet that is in no queue. True if it dropped it."""
        is_signal = False
        if wait_ps >= hazard.least_wait_ps and queue.bytes >= hazard.least_bytes:
            band.describe(queue, packet, wait_ps, now_ps)
            is_signal = hazard.gives_signal(band.inputs, queue.congestion, self._draw(packet, _SIGNAL))
        band.note_outcome(queue, packet, is_signal, now_ps)
        if not is_signal:
            return False
        marks = hazard.marks
        if (
            marks is not None
            and packet.ecn != NOT_ECT
            and self._draw(packet, _MARK) < marks.chance(band.inputs)
        ):
            packet.mark()
            return False
        self._evict(band, hazard, queue, packet, now_ps)
        packet.drop()
        return True

    def _evict(self, band: Band, hazard: Hazard, queue: FlowQueue, dropped: Packet, now_ps: int) -> None:
        """A drop may take a waiting packet of the same flow with it, from anywhere in the queue."""
        evictions = hazard.evictions
        if evictions is None:
            return
        waiting = band.counters_of(dropped).packets
        if waiting and self._draw(dropped, _EVICTION) < evictions.chance(band.inputs):
            share = 0.5 if hazard.is_steady else self._draw(dropped, _VICTIM)
            band.remove(queue, queue.packet_of(dropped.flow, int(share * waiting)), now_ps).drop()

    def dequeue(self, now_ps: int) -> Packet | None:
        while self.held is None and self.scheduler.packets:
            leaf = self.open_lanes(now_ps)
            # The smallest packet is tried first, so that no network runs while nothing could leave.
            if leaf is None or (not self.commits and self._lacks_tokens(leaf, 0, now_ps)):
                if leaf is None:
                    self.port.wake_at(self.tree.wake_time_ps(NEVER))
                return None
            band = self._choose_band(leaf, now_ps)
            queue = self._choose_queue(band, now_ps)
            head = queue.fifo.head
            assert head is not None
            if not self.commits and self._holds_back(band.leaf, head, now_ps):
                return None
            self.held, self.held_band = self._take(band, queue, now_ps), band.number
        packet = self.held
        if packet is None:
            return None
        band, self.tree.retry_ps = self.bands[self.held_band], NEVER
        if self._holds_back(band.leaf, packet, now_ps):
            return None
        self.held, packet.latency_ps = None, self.tree.latency_ps(packet.size, 0.0)
        self.release(band, packet.size, now_ps)
        return packet

    def open_lanes(self, now_ps: int) -> Leaf | None:
        """The tree's choice. Bands in a worse lane than that, or in none, are held back."""
        leaves = self.tree.leaves
        if len(leaves) == 1:
            leaves[0].head_size = 1
            return self.tree.choose(now_ps)
        for band in self.bands:
            band.leaf.head_size = band.head_size if band.packets else 0
            band.leaf.active_ps = band.active_ps
        best = self.tree.choose(now_ps)
        for band in self.bands:
            band.is_held_back = best is None or band.leaf.lane != best.lane
        return best

    def _choice_draw(self, scheduler: Scheduler, purpose: int) -> float:
        if not scheduler.temperature:
            return 0.0
        return random_draw(self.port.seed ^ (purpose << 48), self.scheduler.clock, self.port.index)

    def _choose_band(self, leaf: Leaf, now_ps: int) -> Band:
        if self.scheduler.network is None and len(self.tree.leaves) == len(self.bands):
            return self.bands[leaf.number]
        return downcast(Band, self.scheduler.choose(now_ps, self._choice_draw(self.scheduler, _BAND)))

    def _choose_queue(self, band: Band, now_ps: int) -> FlowQueue:
        flows = band.flow_scheduler
        if flows is None:
            return band
        return downcast(FlowQueue, flows.choose(now_ps, self._choice_draw(flows, _FLOW)))

    def _lacks_tokens(self, leaf: Leaf, size: int, now_ps: int) -> bool:
        ready_ps = self.tree.ready_ps(leaf.lane, size)
        if ready_ps > now_ps:
            self.port.wake_at(self.tree.wake_time_ps(ready_ps))
        return ready_ps > now_ps

    def _holds_back(self, leaf: Leaf, packet: Packet, now_ps: int) -> bool:
        """Whether a packet must wait, for its tokens or a pause. If so, the port is told for how long."""
        if self._lacks_tokens(leaf, packet.size, now_ps):
            return True
        pauses = self.pauses
        if pauses is None:
            return False
        if pauses.until_ps < 0:
            ready_ps = max(packet.arrival_ps, self.tree.ready_ps(leaf.lane, packet.size))
            pauses.draw(packet.size, self.port.packets, ready_ps, now_ps, self._draw(packet, _PAUSE))
        if pauses.until_ps > now_ps:
            self.port.wake_at(pauses.until_ps)
        return pauses.until_ps > now_ps

    def _take(self, band: Band, queue: FlowQueue, now_ps: int) -> Packet | None:
        """The first packet of a queue that is not dropped on its way out."""
        hazard = band.hazard
        while queue.packets:
            packet = band.remove(queue, queue.end(False), now_ps)
            if hazard is not None:
                wait_ps = now_ps - packet.arrival_ps
                queue.congestion.note_head(wait_ps, now_ps)
                if hazard.at_dequeue and self._signal_drops(band, hazard, queue, packet, wait_ps, now_ps):
                    continue
            band.serve(queue, packet, now_ps)
            return packet
        return None

    def release(self, band: Band, size: int, now_ps: int) -> None:
        pauses = self.pauses
        self.tree.spend(
            band.leaf, size, pauses.ready_ps if pauses is not None and pauses.is_behind else now_ps
        )
        for buffer in self.buffers:
            if buffer.applies_to(band.number):
                buffer.note_release(size, now_ps)
        if pauses is not None:
            pauses.note_release(size, self.scheduler.packets, now_ps)
