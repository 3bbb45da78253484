"""Time the engines and their rivals on an idle machine, and write the tables into docs/performance.md."""

from benchmarks.pages import DOCS, publish, table_parser
from benchmarks.speed.tables import TABLES


def main() -> None:
    given = table_parser("speed", __doc__, TABLES).parse_args()
    for name in given.tables or TABLES:
        publish(None if given.print_only else DOCS / "performance.md", name, TABLES[name]())


if __name__ == "__main__":
    main()
