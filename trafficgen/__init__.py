"""Traffic: generated, or read from traces and captures."""

from typing import TYPE_CHECKING

from trafficgen.lazy import lazy_names

if TYPE_CHECKING:
    from trafficgen.captures import Capture
    from trafficgen.fitting import assess_map, fit_map
    from trafficgen.generated import Generated
    from trafficgen.map_file import read_map, write_map
    from trafficgen.packets import Packets, Sites, Traffic, Workload
    from trafficgen.sources import Map, OnOff, Poisson, Source
    from trafficgen.traces import Trace

__all__ = [
    "Capture",
    "Generated",
    "Map",
    "OnOff",
    "Packets",
    "Poisson",
    "Sites",
    "Source",
    "Trace",
    "Traffic",
    "Workload",
    "assess_map",
    "fit_map",
    "read_map",
    "write_map",
]

_HOMES = {
    "Capture": "trafficgen.captures",
    "assess_map": "trafficgen.fitting",
    "fit_map": "trafficgen.fitting",
    "Generated": "trafficgen.generated",
    "read_map": "trafficgen.map_file",
    "write_map": "trafficgen.map_file",
    "Packets": "trafficgen.packets",
    "Sites": "trafficgen.packets",
    "Traffic": "trafficgen.packets",
    "Workload": "trafficgen.packets",
    "Map": "trafficgen.sources",
    "OnOff": "trafficgen.sources",
    "Poisson": "trafficgen.sources",
    "Source": "trafficgen.sources",
    "Trace": "trafficgen.traces",
}
__getattr__ = lazy_names(__name__, _HOMES)
