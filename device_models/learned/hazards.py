"""Drops and marks before a buffer is full: a network gives each packet's chance, from its queue's past.

A drop or a mark is a congestion signal. A spell is a time in which the queue's delay stays above a level,
which is fitted. The control signal is a linear filter of the delay, with two fitted coefficients.
"""

from dataclasses import dataclass

from device_models.learned.networks import Network, Perceptron, SingleRows
from device_models.structs import Struct
from trafficgen.units import MAX_CLASSES

#: Multiples of the fitted level, above which time is counted.
_SPELL_LEVELS = (1.0, 2.0, 4.0)
#: The control signal is also kept with these multiples of its target and its lead. The fitted pair comes
#: last.
_TARGETS, _LEADS = (0.55, 0.55, 1.0), (0.3, 1.0, 1.0)
#: Over how many typical packets' times delay is averaged and signals are counted.
_DELAY_SCALES, _SIGNAL_SCALES = (32.0, 256.0, 2048.0), (256.0, 2048.0)
#: Over how many packets the backlog is averaged. Models of format 2 had only the first four, of its bytes.
_BACKLOG_SCALES, _FIRST_SCALES = (4.0, 16.0, 64.0, 256.0, 2.0, 8.0, 32.0, 128.0, 512.0), 4
#: Likewise, the share of packets with a signal.
_SHARE_SCALES = (32.0, 256.0)

#: The inputs by group, each with its kind of unit. Training tries networks that read only some of the groups.
INPUT_GROUPS = {
    "wait": {"head's wait": "time"},
    "delay": {
        "last packet's wait": "time",
        **{f"mean delay, scale {at}": "time" for at in range(len(_DELAY_SCALES))},
    },
    "other controls": {f"control signal, variant {at}": "time" for at in range(len(_TARGETS) - 1)},
    "control": {"control signal": "time", "time since the control signal was zero": "time"},
    "spell": {
        "time since the last signal": "time",
        "time since the last packet left": "gap",
        "signals in this spell": "number",
        "signals in this spell and a recent one": "number",
        "time above level 0": "time",
    },
    "earlier spells": {
        **{f"time above level {at}": "time" for at in range(1, len(_SPELL_LEVELS))},
        "signals in the last spell that had any": "number",
        "time from those signals to this spell's": "time",
        **{f"signals lately, scale {at}": "number" for at in range(len(_SIGNAL_SCALES))},
    },
    "backlog": {
        "bytes waiting": "bytes",
        "packets waiting": "number",
        "bytes waiting in the band": "bytes",
        "packets waiting in the band": "number",
        "packets waiting at the port": "number",
        "share of the band's packets": "share",
        **{f"mean backlog, scale {at}": "bytes" for at in range(_FIRST_SCALES)},
    },
    "spacing": {"packets since the last signal": "number"},
    "frequency": {f"share of packets with a signal, scale {at}": "share" for at in range(len(_SHARE_SCALES))},
    "flow": {
        "flow's packets waiting": "number",
        "flow's share of the packets waiting": "share",
        "flow's share of the bytes offered lately": "share",
        "flow's share of packets with a signal": "share",
        "flow's packets since its last signal": "number",
    },
    "size": {"size": "bytes"},
    "class": {f"is class {number}": "number" for number in range(MAX_CLASSES)},
    "timer": {"time in this spell without a signal": "time"},
    "more means": {
        **{f"mean backlog, scale {at}": "bytes" for at in range(_FIRST_SCALES, len(_BACKLOG_SCALES))},
        **{f"mean packets waiting, scale {at}": "number" for at in range(len(_BACKLOG_SCALES))},
    },
    "flow's bytes": {"flow's bytes waiting": "bytes", "flow's share of the bytes waiting": "share"},
}
HAZARD_INPUTS = {name: unit for group in INPUT_GROUPS.values() for name, unit in group.items()}
HEAD_WAIT, BYTES_WAITING, FLOW_AT, SIZE_AT, CLASS_AT = 0, 20, 33, 38, 39
_TIMER_AT, _MORE_BYTES_AT, _MEAN_PACKETS_AT, FLOW_BYTES_AT = 47, 48, 53, 62
OF_THE_FLOW = [at for at, name in enumerate(HAZARD_INPUTS) if name.startswith("flow's")]
_LONG_AGO, _BELOW = -(10**16), -1


