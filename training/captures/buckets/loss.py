"""How badly a set of parts explains when packets left, and the local moves that make it less bad.

Dropped packets are left out, so that one wrong drop cannot spoil a whole busy period.
"""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from device_models.disciplines.token_bucket_tree import BucketTree, TokenBucketTree
from device_models.measured.parts import (
    BUCKETS,
    BURST,
    GROUP,
    GROUP_CEILING,
    GROUP_RATE,
    LATENCY,
    LATENCY_PER_BYTE,
    OVERHEAD,
    PEAK,
    PRECEDENCE,
    QUANTUM,
    RATE,
    WAKE,
    WHOLE_PORT,
    Parts,
)
from device_models.measured.replay import LonePort
from device_models.structs import at, word_of
from trafficgen.jit import kernel
from trafficgen.packets import Floats, Ints
from training.captures.recording import Flags, Recording

#: A row and a column of `Parts.table`.
Place = tuple[int, int]

#: A part must take this share off the loss to be worth having.
WORTH = 0.01
EXTRAS = [(WHOLE_PORT, column) for column in (OVERHEAD, WAKE, LATENCY_PER_BYTE)]
_MOVES = (0, *(sign * size for size in (0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1.5) for sign in (1, -1)))
_FEW = 100


class Loss:
    """On about `limit` packets of a recording. Those marked `tuning` only judge, in `better`."""

    def __init__(self, recording: Recording, tuning: Flags, queue_of: Ints, limit: int) -> None:
        sent, tuning = recording[recording.delivered], tuning[recording.delivered]
        self.rate_bps, self.size = recording.busy_rate_bps(), float(sent.size.mean())
        self.packet_ps = self.size * 8e12 / self.rate_bps
        rows = _sample(sent, queue_of[sent.cls], limit)
        self.sent = sent = sent[rows]
        self.queue = queue_of[sent.cls]
        self._spread_ps = float(np.mean(sent.sojourn_ps - sent.sojourn_ps.min())) + 1
        self._port = LonePort(TokenBucketTree(Parts.blank(queue_of)))
        self._tree = word_of(self._port.port.discipline.tree)
        sets = np.array([sent.sure & ~tuning[rows], sent.sure & tuning[rows]])
        sets[~sets.any(1)] = sent.sure
        self._weights = (sets / np.maximum(sets.sum(1, keepdims=True), 1)).astype(np.float32)
        self._true_ps = sent.sojourn_ps.astype(np.float32)
        queues = np.unique(self.queue) if self.queue.min() < self.queue.max() else ()
        members = ([np.flatnonzero(among & (self.queue == each)) for each in queues] for among in sets)
        #: For each set, the rows of each queue and their sojourns in order.
        self._spreads = [
            [(rows, np.sort(self._true_ps[rows])) for rows in each if len(rows) >= _FEW] for each in members
        ]

    def _sojourns_ps(self, parts: Parts) -> NDArray[np.float32]:
        # Packing a new discipline for each of thousands of trials would cost more than running it.
        self._port.reset()
        _reset_tree(self._port.memory.words, self._tree, parts.table)
        return (self._port.run(self.sent.arrivals)[0] - self.sent.arrival_ps).astype(np.float32)

    def absolute_ps(self, parts: Parts) -> float:
        return float(self._weights[0] @ np.abs(self._sojourns_ps(parts) - self._true_ps))

    def __call__(self, parts: Parts, tuning: bool = False) -> float:
        """On the fitting packets, or on the tuning ones.

        The logarithm rewards getting many packets exactly right. By itself, it would let a port that holds
        nothing back win on the packets that did not wait. Long turns fall out of step with the device's even
        when their lengths are right, so each queue's distribution counts too.
        """
        sojourn_ps, weights, spreads = self._sojourns_ps(parts), self._weights[+tuning], self._spreads[tuning]
        error_ps = np.abs(sojourn_ps - self._true_ps)
        exactness = weights @ np.log(error_ps * np.float32(30 / self.packet_ps) + np.float32(1.01))
        w1 = sum(
            np.abs(np.sort(sojourn_ps[rows]) - true_ps).mean() / (true_ps.mean() + self.packet_ps)
            for rows, true_ps in spreads
        )
        return float(exactness + 3 * (weights @ error_ps) / self._spread_ps + 2 * w1 / max(len(spreads), 1))

    def best(self, options: Iterable[Parts]) -> Parts:
        return min(options, key=self)

    def better(self, new: Parts, old: Parts, by: float = WORTH) -> bool:
        return self(new) < self(old) * (1 - by) and self(new, True) <= self(old, True) * (1 - by / 2)

    def charging(self, parts: Parts, overhead: float) -> Parts:
        """With another overhead, and buckets scaled so that they pass as many typical packets as before."""
        scale = (self.size + overhead) / (self.size + parts.table[WHOLE_PORT, OVERHEAD])
        parts = parts.changed({(WHOLE_PORT, OVERHEAD): overhead})
        parts.table[:, [*BUCKETS, *np.add(BUCKETS, BURST)]] *= scale
        return parts

    def pruned(self, parts: Parts) -> Parts:
        """Without the parts that later ones have made needless."""
        plain = self.charging(parts, 0)
        if parts.table[WHOLE_PORT, OVERHEAD] and not self.better(parts, plain := self.polished(plain)):
            parts = plain
        groups = [[(row, column + each) for each in range(3)] for row, column in buckets_of(parts)]
        for places in [*groups, *([place] for place in EXTRAS[1:] if parts.table[place])]:
            without = parts.changed(dict.fromkeys(places, 0))
            if np.isfinite(without.top_rate_bps) and not self.better(parts, without, WORTH / 4):
                parts = without
        is_empty = parts.table[:, GROUP_RATE] + parts.table[:, GROUP_CEILING] == 0
        return parts.changed(
            {(row, GROUP): 0 for row in parts.queues if is_empty[int(parts.table[row, GROUP])]}
        )

    def with_finer_rates(self, parts: Parts) -> Parts:
        """To a few parts in a million, which matter to a queue that is offered just its rate."""
        for step, place in product((1e-4, 3e-5, 1e-5, 3e-6), buckets_of(parts)):
            parts = self.best(
                parts.changed({place: parts.table[place] * (1 + each)}) for each in (0, step, -step)
            )
        return parts

    def with_idle_latency(self, parts: Parts) -> Parts:
        """With the latency of the packets that did not wait. The loss is blind to errors so small."""
        size, sojourn_ps = self.sent.size, self.sent.sojourn_ps
        latency_ps = parts.latency_ps(size)
        idle = self.sent.sure & (np.abs(self._sojourns_ps(parts) - latency_ps) < 10 + 1e-6 * latency_ps)
        if idle.sum() < _FEW:
            return parts
        size, sojourn_ps = size[idle], sojourn_ps[idle]
        small, large = (size <= np.quantile(size, 0.1), size >= np.quantile(size, 0.9))
        apart = np.median(size[large]) - np.median(size[small])
        per_byte = (np.median(sojourn_ps[large]) - np.median(sojourn_ps[small])) / apart if apart else 0.0
        per_byte = float(np.clip(per_byte, 0, np.median(sojourn_ps / size)))
        fixed_ps = max(float(np.median(sojourn_ps - per_byte * size)), 0)
        finer = parts.changed({(WHOLE_PORT, LATENCY): fixed_ps, (WHOLE_PORT, LATENCY_PER_BYTE): per_byte})
        # The worse quarter counts, since one size may be most of the packets.
        errors = [np.quantile(np.abs(each.latency_ps(size) - sojourn_ps), 0.75) for each in (finer, parts)]
        return (
            finer
            if errors[0] < errors[1] / 2 and self(finer) < self(parts) * (1 + 5 * WORTH) + 0.005
            else parts
        )

    def polished(self, parts: Parts) -> Parts:
        places = [place for row in range(len(parts.table)) for place in bucket_places(parts, row)]
        places += [(row, PEAK) for row in parts.queues if parts.table[row, PEAK] and parts.table[row, RATE]]
        places += [*turn_places(parts), *(each for each in EXTRAS if parts.table[each])]
        return self.refined(parts, [(WHOLE_PORT, WAKE), (WHOLE_PORT, LATENCY), *places], 20, sweep=True)

    def refined(self, parts: Parts, places: Sequence[Place], effort: int, sweep: bool = False) -> Parts:
        """Nelder-Mead over `places`, with `effort` trials for each.

        Near the truth the loss is a narrow, rough funnel, in which it pays to `sweep` one setting at a
        time, before and after a simplex that starts small.
        """
        places = list(dict.fromkeys(places))
        values = np.array([parts.table[place] for place in places])
        fixed = {OVERHEAD: self.size / 100, LATENCY_PER_BYTE: self.packet_ps / self.size / 30}
        fixed |= dict.fromkeys((WAKE, LATENCY), self.packet_ps / 30)
        steps, lowest = np.zeros(len(places)), np.zeros(len(places))
        for index, ((_, column), value) in enumerate(zip(places, values, strict=True)):
            if column in (*BUCKETS, PEAK):
                steps[index], lowest[index] = value / 30, max(value / 100, 1)
            else:
                steps[index] = fixed.get(column, value / 5 + self.size / 3)
                lowest[index] = {OVERHEAD: -min(self.sent.size.min() - 1, 64), QUANTUM: 1}.get(column, 0)

        def at(point: Floats) -> Parts:
            settings = dict(zip(places, np.maximum(values + point * steps, lowest), strict=True))
            overhead = settings.pop((WHOLE_PORT, OVERHEAD), None)
            return (
                parts.changed(settings)
                if overhead is None
                else self.charging(parts.changed(settings), overhead)
            )

        def loss(point: Floats) -> float:
            return self(at(point))

        def swept(point: Floats) -> Floats:
            for axis in np.eye(len(places)) if sweep else ():
                point = min((point + move * axis for move in _MOVES), key=loss)
            return point

        start = swept(np.zeros(len(places)))
        simplex = start + np.vstack([np.zeros(len(places)), (0.05 if sweep else 1) * np.eye(len(places))])
        options = {
            "initial_simplex": simplex,
            "maxfev": effort * len(places),
            "xatol": 1e-3,
            "adaptive": True,
        }
        return at(swept(minimize(loss, start, method="Nelder-Mead", options=options).x))


