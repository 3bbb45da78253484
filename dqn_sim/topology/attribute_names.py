"""The attributes of a topology that have a meaning, and a warning for those of a graph that have none."""

from collections.abc import Collection, Iterator
from numbers import Real
from typing import Any

import networkx as nx

from device_models.switch import SETTINGS
from trafficgen.files.tables.headings import heading
from trafficgen.files.unused import Unused, spelling_advice, warn_of_unused
from trafficgen.units import kind_of_quantity

NODE_KEYS = ("role", "pos", *SETTINGS)
LINK_KEYS = ("rate", "delay", "dist", "loss", "trace", *SETTINGS)
#: What a file may say of the whole network. Other modules interpret these.
GRAPH_KEYS = ("events", "reroute_delay", "targets")
#: The key of `graph.graph` that lists the link attributes which a file's reader has used or reported.
CHECKED = "checked_attributes"
#: The key of a directed `graph.graph` that holds the pairs of nodes whose two directions are one link.
MIRRORED = "mirrored_links"

#: The names that files have for a link's quantities, best first, in the plain form that `heading` gives.
RATES = (
    "rate", "linkspeedraw", "bandwidth", "capacity", "bw", "speed", "datarate", "bitrate", "linkrate",
    "linkbandwidth", "linkcapacity", "linkspeed",
)  # fmt: skip
DELAYS = ("delay", "latency", "propagationdelay", "propdelay", "linkdelay", "linklatency")
LENGTHS = ("dist", "distance", "length")
COSTS = ("weight", "cost", "metric")

_DESCRIPTIVE = {
    "any file": "id key label name title description desc comment comments note notes type multigraph",
    "drawings": "graphics labelgraphics color colour shape style x y z r g b hierarchic url sourceport "
    "targetport subset bipartite latitude longitude lat lon lng long",
    "the Topology Zoo": "access backbone classification commercial country creator customer datemodifier "
    "datemonth dateobtained datetype dateyear developed geoextent geolocation geocodeappend geocodecountry "
    "geocodeid geocodefailed hyperedge internal ix lastaccess lastprocessed layer linklabel linknote "
    "linkspeedunits linkstatus linktype network networkdate provenance source sourcegitversion "
    "svnversion testbed toolsetversion transit version",
    "topohub": "stats ecmpfwd ecmpbwd",
    "RouteNet": "port levelsqos",
}
#: Attributes that only describe or draw, and that nobody expects to change a result.
DESCRIPTIVE = frozenset(" ".join(_DESCRIPTIVE.values()).split())


def node_advice(name: str, value: Any) -> str:
    """What an unused node attribute may have been meant as."""
    if heading(name)[0] in (*RATES, *DELAYS, "loss"):
        return "; set it on links"
    return spelling_advice(name, NODE_KEYS) or _nested_advice(value, NODE_KEYS)


def link_advice(name: str, value: Any, missing: Collection[str]) -> str:
    """What an unused link attribute may have been meant as. `missing` may hold `rate` and `delay`."""
    stem, unit = heading(name)
    if stem == "role":
        return "; set it on nodes"
    if "reverse" in stem or stem.startswith(("uplink", "downlink", "upstream", "downstream")):
        return "; list the other direction as a link of its own"
    if stem.startswith(("rtt", "roundtrip")) and "delay" in missing:
        return "; a delay is one way, so give half of it as delay"
    kind = "rate" if stem in RATES else "delay" if stem in DELAYS else kind_of_quantity(f"{value}{unit}")
    if kind in missing:
        return f' (did you mean "{kind}"?)'
    if stem.startswith(LENGTHS[1:]) and "delay" in missing:
        return " for its delay; for that, give length_km"
    if stem in COSTS:
        return ""
    known = (*LINK_KEYS, *RATES, *DELAYS)
    return spelling_advice(stem, known) or _nested_advice(value, known)


def _nested_advice(value: Any, known: Collection[str]) -> str:
    inner = [key for key in value if key in known] if isinstance(value, dict) else []
    return f"; move {' and '.join(inner)} out of it" if inner else ""


def warn_of_unused_attributes(graph: nx.Graph, used: Collection[str | None] = ()) -> None:
    """For any graph that is about to be run. `used` are link attributes in use, such as a routing weight."""
    source = str(graph.graph.get("source", "topology"))
    warn_of_unused(Unused(source, *each) for each in _unused(graph, used))


def _unused(graph: nx.Graph, used: Collection[str | None]) -> Iterator[tuple[str, str, str]]:
    for name in map(str, graph.graph):
        if name in (*NODE_KEYS, *LINK_KEYS):
            yield "graph attribute", name, "; set it on nodes or links"
        elif name not in GRAPH_KEYS and (advice := spelling_advice(name, (*GRAPH_KEYS, "demands"))):
            yield "graph attribute", name, advice
    on_nodes = {str(name): value for _, own in graph.nodes(data=True) for name, value in own.items()}
    for name, value in on_nodes.items():
        if name not in NODE_KEYS and heading(name)[0] not in DESCRIPTIVE:
            yield "node attribute", name, node_advice(name, value)
    on_links = {str(name): value for *_, own in graph.edges(data=True) for name, value in own.items()}
    checked = {*LINK_KEYS, *graph.graph.get(CHECKED, ()), *used}
    for name, value in on_links.items():
        if name in checked or heading(name)[0] in DESCRIPTIVE:
            continue
        advice = link_advice(name, value, {"rate", "delay"} - on_links.keys())
        if isinstance(value, Real) and not advice:
            costs = [cost for *_, cost in graph.edges(data=name)]
            if name.lower() in COSTS and all(isinstance(cost, Real) and cost == value for cost in costs):
                continue  # Equal costs give the paths of fewest hops, which are taken anyway.
            if None not in costs and name.isidentifier():
                advice = f"; if it is a cost to route by, set routing.weight={name}"
        yield "link attribute", name, advice
