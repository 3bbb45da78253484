"""Delimited text as rows of cells, each with its line number."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trafficgen.errors import InputError, InputWarning
from trafficgen.packets import Ints

MAX_LINE_BYTES = 2**20
MAX_LINES = 100_000_000
MAX_CELLS = 400_000_000

#: How a number starts, whatever unit follows. Dates and clock times also match; addresses do not.
NUMBER = re.compile(r"(?!\d+\.\d+\.\d+\.\d+)[-+\u2212]?[.,]?\d")

#: What separates thousands, besides a point or a comma.
SPACES = " '\u00a0\u202f\u2019"
#: A number with thousands marks, given those and the decimal mark.
GROUPED = r"^[-+]?[1-9]\d{{0,2}}([{}]\d{{3}})+({}\d*)?$"

_UNIT = r"((?:[eE][-+]?\d+)? ?[a-zA-Z\u00b5\u03bc/]*)"
_QUANTITY = re.compile(rf"([-+]?[\d.,{SPACES}]*\d){_UNIT}")
_CLEAR = {
    mark: re.compile(
        rf"(?![-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}(?!\d))[-+]?[\d{other}{SPACES}]*[{mark}]\d+{_UNIT}"
    )
    for mark, other in ((".", ","), (",", "."))
}
_DOTTED_THOUSAND = re.compile(r"[1-9]\d{0,2}\.\d{3}( ?[a-zA-Z/]{1,8})?")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_COMMENT = r'^\s*"?(#|%|//)'
_SPREADSHEET_ERROR = r'^\s*"?#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t])'
_BLANK = '^[\\s,;|"\u00a0\u200b]*$'
_SAMPLE = 100
_DATE_AND_TIME = r"(\d{4}-\d\d-\d\d) (\d\d:\d\d)"
_WIRESHARK_DATE = r"([A-Z][a-z]{2}) +(\d\d?), (\d{4} \d\d:)"


@dataclass(frozen=True)
class Rows:
    """Rows may differ in length. Blank rows and comments are gone, and cells are trimmed."""

    source: str
    #: A list of texts per row.
    cells: pa.Array
    lines: Ints
    #: A space stands for any run of white space.
    delimiter: str
    #: The last comments above the first row, in cells, as one of them may be the header.
    comments: list[list[str]]

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark, if the cells tell it. Warns where a point may separate thousands."""
        cells = self.cells.flatten()[:50_000].to_pylist()
        mark = find_decimal_mark(cells)
        # Spreadsheets write semicolons in the countries where 1.000 is a thousand.
        if mark is None and self.delimiter == ";":
            for cell in islice(filter(_DOTTED_THOUSAND.fullmatch, cells), 1):
                message = (
                    f'the point in "{cell}" was read as a decimal point; if it marks thousands, take it out'
                )
                warnings.warn(f"{self.source}: {message}", InputWarning, stacklevel=3)
        return mark

    def lists(self, count: int | None = None) -> list[tuple[str, list[str]]]:
        """The first `count` rows as their place and their cells, less empty ones at the end."""
        rows = zip(self.lines[:count].tolist(), self.cells[:count].to_pylist(), strict=True)
        return [(f"{self.source}, line {line}", _without_tail(cells)) for line, cells in rows]


