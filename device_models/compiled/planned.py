"""WFQ, DRR and WRR ports inside cycles: the sojourn model, asked as decisions fall due.

In a cycle a port's later arrivals depend on its own decisions, so it cannot wait for a busy period to end.
But a real scheduler decides from the past alone. So the model is given the period so far, as if no more were
to come. Its order stands as a plan until a class is led by a packet that the plan does not hold. Under WFQ
it is asked only where a `RunningFluid` leaves the choice open.
"""

import numpy as np

from device_models.compiled.model import CompiledModel
from device_models.compiled.priors import FLUID_FINISH
from device_models.compiled.refining import PeriodSolver
from device_models.compiled.running_fluid import UNCERTAIN, RunningFluid
from device_models.disciplines.contract import Discipline, Packet
from device_models.disciplines.queue import Queue
from device_models.sojourn.card import context_packets
from device_models.structs import Struct, downcast, template
from device_models.switch import WFQ, Switch
from trafficgen.packets import Ints

#: A plan holds at most this many of each class's waiting packets.
PLANNED_PER_CLASS = 24
#: With a running fluid, the model is given only this many of the packets that were sent.
_RECENT = 16
#: The tag of a packet that the plan does not hold. Otherwise the tag is its place.
_UNPLANNED = -1.0
#: The packets that a port's running fluid holds at first, and once that has been too few.
_SMALL_FLUID, _LARGE_FLUID = 96, 2048


class Planner(Struct):
    """What all ports with the same settings share."""

    solver: PeriodSolver
    #: None unless they can have a running fluid.
    large_fluid: RunningFluid | None

    def __init__(self, switch: Switch, model: CompiledModel) -> None:
        solver = self.solver = model.solver(
            2 * context_packets(switch) + PLANNED_PER_CLASS * len(switch.weights)
        )
        self.large_fluid = None
        if switch.kind == WFQ and solver.starts_from_finish and solver.certain_margin < np.inf:
            self.large_fluid = template(RunningFluid(switch.weights, solver.certain_margin, _LARGE_FLUID))


