"""What training finds out about a device's decisions, and how that is stored.

Numbers go into the model's card, and the networks' weights into its tensors, under the same path.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from device_models.learned.hazards import HAZARD_INPUTS, OF_THE_FLOW, Levels
from device_models.learned.limits import SCOPES, VICTIMS
from device_models.learned.networks import Perceptron, Singles, Weights
from device_models.learned.pauses import FILLS, PAUSE_INPUTS, PauseWeights
from device_models.learned.scheduler import BAND_INPUTS, FLOW_INPUTS
from device_models.learned.sorting import SORTER_INPUTS
from trafficgen.errors import checks
from trafficgen.units import MAX_CLASSES

_LARGEST = 1e16
#: Settings that older cards lack. They then have their defaults.
_SINCE_FORMAT_3 = ("evictions", "yielding", "sorting", "is_behind", "fills")


@dataclass(frozen=True)
class Order:
    """The order in which bands, or a band's flows, are served. The fields are those of `Scheduler`."""

    #: The bytes of a turn: one for each band, or one for all flows.
    quanta: tuple[float, ...]
    #: Likewise, each one's share of the port while all of them wait.
    shares: tuple[float, ...] = (1.0,)
    prepaid: bool = False
    network: Perceptron | None = None
    temperature: float = 0.0


@dataclass(frozen=True)
class Signals:
    """A band's drops and marks. The fields are those of `Hazard`."""

    at_dequeue: bool
    network: Perceptron
    marks: Perceptron | None = None
    least_wait_ps: float = 0.0
    least_bytes: float = 0.0
    is_steady: bool = False
    levels: Levels = field(default_factory=Levels)
    evictions: Perceptron | None = None

    @property
    def networks(self) -> list[Perceptron]:
        return [each for each in (self.network, self.marks, self.evictions) if each]

    @property
    def tells_flows_apart(self) -> bool:
        return self.evictions is not None or bool(self.network.reads[OF_THE_FLOW].any())


@dataclass(frozen=True)
class Sorting:
    """Which of a band's arrivals join another band instead. The fields are those of `Sorter`."""

    into: int
    network: Perceptron
    window_ps: float
    timeout_ps: float


@dataclass(frozen=True)
class BandSettings:
    #: Those of its classes that the recording had.
    classes: tuple[int, ...]
    #: None for one queue.
    flow_order: Order | None = None
    signals: Signals | None = None
    sorting: Sorting | None = None


@dataclass(frozen=True)
class Limit:
    """A buffer. The fields are those of `Buffer`, with names from `SCOPES` and `VICTIMS`."""

    scope: str
    band: int
    in_bytes: bool
    room: int
    victim: str = "arrival"
    linger_ps: int = 0
    yielding: tuple[int, ...] = ()


@dataclass(frozen=True)
class Timing:
    network: PauseWeights
    #: A longer pause than this begins a batch.
    gap_ps: float
    #: Whether packets pause once they have paid their tokens, as in a stage behind the shaper.
    is_behind: bool = False
    #: The levels of the inputs `FILLS` above which batches tend to end.
    fills: tuple[float, ...] = (0.0,) * len(FILLS)


