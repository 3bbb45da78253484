"""Topologies as tables: a link per row, or an adjacency matrix."""

import re
import warnings
from collections.abc import Sequence

from dqn_sim.topology.draft import MAX_LINKS, Attributes, Draft
from trafficgen.documents import parse_document
from trafficgen.errors import InputError, InputWarning
from trafficgen.tables.headings import find_pair, heading
from trafficgen.tables.rows import NUMBER, Rows, with_point
from trafficgen.tables.square import Square, as_square, is_zero
from trafficgen.text import counted, shown

#: Names for a link's rate and delay, best first.
RATES = (
    "rate", "linkspeedraw", "bandwidth", "capacity", "bw", "speed", "datarate", "bitrate", "linkrate",
    "linkbandwidth", "linkcapacity", "linkspeed",
)  # fmt: skip
DELAYS = ("delay", "latency", "propagationdelay", "propdelay", "linkdelay", "linklatency")

#: How many rows end with the header, its cells, and the positions of the two ends in it.
Header = tuple[int, list[str], tuple[int, int]]


def by_unit(cell: str) -> str | None:
    """`rate` or `delay`, if the cell's unit tells."""
    if re.search(r"\d\s*([kmgt]|[kmgt]?(bps|b/s|bits?(/s)?))$", cell[-40:], re.IGNORECASE):
        return "rate"
    return "delay" if re.search(r"\d\s*([mun\u00b5\u03bcp]?s|sec)$", cell[-40:], re.IGNORECASE) else None


def parse_table(rows: Rows, form: str | None, values: Sequence[str]) -> Draft:
    """`form` is `edges`, `adjacency`, or None to go by content. `values` says what bare numbers are."""
    if len(rows) > MAX_LINKS + 20:
        raise InputError(f"{rows.source}: has more than {MAX_LINKS:,} links, the limit")
    header = _header(rows)
    is_list = form == "edges" or (form is None and (header or len(values) > 1))
    square = None if is_list else as_square(rows)
    if square and (form or square.is_hollow or square.names or len(square.rows) > 4 or _is_binary(square)):
        return _from_adjacency(square, rows.source, values)
    last = [cell for cell in rows.cells[-1].as_py() if cell]
    if form == "adjacency" or (not is_list and len(last) > 5 and not last[2].startswith("{")):
        raise InputError(
            f"{rows.source}: is no square adjacency matrix, nor a list of links under a header like src,dst"
        )
    return _from_edges(rows, header, values)


def _header(rows: Rows) -> Header | None:
    top = [cells for _, cells in rows.lists(20)]
    comments = [(0, cells) for cells in rows.comments if len(cells) == len(top[0])]
    for skipped, cells in [*enumerate(top, 1), *comments]:
        ends = find_pair(cells)
        # Other names for the two ends are known by a column that only a header would have.
        is_known = [heading(cell)[0] in (*RATES, *DELAYS, "weight", "cost") for cell in cells]
        if not ends and skipped and any(is_known[2:]) and all(cells[:2]) and not any(is_known[:2]):
            ends = (0, 1)
        # Nodes may be called u and v, but then they stand in other rows too.
        if ends and not any(map(NUMBER.match, cells)):
            names = {cells[at] for at in ends}
            if not any(names & set(row) and row != cells for row in top[skipped:]):
                return skipped, cells, ends
    return None


def _from_edges(rows: Rows, header: Header | None, values: Sequence[str]) -> Draft:
    draft = Draft(rows.source, directed=True)
    lists = rows.lists()
    if header:
        skipped, names, (a, b) = header
        for place, cells in lists[skipped:]:
            if len(cells) > len(names):
                raise InputError(f"{place}: has {len(cells)} cells, but the header has {len(names)}")
            if cells != names:
                cells += [""] * (len(names) - len(cells))
                own = {
                    names[at]: with_point(cell, rows.decimal)
                    for at, cell in enumerate(cells)
                    if at not in (a, b)
                }
                draft.add_link(cells[a], cells[b], own, place)
    else:
        while len(lists) > 1 and len(lists[0][1]) == 1:
            del lists[0]
        for place, cells in lists:
            if len(cells) > 2 and cells[1] in ("-", "--", "->", "<->"):
                del cells[1]
            if len(cells) < 2:
                raise InputError(
                    f"{place}: needs the two ends of a link, but has only {shown(' '.join(cells))}"
                )
            draft.add_link(cells[0], cells[1], _unnamed(cells[2:], values, rows, place), place)
        _doubt_first_row(draft)
    draft.declare_ends()
    pairs = {(link.a, link.b) for link in draft.links if link.a != link.b}
    both = sum((b, a) in pairs for a, b in pairs)
    draft.directed = both > 0
    if 0 < both < len(pairs):
        warnings.warn(
            f"{rows.source}: lists only {counted(both // 2, 'link')} both ways; the two rows were read as "
            "one link's two directions, so list parallel links the same way round",
            InputWarning,
            stacklevel=2,
        )
    return draft


def _doubt_first_row(draft: Draft) -> None:
    first, *others = draft.links
    has_numbers = first.attributes or NUMBER.match(first.a) or NUMBER.match(first.b)
    if (
        others
        and not has_numbers
        and not {first.a, first.b} & {end for link in others for end in (link.a, link.b)}
    ):
        warnings.warn(
            f"{first.place}: was read as a link, but joins no other; if it is the header, write src,dst",
            InputWarning,
            stacklevel=2,
        )


def _unnamed(cells: list[str], values: Sequence[str], rows: Rows, place: str) -> Attributes:
    if cells and cells[0].startswith("{"):
        # networkx's write_edgelist ends each line with a dict.
        attributes = parse_document(f"{rows.delimiter} ".join(cells), place)
        return attributes if isinstance(attributes, dict) else {}
    attributes = {}
    for at, cell in enumerate(cells):
        name = values[at] if at < len(values) else by_unit(cell)
        if cell and (name is None or name in attributes):
            raise InputError(
                f"{place}: nothing says what {shown(cell)} is; add a header such as src,dst,rate,delay, "
                "or name the columns after the two ends, as in topology.values=[weight]"
            )
        if cell and name:
            attributes[name] = with_point(cell, rows.decimal)
    return attributes


def _is_binary(square: Square) -> bool:
    return all(re.fullmatch(r"|[01](\.0*)?([eE]\+?0+)?", cell) for _, cells in square.rows for cell in cells)


def _from_adjacency(square: Square, source: str, values: Sequence[str]) -> Draft:
    names = square.names or [str(at) for at in range(len(square.rows))]
    entries = {
        (row, column): cell
        for row, (_, cells) in enumerate(square.rows)
        for column, cell in enumerate(cells)
        if not is_zero(cell)
    }
    draft = Draft(source, directed=any(entries.get((b, a), cell) != cell for (a, b), cell in entries.items()))
    for name in names:
        draft.add_node(name, {}, source)
    is_binary = not values and _is_binary(square)
    for (row, column), cell in entries.items():
        place = square.rows[row][0]
        meaning = values[0] if values else by_unit(cell)
        if meaning is None and not is_binary and cell != "1":
            raise InputError(
                f"{place}: nothing says what {shown(cell)} is; set topology.values to rate, delay or weight"
            )
        if draft.directed or row <= column or (column, row) not in entries:
            draft.add_link(names[row], names[column], {meaning: cell} if meaning else {}, place)
    if square.names is None:
        draft.notes.append(f"{source}: the matrix names no nodes, so they are 0 to {len(names) - 1}")
    return draft