def split_rows(text: str, source: object, delimiter: str | None = None, option: str = "delimiter") -> Rows:
    """Finds the delimiter, unless the setting called `option` gives it. Raises InputError."""
    if delimiter is not None:
        delimiter = _NAMED.get(str(delimiter).lower(), str(delimiter))
        if len(delimiter) != 1 or delimiter in '"\n\r\0' or delimiter.isalnum() or not delimiter.isascii():
            raise InputError(f"{option} must be one sign, or one of tab, space, comma, semicolon and pipe")
    if hint := re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=\n)', text):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    if re.search(r"(?m)^'[^'\n]*'[,;\t]+'", text[:2000]) and '"' not in text:
        text = text.replace("'", '"')  # tshark -E quote=s
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{source}: has more than {MAX_LINES:,} lines, the limit; use Parquet")
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    for line in np.flatnonzero(pc.binary_length(lines).to_numpy() > MAX_LINE_BYTES)[:1]:
        raise InputError(f"{source}, line {line + 1}: is longer than {MAX_LINE_BYTES >> 20} MiB, the limit")
    is_skipped = pc.match_substring_regex(lines, f"{_COMMENT}|{_BLANK}")
    if "#" in text:
        is_skipped = pc.and_not(is_skipped, pc.match_substring_regex(lines, _SPREADSHEET_ERROR))
    kept = np.flatnonzero(~is_skipped.to_numpy(zero_copy_only=False))
    if not len(kept):
        raise InputError(f"{source}: is empty but for comments and blank rows")
    above = lines[max(0, kept[0] - 20) : kept[0]].to_pylist()
    lines, numbers = lines.take(kept), kept + 1
    if re.search(_WIRESHARK_DATE, text[:10_000]):
        # tshark leaves this comma unquoted, even between commas.
        lines = pc.replace_substring_regex(lines, _WIRESHARK_DATE, r"\1 \2 \3")
    delimiter = delimiter or _find_delimiter([line[:10_000] for line in lines[:_SAMPLE].to_pylist()])
    if delimiter == " ":
        lines = _single_spaced(lines)
    if pc.sum(pc.count_substring(lines, delimiter)).as_py() > MAX_CELLS:
        raise InputError(f"{source}: has more than {MAX_CELLS:,} cells, the limit; use Parquet")
    sign = f"\\x{ord(delimiter):02x}"
    cell = f'( *"[^"{sign}]*" *|[^"{sign}]*)'
    if '"' not in text or pc.all(pc.match_substring_regex(lines, f"^{cell}({sign}{cell})*$")).as_py():
        cells = pc.split_pattern(pc.replace_substring(lines, '"', "") if '"' in text else lines, delimiter)
    else:
        cells, numbers = _split_quoted(lines, numbers, delimiter, source)
    cells = type(cells).from_arrays(cells.offsets, pc.utf8_trim_whitespace(cells.values))
    comments = [
        _cells(line.lstrip("#%/ \t")[:10_000], delimiter) for line in above if re.match(_COMMENT, line)
    ]
    comments += [_cells(line[:10_000], delimiter) for line in above[-1:] if line.startswith(("#", '"#'))]
    return Rows(str(source), cells, numbers, delimiter, [_without_tail(each) for each in comments])


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cells that can be read in only one way, which `1,500` cannot."""
    cells = [cell[:100] for cell in cells if "." in cell or "," in cell]
    return next((mark for mark, clear in _CLEAR.items() if any(map(clear.fullmatch, cells))), None)


def with_point(cell: str, mark: str | None) -> str:
    """A quantity such as `1.000,5 Mbps` as `1000.5 Mbps`. With no `mark`, `1,500` stays, to be refused."""
    match = _QUANTITY.fullmatch(cell[:100].replace("\u2212", "-"))
    if match is None or (mark is None and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1])):
        return cell
    number, mark = match[1], mark or "."
    separators = SPACES + ("," if mark == "." else ".")
    if re.fullmatch(GROUPED.format(separators, re.escape(mark)), number):
        number = re.sub(f"[{separators}]", "", number)
    return number.replace(mark, ".") + match[2]


def _without_tail(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _find_delimiter(lines: list[str]) -> str:
    # networkx ends the lines of an edge list with a dict, whose commas and spaces are no delimiters.
    lines = [line.partition("{")[0] + "{}" if "{" in line and line.endswith("}") else line for line in lines]
    widths = {sign: [len(_cells(line, sign)) for line in lines] for sign in "\t;|, "}
    split = {sign: sum(width > 1 for width in each) for sign, each in widths.items()}
    # Rarer signs go first, as commas and spaces also stand inside cells.
    least = max(1, max(split.values()) / 2)
    found = next((sign for sign in "\t;|," if split[sign] >= least and max(widths[sign][-2:]) > 1), " ")
    body = lines[len(lines) // 2 :]
    if found == "\t":
        for sign in ",;":
            if all(sign in line and not re.search(rf"[^{sign}\s] *\t\s*[^{sign}\s]", line) for line in body):
                return sign
        if len(set(widths["\t"][-len(body) :])) > 1 and len(set(widths[" "])) == 1:
            return " "
    if found == "," and all(_has_decimal_commas(line) for line in body):
        return " "
    return found


def _has_decimal_commas(line: str) -> bool:
    """Whether a line such as `0,25 1500` is split by its spaces."""
    words = re.sub(_DATE_AND_TIME, "", line).split()
    return len(words) > 1 and all(re.fullmatch(r"[-+]?\d+,\d+[^,]*|[^,]+", word) for word in words)


def _single_spaced(lines: pa.Array) -> pa.Array:
    for pattern, replacement in ((r'\s+#(\s[^"]*)?$', ""), (_DATE_AND_TIME, r"\1T\2")):
        if pc.any(pc.match_substring_regex(lines, pattern)).as_py():
            lines = pc.replace_substring_regex(lines, pattern, replacement)
    words = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    # tshark separates its fields by one space each, and leaves some empty.
    filled = np.diff(words.offsets.to_numpy())
    if filled.min() < filled.max():
        cells = pc.count_substring(lines, " ").to_numpy() + 1
        if (cells == filled.max()).all() and not pc.any(pc.match_substring(lines, "\t")).as_py():
            return lines
    return pc.binary_join(words, pa.scalar(" ", pa.large_string()))


def _split_quoted(lines: pa.Array, numbers: Ints, delimiter: str, source: object) -> tuple[pa.Array, Ints]:
    """The slow way, for quotes that hold delimiters, quotes or line breaks."""
    starts: list[int] = []

    def records() -> Iterator[list[str]]:
        texts = (line for at in range(0, len(lines), 2**14) for line in lines[at : at + 2**14].to_pylist())
        padded = (line.rstrip(" ") + " " * (line.count('"') % 2) for line in texts)
        reader = csv.reader(padded, delimiter=delimiter, skipinitialspace=True)
        start, quotes = 0, 0
        try:
            for record in reader:
                if reader.line_num > start + 1:
                    quotes = pc.sum(pc.count_substring(lines[start : reader.line_num], '"')).as_py()
                    if quotes % 2:
                        raise csv.Error
                starts.append(start)
                start = reader.line_num
                yield record
        except csv.Error:
            raise InputError(f"{source}, line {numbers[start]}: a quote is opened but never closed") from None

    rows, batches = records(), []
    while batch := list(islice(rows, 2**14)):
        batches.append(pa.array(batch, pa.large_list(pa.large_string())))
    return pa.concat_arrays(batches), numbers[starts]
