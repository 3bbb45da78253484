"""Square tables from node to node, with or without the nodes' names along their edges."""

from dataclasses import dataclass

from trafficgen.errors import InputError
from trafficgen.tables.rows import NUMBER, Rows, with_point
from trafficgen.text import shown

MAX_ORDER = 4096
_NOTHING = ("", "-", "x", "inf", "nan", "na", "n/a", "none", "null", "false")


@dataclass(frozen=True)
class Square:
    #: None if the file names no nodes.
    names: list[str] | None
    #: Per row, its place and its cells in the order of the rows. Cells such as `-` are empty.
    rows: list[tuple[str, list[str]]]

    @property
    def is_hollow(self) -> bool:
        """Whether the diagonal holds only zeros."""
        return not any(set(cells[at]) & set("123456789") for at, (_, cells) in enumerate(self.rows))


def as_square(rows: Rows) -> Square | None:
    """None if the rows are no square of quantities. Raises InputError if it is one, but its names disagree."""
    if len(rows) > MAX_ORDER + 20:
        return None
    lists = [(place, [cell.strip("[]") for cell in cells]) for place, cells in rows.lists()]
    margin = min(next(at for at, cell in enumerate([*cells, "end"]) if cell) for _, cells in lists)
    lists = [(place, cells[margin:]) for place, cells in lists]
    for skipped in range(min(len(lists) - 1, 20)):
        top, *body = lists[skipped:]
        if square := _named(top, body) or _plain([top, *body]):
            return square
        if all(map(_is_quantity, top[1])) and len(top[1]) > 1:
            break
    return None


def _is_quantity(cell: str) -> bool:
    return bool(NUMBER.match(cell)) or cell.lower() in (*_NOTHING, "true")


def _plain(rows: list[tuple[str, list[str]]], names: list[str] | None = None) -> Square | None:
    order, widths = len(rows), [len(cells) for _, cells in rows]
    # Without names, only the last column of the last row, on the diagonal, may be left off.
    if max(widths) > order or (names is None and max(widths) < order):
        return None
    if not all(_is_quantity(cell) for _, cells in rows for cell in cells):
        return None
    if (
        names is None
        and min(*widths[:-1], widths[-1] + 1) < order
        and not any("" in cells for _, cells in rows)
    ):
        return None
    cleaned = [
        (place, [_clean(cell) for cell in cells] + [""] * (order - len(cells))) for place, cells in rows
    ]
    return Square(names, cleaned)


def _clean(cell: str) -> str:
    word = cell.lower()
    return "" if word in _NOTHING else "1" if word == "true" else with_point(cell) if "," in cell else cell


def _named(top: tuple[str, list[str]], body: list[tuple[str, list[str]]]) -> Square | None:
    place, header = top
    order = len(body)
    names = header[-order:]
    if order < 2 or len(header) not in (order, order + 1) or len(set(names)) < order or not all(names):
        return None
    sides = [cells[0] if cells else "" for _, cells in body]
    if set(sides) == set(names):
        square = _plain([(where, cells[1:]) for where, cells in body], sides)
        columns = {name: at for at, name in enumerate(names)}
        return square and Square(
            sides, [(at, [cells[columns[n]] for n in sides]) for at, cells in square.rows]
        )
    if len(header) == order:
        return _plain(body, names) if all(len(cells) >= order - 1 for _, cells in body) else None
    if not header[0] and _plain([(where, cells[1:]) for where, cells in body], sides):
        odd = next(name for name in names if name not in sides)
        raise InputError(f"{place}: the column {shown(odd)} has no row of that name; a matrix must be square")
    return None
