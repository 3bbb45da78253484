"""The topologies of the traffic engineering data sets REPETITA, SNDlib and TOTEM."""

import warnings
from xml.etree.ElementTree import Element

from dqn_sim.topology.formats.directions import infer_directions
from dqn_sim.topology.formats.parsed import Attributes, Options, ParsedTopology
from trafficgen.errors import InputError, InputWarning
from trafficgen.files import repetita, sndlib
from trafficgen.files.text import counted, shown

_REPETITA_HEADINGS = {
    "NODES": ("label", "x", "y"),
    "EDGES": ("label", "src", "dest", "weight", "bw", "delay"),
}
TOTEM_SCHEMA = {
    "domain": "ASID name info topology igp",
    "info": "title date author description units diff-serv srlgs",
    "diff-serv": "*",
    "srlgs": "*",
    "units": "unit",
    "unit": "type value",
    "topology": "nodes links",
    "nodes": "node",
    "node": "id status rid name description type location interfaces",
    "location": "latitude longitude",
    "interfaces": "*",
    "links": "link",
    "link": "id from to status description type technology bw delay srlgs static dynamic",
    "from": "node if",
    "to": "node if as",
    "igp": "type links",
    "static": "metric mbw te-metric mrbw admingroup diff-serv",
    "dynamic": "*",
}
#: What TOTEM keeps for MPLS reservations and protection, which are not simulated.
_TOTEM_DESCRIPTIVE = ("diff-serv", "srlgs", "te-metric", "mrbw", "admingroup", "dynamic")


def parse_repetita(text: str, source: str, options: Options) -> ParsedTopology:
    """A row per direction, between nodes by their positions, in kbit/s and microseconds."""
    if repetita.first_section(text) == "DEMANDS":
        raise InputError(f"{source}: is a traffic matrix; give it as traffic.matrix")
    sections = repetita.parse_sections(text, source, _REPETITA_HEADINGS)
    parsed = ParsedTopology(source, directed=True)
    for number, (place, row) in enumerate(sections["NODES"]):
        parsed.add_node(number, {key: row[key] for key in _REPETITA_HEADINGS["NODES"]}, place)
    # Some copies of the data set have been rescaled, which only the user can know.
    rate = "bw" if options.rate_unit else "bw (kbps)"
    delay = "delay" if options.delay_unit else "delay (us)"
    for place, row in sections["EDGES"]:
        link = {"weight": row["weight"], rate: row["bw"], delay: row["delay"]}
        parsed.add_link(row["src"], row["dest"], link, place)
    return parsed


def parse_sndlib(text: str, source: str, options: Options) -> ParsedTopology:
    return from_sndlib(sndlib.parse_sndlib(text, source), source, options)


def from_sndlib(file: sndlib.SndlibFile, source: str, options: Options) -> ParsedTopology:
    """A link's rate is its installed capacity, or else the user's, or else that of its smallest module."""
    parsed = ParsedTopology(source, descriptive=["the costs of capacity"])
    axes = ("x", "y") if file.in_pixels else ("longitude", "latitude")
    for place, name, position in file.nodes:
        parsed.add_node(name, dict(zip(axes, position or (), strict=False)), place)
    has_costs, from_modules = any(link.routing_cost for link in file.links), 0
    for link in file.links:
        attributes: Attributes = {"cost": link.routing_cost} if has_costs else {}
        if link.installed:
            attributes["rate (bps)"] = link.installed * file.unit_bps
        elif link.modules and options.rate is None:
            attributes["rate (bps)"] = min(link.modules) * file.unit_bps
            from_modules += 1
        parsed.add_link(link.a, link.b, attributes, link.place)
    if from_modules:
        parsed.notes.append(
            f"{source}: {counted(from_modules, 'link')} had no installed capacity and got that of the "
            "smallest module; topology.rate gives them another"
        )
    for _, src, dst, value in file.demands:
        parsed.demands[src, dst] = parsed.demands.get((src, dst), 0) + value * file.unit_bps
    infer_directions(parsed)
    return parsed


def parse_totem(root: Element, source: str) -> ParsedTopology:
    """A domain has a link per direction, in kbit/s and milliseconds unless it states other units."""
    units = {"bandwidth": "kbps", "delay": "ms"}
    units |= {
        unit.get("type", ""): unit.get("value", "").lower() for unit in root.iterfind("info/units/unit")
    }
    igp = {link.get("id"): link for link in root.iterfind("igp/links/link")}
    descriptive = [tag for tag in _TOTEM_DESCRIPTIVE if root.find(f".//{tag}") is not None]
    parsed = ParsedTopology(source, directed=True, descriptive=descriptive)
    down_nodes = set()
    for node in root.iterfind("topology/nodes/node"):
        location = node.find("location")
        parsed.add_node(node.get("id"), {} if location is None else dict(location.attrib), source)
        if _is_down(node):
            down_nodes.add(node.get("id"))
    links = root.findall("topology/links/link")
    own_as = (None, root.get("ASID"))
    inside = [link for link in links if all(end.get("as") in own_as for end in link.iterfind("to"))]
    working = [link for link in inside if not _is_down(link) and down_nodes.isdisjoint(_totem_ends(link))]
    # A port needs its way back, so a link that is down one way is down both ways.
    cut = {_totem_ends(link) for link in inside} - {_totem_ends(link) for link in working}
    working = [link for link in working if _totem_ends(link)[::-1] not in cut]
    for count, why in ((len(links) - len(inside), "to other ASes"), (len(inside) - len(working), "as down")):
        if count:
            warnings.warn(f"{source}: left out {counted(count, 'link')} {why}", InputWarning, stacklevel=2)
    for link in working:
        in_igp = igp.get(link.get("id"), link)
        attributes = {
            # The toolbox takes the IGP's maximum bandwidth for the capacity, where there is one.
            f"rate ({units['bandwidth']})": in_igp.findtext("static/mbw") or link.findtext("bw"),
            f"delay ({units['delay']})": link.findtext("delay"),
            "weight": in_igp.findtext("static/metric"),
        }
        parsed.add_link(*_totem_ends(link), attributes, f"{source}, link {shown(link.get('id'))}")
    return parsed


def _totem_ends(link: Element) -> tuple[str | None, str | None]:
    a, b = (next((end.get("node") for end in link.iterfind(tag)), None) for tag in ("from", "to"))
    return a, b


def _is_down(element: Element) -> bool:
    return element.findtext("status", "").strip().upper() == "DOWN"