@dataclass(frozen=True)
class Levels:
    """The fitted settings of a band's counters."""

    #: The delay above which spells are counted.
    spell_ps: float = 1.0
    #: An earlier spell is recent if its signals ended less than this before the present one's began.
    memory_ps: float = 0.0
    #: The control signal is the delay beyond `target_ps` summed over time, plus `lead_ps` times the delay.
    target_ps: float = 1.0
    lead_ps: float = 0.0


class Congestion(Struct):
    """The past of one queue."""

    level_ps: float
    memory_ps: float
    target_ps: float
    lead_ps: float
    #: The unit of the time scales, which stays when a model is scaled to another rate.
    unit_ps: float
    #: The wait of the last packet to leave, and when it left.
    wait_ps: int
    left_ps: int
    updated_ps: int
    mean_delays: list[float]
    delay_ps: int
    controls: list[float]
    control_zero_ps: int
    #: Since when the delay has been above each level; _BELOW if it is not.
    above_ps: list[int]
    mean_backlogs: list[float]
    mean_packets: list[float]
    signal_ps: int
    since_signal: int
    spell_signals: int
    earlier_signals: int
    earlier_ps: int
    signal_counts: list[float]
    signal_shares: list[float]
    #: The chances that have not yet added up to a signal.
    owed: float

    def __init__(self, levels: Levels, unit_ps: float) -> None:
        self.level_ps, self.target_ps, self.lead_ps = levels.spell_ps, levels.target_ps, levels.lead_ps
        self.memory_ps, self.unit_ps, self.owed = levels.memory_ps, unit_ps, 0.5
        self.left_ps = self.updated_ps = self.signal_ps = _LONG_AGO
        self.earlier_ps, self.since_signal = -_LONG_AGO, 10**6
        self.mean_delays, self.controls = [0.0] * len(_DELAY_SCALES), [0.0] * len(_TARGETS)
        self.above_ps, self.mean_backlogs = [_BELOW] * len(_SPELL_LEVELS), [0.0] * len(_BACKLOG_SCALES)
        self.mean_packets = [0.0] * len(_BACKLOG_SCALES)
        self.signal_counts, self.signal_shares = [0.0] * len(_SIGNAL_SCALES), [0.0] * len(_SHARE_SCALES)

    def _advance(self, delay_ps: int, now_ps: int) -> None:
        """Take the delay to have been `delay_ps` since the last update."""
        elapsed, self.updated_ps = (now_ps - self.updated_ps) / self.unit_ps, now_ps
        for at in range(len(_DELAY_SCALES)):
            self.mean_delays[at] += (
                (delay_ps - self.mean_delays[at]) * elapsed / (elapsed + _DELAY_SCALES[at])
            )
        rise, self.delay_ps = (delay_ps - self.delay_ps) * self.lead_ps / self.unit_ps, delay_ps
        for at in range(len(_TARGETS)):
            change = (delay_ps - _TARGETS[at] * self.target_ps) * elapsed + _LEADS[at] * rise
            self.controls[at] = max(self.controls[at] + change / _DELAY_SCALES[1], 0.0)
        if self.controls[len(_TARGETS) - 1] == 0:
            self.control_zero_ps = now_ps

    def note_arrival(self, waiting_bytes: int, waiting_packets: int, now_ps: int, packet_ps: float) -> None:
        """While a queue is empty, its mean backlog falls as if typical packets kept finding it so."""
        packets = 1.0
        if waiting_bytes == 0:
            packets += (now_ps - self.updated_ps) / packet_ps
            if now_ps - self.left_ps > self.level_ps:
                self._note_delay(0, now_ps)
            self._advance(0, now_ps)
        for at in range(len(_BACKLOG_SCALES)):
            weight = min(packets / _BACKLOG_SCALES[at], 1.0)
            self.mean_backlogs[at] += (waiting_bytes - self.mean_backlogs[at]) * weight
            self.mean_packets[at] += (waiting_packets - self.mean_packets[at]) * weight

    def note_head(self, wait_ps: int, now_ps: int) -> None:
        """A packet's turn has come, after this wait."""
        self._advance(wait_ps, now_ps)
        self._note_delay(wait_ps, now_ps)

    def _note_delay(self, delay_ps: int, now_ps: int) -> None:
        for at in range(len(_SPELL_LEVELS)):
            if delay_ps < _SPELL_LEVELS[at] * self.level_ps:
                self.above_ps[at] = _BELOW
            elif self.above_ps[at] == _BELOW:
                self.above_ps[at] = now_ps
        if delay_ps < self.level_ps and self.spell_signals:
            self.earlier_signals, self.spell_signals = self.spell_signals, 0

    def note_departure(self, wait_ps: int, now_ps: int) -> None:
        self.wait_ps, self.left_ps = wait_ps, now_ps

    def note_outcome(self, is_signal: bool, now_ps: int) -> None:
        for at in range(len(_SHARE_SCALES)):
            self.signal_shares[at] += (is_signal - self.signal_shares[at]) / _SHARE_SCALES[at]
        self.since_signal += 1
        if is_signal:
            for at in range(len(_SIGNAL_SCALES)):
                self.signal_counts[at] = self._signals_lately(at, now_ps) + 1
            if self.spell_signals == 0:
                self.earlier_ps = now_ps - self.signal_ps
            self.signal_ps, self.since_signal = now_ps, 0
            self.spell_signals += 1

    def _signals_lately(self, at: int, now_ps: int) -> float:
        return self.signal_counts[at] / (1 + (now_ps - self.signal_ps) / self.unit_ps / _SIGNAL_SCALES[at])

    def describe(self, rows: SingleRows, now_ps: int) -> None:
        """Fill in the inputs that come from the past. The band adds those of the present."""
        inputs = rows[0]
        inputs[1] = self.wait_ps
        for at in range(len(_DELAY_SCALES)):
            inputs[2 + at] = self.mean_delays[at]
        for at in range(len(_TARGETS)):
            inputs[5 + at] = self.controls[at]
        inputs[8] = now_ps - self.control_zero_ps
        apart_ps = self.earlier_ps if self.spell_signals else now_ps - self.signal_ps
        inputs[9], inputs[10], inputs[11] = now_ps - self.signal_ps, now_ps - self.left_ps, self.spell_signals
        inputs[12] = self.spell_signals + (self.earlier_signals if apart_ps < self.memory_ps else 0)
        for at in range(len(_SPELL_LEVELS)):
            inputs[13 + at] = 0 if self.above_ps[at] == _BELOW else now_ps - self.above_ps[at]
        inputs[_TIMER_AT] = min(inputs[9], inputs[13])
        inputs[16], inputs[17] = self.earlier_signals, apart_ps
        for at in range(len(_SIGNAL_SCALES)):
            inputs[18 + at] = self._signals_lately(at, now_ps)
        for at in range(len(_BACKLOG_SCALES)):
            place = 26 + at if at < _FIRST_SCALES else _MORE_BYTES_AT + at - _FIRST_SCALES
            inputs[place], inputs[_MEAN_PACKETS_AT + at] = self.mean_backlogs[at], self.mean_packets[at]
        inputs[30] = self.since_signal
        for at in range(len(_SHARE_SCALES)):
            inputs[31 + at] = self.signal_shares[at]


