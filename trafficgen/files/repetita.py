"""REPETITA's files. Each section has a line such as `NODES 11`, a line of headings, and that many rows."""

import re
from collections.abc import Mapping, Sequence

from trafficgen.errors import InputError
from trafficgen.files.text import shown
from trafficgen.files.unused import Columns

#: A section's rows, each as its place and its cells by heading.
Section = list[tuple[str, dict[str, str]]]


def first_section(text: str) -> str | None:
    """`NODES` for a graph, `DEMANDS` for a traffic matrix, and None for any other text."""
    match = re.match(r"(?:\s|#.*\n)*(NODES|DEMANDS)\s+\d+(?:\s|#.*\n)+label\s", text[:2000], re.IGNORECASE)
    return match[1].upper() if match else None


def parse_sections(text: str, source: str, headings: Mapping[str, Sequence[str]]) -> dict[str, Section]:
    """`headings` names the sections and the columns that each must have. Raises InputError."""
    # A `#` within a label begins no comment.
    rows = enumerate((re.sub(r"(^|\s)#.*", "", line).split() for line in text.split("\n")), 1)
    lines = [(f"{source}, line {number}", cells) for number, cells in rows if cells]
    starts = [
        at
        for at, (_, cells) in enumerate(lines)
        if len(cells) == 2 and cells[0].upper() in ("NODES", "EDGES", "DEMANDS") and cells[1].isdecimal()
    ]
    found = [lines[at][1][0].upper() for at in starts]
    if found != list(headings) or starts[0] != 0:
        has = " and ".join(found) or "no section"
        raise InputError(f"{source}: needs REPETITA's {' and '.join(headings)}, but has {has}")
    return {
        name: _section(lines[start:end], headings[name], source)
        for name, start, end in zip(found, starts, [*starts[1:], len(lines)], strict=True)
    }


def _section(lines: list[tuple[str, list[str]]], wanted: Sequence[str], source: str) -> Section:
    place, (name, count) = lines[0]
    header = [heading.lower() for heading in lines[1][1]] if len(lines) > 1 else []
    if not set(wanted) <= set(header):
        raise InputError(f"{place}: {name} needs the headings {' '.join(wanted)} below it")
    Columns(source, lines[1][1]).use(*map(header.index, wanted))
    rows = lines[2:]
    if count != str(len(rows)):
        raise InputError(f"{place}: says {name} {count}, but {len(rows):,} rows follow")
    for place, cells in rows:
        if len(cells) != len(header):
            raise InputError(f"{place}: has {len(cells)} cells, but needs {shown(' '.join(header))}")
    return [(place, dict(zip(header, cells, strict=True))) for place, cells in rows]
