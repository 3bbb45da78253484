"""The attributes of one node or link, from their many spellings to the names that the simulator knows."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from device_models.switch import SETTINGS
from dqn_sim.topology.attribute_names import COSTS, DELAYS, LENGTHS, RATES
from dqn_sim.topology.formats.parsed import Attributes, Options, is_bare, is_blank, number_or_same
from trafficgen.errors import InputError, checks
from trafficgen.files.documents import as_number
from trafficgen.files.tables.headings import heading, plain
from trafficgen.units import PS_PER_S, parse_rate_bps, parse_time_ps

_SETTINGS_BY_STEM = {plain(name): name for name in SETTINGS}


class Spelled:
    """Attributes by the plain form of their keys, so that `Delay (ms)` is found as `delay`."""

    def __init__(self, attributes: Attributes) -> None:
        self.unused = {key: value for key, value in attributes.items() if not is_blank(value)}
        self._values = dict(self.unused)
        self._keys = {heading(key)[0]: key for key in reversed(self._values)}

    def __contains__(self, stem: str) -> bool:
        return stem in self._keys

    def first(self, stems: tuple[str, ...]) -> str | None:
        return next((stem for stem in stems if stem in self._keys), None)

    def peek(self, stem: str | None) -> Any:
        """The value or None, without counting it as used."""
        return self._values[self._keys[stem]] if stem in self._keys else None

    def take(self, stem: str) -> Any:
        self.unused.pop(self._keys[stem], None)
        return self.peek(stem)

    def unit(self, stem: str) -> str:
        return heading(self._keys[stem])[1]


@dataclass
class Interpreter:
    """Interprets the nodes and links of one file, and keeps track of what it has left unused."""

    options: Options
    #: Where the names of models and link traces start from.
    folder: Path | None
    #: How many nodes or links each remark is true of.
    remarks: Counter[tuple[str, str]] = field(default_factory=Counter)
    #: For nodes and links, an example of each attribute that was not used.
    unused: dict[str, Attributes] = field(default_factory=lambda: {"node": {}, "link": {}})
    #: The names of the options that had an effect.
    applied: set[str] = field(default_factory=set)

    def node(self, given: Attributes) -> tuple[Attributes, tuple[float, float] | None]:
        """The node's attributes, and its longitude and latitude."""
        own = Spelled(given)
        node = self._port_settings(own)
        if "role" in own:
            node["role"] = own.take("role")
        elif str(own.peek("type")).lower() == "host":
            node["role"] = own.take("type").lower()
        self._add_routenet_settings(own, node)
        coordinates = None
        lon, lat = own.first(("longitude", "lon", "lng", "long")), own.first(("latitude", "lat"))
        if lon and lat:
            coordinates = as_number("longitude", own.take(lon)), as_number("latitude", own.take(lat))
        drawn = [own.take(stem) for stem in ("x", "y") if stem in own]
        if "pos" in own:
            drawn = _items(own.take("pos"))
        # A drawing position is a nicety, and never a reason to refuse a file.
        with suppress(ValueError):
            x, y = coordinates or drawn
            node["pos"] = as_number("x", x), as_number("y", y)
        # These name the node, if anything does.
        for stem in ("label", "name"):
            if stem in own:
                own.take(stem)
        self.unused["node"] |= own.unused
        return node, coordinates

    def link(self, given: Attributes) -> Attributes:
        """`rate` in bit/s, `delay` in seconds and `dist` in km, where given. Others stay, for routing."""
        own = Spelled(given)
        replaced = ("rate", "delay", "dist", "loss", "trace", *_SETTINGS_BY_STEM)
        link = {
            key: number_or_same(value) for key, value in own.unused.items() if heading(key)[0] not in replaced
        }
        link |= self._port_settings(own) | self._rate(own) | self._delay(own)
        for stem in LENGTHS:
            if stem in own and (own.unit(stem).lower() == "km" or (stem == "dist" and not own.unit(stem))):
                link["dist"] = checks.number(stem, as_number(stem, own.take(stem)), 0, 1e10)
                break
        if "loss" in own:
            loss = own.take("loss")
            link["loss"] = f"{loss}%" if own.unit("loss") == "%" and is_bare(loss) else number_or_same(loss)
        if "trace" in own:
            link["trace"] = self._path(str(own.take("trace")), must_exist=False)
        for stem in COSTS:
            if stem in own and is_bare(own.peek(stem)):
                link[stem] = number_or_same(own.peek(stem))
        self.unused["link"] |= own.unused
        return link

    def _rate(self, own: Spelled) -> Attributes:
        names: tuple[str, ...] = RATES
        if "linkspeed" in own and ("linkspeedunits" in own or "linklabel" in own):
            # The Topology Zoo's LinkSpeed is for display, and may be a range.
            speed = own.take("linkspeed")
            names = tuple(name for name in RATES if name != "linkspeed")
            if own.first(names) is None and is_bare(speed) and "linkspeedunits" in own:
                return {"rate": parse_rate_bps("LinkSpeed", f"{speed}{own.take('linkspeedunits')}")}
        stem = own.first(names)
        if stem is None:
            return {}
        value, unit = own.take(stem), own.unit(stem) or ("bps" if stem == "linkspeedraw" else None)
        if is_bare(value) and not unit and self.options.rate_unit:
            unit = self.options.rate_unit
            self.applied.add("rate_unit")
        rate = parse_rate_bps(stem, _with_unit(value, unit))
        if stem != "rate" and not unit and is_bare(value) and 0 < rate < 10_000:
            raise InputError(f"{stem} is {rate:g}, in no unit; give one, as in topology.rate_unit=Mbps")
        return {"rate": rate} if rate or stem != "linkspeedraw" else {}

    def _delay(self, own: Spelled) -> Attributes:
        stem = own.first(DELAYS)
        if stem is None:
            return {}
        value, unit = own.take(stem), _short_time_unit(own.unit(stem))
        if is_bare(value) and not unit and self.options.delay_unit:
            unit = self.options.delay_unit
            self.applied.add("delay_unit")
        delay = parse_time_ps(stem, _with_unit(value, unit)) / PS_PER_S
        if stem != "delay" and not unit and is_bare(value) and delay >= 0.5:
            raise InputError(f"{stem} is {delay:g}, in no unit; give one, as in topology.delay_unit=ms")
        return {"delay": delay}

    def _port_settings(self, own: Spelled) -> Attributes:
        """As the file has them, but with numbers and flags in place of their text. `Network` checks them."""
        settings = {name: own.take(stem) for stem, name in _SETTINGS_BY_STEM.items() if stem in own}
        model = settings.get("model")
        settings = _typed(settings)
        if "buffer" in own and (unit := own.unit("buffer").lower()):
            if unit.startswith("p"):
                settings["buffer_unit"] = "packets"
            else:
                settings["buffer"] = _with_unit(settings["buffer"], unit)
        if "weights" in settings:
            settings["weights"] = _numbers("each weight", settings["weights"])
        if model is not None:
            settings["model"] = self._path(str(model), must_exist="/" not in str(model))
        return settings

    def _add_routenet_settings(self, own: Spelled, node: Attributes) -> None:
        if "schedulingpolicy" in own and "scheduler" not in node:
            node["scheduler"] = own.take("schedulingpolicy")
        if "schedulingweights" in own and "weights" not in node:
            weights = own.take("schedulingweights")
            if str(node.get("scheduler")).lower() not in ("fifo", "sp"):
                node["weights"] = _numbers("each weight", weights)
        if "queuesizes" in own and "buffer" not in node:
            sizes = set(_numbers("queueSizes", own.take("queuesizes")))
            node |= {"buffer": max(sizes, default=0), "buffer_unit": "packets", "buffer_per": "class"}
            which = "the largest of queueSizes" if len(sizes) > 1 else "queueSizes"
            self.remarks["node", f"got {which} as packets per class"] += 1

    def _path(self, name: str, must_exist: bool) -> str:
        """The path from the topology's folder. With `must_exist`, any other name is left for the library."""
        with suppress(OSError, ValueError, RuntimeError):
            path = self.folder and self.folder / Path(name).expanduser()
            if path and (path.is_dir() or not must_exist):
                return str(path.resolve())
        return name


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_typed(each) for each in value]
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    number = number_or_same(value)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else re.split(r"[\s,;:]+", str(value).strip("[]() !"))


def _numbers(name: str, value: Any) -> list[float]:
    return [as_number(name, each) for each in _items(value)]


def _short_time_unit(unit: str) -> str:
    """`ms` for `msec` and `milliseconds`."""
    match = re.fullmatch(r"([mun]|milli|micro|nano|pico)?sec(?:ond)?s?", unit.lower())
    if match is None:
        return unit
    prefix = "u" if match[1] == "micro" else (match[1] or "")[:1]
    return f"{prefix}s"


def _with_unit(value: object, unit: str | None) -> object:
    return f"{number_or_same(value)}{unit or ''}" if is_bare(value) else value
