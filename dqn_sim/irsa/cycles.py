"""Ports that feed each other in a cycle, solved by sweeps over short windows of time.

A sweep serves a guess at the arrivals, and its departures are the next guess. Up to the first arrival on which
two guesses differ, causes and effects agree, so that much is committed. A packet takes time to send, so every
sweep gains ground, and the trace always joins up, wherever the network's outputs were last refreshed.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from device_models.forwarding import Crossed, Wiring
from device_models.kernels import Kernels
from device_models.stream import MARK, NEVER, PORT, TIME, Ports, Served
from dqn_sim.engine import Convergence, Irsa
from dqn_sim.peers import Peers

#: Windows are sized to take about this many sweeps: fewer waste calls, and more waste work on bad guesses.
_SWEEPS = 12
#: The most arrivals from outside the cycle in one window.
_MOST_ARRIVALS = 2**16


def _where(rows: Tensor, wanted: Tensor) -> Tensor:
    return rows.index_select(0, wanted.nonzero()[:, 0])


class Cycle:
    """`lane` gives each port's key in `lanes`, and `rank` its owner, or `peers.size` if it is not in the cycle."""

    def __init__(
        self, lanes: Mapping[int, Ports], lane: Tensor, rank: Tensor, wiring: Wiring, kernels: Kernels,
        peers: Peers, irsa: Irsa, convergence: Convergence, holds: bool,
    ) -> None:  # fmt: skip
        self._lanes, self._lane, self._rank, self._wiring, self._kernels = lanes, lane, rank, wiring, kernels
        self._peers, self._irsa, self._convergence, self._holds = peers, irsa, convergence, holds
        self._now_ps, self._span_ps, self._next_start_ps = 0, 10**6, NEVER

    def run(self, arrivals: Tensor, until_ps: int) -> Crossed:
        """Solve up to `until_ps`. The rows that come back are for later ports, or for later times."""
        arrivals = arrivals[arrivals[:, TIME].argsort(stable=True)]
        times, coming, done = arrivals[:, TIME].cpu().contiguous().numpy(), arrivals[:0], []
        while self._now_ps < until_ps:
            soonest_ps = min(
                [NEVER, *times[:1].tolist(), *([int(coming[:, TIME].min())] if len(coming) else [])]
            )
            crowded_ps = int(times[_MOST_ARRIVALS]) + 1 if len(times) > _MOST_ARRIVALS else NEVER
            pooled = self._peers.pool(np.array([soonest_ps, crowded_ps, self._next_start_ps])).min(0).tolist()
            begin_ps = min(pooled[0], pooled[2])
            end_ps = min(until_ps, begin_ps + self._span_ps, pooled[1])
            count, due = int(np.searchsorted(times, end_ps)), coming[:, TIME] < end_ps
            left = self._window(torch.cat([arrivals[:count], _where(coming, due)]), begin_ps, end_ps, done)
            arrivals, times, coming = arrivals[count:], times[count:], torch.cat([_where(coming, ~due), left])
        rows, hops, ends = zip(
            *done, (coming, coming.new_zeros((4, 0)), coming.new_zeros((6, 0))), strict=True
        )
        return Crossed(torch.cat(rows), torch.cat(hops, 1), torch.cat(ends, 1))

    def _window(self, known: Tensor, begin_ps: int, end_ps: int, done: list[Crossed]) -> Tensor:
        """Commit up to `end_ps`, or less if that takes too long. Returns the certain arrivals still to come."""
        kernels, peers, guess, hold, sweeps = self._kernels, self._peers, known[:0], False, 0
        whole, most = begin_ps + self._span_ps == end_ps, 1
        while self._now_ps < end_ps:
            offered = torch.cat([known, guess])
            offered = _where(offered, offered[:, TIME] < end_ps)
            served = self._serve(offered, hold)
            onward = kernels.cross_links(served, self._wiring, end_ps).rows
            parcels = kernels.deal(onward, self._rank, peers.size + 1, NEVER)
            new = peers.trade({rank: rows for rank, rows in parcels.items() if rank < peers.size}, known[:0])
            pooled = peers.pool(np.array([*kernels.moved(guess, new, end_ps), len(offered)]))
            self._now_ps, sweeps = int(pooled[:, 0].min()), sweeps + 1
            for ports in self._lanes.values():
                ports.commit(self._now_ps)
            rows, hops, ends = kernels.cross_links(served, self._wiring, self._now_ps)
            done.append(Crossed(_where(rows, self._rank[rows[:, PORT]] == peers.size), hops.clone(), ends))
            certain = new[:, MARK] < self._now_ps
            known, guess = torch.cat([known, _where(new, certain)]), _where(new, ~certain)
            known = _where(known, known[:, TIME] >= self._now_ps)

            most = max(most, int(pooled[:, 2].sum()))
            # An arrival that moves is missing from both guesses.
            residual = min(1.0, float(pooled[:, 1].sum()) / (2 * most))
            if not hold and (residual <= self._irsa.tolerance or sweeps == self._irsa.max_sweeps):
                hold = True
                if self._holds:
                    self._convergence.residual = max(self._convergence.residual, residual)
                    self._convergence.converged &= residual <= self._irsa.tolerance
            if sweeps % (2 * _SWEEPS) == 0 and self._now_ps < end_ps:
                end_ps = min(end_ps, self._now_ps + (self._now_ps - begin_ps) // 2)
                self._span_ps, whole = max(1, (end_ps - begin_ps) // 2), False
        if whole:
            self._span_ps = min(NEVER // 2, int(self._span_ps * min(2.0, (_SWEEPS / sweeps) ** 0.5)) + 1)
        waiting = served.settled_ps[served.settled_ps >= self._now_ps]
        self._next_start_ps = int(waiting.min()) if len(waiting) else NEVER
        self._convergence.iterations = max(self._convergence.iterations, sweeps)
        return known

    def _serve(self, offered: Tensor, hold: bool) -> Served:
        if len(self._lanes) == 1:
            return next(iter(self._lanes.values())).serve(offered, hold=hold)
        piles = self._kernels.deal(offered, self._lane, max(self._lanes) + 1, NEVER)
        answers = [
            ports.serve(piles.get(lane, offered[:0]), hold=hold) for lane, ports in self._lanes.items()
        ]
        return Served(*map(torch.cat, zip(*answers, strict=True)))
