"""Re-sequencing: from predicted times to a trace that a port could really produce."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from device_models.compiled.forwarding import ints
from device_models.scans import Periods
from trafficgen.packets import Floats, Ints
from trafficgen.units import MAX_CLASSES


def resequence(periods: Periods, predicted: Tensor) -> Tensor:
    return torch.from_numpy(_resequence(*map(ints, periods[1:]), predicted.numpy()))


@njit(cache=True, nogil=True)
def _resequence(arrival: Ints, transmit: Ints, cls: Ints, first: Ints, predicted: Floats) -> Ints:
    """Merge the classes by predicted time, and lay the packets back to back."""
    order, following = np.empty((2, len(arrival)), np.int64)
    heads = np.empty(MAX_CLASSES, np.int64)
    for period in range(len(first) - 1):
        head, end = first[period], first[period + 1]
        heads[:], classes = end, 0
        for i in range(end - 1, head, -1):
            following[i], heads[cls[i]] = heads[cls[i]], i
            classes = max(classes, cls[i] + 1)
        order[head], clock = head, arrival[head] + transmit[head]
        for place in range(head + 1, end):
            best, soonest = end, np.inf
            for i in heads[:classes]:
                at = min(i, end - 1)
                earlier = (
                    (predicted[at] < soonest) | ((predicted[at] == soonest) & (i < best)) | (best == end)
                )
                take = (i < end) & (arrival[at] < clock) & earlier
                best, soonest = (i if take else best), (predicted[at] if take else soonest)
            order[place], heads[cls[best]] = best, following[best]
            clock += transmit[best]
    return order


def lay_out(periods: Periods, order: Tensor, fifo_start_ps: Tensor) -> Tensor:
    parts = periods.row, periods.transmit, periods.first, order, fifo_start_ps
    return torch.from_numpy(_lay_out(*map(ints, parts)))


@njit(cache=True, nogil=True)
def _lay_out(row: Ints, transmit: Ints, first: Ints, order: Ints, fifo_start_ps: Ints) -> Ints:
    start_ps = fifo_start_ps.copy()
    for period in range(len(first) - 1):
        clock_ps = fifo_start_ps[row[first[period]]]
        for i in order[first[period] : first[period + 1]]:
            start_ps[row[i]], clock_ps = clock_ps, clock_ps + transmit[i]
    return start_ps
