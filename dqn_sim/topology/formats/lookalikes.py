"""Tells a list of links without a header from the many files that only look like one."""

import re
import warnings

import networkx as nx

from dqn_sim.topology.formats.parsed import is_bare
from trafficgen.errors import InputError, InputWarning
from trafficgen.files.tables.rows import NUMBER
from trafficgen.files.text import shown

#: Each row's place and cells, of which there are at least two.
Lists = list[tuple[str, list[str]]]


def check_bare_list(lists: Lists) -> Lists:
    """The rows that are links. Raises InputError if they show signs of being something else."""
    lists = _without_counts(lists)
    for find_sign in (_odd_name, _mixed_delimiters, _mixed_widths, _no_network):
        if sign := find_sign(lists):
            raise InputError(
                f"{sign}, so this is no list of links in a known format; if it is one, add a header such as "
                "src,dst or set topology.format=edges"
            )
    (place, first), others = lists[0], {end for _, cells in lists[1:] for end in cells[:2]}
    if others and len(first) == 2 and not any(map(NUMBER.match, first)) and not others & set(first):
        message = f"{place}: was read as a link, but joins no other; if it is the header, write src,dst"
        warnings.warn(message, InputWarning, stacklevel=2)
    return lists


def _without_counts(lists: Lists) -> Lists:
    """Many programs write the numbers of nodes and links in the first row."""
    (place, first), rest = lists[0], lists[1:]
    nodes = {end for _, cells in rest for end in cells[:2]}
    if len(rest) < 3 or first[1:] != [str(len(rest))] or not re.fullmatch(r"\d{1,9}", first[0]):
        return lists
    # Nodes without links count too.
    if int(first[0]) < len(nodes) or (int(first[0]) > len(nodes) and set(first) <= nodes):
        return lists
    warnings.warn(
        f"{place}: was left out, as it may count the nodes and links below it; if it is a link, set "
        "topology.format=edges",
        InputWarning,
        stacklevel=2,
    )
    return rest


def _odd_name(lists: Lists) -> str | None:
    for place, cells in lists:
        for name in cells[:2]:
            if is_bare(name) and not float(name).is_integer() and not _is_dotted_id(lists):
                return f"{place}: {shown(name)} is a fraction and no node's name"
            if re.search(r"[{}<>=;$@]|:$|^[^(]*\)|\([^)]*$", name):
                return f"{place}: {shown(name)} is no node's name"
    return None


def _is_dotted_id(lists: Lists) -> bool:
    """Whether names such as 1.2 stand on both sides of links, as no column of times or shares does."""
    starts, ends = ({cells[side] for _, cells in lists} for side in (0, 1))
    return any("." in name for name in starts & ends)


def _mixed_delimiters(lists: Lists) -> str | None:
    """As in `a,b 1 0`, where the second cell holds a name and further columns."""
    names = {cells[0] for _, cells in lists}
    tails = [re.fullmatch(r"(.+?)((?:\s+[-+\d.]+)+)", cells[1][:200]) for _, cells in lists]
    if all(tails) and any(tail and (tail[1] in names or len(tail[2].split()) > 1) for tail in tails):
        return f"{lists[0][0]}: {shown(lists[0][1][1])} holds a name and numbers"
    return None


def _mixed_widths(lists: Lists) -> str | None:
    """Rows of bare numbers that differ in length are sections, or each node's neighbours."""
    numeric = [(place, len(cells)) for place, cells in lists if all(map(is_bare, cells[2:]))]
    for place, width in numeric:
        if width != numeric[0][1]:
            return f"{place}: has {width} cells, where an earlier row has {numeric[0][1]}"
    return None


def _no_network(lists: Lists) -> str | None:
    """Two columns of numbers, or settings with their values, make links that hardly ever share a node."""
    if not all(is_bare(cell) for _, cells in lists for cell in cells[1:]):
        return None
    graph = nx.Graph(tuple(cells[:2]) for _, cells in lists)
    parts = nx.number_connected_components(graph)
    least = 3 if any(is_bare(cells[0]) for _, cells in lists) else 2
    if parts >= least and 3 * parts > len(graph):
        return f"{lists[0][0]}: the {len(lists):,} rows from here on would make {parts:,} separate networks"
    return None
