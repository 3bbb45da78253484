"""The DES's whole state, as record arrays that compiled code can work on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from device_models.switch import DRR
from dqn_sim.topology.network import Network
from trafficgen.units import MAX_CLASSES

Table = NDArray[Any]
NONE = -1


def _record(integers: str, floats: str = "") -> np.dtype[Any]:
    return np.dtype([(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()])


#: `busy_until` is when the packet being sent ends. `packets` and `bytes` count those waiting.
#: `first_turn` and `last_turn` are the ends of the round-robin list, and `in_turn` says that its first
#: class has had its quantum. `virtual` is GPS virtual time, as it stood at `virtual_at`.
PORT = _record(
    "busy_until packets bytes delay_ps scheduler can_drop limit counts_packets per_class "
    "first_turn last_turn in_turn virtual_at classes",
    "rate_bps virtual red_min red_max red_probability red_weight",
)
#: One per port and class. `share` is the WFQ weight, or the round-robin quantum. `finish` is the virtual
#: finish time of the class's latest packet. RED state for a whole port lives in class 0.
QUEUE = _record("head tail packets bytes next_turn red_count red_at", "share deficit finish red_average")
#: A packet in flight. `next` chains a queue, or the free slots. A `watched` packet stops the run at its end.
PACKET = _record("id size cls cursor sent_ps arrival_ps next watched", "finish")
#: `who` is a packet's slot for an arrival, and -1 - port for the end of a transmission.
#: Events of one instant go by `rank`.
EVENT = _record("time_ps rank who")
#: The scalars. `events`, `fed`, `hops` and `ends` count the rows in use of the tables so named.
CLOCK = _record("now_ps events free_slot fed hops ends record_hops seed")


def port_tables(network: Network) -> tuple[Table, Table]:
    """PORT [ports] and QUEUE [ports, classes], idle."""
    ports, queues = np.zeros(network.ports, PORT), np.zeros((network.ports, MAX_CLASSES), QUEUE)
    ports["rate_bps"], ports["delay_ps"] = network.rate_bps, network.delay_ps
    ports["first_turn"] = queues["head"] = queues["red_count"] = NONE
    for switch, own in network.ports_by_switch.items():
        ports["scheduler"][own] = switch.kind
        ports["can_drop"][own] = switch.can_drop
        ports["limit"][own] = 2**62 if switch.buffer is None else switch.buffer
        ports["counts_packets"][own] = switch.buffer_unit == "packets"
        ports["per_class"][own] = switch.buffer_per == "class"
        ports["classes"][own] = len(switch.weights)
        if switch.red:
            ports["red_min"][own], ports["red_max"][own] = switch.red.min_threshold, switch.red.max_threshold
            ports["red_probability"][own] = switch.red.max_probability
            ports["red_weight"][own] = switch.red.weight
        scale = switch.quantum if switch.kind == DRR else 1
        queues["share"][own, : len(switch.weights)] = np.array(switch.weights) * scale
    return ports, queues


def packet_slots(first: int, end: int) -> Table:
    """Unused slots numbered from `first` up to `end`, chained into a free list."""
    slots = np.zeros(end - first, PACKET)
    slots["next"] = np.append(np.arange(first + 1, end), NONE)
    return slots
