"""A cycle of disciplines on one rank, solved by lookahead instead of by sweeps.

A packet that starts now cannot reach its next port before it is sent and has crossed the link. So the
earliest thing that is due in the cycle is always certain, and taking things in that order solves each port
only when its input has changed, and nothing twice. The result is the fixed point that the sweeps of `cycles`
reach.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from device_models.batched.adapter import Batch, DisciplinePorts, Row, new_packet, write_answer
from device_models.batched.stream import (
    COLUMNS,
    DROPPED,
    ECN_BITS,
    PACKET,
    TIME,
    Crossed,
    Served,
    Wiring,
)
from device_models.calendar import Calendar, enlarge
from device_models.compiled.forwarding import cross_links, time_order
from device_models.compiled.space import reserve
from device_models.disciplines.contract import NEVER, Packet, Port
from device_models.structs import at, distance, downcast, follow, word_of
from dqn_sim.routing import END
from trafficgen.jit import kernel, step
from trafficgen.packets import Ints

#: At one instant ports go first, and then arrivals, whose rank is the packet's id.
_PORT_RANK = -1


class LookaheadCycle:
    """`ports` holds all of the cycle's ports, which `inside` marks."""

    def __init__(self, ports: DisciplinePorts, inside: NDArray[np.bool_], wiring: Wiring) -> None:
        self._ports, self._wiring = ports, wiring
        self._calendar = ports.memory.add(Calendar(2 * int(inside.sum()) + 64))
        ports.memory.write(Port, "delay_ps", ports.port_words[inside], wiring.delay_ps[inside])
        #: Per cursor, the word of its port; 0 outside the cycle.
        self._words = np.where(wiring.table == END, 0, ports.port_words[wiring.table])
        self._answer = _Answer.of_size(1024, 1024)

    def run(self, arrivals: Ints, known_ps: int) -> tuple[Crossed, int]:
        """As `Cycle.run`. The hops hold until the next call."""
        arrivals = arrivals.take(time_order(arrivals), axis=0)
        due = int(np.searchsorted(arrivals[:, TIME], known_ps))
        memory, batch, calendar = self._ports.memory, self._ports.batch, self._calendar
        if (packets := batch.waiting + due) > len(self._answer.rows):
            self._answer = _Answer.of_size(8 * packets, 2 * packets)
        batch.arrival = batch.answered = self._answer.used[0] = 0
        while not _run(
            memory.words, word_of(batch), word_of(calendar), self._words, arrivals[:due],
            self._ports.flow, known_ps, self._answer,
        ):  # fmt: skip
            self._answer = self._answer.with_room(1)
            if calendar.count + 2 > len(calendar.who):
                enlarge(calendar)
            memory.make_room()
        hops, used, rows, times = self._answer = self._answer.with_room(last := batch.answered)
        leaving, last_hops, ends = cross_links(Served(rows[:last], *times[:, :last]), self._wiring, NEVER)
        hops[:, used[0] : used[0] + last] = last_hops
        onward = np.concatenate([leaving, arrivals[due:]]) if due < len(arrivals) else leaving
        return Crossed(onward, hops[:, : used[0] + last], ends), known_ps


class _Answer(NamedTuple):
    #: The hops after which a packet stays in the cycle, and how many there are.
    hops: Ints
    used: Ints
    #: All others, as `write_answer` leaves them.
    rows: Ints
    times: Ints

    @classmethod
    def of_size(cls, hops: int, rows: int) -> "_Answer":
        return cls(*(reserve(shape) for shape in ((4, hops | 1), (1,), (rows, COLUMNS), (2, rows))))

    def with_room(self, hops: int) -> "_Answer":
        """For so many more hops."""
        used = int(self.used[0])
        if used + hops <= self.hops.shape[1]:
            return self
        wider = reserve((4, 2 * (used + hops) + 1))
        wider[:, :used] = self.hops[:, :used]
        return self._replace(hops=wider)


@step
def _pass_on(
    batch: Batch,
    calendar: Calendar,
    port: Port,
    sent: Packet | None,
    now_ps: int,
    words: Ints,
    answer: _Answer,
) -> None:
    """Write what the port has just done. A packet that stays in the cycle becomes its next port's arrival."""
    packet, departure_ps, hops = sent, port.departure_ps, answer.hops
    if packet is None:
        packet, departure_ps = port.take_dropped(), DROPPED
    while packet is not None:
        done = downcast(Row, packet)
        if departure_ps != DROPPED and words[done.cursor + 1]:
            hop, answer.used[0] = np.uint64(answer.used[0]), answer.used[0] + 1
            hops[0, hop], hops[1, hop] = done.id << ECN_BITS, done.cursor
            hops[2, hop], hops[3, hop] = done.arrival_ps, departure_ps
            done.cursor += 1
            calendar.add(departure_ps + port.delay_ps, done.id, distance(batch, done))
        else:
            write_answer(batch, port, done, departure_ps, now_ps, answer.rows, answer.times)
            batch.recycle(done)
        packet, departure_ps = port.take_dropped(), DROPPED


@kernel
def _run(
    words: Ints, batch_word: int, calendar_word: int, port_words: Ints,
    arrivals: Ints, flow: Ints, until_ps: int, answer: _Answer,
) -> bool:  # fmt: skip
    """Take the cycle up to just before `until_ps`. False if something must grow first."""
    batch, calendar = at(Batch, words, batch_word), at(Calendar, words, calendar_word)
    while True:
        calendar.remove_done()
        is_full = answer.used[0] == answer.hops.shape[1] or calendar.count + 2 > len(calendar.who)
        if is_full or batch.heap.is_low():
            return False
        now_ps, rank, fed = calendar.first_time_ps(), calendar.first_rank(), batch.arrival
        if fed < len(arrivals) and arrivals[fed, TIME] - (arrivals[fed, PACKET] >> ECN_BITS < rank) < now_ps:
            now_ps, rank, batch.arrival = arrivals[fed, TIME], 0, fed + 1
            who = distance(batch, new_packet(batch, arrivals[fed], flow))
        elif now_ps < until_ps:
            who = calendar.take_first()
        else:
            return True
        if rank == _PORT_RANK:
            port = follow(Port, batch, who)
            # An arrival may have moved the port's time since this event was set.
            if port.due_ps != now_ps:
                continue
            was_due_ps, sent = NEVER, port.start(now_ps)
        else:
            packet = follow(Row, batch, who)
            port = at(Port, words, port_words[packet.cursor])
            was_due_ps = port.due_ps
            sent = port.admit(packet, now_ps)
        _pass_on(batch, calendar, port, sent, now_ps, port_words, answer)
        if port.due_ps != was_due_ps and port.due_ps != NEVER:
            calendar.add(port.due_ps, _PORT_RANK, distance(batch, port))