class PlannedScheduler(Discipline):
    queues: list[Queue]
    planner: Planner
    fluid: RunningFluid | None
    scheduler: int
    weights: list[float]
    quantum: int
    #: The packets sent in this busy period, in order: how many, and their arrivals, sizes, classes and
    #: numbers in `fluid`. When these are full, the older half is forgotten.
    sent: int
    sent_arrival_ps: Ints
    sent_size: Ints
    sent_cls: Ints
    sent_number: Ints

    def __init__(self, switch: Switch, planner: Planner) -> None:
        self.queues, self.planner = [Queue() for _ in switch.weights], planner
        self.scheduler, self.weights, self.quantum = switch.kind, list(switch.weights), switch.quantum
        self.fluid = None
        if planner.large_fluid is not None:
            self.fluid = RunningFluid(switch.weights, planner.solver.certain_margin, _SMALL_FLUID)
        history = np.zeros((4, 2 * context_packets(switch)), np.int64)
        self.sent_arrival_ps, self.sent_size, self.sent_cls, self.sent_number = history

    def enqueue(self, packet: Packet, now_ps: int) -> None:
        if self.port.is_idle:
            self.sent = 0
        packet.tag = _UNPLANNED
        self.queues[packet.cls].append(packet)
        if self.fluid is not None:
            if self.port.is_idle:
                self.fluid.begin(now_ps)
            elif self.fluid.is_full():
                self.make_room(now_ps)
            self.fluid.arrive(now_ps, self.port.transmit_ps(packet.size), packet.cls)

    def make_room(self, now_ps: int) -> None:
        fluid, large = self.fluid, self.planner.large_fluid
        assert fluid is not None and large is not None
        fluid.forget_done(now_ps, 2 * _RECENT)
        if fluid.has_overflowed and fluid.count < _LARGE_FLUID:
            larger = self.port.heap.clone(downcast(RunningFluid, large))
            larger.take_over(fluid)
            self.fluid = larger

    def dequeue(self, now_ps: int) -> Packet | None:
        queue = self._first_in_plan()
        if queue.packets < self.port.packets:
            cls = UNCERTAIN if self.fluid is None else self.fluid.certain_class(now_ps)
            if cls != UNCERTAIN:
                queue = self.queues[cls]
            elif queue.head is not None and queue.head.tag == _UNPLANNED:
                self.plan(now_ps)
                queue = self._first_in_plan()
        packet = queue.popleft()
        assert packet is not None
        self._remember(packet, -1 if self.fluid is None else self.fluid.send(packet.cls))
        return packet

    def _first_in_plan(self) -> Queue:
        """Or else one whose head the plan does not hold."""
        best, least = self.queues[0], np.inf
        for queue in self.queues:
            if queue.head is not None and queue.head.tag < least:
                best, least = queue, queue.head.tag
        return best

    def _remember(self, packet: Packet, number: int) -> None:
        arrival_ps, size, cls, numbers = self.sent_arrival_ps, self.sent_size, self.sent_cls, self.sent_number
        if self.sent == len(size):
            self.sent //= 2
            for i in range(self.sent):
                later = self.sent + i
                arrival_ps[i], size[i] = arrival_ps[later], size[later]
                cls[i], numbers[i] = cls[later], numbers[later]
        i, self.sent = self.sent, self.sent + 1
        arrival_ps[i], size[i], cls[i], numbers[i] = packet.arrival_ps, packet.size, packet.cls, number

    def plan(self, now_ps: int) -> None:
        solver, fluid = self.planner.solver, self._fluid_of_recent()
        first, start_ps = 0 if fluid is None else max(0, self.sent - _RECENT), now_ps
        for i in range(first, self.sent):
            start_ps -= self.port.transmit_ps(self.sent_size[i])
        count = started = self.sent - first
        for i in range(first, self.sent):
            finish = 0.0 if fluid is None else fluid.finish_after(self.sent_number[i], start_ps)
            arrival = self.sent_arrival_ps[i] - start_ps
            self._insert(i - first, arrival, self.sent_size[i], self.sent_cls[i], i - self.sent, finish)
        for cls, queue in enumerate(self.queues):
            solver.weights[cls], packet, most = self.weights[cls], queue.head, count + PLANNED_PER_CLASS
            number, finish = 0 if fluid is None else fluid.first_waiting(cls), 0.0
            while packet is not None and count < most:
                if fluid is not None:
                    finish, number = fluid.finish_after(number, start_ps), fluid.next_in_class(number)
                self._insert(count, packet.arrival_ps - start_ps, packet.size, cls, 0, finish)
                packet, count = packet.next, count + 1
        solver.has_finish = fluid is not None
        solver.solve(count, self.scheduler, self.quantum * 8e12 / self.port.rate_bps)
        for cls, queue in enumerate(self.queues):
            packet = queue.head
            for place in range(started, count):
                if packet is not None and solver.cls[solver.order[place]] == cls:
                    packet.tag, packet = place, packet.next

    def _fluid_of_recent(self) -> RunningFluid | None:
        """The fluid, run to its end, if it still holds the last packets sent. It stands for all before
        them."""
        fluid = self.fluid
        if fluid is None:
            return None
        for i in range(max(0, self.sent - _RECENT), self.sent):
            if not fluid.holds(self.sent_number[i]):
                return None
        fluid.look_to_the_end()
        return fluid

    def _insert(self, count: int, arrival: int, size: int, cls: int, pinned: int, finish: float) -> None:
        """Add a packet to the solver's `count`, in order of arrival."""
        solver, i, arrival = self.planner.solver, count, max(arrival, 0)
        arrivals, transmits, classes, pins = solver.arrival, solver.transmit, solver.cls, solver.pinned
        finishes = solver.priors[FLUID_FINISH]
        while i > 0 and arrivals[i - 1] > arrival:
            arrivals[i], transmits[i], finishes[i] = arrivals[i - 1], transmits[i - 1], finishes[i - 1]
            classes[i], pins[i] = classes[i - 1], pins[i - 1]
            i -= 1
        arrivals[i], transmits[i], finishes[i] = arrival, self.port.transmit_ps(size), finish
        classes[i], pins[i] = cls, pinned
