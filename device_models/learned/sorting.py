"""Two queues for the same classes: a network says which one an arrival joins, from the past of its flow.

Devices do this to set heavy, old or bulky flows apart from the others.
"""

import math

import numpy as np

from device_models.learned.networks import Network, Perceptron, SingleRows
from device_models.structs import Struct

#: Demand is summed over these multiples of a fitted time. The fitted one comes first.
_SCALES = (1.0, 0.25, 0.5, 2.0, 4.0)
SORTER_INPUTS = {
    "size": "bytes",
    "is ECN-capable": "number",
    "time since the flow's last packet": "time",
    "time since the flow began": "time",
    "packets since the flow began": "number",
    "bytes since the flow began": "bytes",
    **{f"flow's bytes lately, scale {at}": "bytes" for at in range(len(_SCALES))},
    **{f"peak of the flow's bytes lately, scale {at}": "bytes" for at in range(len(_SCALES))},
}
FLOW_BYTES, _LATELY, PEAK = 5, 6, 6 + len(_SCALES)
#: So many flows are remembered. One that takes another's place begins anew.
_PLACES = 512
_LONG_AGO = -(10**16)


class Demand(Struct):
    """What one flow has offered since it began."""

    flow: int
    began_ps: int
    last_ps: int
    packets: int
    bytes: int
    lately: list[float]
    peaks: list[float]

    def __init__(self) -> None:
        self.flow, self.lately, self.peaks = -1, [0.0] * len(_SCALES), [0.0] * len(_SCALES)

    def begin(self, now_ps: int) -> None:
        self.began_ps, self.packets, self.bytes = now_ps, 0, 0
        for at in range(len(_SCALES)):
            self.lately[at], self.peaks[at] = 0.0, 0.0


class FlowMeter(Struct):
    """Gives a sorter its inputs."""

    #: The time over which demand is summed, and the silence after which a flow begins anew.
    window_ps: float
    timeout_ps: float
    demands: list[Demand]
    inputs: SingleRows

    def __init__(self, window_ps: float, timeout_ps: float) -> None:
        self.demands = [Demand() for _ in range(_PLACES)]
        self.inputs = np.zeros((1, len(SORTER_INPUTS)), np.float32)
        self.reset(window_ps, timeout_ps)

    def reset(self, window_ps: float, timeout_ps: float) -> None:
        self.window_ps, self.timeout_ps = max(window_ps, 1.0), timeout_ps
        for demand in self.demands:
            demand.flow = -1

    def note_arrival(self, flow: int, size: int, is_capable: bool, now_ps: int) -> None:
        """Count a packet, and fill `inputs` for it."""
        demand, inputs = self.demands[flow % _PLACES], self.inputs[0]
        silence_ps = now_ps - demand.last_ps if demand.flow == flow else -_LONG_AGO
        if demand.flow != flow or silence_ps > self.timeout_ps:
            demand.begin(now_ps)
        demand.flow, demand.last_ps = flow, now_ps
        demand.packets += 1
        demand.bytes += size
        inputs[0], inputs[1], inputs[2], inputs[3] = size, is_capable, silence_ps, now_ps - demand.began_ps
        inputs[4], inputs[FLOW_BYTES] = demand.packets, demand.bytes
        for at in range(len(_SCALES)):
            lately = demand.lately[at] * math.exp(-silence_ps / (self.window_ps * _SCALES[at])) + size
            demand.lately[at], demand.peaks[at] = lately, max(demand.peaks[at], lately)
            inputs[_LATELY + at], inputs[PEAK + at] = lately, demand.peaks[at]


class Sorter(Struct):
    #: The band that takes the packets which are diverted.
    into: int
    meter: FlowMeter
    network: Network

    def __init__(self, into: int, network: Perceptron, window_ps: float, timeout_ps: float) -> None:
        self.into, self.network, self.meter = into, Network(network), FlowMeter(window_ps, timeout_ps)

    def diverts(self, flow: int, size: int, is_capable: bool, now_ps: int) -> bool:
        self.meter.note_arrival(flow, size, is_capable, now_ps)
        return self.network.chance(self.meter.inputs) > 0.5
