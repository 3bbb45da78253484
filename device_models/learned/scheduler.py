"""Which queue is served next: a network scores each one that waits, from counters that any scheduler has.

The same class chooses among a port's bands, and among the flows of one band.
"""

import math

import numpy as np

from device_models.learned.contenders import DEBT_SHARES, LONG, MIDDLE, SHORT, ActiveList, Contender
from device_models.learned.networks import Network, Perceptron, SingleRows
from device_models.structs import Struct
from trafficgen.units import MAX_CLASSES

#: A queue's inputs, each with its kind of unit: a time, bytes, or a plain number.
FLOW_INPUTS = {
    "head's wait": "time",
    "head's wait, short of the longest": "time",
    "head's size": "bytes",
    "bytes waiting": "bytes",
    "packets waiting": "number",
    "time since it became active": "time",
    "bytes sent since it became active": "bytes",
    "was served last": "number",
    "bytes in its latest run": "bytes",
    "packets in its latest run": "number",
    "rank by last service": "number",
    "rank by becoming active": "number",
    "rank by head's arrival": "number",
    "time since its last service": "time",
    "time idle before it became active": "time",
    "queues waiting": "number",
    "service beyond its share": "bytes",
    "service beyond its share, with the head": "bytes",
    **{f"bytes sent lately, scale {scale}": "bytes" for scale in range(3)},
    **{f"bytes offered lately, scale {scale}": "bytes" for scale in range(2)},
    "peak of bytes offered": "bytes",
    **{
        f"{name}{kept}": unit
        for kept in ("", ", kept while idle")
        for name, unit in (
            ("credit left in its turn", "bytes"),
            ("rank by last turn", "number"),
            ("in its first turn", "number"),
            ("in mid-turn", "number"),
        )
    },
}
#: Bands also have a name, and debts.
BAND_INPUTS = {
    **FLOW_INPUTS,
    **{f"is band {number}": "number" for number in range(MAX_CLASSES)},
    **{f"bytes sent beyond {share:.0%} of the rate": "bytes" for share in DEBT_SHARES},
    "rank by service beyond its share": "number",
    "service beyond its share, joining midway": "bytes",
    "rank by that": "number",
}
HEAD_SIZE, ACTIVE_TIME, ACTIVE_BYTES, SERVED_LAST = 2, 5, 6, 7
_NAME_AT, _DEBTS_AT = len(FLOW_INPUTS), len(FLOW_INPUTS) + MAX_CLASSES
_TAGS_AT = _DEBTS_AT + len(DEBT_SHARES)

#: Of more queues than this, the network sees those that were served longest ago, and `_NEWEST` at the other
#: end.
SHORTLIST, _NEWEST = 16, 6


