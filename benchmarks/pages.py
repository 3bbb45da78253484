"""Benchmarks write their tables into the docs, between `<!-- name -->` and `<!-- end -->`."""

import argparse
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
#: A table: its headings, and then its rows.
Rows = Iterator[Sequence[object]]


def table_parser(module: str, description: str, names: Collection[str]) -> argparse.ArgumentParser:
    def known(name: str) -> str:
        if name not in names:
            raise argparse.ArgumentTypeError(f"there is no table {name}")
        return name

    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{module}", description=description)
    parser.add_argument("tables", nargs="*", type=known, help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    return parser


def publish(page: Path | None, name: str, content: Iterable[Sequence[object]]) -> None:
    """Print a table whose first row is its headings, and put it in its place on `page` if there is one."""
    headings, *rows = content
    lines = [headings, ["---"] * len(headings), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(f"\n{name}\n\n{table}", flush=True)
    if page is None:
        return
    block = f"<!-- {name} -->\n{table}<!-- end -->"
    text, found = re.subn(
        f"<!-- {re.escape(name)} -->.*?<!-- end -->",
        lambda _: block,
        page.read_text("utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text if found else f"{text}\n{block}\n", "utf-8")
