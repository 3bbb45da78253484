"""The queueing disciplines: what happens when a packet joins a port, and which one leaves next.

`port` is one PORT record, and `queues` its row of QUEUE records.
"""

from typing import Any

import numpy as np

from device_models.switch import DRR, FIFO, SP, WFQ
from dqn_sim.des.calendar import kernel
from dqn_sim.des.state import NONE, Table


@kernel
def _advance_virtual_time(port: Any, queues: Table, now_ps: int) -> None:
    """Run the GPS fluid system up to now. Its clock ticks in bytes per unit of weight."""
    work = (now_ps - port.virtual_at) * port.rate_bps / 8e12
    port.virtual_at = now_ps
    while work > 0:
        weight, soonest = 0.0, np.inf
        for cls in range(port.classes):
            if queues[cls].finish > port.virtual:
                weight += queues[cls].share
                soonest = min(soonest, queues[cls].finish)
        if weight == 0:
            return
        needed = (soonest - port.virtual) * weight
        port.virtual = soonest if needed <= work else port.virtual + work / weight
        work -= needed


@kernel
def stamp(port: Any, queues: Table, packet: Any, now_ps: int, idle: bool) -> None:
    """Give a packet its WFQ finish time. One that starts at once counts too: it uses its class's share."""
    if idle:
        port.virtual, port.virtual_at = 0.0, now_ps
        for cls in range(port.classes):
            queues[cls].finish = 0.0
    else:
        _advance_virtual_time(port, queues, now_ps)
    queue = queues[packet.cls]
    packet.finish = queue.finish = max(queue.finish, port.virtual) + packet.size / queue.share


@kernel
def _join_round(port: Any, queues: Table, cls: int) -> None:
    queues[cls].next_turn = NONE
    if port.first_turn == NONE:
        port.first_turn = cls
    else:
        queues[port.last_turn].next_turn = cls
    port.last_turn = cls


@kernel
def _end_turn(port: Any, queues: Table) -> None:
    port.first_turn, port.in_turn = queues[port.first_turn].next_turn, False


@kernel
def enqueue(port: Any, queues: Table, packets: Table, slot: int) -> None:
    packet = packets[slot]
    lane = 0 if port.scheduler == FIFO else packet.cls
    queue = queues[lane]
    packet.next = NONE
    if queue.head == NONE:
        queue.head = slot
        if port.scheduler >= DRR:
            _join_round(port, queues, lane)
    else:
        packets[queue.tail].next = slot
    queue.tail = slot
    _count(port, queues[packet.cls], 1, packet.size)


@kernel
def _count(port: Any, queue: Any, packets: int, size: int) -> None:
    port.packets += packets
    port.bytes += size
    queue.packets += packets
    queue.bytes += size


@kernel
def _earliest_finish(port: Any, queues: Table, packets: Table) -> int:
    best, finish, arrival_ps, number = NONE, np.inf, 0, 0
    for cls in range(port.classes):
        if queues[cls].head != NONE:
            head = packets[queues[cls].head]
            is_older = head.arrival_ps < arrival_ps or (head.arrival_ps == arrival_ps and head.id < number)
            if head.finish < finish or (head.finish == finish and is_older):
                best, finish, arrival_ps, number = cls, head.finish, head.arrival_ps, head.id
    return best


@kernel
def _next_in_round(port: Any, queues: Table, packets: Table) -> int:
    """DRR spends bytes, WRR one unit a packet. A class that runs empty loses what it had left."""
    while True:
        cls = port.first_turn
        queue = queues[cls]
        if not port.in_turn:
            queue.deficit += queue.share
            port.in_turn = True
        head = packets[queue.head]
        cost = head.size if port.scheduler == DRR else 1
        if cost <= queue.deficit + 1e-9:
            queue.deficit -= cost
            if head.next == NONE:
                queue.deficit = 0.0
                _end_turn(port, queues)
            return cls
        _end_turn(port, queues)
        _join_round(port, queues, cls)


@kernel
def dequeue(port: Any, queues: Table, packets: Table) -> int:
    """Take out the packet to send next, and return its slot. Some packet must be waiting."""
    lane = 0
    if port.scheduler == SP:
        while queues[lane].head == NONE:
            lane += 1
    elif port.scheduler == WFQ:
        lane = _earliest_finish(port, queues, packets)
    elif port.scheduler != FIFO:
        lane = _next_in_round(port, queues, packets)
    slot = queues[lane].head
    packet = packets[slot]
    queues[lane].head = packet.next
    _count(port, queues[packet.cls], -1, -packet.size)
    return slot
