"""Read a device's drops as coming in twos: an arrival, and a waiting packet of its flow that goes with it.

Captures show only that both were lost. So each lost packet is paired, at random, with another of its flow
that it could have met in the queue.
"""

from dataclasses import replace

import numpy as np

from trafficgen.packets import Ints
from training.captures.decisions.buffers import EVIDENCE
from training.captures.decisions.observing import NOBODY, Timeline
from training.captures.recording import Flags

#: No more than this many later losses are weighed as a packet's partner.
_REACH = 64


def with_evictions(timeline: Timeline, unexplained: Flags, seed: int) -> Timeline | None:
    """With the `unexplained` losses paired up; None if no band's losses come in twos."""
    recording, rng = timeline.recording, np.random.default_rng(seed)
    evicts = np.full(len(recording), NOBODY)
    for band in np.unique(timeline.band[unexplained]):
        clusters = _clusters(timeline, np.flatnonzero(unexplained & (timeline.band == band)))
        even = sum(len(each) % 2 == 0 for each in clusters)
        # Of losses that come singly, clusters of one are the commonest, and so odd ones outnumber even ones.
        if even - (len(clusters) - even) < max(EVIDENCE, 2 * np.sqrt(len(clusters))):
            continue
        for rows in clusters:
            for victim, arrival in _pairs(recording.arrival_ps[rows], timeline.picked_ps[rows], rng):
                evicts[rows[arrival]] = rows[victim]
    return replace(timeline, evicts=evicts) if (evicts != NOBODY).any() else None


def _clusters(timeline: Timeline, lost: Ints) -> list[Ints]:
    """Runs of one flow's losses, in which each came while the one before might still have been waiting."""
    recording = timeline.recording
    lost = lost[np.argsort(recording.flow[lost], kind="stable")]
    is_apart = recording.arrival_ps[lost[1:]] >= timeline.picked_ps[lost[:-1]]
    return np.split(lost, np.flatnonzero(is_apart | (np.diff(recording.flow[lost]) != 0)) + 1)


def _pairs(arrival_ps: Ints, turn_ps: Ints, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Places in a cluster: a packet that waited, and one that came before that packet's turn."""
    is_free, pairs = np.ones(len(arrival_ps), bool), []
    ends = np.searchsorted(arrival_ps, turn_ps)
    for victim in range(len(arrival_ps)):
        later = victim + 1 + np.flatnonzero(is_free[victim + 1 : min(ends[victim], victim + _REACH)])
        if not is_free[victim] or not len(later):
            continue
        # The next loss must be taken now if it would be left with no partner of its own.
        is_stranded = np.sum(is_free[later[0] + 1 : min(ends[later[0]], later[0] + _REACH)]) < 2
        arrival = int(later[0] if is_stranded else rng.choice(later))
        is_free[arrival] = False
        pairs.append((victim, arrival))
    return pairs
