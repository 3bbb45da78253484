"""Find a device's queues: the coarsest key under which packets do not overtake each other."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from trafficgen.errors import InputError
from trafficgen.packets import Ints
from training.captures.recording import Flags, Recording

_MIN_PACKETS = 20
#: With a smaller share of its packets out of order, a class is one queue.
REORDERED = 0.005


class Layout(NamedTuple):
    #: Each class's band, from 0.
    band_of: tuple[int, ...]
    #: For each band, whether each of its flows has a queue.
    by_flow: tuple[bool, ...]


def common_classes(recording: Recording) -> Ints:
    counts = np.bincount(recording.cls[recording.delivered])
    if not len(counts):
        raise InputError("no packet got through the device")
    return np.flatnonzero(counts >= min(_MIN_PACKETS, counts.max()))


def find_layout(recording: Recording, classes: int, known: Layout | None = None) -> Layout:
    """A class with next to no packets joins the last class that has some, which is best effort.

    A `known` layout is kept, unless the recording contradicts it.
    """
    common = common_classes(recording).tolist()
    by_flow = {cls: _has_flow_queues(recording[recording.cls == cls]) for cls in common}
    together = {
        (a, b): _share_by_flow(recording, a, b)
        if by_flow[a] or by_flow[b]
        else not recording.apart(recording.cls == a, recording.cls == b)
        for a, b in combinations(common, 2)
    }
    if known and len(known.band_of) == classes and _allows(known, by_flow, together):
        return known
    band_of: dict[int, int] = {}
    for cls in common:
        mates = (band_of[other] for other in band_of if together[other, cls])
        band_of[cls] = next(mates, len(set(band_of.values())))
    bands = sorted(set(band_of.values()))
    return Layout(
        tuple(band_of.get(cls, band_of[common[-1]]) for cls in range(classes)),
        tuple(any(by_flow[cls] for cls in common if band_of[cls] == band) for band in bands),
    )


def _allows(known: Layout, by_flow: dict[int, bool], together: dict[tuple[int, int], bool]) -> bool:
    lacks_flows = any(by_flow[cls] and not known.by_flow[known.band_of[cls]] for cls in by_flow)
    return not lacks_flows and all(
        together[a, b] for a, b in together if known.band_of[a] == known.band_of[b]
    )


def _has_flow_queues(own: Recording) -> bool:
    """Whether packets of one class overtake each other, but those of one flow far less."""
    sent = own[own.delivered & own.sure]
    if not len(sent):
        return False
    reordered = np.mean(sent.departure_ps < np.maximum.accumulate(sent.departure_ps))
    in_flows = np.mean(sent.departure_ps < pd.Series(sent.departure_ps).groupby(sent.flow).cummax())
    return bool(reordered > REORDERED and in_flows < reordered / 2)


def _waiting_flows(recording: Recording, rows: Flags, time_ps: Ints) -> Ints:
    """How many flows among `rows` had a packet inside the device, just before each of these times."""
    sent = recording[rows & recording.delivered]
    sent = sent[np.argsort(sent.flow, kind="stable")]
    begins = np.append(True, (np.diff(sent.flow) != 0) | (sent.arrival_ps[1:] > sent.departure_ps[:-1]))
    from_ps, to_ps = np.sort(sent.arrival_ps[begins]), np.sort(sent.departure_ps[np.roll(begins, -1)])
    return np.searchsorted(from_ps, time_ps) - np.searchsorted(to_ps, time_ps)


def _share_by_flow(recording: Recording, a: int, b: int) -> bool:
    """Whether two classes get the port in proportion to their waiting flows, rather than in fixed shares."""
    sent = recording[recording.delivered & np.isin(recording.cls, (a, b))]
    first, second = (_waiting_flows(recording, recording.cls == cls, sent.departure_ps) for cls in (a, b))
    both = (first > 0) & (second > 0)
    if both.sum() < _MIN_PACKETS:
        return True
    won, size = sent.cls[both] == a, sent.size[both]

    def likelihood(chance: np.ndarray) -> float:
        return float(size @ (xlogy(won, chance) + xlogy(~won, 1 - chance)))

    by_flows = likelihood(first[both] / (first + second)[both])
    return by_flows > 1.005 * likelihood(np.average(won, weights=size))
