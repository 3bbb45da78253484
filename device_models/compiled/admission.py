"""Which arrivals a port keeps. Each verdict depends on those before, so this loop has no tensor form.

Waiting work falls whenever a FIFO port would start a packet, since every work-conserving port holds the same
work. Where it matters whose work that is, each fall is shared out as a fluid, by weight.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from device_models.red import RED_FEATURES
from device_models.stream import CLASS, PACKET, PORT, SIZE, TIME
from device_models.switch import RED_IDLE_BYTES
from trafficgen.hashing import coin
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES

Table = NDArray[Any]
_kernel = njit(cache=True, _nrt=False, error_model="numpy")

#: Per port. With `fluid`, falls are shared by `weight`, times the mean size where the scheduler is `by_size`.
RULES = np.dtype(
    [(name, "i8") for name in ("limit", "in_packets", "per_class", "fluid", "by_size")]
    + [(name, "f8") for name in ("rate_bps", "red_min", "red_max", "red_probability", "red_weight")]
    + [("weight", "f8", MAX_CLASSES)]
)
#: Per port: when it is done with all that it took, and RED's memory for each buffer.
LEVELS = np.dtype(
    [
        ("free_ps", "i8"),
        ("average", "f8", MAX_CLASSES),
        ("seen_ps", "i8", MAX_CLASSES),
        ("kept", "i8", MAX_CLASSES),
    ]
)
#: A packet that waits: until `start_ps` under FIFO (-1 once past), and until nothing is `left` in the fluid.
WAITING = np.dtype([(name, "i8") for name in ("port", "cls", "size", "start_ps", "next")] + [("left", "f8")])
#: One class's waiting packets at the port in hand.
_LINE = np.dtype([(name, "i8") for name in ("head", "tail", "packets", "bytes")] + [("weight", "f8")])


@_kernel
def _join(lines: Table, waiting: Table, slot: int) -> None:
    line = lines[waiting[slot].cls]
    if line.packets:
        waiting[line.tail].next = slot
    else:
        line.head = slot
    line.tail, line.packets, line.bytes = slot, line.packets + 1, line.bytes + waiting[slot].size


@_kernel
def _leave(line: Any, waiting: Table) -> None:
    packet = waiting[line.head]
    packet.left, line.head, line.packets, line.bytes = (
        0,
        packet.next,
        line.packets - 1,
        line.bytes - packet.size,
    )


@_kernel
def _share_out(rule: Any, lines: Table, waiting: Table, work: float) -> None:
    while work > 1e-6:
        total, reach = 0.0, np.inf
        for cls in range(MAX_CLASSES):
            line = lines[cls]
            if line.packets:
                line.weight = rule.weight[cls] * (line.bytes / line.packets if rule.by_size else 1.0)
                total, reach = total + line.weight, min(reach, waiting[line.head].left / line.weight)
        if not total:
            return
        reach = min(reach, work / total)
        work -= reach * total
        for line in lines:
            if line.packets:
                waiting[line.head].left -= reach * line.weight
                if waiting[line.head].left < 1e-6:
                    _leave(line, waiting)


@_kernel
def _occupancy(rule: Any, lines: Table, waiting: Table, cls: int) -> int:
    queued = 0
    for other in range(cls if rule.per_class else 0, cls + 1 if rule.per_class else MAX_CLASSES):
        line = lines[other]
        if line.packets:
            head = waiting[line.head]
            gone = 2 * head.left < head.size
            queued += line.packets - gone if rule.in_packets else line.bytes - gone * head.size
    return queued


@_kernel
def _red_position(rule: Any, level: Any, buffer: int, queued: int, now_ps: int) -> float:
    """Where the average queue stands: 0 at the lower threshold and 1 at the upper."""
    keep, idle_ps = 1 - rule.red_weight, now_ps - max(level.free_ps, level.seen_ps[buffer])
    if now_ps >= level.free_ps:
        keep **= idle_ps * rule.rate_bps / (8e12 * RED_IDLE_BYTES)
    level.average[buffer], level.seen_ps[buffer] = (
        keep * level.average[buffer] + rule.red_weight * queued,
        now_ps,
    )
    return (level.average[buffer] - rule.red_min) / (rule.red_max - rule.red_min)


@_kernel
def _drop_chance(law: Floats, inputs: Floats) -> float:
    odds = 0.0
    for unit in range(len(law)):
        signal = law[unit, RED_FEATURES]
        for k in range(RED_FEATURES):
            signal += law[unit, k] * inputs[k]
        odds += max(signal, 0.0) * law[unit, RED_FEATURES + 1] + law[unit, RED_FEATURES + 2]
    return 1 / (1 + np.exp(-odds))


@njit(cache=True, nogil=True, error_model="numpy")
def admit(
    rows: Ints, until_ps: int, rules: Table, levels: Table, carried: Table, law: Floats, seed: int,
    dropped: NDArray[np.bool_], lessons: Floats,
) -> Table:  # fmt: skip
    """Judge the rows before `until_ps`, which are by port and arrival, into `dropped`; and move `levels` on.

    Returns what still waits. If `lessons` has a row per packet, `dropped` is taken as observed instead, and
    RED's inputs are noted there.
    """
    waiting, lines, inputs = (
        np.empty(len(carried) + len(rows), WAITING),
        np.zeros(MAX_CLASSES, _LINE),
        np.empty(RED_FEATURES),
    )
    row = old = count = 0
    while row < len(rows) or old < len(carried):
        port = min(
            rows[row, PORT] if row < len(rows) else len(rules),
            carried[old].port if old < len(carried) else len(rules),
        )
        rule, level, first, due = rules[port], levels[port], count, count
        for cls in range(MAX_CLASSES):
            lines[cls].packets = lines[cls].bytes = 0
        while old < len(carried) and carried[old].port == port:
            waiting[count] = carried[old]
            if waiting[count].left:
                _join(lines, waiting, count)
            due, old, count = due + (waiting[count].start_ps < 0), old + 1, count + 1
        while row < len(rows) and rows[row, PORT] == port:
            now_ps, size, cls, row = rows[row, TIME], rows[row, SIZE], rows[row, CLASS], row + 1
            if now_ps >= until_ps:
                continue
            while due < count and waiting[due].start_ps <= now_ps:
                if rule.fluid:
                    _share_out(rule, lines, waiting, waiting[due].size)
                else:
                    _leave(lines[waiting[due].cls], waiting)
                waiting[due].start_ps, due = -1, due + 1
            queued, busy, drop = _occupancy(rule, lines, waiting, cls), now_ps < level.free_ps, False
            if rule.red_weight:
                buffer = cls if rule.per_class else 0
                position = _red_position(rule, level, buffer, queued, now_ps)
                drop = position >= 1
                if 0 < position < 1:
                    inputs[0], inputs[1] = np.log(max(position, 1e-4)), np.log(rule.red_probability)
                    inputs[2] = np.log(level.kept[buffer] + 0.5)
                    if len(lessons):
                        lessons[row - 1], drop = inputs, dropped[row - 1]
                    else:
                        drop = coin(seed, rows[row - 1, PACKET], port) < _drop_chance(law, inputs)
                level.kept[buffer] = 0 if position < 0 else 1 if drop else level.kept[buffer] + 1
            dropped[row - 1] = drop or (busy and queued + (1 if rule.in_packets else size) > rule.limit)
            if dropped[row - 1]:
                continue
            if busy:
                packet = waiting[count]
                packet.port, packet.cls, packet.size, packet.left, packet.start_ps = (
                    port,
                    cls,
                    size,
                    size,
                    level.free_ps,
                )
                _join(lines, waiting, count)
                count += 1
            level.free_ps = max(level.free_ps, now_ps) + int(size * 8e12 / rule.rate_bps + 0.5)
        end, count = count, first
        for slot in range(first, end):
            if waiting[slot].left or waiting[slot].start_ps >= 0:
                waiting[count], count = waiting[slot], count + 1
    return waiting[:count].copy()
