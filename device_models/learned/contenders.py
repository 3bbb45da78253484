"""The queues that compete for a scheduler: the counters of each, and the list of those that wait."""

import math

from device_models.structs import Struct

#: A band's debts are the bytes that it has sent beyond these shares of the port's rate.
DEBT_SHARES = (0.05, 0.1, 0.2, 0.35, 0.6)
#: The times over which service and demand are summed, in typical packets' times.
SHORT, MIDDLE, LONG, PEAK = 8.0, 48.0, 256.0, 2048.0
_LONG_AGO = -(10**16)


class Turn(Struct):
    """Counts a queue's service in turns of so many bytes, whose length is fitted."""

    credit: float
    #: The scheduler's clock when the last turn ended, or the count began.
    stamp: int
    is_first: bool
    is_begun: bool

    def restart(self, quantum: float, clock: int) -> None:
        self.credit, self.stamp, self.is_first, self.is_begun = quantum, clock, True, False

    def spend(self, size: int, needed: int, quantum: float, clock: int) -> None:
        """The turn goes on if it still has `needed` bytes."""
        self.credit -= size
        self.is_begun = self.credit >= needed
        if not self.is_begun:
            self.credit += quantum * math.ceil((needed - self.credit) / quantum)
            self.stamp, self.is_first = clock, False


class Contender(Struct):
    """The counters of one queue. Its owner keeps `head_size` and `head_arrival_ps` up to date."""

    packets: int
    bytes: int
    #: Its neighbours in the `ActiveList`.
    before: "Contender | None"
    after: "Contender | None"
    head_size: int
    head_arrival_ps: int
    #: The band's number, and whether the token buckets hold it back for now.
    number: int
    is_held_back: bool
    #: The bytes of a turn, and its share of the port.
    quantum: float
    share: float
    active_ps: int
    active_bytes: int
    idle_ps: int
    emptied_ps: int
    served_ps: int
    run_bytes: int
    run_packets: int
    #: The virtual time at which its head would start, were all served by their shares. A queue that becomes
    #: active joins level with the one in service by the first count, and midway between the others by the
    #: second.
    start_tag: float
    midway_tag: float
    sent_short: float
    sent_middle: float
    sent_long: float
    offered_ps: int
    offered_short: float
    offered_long: float
    offered_peak: float
    #: One count starts anew whenever the queue becomes active; the other only once its turn has gone by.
    turn: Turn
    kept_turn: Turn
    debts: list[float]

    def __init__(self, quantum: float, number: int = -1) -> None:
        self.quantum, self.number, self.turn, self.kept_turn = quantum, number, Turn(), Turn()
        self.share, self.emptied_ps, self.served_ps, self.offered_ps = 1.0, _LONG_AGO, _LONG_AGO, _LONG_AGO
        self.debts = [0.0] * len(DEBT_SHARES) if number >= 0 else []

    def note_offer(self, size: int, now_ps: int, packet_ps: float) -> None:
        elapsed = (now_ps - self.offered_ps) / packet_ps
        self.offered_short = self.offered_short * SHORT * 4 / (SHORT * 4 + elapsed) + size
        self.offered_long = self.offered_long * LONG / (LONG + elapsed) + size
        self.offered_peak = max(self.offered_peak * PEAK / (PEAK + elapsed), self.offered_short)
        self.offered_ps = now_ps


class ActiveList(Struct):
    """The queues that hold packets, doubly linked, in the order of their last service or activation."""

    first: Contender | None
    last: Contender | None
    count: int

    def append(self, queue: Contender) -> None:
        last = self.last
        queue.before, queue.after, self.last = last, None, queue
        if last is None:
            self.first = queue
        else:
            last.after = queue
        self.count += 1

    def remove(self, queue: Contender) -> None:
        before, after = queue.before, queue.after
        if before is None:
            self.first = after
        else:
            before.after = after
        if after is None:
            self.last = before
        else:
            after.before = before
        self.count -= 1

    def move_to_end(self, queue: Contender) -> None:
        if queue is not self.last:
            self.remove(queue)
            self.append(queue)

    def from_end(self, place: int) -> Contender:
        """The last queue is at `place` 1."""
        queue = self.last
        for _ in range(place - 1):
            assert queue is not None
            queue = queue.before
        assert queue is not None
        return queue

    def longest(self) -> Contender:
        """The queue with the most packets."""
        best = queue = self.first
        assert best is not None
        while queue is not None:
            if queue.packets > best.packets:
                best = queue
            queue = queue.after
        return best