@dataclass(frozen=True)
class Decisions:
    #: The band of each class. Any higher class counts as the last.
    band_of: tuple[int, ...]
    bands: tuple[BandSettings, ...]
    order: Order
    #: A typical packet's size, and its time at the model's rate and at the recording's.
    size: float
    packet_ps: float
    unit_ps: float
    limits: tuple[Limit, ...] = ()
    commits: bool = False
    timing: Timing | None = None

    @property
    def sorts(self) -> bool:
        return any(band.sorting for band in self.bands)

    def bands_of(self, number: int) -> list[int]:
        """The band that some classes come to, and any that it diverts packets to."""
        sorting = self.bands[number].sorting
        return [number, sorting.into] if sorting else [number]

    def with_band(self, number: int, **changes: Any) -> "Decisions":
        bands = list(self.bands)
        bands[number] = replace(bands[number], **changes)
        return replace(self, bands=tuple(bands))

    def faster(self, factor: float) -> "Decisions":
        """For a port of `factor` times the rate.

        Schedulers count in bytes, so their times shrink. AQMs and batching keep to the clock, so theirs stay.
        """

        def scaled(order: Order, inputs: Mapping[str, str]) -> Order:
            units = np.array([1 / factor if kind == "time" else 1 for kind in inputs.values()])
            return replace(order, network=order.network and order.network.with_units(units))

        return replace(
            self,
            bands=tuple(
                replace(band, flow_order=band.flow_order and scaled(band.flow_order, FLOW_INPUTS))
                for band in self.bands
            ),
            order=scaled(self.order, BAND_INPUTS),
            packet_ps=self.packet_ps / factor,
        )

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Singles]]:
        tensors: dict[str, Singles] = {}
        return _saved(self, "decisions", tensors), tensors

    @classmethod
    def from_saved(cls, card: Mapping[str, Any], tensors: Mapping[str, Any]) -> "Decisions":
        """Raises ValueError, LookupError or TypeError for anything that the discipline could not run."""
        decisions: Decisions = _restored(cls, card, "decisions", tensors)
        decisions = decisions._widened()
        decisions._check()
        return decisions

    def _widened(self) -> "Decisions":
        """Networks of format 2 have fewer inputs."""
        timing = self.timing and replace(self.timing, network=self.timing.network.widened(len(PAUSE_INPUTS)))
        decisions, inputs = replace(self, timing=timing), len(HAZARD_INPUTS)
        for number, band in enumerate(self.bands):
            if old := band.signals:
                marks = old.marks and old.marks.widened(inputs)
                signals = replace(old, network=old.network.widened(inputs), marks=marks)
                decisions = decisions.with_band(number, signals=signals)
        return decisions

    def _check(self) -> None:
        count, sortings = len(self.bands), [band.sorting for band in self.bands if band.sorting]
        reached = [*sorted(set(self.band_of)), *(each.into for each in sortings)]
        if not 1 <= len(self.band_of) <= MAX_CLASSES - len(sortings) or reached != list(range(count)):
            raise ValueError(f"it needs 1 to {MAX_CLASSES} classes, and a class in each band")
        for sorting in sortings:
            sorting.network.checked(len(SORTER_INPUTS))
        for name in ("size", "packet_ps", "unit_ps"):
            checks.number(name, getattr(self, name), 1e-3, _LARGEST)
        _check_order(self.order, count, len(BAND_INPUTS))
        for band in self.bands:
            if not band.classes or max(band.classes) >= MAX_CLASSES:
                raise ValueError(f"a band needs classes, from 0 to {MAX_CLASSES - 1}")
            if band.flow_order:
                _check_order(band.flow_order, 1, len(FLOW_INPUTS))
            for network in band.signals.networks if band.signals else ():
                network.checked(len(HAZARD_INPUTS))
        for limit in self.limits:
            checks.choice("a limit's scope", limit.scope, SCOPES)
            checks.choice("a limit's victim", limit.victim, VICTIMS)
            for number in (limit.band, *limit.yielding):
                checks.whole("a limit's band", number, 0, count - 1)
        if self.timing:
            self.timing.network.checked(len(PAUSE_INPUTS))
            if len(self.timing.fills) != len(FILLS):
                raise ValueError(f"the pauses need {len(FILLS)} fills")


def _check_order(order: Order, quanta: int, inputs: int) -> None:
    if (
        not len(order.quanta) == len(order.shares) == quanta
        or min(order.quanta) < 1
        or min(order.shares) < 1e-3
    ):
        raise ValueError(f"an order of service needs {quanta} quanta of 1 byte or more, and as many shares")
    if order.network:
        order.network.checked(inputs)


def _saved(value: Any, path: str, tensors: dict[str, Singles]) -> Any:
    if isinstance(value, Weights):
        tensors.update({f"{path}.{each.name}": getattr(value, each.name) for each in fields(value)})
        return path
    if is_dataclass(value):
        return {
            each.name: _saved(getattr(value, each.name), f"{path}.{each.name}", tensors)
            for each in fields(value)
        }
    if isinstance(value, tuple):
        return [_saved(each, f"{path}.{at}", tensors) for at, each in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _restored(kind: Any, value: Any, path: str, tensors: Mapping[str, Any]) -> Any:
    if get_origin(kind) is UnionType:
        [kind] = set(get_args(kind)) - {NoneType}
        return None if value is None else _restored(kind, value, path, tensors)
    if get_origin(kind) is tuple:
        return tuple(
            _restored(get_args(kind)[0], each, f"{path}.{at}", tensors) for at, each in enumerate(value)
        )
    if issubclass(kind, Weights):
        return kind(*(np.asarray(tensors[f"{path}.{each.name}"]).astype(np.float32) for each in fields(kind)))
    if is_dataclass(kind):
        inner = {
            each.name: _restored(each.type, value[each.name], f"{path}.{each.name}", tensors)
            for each in fields(kind)
            if each.name in value or each.name not in _SINCE_FORMAT_3
        }
        return kind(**inner)  # type: ignore[operator]
    if kind is bool:
        return checks.flag(path, value)
    if kind is int:
        return checks.whole(path, value, 0, int(_LARGEST))
    return checks.number(path, value, 0, _LARGEST) if kind is float else str(value)