@kernel
def _reset_tree(words: Ints, tree: int, table: Floats) -> None:
    at(BucketTree, words, tree).reset(table)


def buckets_of(parts: Parts) -> list[Place]:
    return [place for place in product(range(len(parts.table)), BUCKETS) if parts.table[place]]


def bucket_places(parts: Parts, row: int) -> list[Place]:
    return [(row, column + each) for at, column in buckets_of(parts) if at == row for each in (0, BURST)]


def turn_places(parts: Parts) -> list[Place]:
    level = parts.table[:, PRECEDENCE]
    return [(queue, QUANTUM) for queue in parts.queues if np.count_nonzero(level[1:] == level[queue]) > 1]


def _sample(recording: Recording, queue: Ints, limit: int) -> Ints:
    """About `limit` rows in whole stretches: each queue's busiest, and others down to the middling.

    A stretch that begins with a backlog cannot stand alone, so an earlier one of its busy period is taken
    instead.
    """
    pieces, wanted = recording.pieces(1000), max(limit // 1000, 1)
    starts = np.array([piece.start for piece in pieces[1:]], dtype=np.int64)
    behind_ps = np.maximum.accumulate(recording.departure_ps)[starts - 1] - recording.arrival_ps[starts]
    is_fresh = np.append(True, behind_ps <= 2 * recording.sojourn_ps.min())
    sojourn_ps = recording.sojourn_ps * recording.sure
    waited = np.array([np.bincount(queue[p], sojourn_ps[p], queue.max() + 1) for p in pieces])
    rank = (-waited[:, waited.any(0)]).argsort(0).argsort(0).min(1, initial=len(pieces))
    busiest, others = np.flatnonzero(rank == 0), rank.argsort(kind="stable")[np.sum(rank == 0) : 2 * wanted]
    chosen = np.zeros(len(pieces), bool)
    for each in [*busiest, *others[:: 2 if len(pieces) >= 2 * wanted else 1]][: max(wanted, len(busiest))]:
        first = np.flatnonzero(is_fresh[: each + 1])[-1]
        chosen[first + chosen[first:].argmin()] = True
    return np.r_[tuple(piece for piece, is_chosen in zip(pieces, chosen, strict=True) if is_chosen)]
