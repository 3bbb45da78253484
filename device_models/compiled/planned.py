"""WFQ, DRR and WRR ports inside cycles: the sojourn model, asked as decisions fall due.

In a cycle a port's later arrivals depend on its own decisions, so it cannot wait for a busy period to end.
But a real scheduler decides from the past alone. So the model is given the period so far, as if no more were
to come. Its order stands as a plan until a class is led by a packet that the plan does not hold. Under WFQ
it is asked only where a `RunningFluid` leaves the choice open.
"""

import numpy as np

from device_models.compiled.refining import PeriodSolver
from device_models.compiled.running_fluid import UNCERTAIN, RunningFluid
from device_models.disciplines.contract import Discipline, Packet
from device_models.disciplines.queue import Queue
from device_models.sojourn.card import context_packets
from device_models.switch import WFQ, Switch
from trafficgen.packets import Ints

#: A plan holds at most this many of each class's waiting packets.
PLANNED_PER_CLASS = 24
#: The tag of a packet that the plan does not hold. Otherwise the tag is its place.
_UNPLANNED = -1.0


def solver_capacity(switch: Switch) -> int:
    return 2 * context_packets(switch) + PLANNED_PER_CLASS * len(switch.weights)


class PlannedScheduler(Discipline):
    queues: list[Queue]
    solver: PeriodSolver
    fluid: RunningFluid | None
    scheduler: int
    weights: list[float]
    quantum: int
    #: The packets sent in this busy period, in order: how many, and their arrivals, sizes and classes. When
    #: these are full, the older half is forgotten.
    sent: int
    sent_arrival_ps: Ints
    sent_size: Ints
    sent_cls: Ints
    first_start_ps: int

    def __init__(self, switch: Switch, solver: PeriodSolver) -> None:
        self.queues, self.solver = [Queue() for _ in switch.weights], solver
        self.scheduler, self.weights, self.quantum = switch.kind, list(switch.weights), switch.quantum
        self.fluid = None
        if switch.kind == WFQ and solver.starts_from_finish and solver.certain_margin < np.inf:
            self.fluid = RunningFluid(switch.weights, solver.certain_margin)
        history = np.zeros((3, 2 * context_packets(switch)), np.int64)
        self.sent_arrival_ps, self.sent_size, self.sent_cls = history

    def enqueue(self, packet: Packet, now_ps: int) -> None:
        if self.port.is_idle:
            self.sent, self.first_start_ps = 0, now_ps
        packet.tag = _UNPLANNED
        self.queues[packet.cls].append(packet)
        if self.fluid is not None:
            if self.port.is_idle:
                self.fluid.begin(now_ps)
            self.fluid.arrive(now_ps, self.port.transmit_ps(packet.size), packet.cls)

    def dequeue(self, now_ps: int) -> Packet | None:
        queue = self._first_in_plan()
        if queue.packets < self.port.packets:
            cls = UNCERTAIN if self.fluid is None else self.fluid.certain_class(now_ps)
            if cls != UNCERTAIN:
                queue = self.queues[cls]
            elif queue.head is not None and queue.head.tag == _UNPLANNED:
                self.plan()
                queue = self._first_in_plan()
        packet = queue.popleft()
        assert packet is not None
        self._remember(packet)
        if self.fluid is not None:
            self.fluid.send(packet.cls)
        return packet

    def _first_in_plan(self) -> Queue:
        """Or else one whose head the plan does not hold."""
        best, least = self.queues[0], np.inf
        for queue in self.queues:
            if queue.head is not None and queue.head.tag < least:
                best, least = queue, queue.head.tag
        return best

    def _remember(self, packet: Packet) -> None:
        arrival_ps, size, cls = self.sent_arrival_ps, self.sent_size, self.sent_cls
        if self.sent == len(size):
            self.sent //= 2
            for i in range(self.sent):
                self.first_start_ps += self.port.transmit_ps(size[i])
                later = self.sent + i
                arrival_ps[i], size[i], cls[i] = arrival_ps[later], size[later], cls[later]
        arrival_ps[self.sent], size[self.sent], cls[self.sent] = packet.arrival_ps, packet.size, packet.cls
        self.sent += 1

    def plan(self) -> None:
        solver, count = self.solver, self.sent
        for i in range(count):
            self._insert(i, self.sent_arrival_ps[i], self.sent_size[i], self.sent_cls[i], float(i - count))
        for cls, queue in enumerate(self.queues):
            solver.weights[cls], packet, most = self.weights[cls], queue.head, count + PLANNED_PER_CLASS
            while packet is not None and count < most:
                self._insert(count, packet.arrival_ps, packet.size, cls, 0.0)
                packet, count = packet.next, count + 1
        solver.solve(count, self.scheduler, self.quantum * 8e12 / self.port.rate_bps)
        for cls, queue in enumerate(self.queues):
            packet = queue.head
            for place in range(self.sent, count):
                if packet is not None and solver.cls[solver.order[place]] == cls:
                    packet.tag, packet = place, packet.next

    def _insert(self, count: int, arrival_ps: int, size: int, cls: int, pinned: float) -> None:
        """Add a packet to the solver's `count`, in order of arrival."""
        solver, i, arrival = self.solver, count, max(arrival_ps - self.first_start_ps, 0)
        arrivals, transmits, classes, pins = solver.arrival, solver.transmit, solver.cls, solver.pinned
        while i > 0 and arrivals[i - 1] > arrival:
            arrivals[i], transmits[i] = arrivals[i - 1], transmits[i - 1]
            classes[i], pins[i] = classes[i - 1], pins[i - 1]
            i -= 1
        arrivals[i], transmits[i], classes[i], pins[i] = arrival, self.port.transmit_ps(size), cls, pinned