class Hazard(Struct):
    """Decides, from the inputs that a band has filled in, whether a packet gets a signal, and which."""

    at_dequeue: bool
    signals: Network
    #: The chance that a signal to an ECN-capable packet is a mark. None where the device never marked.
    marks: Network | None
    #: The chance that a drop takes a waiting packet of its flow with it. None where none does.
    evictions: Network | None
    #: The network is not asked below these, where the device never gave a signal.
    least_wait_ps: float
    least_bytes: float
    #: Whether a signal comes each time that the chances add up to one, rather than by a random draw.
    is_steady: bool

    def __init__(
        self, at_dequeue: bool, signals: Perceptron, marks: Perceptron | None, evictions: Perceptron | None,
        least_wait_ps: float, least_bytes: float, is_steady: bool,
    ) -> None:  # fmt: skip
        self.at_dequeue, self.signals = at_dequeue, Network(signals)
        self.marks = Network(marks) if marks else None
        self.evictions = Network(evictions) if evictions else None
        self.least_wait_ps, self.least_bytes, self.is_steady = least_wait_ps, least_bytes, is_steady

    def gives_signal(self, inputs: SingleRows, congestion: Congestion, draw: float) -> bool:
        chance = self.signals.chance(inputs)
        if not self.is_steady:
            return draw < chance
        congestion.owed += chance
        if congestion.owed < 1:
            return False
        congestion.owed -= 1
        return True
