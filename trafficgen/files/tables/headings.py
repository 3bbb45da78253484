"""Column and attribute names, whatever their letter case, spacing and unit."""

import difflib
import re
from collections.abc import Sequence
from functools import lru_cache

_UNITS = (
    r"[mun\u00b5\u03bcp]?s|[mun]?secs?|(?:milli|micro|nano|pico)?seconds?|min|minutes|bits?|bytes?|octets|b|kb|kib"
    r"|[kmgt]?(?:bps|b/s|bits?/s)|[kmgt]bits?|km"
)
_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_AS_SUFFIX = re.compile(rf"(.+?)(?:[ _/-]+in)?[ _/-]+({_UNITS})", re.IGNORECASE)
_IN_CAMEL_CASE = re.compile(
    r"(.+[a-z])([MUN]s|Secs?|Seconds|(?:Milli|Micro|Nano)seconds|Bits|Bytes|[KMG]?bps|Km)"
)
_PAIRS = (
    (
        ("src", "source", "from", "origin", "srcnode", "sourcenode", "fromnode", "sender"),
        ("dst", "dest", "destination", "target", "to", "dstnode", "targetnode", "tonode", "receiver"),
    ),
    (("node1", "nodea"), ("node2", "nodeb", "nodez")),
    (("u",), ("v",)),
)


@lru_cache(maxsize=4096)
def heading(name: str) -> tuple[str, str]:
    """The name in lower case without spaces and signs, and its unit: `Send time (ms)` is sendtime in ms."""
    # Full-width brackets, as East Asian keyboards type them, count as the usual ones.
    text = str(name)[:200].strip().replace("\uff08", "(").replace("\uff09", ")")
    match = _IN_BRACKETS.fullmatch(text) or _AS_SUFFIX.fullmatch(text) or _IN_CAMEL_CASE.fullmatch(text)
    stem, unit = match.groups() if match else (text, "")
    # In `RATE_GBPS` the capital B says nothing about bytes.
    return plain(stem), unit.lower() if text.isupper() else unit


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def near_miss(stem: str, known: Sequence[str]) -> str | None:
    """The one of `known` that `stem` is a likely misspelling of."""
    swapped = [name for name in known if sorted(name) == sorted(stem)]
    return next(iter(swapped + difflib.get_close_matches(stem, known, 1, 0.8)), None)


def find_pair(header: Sequence[str]) -> tuple[int, int] | None:
    """The positions of the two headings for where something starts and ends, such as src and dst."""
    # The b of `node_b` is no unit.
    stems = [plain(name) if heading(name)[1].lower() == "b" else heading(name)[0] for name in header[:200]]
    for starts, stops in _PAIRS:
        a, b = (
            next((stems.index(name) for name in names if name in stems), None) for names in (starts, stops)
        )
        if a is not None and b is not None:
            return a, b
    return None
