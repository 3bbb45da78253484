"""The other estimators and simulators, on a scenario's packets and routes."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dqn_sim.routing import END
from dqn_sim.scenario import Scenario
from trafficgen.packets import Ints, Packets
from trafficgen.units import PS_PER_S

_STEPS, _BATCH = 21, 256


def run_ns_py(scenario: Scenario, packets: Packets) -> tuple[float, int, Ints]:
    """The seconds of the run loop, the packet-hops, and the times of receipt. Links must have no delay."""
    import simpy
    from ns.packet.packet import Packet
    from ns.port.port import Port

    clock, table = simpy.Environment(), scenario.routes.table.tolist()
    first = scenario.routes.first[packets.flow]
    cursor, received = first.tolist(), np.zeros(len(packets))
    ports = [Port(clock, rate) for rate in scenario.network.rate_bps.tolist()]

    class Forwarder:
        def put(self, packet: Any) -> None:
            port = table[cursor[packet.packet_id]]
            if port == END:
                received[packet.packet_id] = clock.now
            else:
                cursor[packet.packet_id] += 1
                ports[port].put(packet)

    def send() -> Iterator[Any]:
        times = (packets.time_ps / PS_PER_S).tolist()
        for number, size in enumerate(packets.size.tolist()):
            yield clock.timeout(max(0, times[number] - clock.now))
            forwarder.put(Packet(clock.now, size, number))

    forwarder = Forwarder()
    for port in ports:
        port.out = forwarder
    clock.process(send())
    began = time.perf_counter()
    clock.run()
    return time.perf_counter() - began, int((cursor - first).sum()), (received * PS_PER_S).astype(np.int64)


class PaperNetwork(nn.Module):
    """The size in the paper's Table 1: BiLSTMs of 200 and 100, and three heads with 64 and 32 dimensions."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.lower = nn.LSTM(features, 200, batch_first=True, bidirectional=True)
        self.upper = nn.LSTM(400, 100, batch_first=True, bidirectional=True)
        self.query, self.key, self.value = (nn.Linear(200, 3 * width) for width in (64, 64, 32))
        self.output = nn.Linear(3 * 32, 1)

    def forward(self, windows: Tensor) -> Tensor:
        state = self.upper(self.lower(windows)[0])[0]
        parts = self.query(state[:, -1:]), self.key(state), self.value(state)
        heads = (part.unflatten(-1, (3, -1)).transpose(1, 2) for part in parts)
        return self.output(nn.functional.scaled_dot_product_attention(*heads).flatten(1))


@torch.inference_mode()
def run_paper_network(packets: Packets) -> tuple[float, int]:
    """Seconds and packet-hops: untrained, with a window of 21 packets for each, in one pass."""
    gaps = np.diff(packets.time_ps, prepend=0)
    columns = np.column_stack([gaps / gaps.mean(), packets.size / 1500, np.eye(3)[packets.cls]])
    windows = torch.tensor(columns, dtype=torch.float32).unfold(0, _STEPS, 1).mT
    network = PaperNetwork(columns.shape[1]).eval()
    network(windows[:_BATCH].contiguous())
    began = time.perf_counter()
    for batch in windows.split(_BATCH):
        network(batch.contiguous())
    return time.perf_counter() - began, len(windows)