class Scheduler(Struct):
    """Without a network it only counts."""

    active: ActiveList
    #: What those queues hold.
    packets: int
    bytes: int
    served: Contender | None
    #: Counts activations and services.
    clock: int
    #: The latest stamp among kept turns that have come up.
    passed: int
    virtual_time: float
    latest_tag: float
    #: A typical packet's time and size at this port.
    packet_ps: float
    size: float
    #: Whether a turn ends before the packet that it cannot pay for, rather than after.
    prepaid: bool
    network: Network | None
    #: 0 takes the best score. Otherwise the choice is drawn from the softmax of the scores over this.
    temperature: float
    shortlist: list[Contender | None]
    inputs: SingleRows

    def __init__(
        self, inputs: int, packet_ps: float, size: float, prepaid: bool, network: Perceptron | None,
        temperature: float,
    ) -> None:  # fmt: skip
        rows = SHORTLIST if inputs == len(FLOW_INPUTS) else MAX_CLASSES
        self.packet_ps, self.size, self.prepaid, self.temperature = packet_ps, size, prepaid, temperature
        self.active = ActiveList()
        self.network = Network(network, rows) if network else None
        self.shortlist, self.inputs = [None] * rows, np.zeros((rows, inputs), np.float32)

    def add(self, queue: Contender, size: int, now_ps: int) -> None:
        """Count a packet that joins a queue."""
        if queue.packets == 0:
            self.clock += 1
            if queue.number >= 0:
                queue.midway_tag = max(queue.midway_tag, self._midway())
            self.active.append(queue)
            queue.active_ps, queue.active_bytes, queue.idle_ps = now_ps, 0, now_ps - queue.emptied_ps
            queue.start_tag = max(queue.start_tag, self.virtual_time)
            queue.turn.restart(queue.quantum, self.clock)
            if queue.kept_turn.stamp <= self.passed:
                queue.kept_turn.restart(queue.quantum, self.clock)
        queue.packets += 1
        queue.bytes += size
        self.packets += 1
        self.bytes += size

    def remove(self, queue: Contender, size: int, now_ps: int) -> None:
        """Count a packet that leaves a queue, to be sent or dropped."""
        queue.packets -= 1
        queue.bytes -= size
        self.packets -= 1
        self.bytes -= size
        if queue.packets == 0:
            self.active.remove(queue)
            queue.emptied_ps = now_ps

    def serve(self, queue: Contender, size: int, now_ps: int) -> None:
        """Count a packet that was removed as sent."""
        self.clock += 1
        if queue.packets:
            self.active.move_to_end(queue)
        if queue is not self.served:
            queue.run_bytes, queue.run_packets, self.served = 0, 0, queue
        queue.run_bytes += size
        queue.run_packets += 1
        queue.active_bytes += size
        self.virtual_time = max(self.virtual_time, queue.start_tag)
        queue.start_tag += size / queue.share
        queue.midway_tag += size / queue.share
        self.latest_tag = max(self.latest_tag, queue.midway_tag)
        self._count_turns(queue, size)
        elapsed = (now_ps - queue.served_ps) / self.packet_ps
        queue.sent_short = queue.sent_short * SHORT / (SHORT + elapsed) + size
        queue.sent_middle = queue.sent_middle * MIDDLE / (MIDDLE + elapsed) + size
        queue.sent_long = queue.sent_long * LONG / (LONG + elapsed) + size
        for at in range(len(queue.debts)):
            queue.debts[at] = max(queue.debts[at] - DEBT_SHARES[at] * self.size * elapsed, 0.0) + size
        queue.served_ps = now_ps

    def _midway(self) -> float:
        queue = self.active.first
        if queue is None:
            return self.latest_tag
        least = most = queue.midway_tag
        while queue is not None:
            least, most, queue = min(least, queue.midway_tag), max(most, queue.midway_tag), queue.after
        return (least + most) / 2

    def _count_turns(self, queue: Contender, size: int) -> None:
        needed, kept = queue.head_size if self.prepaid and queue.packets else 1, queue.kept_turn
        if not kept.is_first:
            self.passed = max(self.passed, kept.stamp)
        queue.turn.spend(size, needed, queue.quantum, self.clock)
        kept.spend(size, needed, queue.quantum, self.clock)
        if kept.is_first and queue.packets == 0:
            kept.stamp, kept.is_first, kept.is_begun = self.clock, False, False

    def listed(self, row: int) -> Contender:
        queue = self.shortlist[row]
        assert queue is not None
        return queue

    def describe(self, now_ps: int) -> int:
        """Fill `shortlist`, and `inputs` if there is a choice. Returns how many queues are on it."""
        count, queue, room = 0, self.active.first, len(self.shortlist)
        while queue is not None:
            if count == room - _NEWEST and self.active.count > room:
                queue = self.active.from_end(_NEWEST)
            if not queue.is_held_back:
                self.shortlist[count] = queue
                count += 1
            queue = queue.after
        if count > 1:
            for row in range(count):
                self._describe_alone(row, count, now_ps)
                self._describe_among(row, count)
        return count

    def _describe_alone(self, row: int, count: int, now_ps: int) -> None:
        queue, inputs = self.listed(row), self.inputs[row]
        inputs[0], inputs[2] = now_ps - queue.head_arrival_ps, queue.head_size
        inputs[3], inputs[4] = queue.bytes, queue.packets
        inputs[5], inputs[6] = now_ps - queue.active_ps, queue.active_bytes
        inputs[7], inputs[8], inputs[9] = queue is self.served, queue.run_bytes, queue.run_packets
        inputs[10], inputs[13], inputs[14], inputs[15] = row, now_ps - queue.served_ps, queue.idle_ps, count
        elapsed = (now_ps - queue.served_ps) / self.packet_ps
        inputs[18] = queue.sent_short * SHORT / (SHORT + elapsed)
        inputs[19] = queue.sent_middle * MIDDLE / (MIDDLE + elapsed)
        inputs[20] = queue.sent_long * LONG / (LONG + elapsed)
        inputs[21], inputs[22], inputs[23] = queue.offered_short, queue.offered_long, queue.offered_peak
        turn, kept = queue.turn, queue.kept_turn
        inputs[24], inputs[26], inputs[27] = turn.credit, turn.is_first, turn.is_begun
        inputs[28], inputs[30], inputs[31] = kept.credit, kept.is_first, kept.is_begun
        for at in range(len(queue.debts)):
            inputs[_NAME_AT + at] = at == queue.number
            inputs[_DEBTS_AT + at] = max(queue.debts[at] - DEBT_SHARES[at] * self.size * elapsed, 0.0)

    def _describe_among(self, row: int, count: int) -> None:
        """The inputs that compare a queue with the others."""
        queue, inputs = self.listed(row), self.inputs[row]
        by_activation = by_arrival = by_turn = by_kept_turn = 0
        oldest_ps, start = queue.head_arrival_ps, queue.start_tag
        own_finish = finish = start + queue.head_size / queue.share
        for at in range(count):
            other = self.listed(at)
            by_activation += other.active_ps < queue.active_ps
            by_arrival += other.head_arrival_ps < queue.head_arrival_ps
            by_turn += other.turn.stamp < queue.turn.stamp
            by_kept_turn += other.kept_turn.stamp < queue.kept_turn.stamp
            oldest_ps, start = min(oldest_ps, other.head_arrival_ps), min(start, other.start_tag)
            finish = min(finish, other.start_tag + other.head_size / other.share)
        inputs[1], inputs[11], inputs[12] = queue.head_arrival_ps - oldest_ps, by_activation, by_arrival
        inputs[16], inputs[17] = (queue.start_tag - start) * queue.share, (own_finish - finish) * queue.share
        inputs[25], inputs[29] = by_turn, by_kept_turn
        if queue.number >= 0:
            by_start, by_midway, least = 0, 0, queue.midway_tag
            for at in range(count):
                other = self.listed(at)
                by_start += other.start_tag < queue.start_tag
                by_midway += other.midway_tag < queue.midway_tag
                least = min(least, other.midway_tag)
            inputs[_TAGS_AT], inputs[_TAGS_AT + 2] = by_start, by_midway
            inputs[_TAGS_AT + 1] = (queue.midway_tag - least) * queue.share

    def choose(self, now_ps: int, draw: float) -> Contender:
        """One of the queues that wait and are not held back, of which there must be one."""
        count, network = self.describe(now_ps), self.network
        if count == 1 or network is None:
            return self.listed(0)
        network.run(self.inputs, count)
        scores, best = network.outputs, 0
        for row in range(1, count):
            if scores[row] > scores[best]:
                best = row
        if self.temperature:
            top, summed = scores[best], 0.0
            for row in range(count):
                summed += math.exp((scores[row] - top) / self.temperature)
                scores[row] = summed
            best = 0
            while best < count - 1 and scores[best] <= draw * summed:
                best += 1
        return self.listed(best)
