"""Traffic that only the evaluation uses, so that training has seen nothing like it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from trafficgen import Generated, Packets, Sites, Workload
from trafficgen.packets import Floats, Ints
from trafficgen.units import PS_PER_S


@dataclass(frozen=True)
class Rotated:
    """Every pair of hosts plays one recording, with its sizes, from a starting point of its own."""

    time_ps: Ints
    size: Ints
    packets: int
    load: float = 0.7

    def place(self, sites: Sites, seed: int) -> Workload:
        flows = Generated(load=self.load).place(sites, seed)
        count, rng = len(flows.src), np.random.default_rng(seed)
        time_ps = self.time_ps - self.time_ps[0]
        lap_ps = int(time_ps[-1] * (1 + 1 / len(time_ps)))
        span_ps = min(lap_ps, lap_ps // len(time_ps) * self.packets // count)
        shifted = [(time_ps + shift) % lap_ps for shift in rng.integers(lap_ps, size=count)]
        rows = [np.flatnonzero(each < span_ps) for each in shifted]
        flow = np.repeat(np.arange(count), list(map(len, rows)))
        sent_ps = np.concatenate([each[own] for each, own in zip(shifted, rows, strict=True)])
        cls = rng.permutation(np.arange(count) % flows.classes)
        packets = Packets(sent_ps, self.size[np.concatenate(rows)], flow, cls[flow])
        packets = packets[np.argsort(sent_ps, kind="stable")]

        def chunks(speed: float) -> Iterator[Packets]:
            yield replace(packets, time_ps=(packets.time_ps / speed).astype(np.int64))

        offered_bps = np.bincount(packets.flow, packets.size, count) * 8 * PS_PER_S / span_ps
        return replace(flows, offered_bps=offered_bps, packets=len(packets), chunks=chunks)


@dataclass(frozen=True)
class ParetoTrains:
    """Trains of evenly spaced packets at `peak` times the mean rate, whose lengths have a heavy tail."""

    shape: float = 1.5
    peak: float = 12
    longest: int = 1000

    def arrivals(self, mean: Floats, rng: np.random.Generator) -> Iterator[tuple[Ints, Floats]]:
        lengths = np.arange(1, self.longest + 1)
        chance = (lengths + 3.0) ** (-1 - self.shape)
        chance /= chance.sum()
        flow, time = np.zeros(0, np.int64), np.zeros(0)
        while True:
            owner = np.repeat(np.arange(len(mean)), rng.poisson(mean / (lengths @ chance)))
            length = rng.choice(lengths, len(owner), p=chance)
            train = np.repeat(np.arange(len(owner)), length)
            place = np.arange(len(train)) - (length.cumsum() - length)[train]
            new = rng.random(len(owner))[train] + place / (self.peak * mean[owner[train]])
            flow, time = np.append(flow, owner[train]), np.append(time, new)
            due = time < 1
            yield flow[due], time[due]
            flow, time = flow[~due], time[~due] - 1
