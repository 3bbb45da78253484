"""Find a device's hard limits on what may wait. A hazard could only blur them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from device_models.learned.settings import Decisions, Limit
from device_models.measured.parts import Parts
from trafficgen.packets import Floats, Ints
from training.captures.buckets.backlog import room_needed, threshold
from training.captures.decisions.observing import AGAINST_LIMIT, OVER_LIMIT, Timeline
from training.captures.recording import Flags

#: How many drops it takes to believe in a limit that does not explain most of them.
EVIDENCE = 10
#: A limit may be contradicted by this share of the packets that meet it, since time stamps jitter.
_SLIPS = 0.15


def _places(decisions: Decisions) -> Iterator[Limit]:
    """Where a limit may be, and in which unit. Its room is yet to be found."""
    places = [("band", number) for number in range(len(decisions.bands))]
    places += [("flow", number) for number in range(len(decisions.bands))]
    places += [("port", 0)] * (len(decisions.bands) > 1)
    return (Limit(scope, band, in_bytes, 0) for (scope, band), in_bytes in product(places, (False, True)))


def _subject(timeline: Timeline, limit: Limit) -> Flags:
    return (timeline.band == limit.band) | (limit.scope == "port")


def _need(timeline: Timeline, limit: Limit, kept: Flags) -> Floats:
    """The room that each packet needed there, had only the `kept` ones been let in."""
    recording, subject = timeline.recording, _subject(timeline, limit)
    amount = recording.size if limit.in_bytes else np.ones(len(recording), np.int64)
    gone_ps = timeline.released_ps + limit.linger_ps if limit.linger_ps else timeline.picked_ps
    if limit.scope != "flow":
        return room_needed(recording.arrival_ps, gone_ps, amount, subject & kept) * subject
    rows_of_band = np.flatnonzero(subject)
    need, order = np.zeros(len(recording)), rows_of_band[np.argsort(recording.flow[subject], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(recording.flow[order])) + 1):
        need[rows] = room_needed(recording.arrival_ps[rows], gone_ps[rows], amount[rows], kept[rows])
    return need * subject


def _is_wall(timeline: Timeline, limit: Limit, need: Floats, room: float) -> bool:
    """Whether the backlog came right up to `room` time and again, and not just once at its peak."""
    step = timeline.recording.size.mean() if limit.in_bytes else 1
    return bool(np.sum(timeline.recording.delivered & (need > room - step)) >= EVIDENCE)


def tail_limits(timeline: Timeline, parts: Parts, decisions: Decisions, wanted: Flags) -> tuple[Limit, ...]:
    """Limits that refuse arrivals, on the reading that no lost packet waited. Only `wanted` ones count."""
    lost = ~timeline.recording.delivered
    longest_ps = parts.latency_ps(timeline.recording.size).max()
    lingers = (
        [0] if longest_ps < decisions.packet_ps / 4 else np.linspace(0, longest_ps, 13).astype(int).tolist()
    )
    places = [replace(place, linger_ps=linger) for linger in lingers for place in _places(decisions)]
    needs = {
        place: _need(timeline, place, ~lost)
        for place in places
        if not (place.linger_ps and place.scope == "flow")
    }
    # The port's limit seems to explain most when the bands fill up one at a time, so it is also tried
    # without.
    own = {place: need for place, need in needs.items() if place.scope != "port"}
    return min((_greedy(timeline, each, wanted) for each in (own, needs)), key=lambda found: found[1])[0]


def _greedy(timeline: Timeline, needs: dict[Limit, Floats], wanted: Flags) -> tuple[tuple[Limit, ...], int]:
    """Limits at some of these places, and the packets whose outcome they leave unexplained or get wrong."""
    lost, found, errors = ~timeline.recording.delivered, list[Limit](), 0
    while True:
        options = []
        for place, need in needs.items():
            rows = wanted & _subject(timeline, place)
            gain, room = threshold(need[rows], lost[rows])
            is_most = gain > 0.7 * np.sum(lost & rows) and not any(each.band == place.band for each in found)
            is_clear = is_most or (gain >= EVIDENCE and _is_wall(timeline, place, need, room))
            if room >= 1 and is_clear and np.sum(rows & ~lost & (need > room)) <= _SLIPS * gain:
                # With few drops both units may fit. The queues of one port tend to count alike.
                is_alike = any(each.in_bytes == place.in_bytes for each in found)
                options.append((gain * (1 - 0.01 * bool(place.linger_ps)) + is_alike / 2, place, int(room)))
        if not options:
            return tuple(found), errors + int(np.sum(wanted & lost))
        _, place, room = max(options, key=lambda option: option[0])
        found.append(replace(place, room=room))
        errors += int(np.sum(wanted & ~lost & (needs[place] > room)))
        wanted = wanted & (needs[place] <= room)


def waiting_limits(
    timeline: Timeline, parts: Parts, decisions: Decisions, wanted: Flags
) -> tuple[Limit, ...]:
    """Limits on the reading that lost packets may have waited, so that one can be pushed out.

    What waited then depends on the limit itself, so each is tried by following the recording with it.
    """
    found, delivered = tuple[Limit, ...](), timeline.recording.delivered
    # Lost packets only add to the backlog, so a limit lies between these two.
    ranges = {}
    for place in _places(decisions):
        if place.scope == "flow" and not decisions.bands[place.band].flow_order:
            continue
        least, most = (_need(timeline, place, kept) for kept in (delivered, np.ones_like(delivered)))
        if np.sum(~delivered & wanted & _subject(timeline, place)) >= EVIDENCE:
            low = int(np.sort(least[delivered])[-3:][0])
            ranges[place] = max(low, 1), int(most[delivered].max()), _is_wall(timeline, place, least, low)

    def counts(limits: tuple[Limit, ...]) -> Ints:
        finding = timeline.observe(parts, replace(decisions, limits=limits), at_dequeue=True).finding
        return np.bincount(finding[wanted], minlength=4)[[OVER_LIMIT, AGAINST_LIMIT]]

    # A full port may push packets out of its bands in a fixed order. Those that lose most then come first.
    loss = np.bincount(timeline.band, wanted & ~delivered) / np.maximum(np.bincount(timeline.band, wanted), 1)
    by_loss = tuple(np.argsort(-loss, kind="stable").tolist())
    while ranges:
        options = [option for place in ranges for option in _tried(place, *ranges[place], found, counts)]
        ordered = [
            replace(each, yielding=by_loss)
            for _, each in options
            if each.scope == "port" and each.victim != "arrival"
        ]
        options += [(_gain(counts((*found, each)) - counts(found)), each) for each in ordered]
        gain, best = max(options, key=lambda option: option[0])
        if gain < 2 * EVIDENCE:
            break
        found += (best,)
        ranges = {
            place: each for place, each in ranges.items() if best.scope != "port" and place.band != best.band
        }
    return found


def _gain(counts: Ints) -> float:
    explained, wrong = counts
    return float(explained - wrong / _SLIPS)


def _tried(
    place: Limit,
    low: int,
    high: int,
    is_wall: bool,
    found: tuple[Limit, ...],
    counts: Callable[[tuple[Limit, ...]], Ints],
) -> Iterator[tuple[float, Limit]]:
    """The best room for each kind of victim, with the drops that it explains less its errors."""
    before = counts(found)

    def gain(limit: Limit) -> float:
        return _gain(counts((*found, limit)) - before)

    least, most = low, high
    while least < most * (0.995 if place.in_bytes else 1):
        middle = (least + most) // 2
        explained, wrong = counts((*found, replace(place, room=middle))) - before
        least, most = (middle + 1, most) if wrong > 0.02 * explained + 1 else (least, middle)
    yield gain(replace(place, room=most)), replace(place, room=most)
    rooms = (
        np.unique((low * np.array([1, 1.002, 1.01, 1.03])).astype(int))
        if place.in_bytes
        else low + np.arange(3)
    )
    for victim, room in product(("newest", "oldest"), rooms.tolist()) if is_wall else ():
        limit = replace(place, room=room, victim=victim)
        yield gain(limit), limit


def with_unseen(timeline: Timeline, decisions: Decisions, known: Decisions | None) -> Decisions:
    """Bands that never dropped keep what they have in `known`, or else borrow another band's limit."""
    recording, found = timeline.recording, decisions.limits
    if any(each.scope == "port" for each in found):
        return decisions
    for number, band in enumerate(decisions.bands):
        own = timeline.band == number
        if band.signals or any(each.band == number for each in found):
            continue
        offers = [replace(each, band=number) for each in found if each.scope == "band"]
        if known:
            offers = [each for each in known.limits if each.scope == "port" or each.band == number] + offers
            if not np.any(own & (recording.marked | ~recording.delivered)):
                decisions = decisions.with_band(number, signals=known.bands[number].signals)
        for offer in offers:
            if offer.room >= 0.97 * _need(timeline, offer, recording.delivered)[
                own & recording.delivered
            ].max(initial=0):
                decisions = replace(decisions, limits=tuple(dict.fromkeys((*decisions.limits, offer))))
                break
    return decisions
