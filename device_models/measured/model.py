"""A device learned from measurements, as the library stores it and the engines ask for it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from device_models.disciplines.contract import Discipline
from device_models.disciplines.token_bucket_tree import TokenBucketTree
from device_models.learned.discipline import LearnedDiscipline
from device_models.learned.settings import Decisions
from device_models.measured import watch
from device_models.measured.correction import Correction, CorrectionWeights
from device_models.measured.parts import BUCKETS, BURST, Parts, format_rate
from device_models.measured.replay import Arrivals, LonePort
from device_models.measured.watch import SeenQueue, Watch
from trafficgen.errors import InputError, checks
from trafficgen.packets import Ints
from trafficgen.recorded.dscp import dscp_classes
from trafficgen.units import MAX_CLASSES, MAX_PACKET_BYTES, MAX_TIME_PS, parse_rate_bps

if TYPE_CHECKING:
    from device_models.switch import Switch

KIND = "measured"
GOOD, DOUBTFUL, POOR = "good", "doubtful", "poor"
#: Against fresh recordings, scaling held up at five times the rate, but not at a fifth of it.
_SLOWEST, _FASTEST = 0.95, 5.05


@dataclass(frozen=True, eq=False)
class MeasuredModel:
    #: The token-bucket tree. With `decisions` it only says when a packet may leave; without, it is the whole
    #: port.
    parts: Parts
    #: Only in models of format 1.
    correction: CorrectionWeights | None = None
    card: Mapping[str, Any] = field(default_factory=dict)
    decisions: Decisions | None = None
    #: Its rate, over the rate at which it was recorded.
    speed: float = 1.0
    #: Whether each port scales it to the rate of its own link.
    follows_link: bool = False

    @classmethod
    def from_saved(cls, card: Mapping[str, Any], tensors: Mapping[str, Any]) -> "MeasuredModel":
        """Raises ValueError, LookupError or TypeError if either is damaged."""
        correction = CorrectionWeights.from_saved(card["network"], tensors) if card["network"] else None
        saved = card["decisions"] if card["format_version"] > 1 else None
        decisions = None if saved is None else Decisions.from_saved(saved, tensors)
        model = cls(Parts.from_card(card["parts"]), correction, card, decisions)
        checks.choice("verdict", card["verdict"], (GOOD, DOUBTFUL, POOR))
        checks.whole("largest_bytes", card["range"]["largest_bytes"], 1, MAX_PACKET_BYTES)
        checks.number("usual_bytes", card["range"].get("usual_bytes", 0))
        for each in card["range"]["classes"]:
            checks.whole("a class", each, 0, MAX_CLASSES - 1)
        dscp_classes(MAX_CLASSES, card["dscp"], "dscp")
        queues = (1,) if decisions and decisions.sorts else (1, model.queues)
        if len(model.parts.queues) not in queues or len(model.seen) not in (0, model.queues):
            raise ValueError("its parts do not agree on the number of queues")
        return model

    @property
    def classes(self) -> int:
        """How many classes the recording was split into. Any higher class counts as the last."""
        return len(self.decisions.band_of if self.decisions else self.parts.queue_of)

    @property
    def queue_of(self) -> list[int]:
        """For each of MAX_CLASSES classes: its queue, or its set of flows' queues, from 0."""
        own = self.decisions.band_of if self.decisions else self.parts.queue_of - 1
        return [int(own[min(cls, self.classes - 1)]) for cls in range(MAX_CLASSES)]

    @property
    def queues(self) -> int:
        return max(self.queue_of) + 1

    @property
    def rate_bps(self) -> float:
        """The most that the port can keep up; infinite if nothing limits it."""
        if self.decisions and self.decisions.timing:
            return self.decisions.size * 8e12 / self.decisions.packet_ps
        return self.parts.top_rate_bps

    @property
    def seen(self) -> list[SeenQueue]:
        """Empty for a model of format 1."""
        return [SeenQueue.from_card(each) for each in self.card.get("range", {}).get("queues", ())]

    def at_rate(self, rate: float | str) -> "MeasuredModel":
        """The same device with its shaper or line set to another rate, or to each port's with "link".

        Buffers, bursts and turns keep their bytes, and an AQM its times. Raises InputError.
        """
        if not np.isfinite(self.rate_bps) or (
            self.decisions and self.decisions.timing and not self.parts.has_rate
        ):
            raise InputError("this model cannot be scaled, since no token bucket or line sets its rate")
        if rate == "link":
            return replace(self, follows_link=True)
        factor = parse_rate_bps("the rate after the @", rate) / self.rate_bps
        correction = self.correction and replace(
            self.correction, packet_ps=self.correction.packet_ps / factor
        )
        decisions = self.decisions and self.decisions.faster(factor)
        return MeasuredModel(self.parts.faster(factor), correction, self.card, decisions, self.speed * factor)

    def envelope(self) -> tuple[float, float]:
        """The rate and burst of a token bucket that the port does not beat."""
        if self.follows_link:
            return np.inf, 0.0
        bursts = self.parts.table[:, np.add(BUCKETS, BURST)]
        return self.parts.top_rate_bps, float(bursts.sum()) + self.card.get("range", {}).get(
            "largest_bytes", 0
        )

    def discipline(self, link_bps: float | None = None) -> Discipline:
        """A new, idle port's. The link's rate matters only to a model that follows it."""
        if self.follows_link and link_bps:
            return self.at_rate(link_bps).discipline()
        own: Discipline
        if self.decisions:
            own = LearnedDiscipline(self.parts, self.decisions)
        else:
            correction = Correction(self.correction, self.queues, self.classes) if self.correction else None
            own = TokenBucketTree(self.parts, correction)
        if not (seen := self.seen):
            return own
        bands = self.decisions.bands if self.decisions else ()
        might_mark = not self.card["range"].get("ecn") and any(band.signals for band in bands)
        return Watch(own, seen, self.queue_of, self.card["range"]["largest_bytes"], self.speed, might_mark)

    def warnings_for(
        self, switch: "Switch", load: float, sizes: tuple[int, float, int], classes: Collection[int] = ()
    ) -> list[str]:
        """Why a run with these least, mean and largest `sizes`, and these `classes`, may be wrong."""
        found, seen, queue_of = [], self.card["range"], self.queue_of
        if self.card["verdict"] != GOOD:
            found.append(f"it was judged {self.card['verdict']} in training (dqn-models inspect says why)")
        if sizes[2] > 1.5 * seen["largest_bytes"]:
            found.append(
                f"it was recorded with packets of up to {seen['largest_bytes']:,} B, not {sizes[2]:,}"
            )
        if (usual := seen.get("usual_bytes")) and not usual / 1.5 < sizes[1] < usual * 1.5:
            found.append(f"it was recorded with packets of about {usual:,.0f} B only, not {sizes[1]:,.0f}")
        for cls in sorted(set(classes) - set(seen["classes"]))[:1]:
            mates = [each for each in seen["classes"] if queue_of[each] == queue_of[cls]]
            mate = max(mates, default=self.classes - 1)
            found.append(f"it was recorded without class {cls}, and queues that with class {mate}")
        return found + self.scaling_warnings()

    def scaling_warnings(self) -> list[str]:
        if _SLOWEST <= self.speed <= _FASTEST:
            return []
        recorded = format_rate(self.rate_bps / self.speed)
        return [
            f"it was recorded at {recorded}, and scaling is known to hold only from that to 5 times as fast"
        ]

    def range_warnings(self, flags: int) -> list[str]:
        """What the `range_flags` of its ports say, in words."""
        found = []
        for number, queue in enumerate(self.seen):
            if flags & watch.LONGER << number:
                found.append(
                    f"the queue of {queue.name} outgrew the {queue.packets:,} packets or {queue.bytes:,} B "
                    "that it held in the recording, where its buffer never filled"
                )
            if flags & watch.FASTER << number:
                found.append(
                    f"{queue.name} sent faster than the {format_rate(queue.rate_bps * self.speed)} that it "
                    "reached in the recording, so a limit on its rate may be missing"
                )
        if flags & watch.UNMARKED:
            found.append("it dropped ECN-capable packets, which the recording lacked and the device may mark")
        return found

    def predict(
        self,
        arrival_ps: ArrayLike,
        size: ArrayLike,
        cls: ArrayLike = 0,
        *,
        flow: ArrayLike = 0,
        seed: int = 0,
    ) -> Ints:
        """When each packet leaves one such port, on a link that holds nothing back; -1 if it is dropped.

        `flow` is a number for each packet's flow. Raises InputError for values that no packet has.
        """
        count = np.size(arrival_ps)
        times = _column("arrival_ps", arrival_ps, count, 0, MAX_TIME_PS)
        order = np.argsort(times, kind="stable")
        columns = (
            times,
            _column("size", size, count, 1, MAX_PACKET_BYTES),
            _column("cls", cls, count, 0, MAX_CLASSES - 1),
            _column("flow", flow, count, 0, 2**62),
            np.zeros(count, bool),
            np.arange(count),
        )
        departure_ps = np.empty(count, np.int64)
        departure_ps[order] = LonePort(self.discipline(), seed).run(
            Arrivals._make(each[order] for each in columns)
        )[0]
        return departure_ps


def _column(name: str, given: ArrayLike, count: int, low: int, high: int) -> Ints:
    values = np.asarray(given)
    fits = values.shape in ((), (count,)) and values.dtype.kind in "iuf"
    if not (fits and ((values >= low) & (values <= high)).all()):
        raise InputError(f"{name} must hold a number from {low} to {high:,} for each packet")
    return np.broadcast_to(values, count).astype(np.int64)
