"""Find the buckets and the order of service that explain when packets left.

The search grows a port one part at a time. Each step tries a coarse grid for a part, refines the best, and
keeps it only if it also helps on packets that it was not fitted to.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from device_models.measured.parts import (
    BUCKETS,
    BURST,
    CEILING,
    GROUP,
    LATENCY,
    LATENCY_PER_BYTE,
    PEAK,
    PRECEDENCE,
    PREPAID,
    QUANTUM,
    RATE,
    SAVES,
    TURN_COST,
    WHOLE_PORT,
    Parts,
)
from trafficgen.packets import Floats, Ints
from training.captures.buckets import estimates as clues
from training.captures.buckets.groups import grouped
from training.captures.buckets.loss import (
    EXTRAS,
    WORTH,
    Loss,
    Place,
    bucket_places,
    buckets_of,
    turn_places,
)
from training.captures.buckets.replay import retraced
from training.captures.recording import Flags, Recording

Step = dict[Place, float]

_GROWING_PACKETS, _POLISHING_PACKETS = 10_000, 40_000
_MAX_ROUNDS = 4
#: A loss at which nothing is left to find: errors of a thousandth of a packet's time.
_EXACT = 0.04
_QUANTUM_SCALES = (0.1, 1, 2, 4, 16, 64, 256)
_QUANTUM_RATIOS = (0.1, 0.2, 1 / 3, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10)


def fit_timing(
    recording: Recording, queue_of: Ints, known: Parts | None, progress: Callable[[int, int], None]
) -> Parts:
    """`known` parts stay unless others do clearly better."""
    # Every fourth run of packets only judges steps. The runs are short, so that every load has some.
    tuning = np.arange(len(recording)) // min(125, len(recording) // 12 + 1) % 4 == 1
    # No part stalls, and a fit to what follows a stall would be a compromise.
    recording = replace(recording, sure=recording.sure & ~recording.stalled())
    search = _Search(recording, tuning, queue_of, _GROWING_PACKETS)
    guess, hints = search.with_clues(search.first_guess())
    best = search.with_port_rate(search.loss.polished(search.assembled(guess, hints)))
    for done in range(_MAX_ROUNDS):
        progress(done, _MAX_ROUNDS)
        if (before := search.loss(best)) < _EXACT:
            break
        best = grouped(search.rebuilt(best, hints), search.loss)
        best = search.loss.pruned(search.loss.polished(search.grown(best)))
        if search.loss(best) > before * (1 - 5 * WORTH):
            break
    search = _Search(recording, tuning, queue_of, _POLISHING_PACKETS)
    final = search.loss
    best = final.polished(final.pruned(search.ordered(best)))
    if known is not None:
        adjusted = _adjusted(final, known)
        best = best if final.better(best, adjusted, 3 * WORTH) else adjusted
    return final.with_idle_latency(final.with_finer_rates(best))


def _adjusted(loss: Loss, known: Parts) -> Parts:
    """Its settings refitted, but for those that the recording does not put to the test."""
    drops_nothing = Parts.blank(known.queue_of)
    timing = [bucket + each for bucket in BUCKETS for each in range(3)]
    timing += [GROUP, PEAK, SAVES, PRECEDENCE, QUANTUM, TURN_COST, *(column for _, column in EXTRAS), LATENCY]
    drops_nothing.table[:, timing] = known.table[:, timing]
    parts = loss.polished(loss.polished(drops_nothing))
    for row, column in zip(*np.nonzero(parts.table != drops_nothing.table), strict=True):
        restored = parts.changed({(row, column): drops_nothing.table[row, column]})
        parts = parts if loss.better(parts, restored, WORTH / 10) else restored
    return parts


def fit_fifo(recording: Recording) -> Parts:
    """The baseline: one queue on a plain line, with the rate that gives the least per-packet error."""
    queue_of = np.ones(recording.cls.max() + 1, dtype=np.int64)
    search = _Search(recording, np.zeros(len(recording), dtype=bool), queue_of, _GROWING_PACKETS)
    return search.best_line(Parts.blank(queue_of))


class _Search:
    def __init__(self, recording: Recording, tuning: Flags, queue_of: Ints, limit: int) -> None:
        self.loss = loss = Loss(recording, tuning, queue_of, limit)
        self._queue_of, self._all = queue_of, recording[recording.delivered & recording.sure]
        self._size, self._rate_bps, self._packet_ps = loss.size, loss.rate_bps, loss.packet_ps

    def _with_latency(self, parts: Parts, per_byte: float) -> Parts:
        floor_ps = np.quantile(self._all.sojourn_ps - per_byte * self._all.size, 0.002)
        return parts.changed(
            {(WHOLE_PORT, LATENCY): max(floor_ps, 0), (WHOLE_PORT, LATENCY_PER_BYTE): per_byte}
        )

    def best_line(self, parts: Parts) -> Parts:
        """As a port that takes each packet's transmission time to send it."""

        def line(rate_bps: float) -> Parts:
            return self._with_latency(parts.changed({(WHOLE_PORT, RATE): rate_bps}), 8e12 / rate_bps)

        rate_bps = self._rate_bps
        for reach in (4, 1.15, 1.015, 1.0015, 1.00015):
            rate_bps = min(
                rate_bps * np.geomspace(1 / reach, reach, 21), key=lambda r: self.loss.absolute_ps(line(r))
            )
        return line(rate_bps)

    def first_guess(self) -> Parts:
        """One shared bucket or a plain line, and queues in the order in which they overtake each other."""
        loss, parts = self.loss, Parts.blank(self._queue_of)
        passed = [loss.sent.overtaking(loss.queue != each, loss.queue == each) for each in parts.queues]
        parts.table[1:, PRECEDENCE] = np.argsort(np.argsort(passed))
        per_byte = self._all.floor()[1]
        timed = self._with_latency(parts, per_byte if per_byte * self._size > self._packet_ps / 50 else 0)
        shaper = loss.best(
            self._buckets(timed, (WHOLE_PORT, RATE), self._rate_bps * np.geomspace(0.7, 3, 16))
        )
        return loss.best([loss.refined(shaper, bucket_places(shaper, WHOLE_PORT), 40), self.best_line(parts)])

    def _buckets(
        self, parts: Parts, bucket: Place, rates: Floats, shapes: Sequence[tuple[float, float]] = ()
    ) -> list[Parts]:
        """With each of `rates`, and each burst and `prepaid` of `shapes`."""
        row, column = bucket
        usual = [(0, 0), (2, 0), (8, 0), (3, 1), (8, 1), (40, 1)]
        return [
            parts.changed({bucket: rate, (row, column + BURST): burst, (row, column + PREPAID): prepaid})
            for rate, (burst, prepaid) in product(
                rates, shapes or [(n * self._size, paid) for n, paid in usual]
            )
        ]

    def _steps(self, parts: Parts, bucket: Place) -> Iterator[list[Parts]]:
        """Other ideas for one bucket, each a list to choose from."""
        row, column = bucket
        top = min(parts.top_rate_bps, 4 * self._rate_bps)
        if row == WHOLE_PORT:
            yield self._buckets(parts, bucket, top * np.array([0.9, 1, 1.05, 1.15, 1.3, 1.6, 2, 3, 5, 10]))
        else:
            yield self._buckets(
                parts, bucket, top * np.array([0.03, 0.06, 0.1, 0.15, *np.arange(0.2, 1.01, 0.1)])
            )
            # The buckets of one device tend to be alike, which makes a finer scan of rates affordable.
            shapes = {
                (round(parts.table[at, of + BURST], -2), parts.table[at, of + PREPAID])
                for at, of in buckets_of(parts)
            }
            yield self._buckets(parts, bucket, top * np.arange(0.025, 1.01, 0.025), sorted(shapes)[:2])
        if rate_bps := parts.table[bucket]:
            # The rate may be right and the burst far out, or paid at the other end of the packet.
            near = np.maximum(parts.table[row, column + BURST] + self._size * np.arange(-3, 3.1, 0.5), 0)
            bursts = np.concatenate([near, self._size * np.geomspace(0.5, 200, 20)])
            prepaid = parts.table[row, column + PREPAID]
            yield self._buckets(parts, bucket, np.array([rate_bps]), [(each, 1 - prepaid) for each in near])
            yield self._buckets(
                parts, bucket, rate_bps * np.array([0.96, 1]), [(each, prepaid) for each in bursts]
            )
        if row == WHOLE_PORT and column == CEILING and parts.table[row, RATE]:
            # The bucket found first may be the peak, with a slower and deeper one behind it.
            peak = parts.changed({(row, CEILING + each): parts.table[row, RATE + each] for each in range(3)})
            yield self._buckets(peak, (row, RATE), top * np.linspace(0.5, 0.95, 6))

    def _orders(self, parts: Parts) -> Iterator[Parts]:
        """With each queue at each other place in the order of service, alone or taking turns."""
        level, made = np.array(_order(parts)), {_order(parts)}
        for queue, place in product(parts.queues, np.arange(-0.5, level.max() + 1, 0.5)):
            moved = np.unique(np.where(np.array(parts.queues) == queue, place, level), return_inverse=True)[1]
            placed = parts.changed({(each, PRECEDENCE): moved[each - 1] for each in parts.queues})
            if _order(placed) not in made:
                made.add(_order(placed))
                yield self._turns(placed, queue)

    def _turns(self, parts: Parts, queue: int) -> Parts:
        """With the best quanta for a queue and those that it takes turns with, if any."""
        level = parts.table[:, PRECEDENCE]
        mates = [each for each in parts.queues if each != queue and level[each] == level[queue]]
        if not mates:
            return parts
        known = parts.table[mates, QUANTUM]
        shares = known / np.median(known) if known.all() else np.ones(len(mates))

        def at(scale: float, ratio: float) -> Parts:
            quanta = np.maximum(scale * round(self._size) * np.append(shares, ratio), 1)
            return parts.changed(dict(zip(product([*mates, queue], [QUANTUM]), quanta, strict=True)))

        ratio = min(_QUANTUM_RATIOS, key=lambda each: self.loss(at(2, each)))
        scale = min(_QUANTUM_SCALES, key=lambda each: self.loss(at(each, ratio)))
        return self.loss.best(at(scale, each) for each in (_QUANTUM_RATIOS if scale != 2 else [ratio]))

    def _other_turns(self, parts: Parts) -> Iterator[Parts]:
        turns = turn_places(parts)
        yield from (self._turns(parts, queue) for queue, _ in turns[1:])
        for scale in (1 / 16, 1 / 4, 1 / 2, 2, 4, 16, 64) if turns else ():
            yield parts.changed({place: max(scale * parts.table[place], 1) for place in turns})
        if turns:
            cost = 0 if parts.table[WHOLE_PORT, TURN_COST] else round(self._size)
            yield self._turns(parts.changed({(WHOLE_PORT, TURN_COST): cost}), turns[-1][0])

    def with_clues(self, parts: Parts) -> tuple[Parts, list[Step]]:
        """`parts` with the overhead that the departures show, and every bucket that they hint at."""
        sent, slack_ps = self.loss.sent, self._packet_ps / 50
        overhead = clues.overhead_bytes(clues.releases(sent, parts, slack_ps), self._rate_bps)
        overhead = overhead if sent.size.min() + overhead >= 1 else 0
        options: list[Step] = []
        for row, column in _bucket_homes(parts):
            releases = clues.releases(sent[self.loss.queue == row] if row else sent, parts, slack_ps)
            guarantee = row != WHOLE_PORT and column == RATE
            found = clues.buckets(releases, self._rate_bps, overhead, slack_ps, guarantee=guarantee)
            options += [{(row, column + at): bucket[at] for at in range(3)} for bucket in [*found, (0, 0, 0)]]
        return self.loss.charging(parts, overhead), options

    def assembled(self, parts: Parts, options: list[Step]) -> Parts:
        """The best choice among `options`, taken one at a time, or two where one alone does not help."""
        pairs = [a | b for a, b in combinations(options, 2) if a.keys() != b.keys()][:600]
        while True:
            for steps in (options, pairs, None):
                tries = map(parts.changed, steps) if steps is not None else self._other_turns(parts)
                step = self.loss.best([parts, *(each for each in tries if np.isfinite(each.top_rate_bps))])
                if self.loss(step) < self.loss(parts) * (1 - WORTH / 4):
                    parts = step
                    break
            else:
                return parts

    def ordered(self, parts: Parts) -> Parts:
        """With the best order of service. Turns and buckets are more to get wrong, so they must earn it."""
        loss = self.loss

        def cost(parts: Parts) -> float:
            return loss(parts) * (1 + WORTH * len(turn_places(parts))) + _EXACT / 8 * len(buckets_of(parts))

        for _ in range(len(parts.queues) - 1):
            # A queue that is served later is held up for longer, and may save tokens to catch up with.
            capped, saving = parts.table[:, CEILING] > 0, parts.changed({})
            capped[WHOLE_PORT] = False
            saving.table[np.ix_(capped, np.array([CEILING + BURST, CEILING + PREPAID, SAVES]))] = 0, 0, 1
            tries = list(self._orders(parts))
            # A guarantee as high as the ceiling, with a burst, can pass for that.
            is_mimic = capped & (saving.table[:, RATE] > 0.99 * saving.table[:, CEILING])
            saving.table[is_mimic, RATE : RATE + 3] = 0
            if capped.any():
                tries += map(loss.with_finer_rates, sorted([saving, *self._orders(saving)], key=loss)[:2])
            if (step := min([parts, *tries], key=cost)) is parts:
                break
            parts = step
        return parts

    def with_port_rate(self, parts: Parts) -> Parts:
        """A port with no rate of its own gets one instead of its highest ceiling, unless that fits worse.

        While one queue carries most of the load the two look alike, and no single step leads back.
        """
        queue = int(parts.table[:, CEILING].argmax())
        if queue == WHOLE_PORT or parts.table[WHOLE_PORT, [RATE, CEILING]].any():
            return parts
        # The extras were fitted to make up for the missing rate, so they go too.
        places = [*EXTRAS, *((queue, CEILING + each) for each in range(3))]
        line = self.best_line(parts.changed(dict.fromkeys(places, 0)))
        return self.loss.best([self.loss.polished(self.ordered(line)), parts])

    def rebuilt(self, parts: Parts, hints: list[Step]) -> Parts:
        """With the order of service sought afresh, from guarantees that owe nothing to it.

        Taking turns and a guarantee can each pass for the other, and no single step leads from one to the
        other. A wrong shared bucket hides the guarantees, so each that the departures hint at is tried.
        """
        if len(parts.queues) == 1:
            return parts
        loss, bare = self.loss, parts.changed({})
        # A ceiling about as high as the shared rate may stand in for a part of it.
        bare.table[bare.table[:, CEILING] > 0.95 * parts.top_rate_bps, CEILING] = 0
        shared = [bare.changed(hint) for hint in hints if hint.get((WHOLE_PORT, RATE))]
        starts = sorted((retraced(each, loss) for each in [parts, *shared[:2]]), key=loss)
        for start in starts[:2]:
            if loss(start) < 2 * loss(parts):
                other = loss.polished(self.assembled(start, hints))
                parts = other if loss.better(other, parts, WORTH / 4) else parts
        other = self.ordered(parts)
        return other if other is not parts and loss.better(other, parts, -WORTH) else parts

    def grown(self, parts: Parts) -> Parts:
        """One round of trying every part. This finds the buckets that left no clue."""
        loss = self.loss

        def tried(step: Parts, places: Sequence[Place]) -> Parts:
            step = loss.refined(step, places, 25)
            return step if loss.better(step, parts) else parts

        for bucket in _bucket_homes(parts):
            steps = sorted((loss.best(options) for options in self._steps(parts, bucket)), key=loss)
            for step in steps if bucket[0] == WHOLE_PORT else steps[:1]:
                parts = tried(step, bucket_places(step, bucket[0]))
        if turns := turn_places(parts):
            parts = tried(loss.best(self._other_turns(parts)), turns)
        for place in EXTRAS:
            if not parts.table[place]:
                parts = tried(parts, [place, (WHOLE_PORT, LATENCY), *bucket_places(parts, WHOLE_PORT)])
        return parts


def _order(parts: Parts) -> tuple[int, ...]:
    return tuple(np.unique(parts.table[1:, PRECEDENCE], return_inverse=True)[1].tolist())


def _bucket_homes(parts: Parts) -> list[Place]:
    """Where a bucket may stand. A lone queue needs none beyond the port's."""
    several = parts.queues if len(parts.queues) > 1 else ()
    return [
        *product(several, [CEILING]),
        *product(several, [RATE]),
        (WHOLE_PORT, RATE),
        (WHOLE_PORT, CEILING),
    ]
