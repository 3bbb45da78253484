"""Each queue's guarantee, fitted by replaying the real departures through the buckets that are known.

A packet that left while the shared bucket was in debt had a guarantee's tokens, and one that waited had none.
That holds whatever the order of service, so each queue is a small, smooth problem of its own.
"""

from itertools import product

import numpy as np
from numba import njit
from scipy.optimize import minimize

from device_models.measured.parts import BURST, CEILING, OVERHEAD, PREPAID, RATE, WHOLE_PORT, Parts
from trafficgen.packets import Floats
from training.captures.misfit import Misfit
from training.captures.recording import Flags

_MIN_JUMPS = 5


def with_guarantees(parts: Parts, misfit: Misfit) -> Parts:
    """`parts` with a fresh guarantee for every queue that jumps the port's bucket."""
    port = parts.table[WHOLE_PORT]
    if not port[RATE]:
        # Without guarantees, a shared bucket and a ceiling are the same thing.
        parts = parts.changed(
            {(WHOLE_PORT, at): port[(at + CEILING) % (2 * CEILING)] for at in range(2 * CEILING)}
        )
        port = parts.table[WHOLE_PORT]
    sent = misfit.sent
    order = np.argsort(sent.departure_ps - parts.latency_ps(sent.size), kind="stable")
    sent, queue = sent[order], misfit.queue[order]
    time_ps, charge = (
        sent.departure_ps - parts.latency_ps(sent.size),
        np.maximum(sent.size + port[OVERHEAD], 1),
    )
    jumped = _due(time_ps, charge, port[RATE : RATE + 3]) > time_ps + misfit.packet_ps / 4
    free_ps = np.maximum(sent.arrival_ps, _due(time_ps, charge, port[CEILING : CEILING + 3]))
    for row in parts.queues:
        own = queue == row
        if np.sum(jumped & own) < _MIN_JUMPS:
            continue
        ceiling_ps = _due(time_ps[own], charge[own], parts.table[row, CEILING : CEILING + 3])
        ready_ps = np.max([free_ps[own], ceiling_ps, np.append(0, time_ps[own][:-1])], axis=0)
        rate_bps, burst = _fit((time_ps[own], charge[own], ready_ps, jumped[own]), port[RATE], misfit)
        parts = parts.changed({(row, RATE): rate_bps, (row, RATE + BURST): burst, (row, RATE + PREPAID): 0})
    return parts


def _fit(replay: tuple[Floats, Floats, Floats, Flags], top_bps: float, misfit: Misfit) -> Floats:
    def errors(point: Floats, blur: float = 1) -> float:
        return _errors(*replay, *np.exp(point), blur * misfit.packet_ps / 30)

    rates, bursts = top_bps * np.geomspace(0.01, 1, 150), misfit.size * np.geomspace(0.1, 200, 40)
    grid = sorted(np.log(list(product(rates, bursts))), key=lambda point: errors(point, 30))
    ends = []
    for point in grid[:6]:
        for blur, step in ((10, 1), (1, 0.1)):
            options = {
                "initial_simplex": point + step * np.array([[0, 0], [0.02, 0], [0, 0.1]]),
                "maxfev": 120,
            }
            point = minimize(errors, point, (blur,), "Nelder-Mead", options=options).x
        ends.append(point)
    return np.exp(min(ends, key=errors))


@njit(cache=True)
def _due(time_ps: Floats, charge: Floats, bucket: Floats) -> Floats:
    """When a bucket that all these packets drain would have let each go."""
    due_ps, zero_at = np.zeros(len(time_ps)), -np.inf
    for packet in range(len(time_ps) if bucket[0] else 0):
        depth, cost = bucket[BURST] * 8e12 / bucket[0], charge[packet] * 8e12 / bucket[0]
        due_ps[packet] = zero_at + min(cost, depth) * bucket[PREPAID]
        zero_at = max(zero_at, time_ps[packet] - depth) + cost
    return due_ps


@njit(cache=True)
def _errors(
    time_ps: Floats,
    charge: Floats,
    ready_ps: Floats,
    jumped: Flags,
    rate_bps: float,
    burst: float,
    slack_ps: float,
) -> float:
    """Packets that waited although they had this guarantee's tokens, or jumped without them."""
    per_byte, zero_at, total = 8e12 / rate_bps, -1e30, 0.0
    for packet in range(len(time_ps)):
        late_ps = time_ps[packet] - max(zero_at, ready_ps[packet])
        if late_ps > 0 or jumped[packet]:
            total += abs(late_ps) / (abs(late_ps) + 3 * slack_ps)
        if jumped[packet] or time_ps[packet] > zero_at:
            zero_at = (
                max(min(zero_at, time_ps[packet]), time_ps[packet] - burst * per_byte)
                + charge[packet] * per_byte
            )
    return total
