"""Where the rows of a run go as they come: to Parquet files, or to memory."""

from collections import defaultdict, deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

#: Small windows are gathered into row groups of at least this many rows.
_GROUP_ROWS = 2**16
_MOST_UNWRITTEN = 3
_RISING = ("packet_id", "arrival_ps", "departure_ps", "sent_ps", "received_ps")


def plain(table: pa.Table) -> pa.Table:
    """With names as strings, not as codes."""
    types = [
        each.type.value_type if pa.types.is_dictionary(each.type) else each.type for each in table.schema
    ]
    return table.cast(pa.schema(zip(table.column_names, types, strict=True)))


class Store:
    """With a `folder`, table `name` goes to `name.parquet`: a file, or with a `part` a folder of them.

    Each file is written by a thread of its own, so the caller can go on. Its errors come with a later call.
    """

    def __init__(self, folder: Path | None, part: int | None = None) -> None:
        self._folder, self._part = folder, part
        self._pending: defaultdict[str, list[pa.Table]] = defaultdict(list)
        self._writers: dict[str, pq.ParquetWriter] = {}
        self._threads = defaultdict[str, ThreadPoolExecutor](partial(ThreadPoolExecutor, 1, "dqn-sim-writer"))
        self._unwritten: deque[Future[None]] = deque()

    def write(self, name: str, rows: pa.Table) -> None:
        if len(rows) or not self._pending[name]:
            self._pending[name].append(rows)
        if self._folder and sum(map(len, self._pending[name])) >= _GROUP_ROWS:
            self._flush(self._folder, name)

    def wait(self, leaving: int = 0) -> None:
        """Until no more than so many row groups are yet to be written."""
        while len(self._unwritten) > leaving:
            self._unwritten.popleft().result()

    def finish(self, names: tuple[str, ...]) -> dict[str, pa.Table]:
        """End these tables, and return those that are in memory."""
        if self._folder is None:
            return {name: pa.concat_tables(self._pending[name]) for name in names}
        for name in names:
            if self._pending[name]:
                self._flush(self._folder, name)
        self.wait()
        for name in names:
            self._writers.pop(name).close()
        return {}

    def abandon(self) -> None:
        for thread in self._threads.values():
            thread.shutdown(cancel_futures=True)
        for writer in self._writers.values():
            try:
                writer.close()
            except OSError:
                # The disk is full; the file is about to be removed, and must not be closed again on exit.
                writer.is_open = False

    def _flush(self, folder: Path, name: str) -> None:
        self.wait(_MOST_UNWRITTEN - 1)
        self._unwritten.append(
            self._threads[name].submit(self._write, folder, name, pa.concat_tables(self._pending.pop(name)))
        )

    def _write(self, folder: Path, name: str, rows: pa.Table) -> None:
        if name not in self._writers:
            path = folder / f"{name}.parquet"
            if self._part is not None:
                path.mkdir(exist_ok=True)
                path /= f"part-{self._part}.parquet"
            rising = [column for column in rows.column_names if column in _RISING]
            names = [each.name for each in rows.schema if pa.types.is_dictionary(each.type)]
            numbers = [each.name for each in rows.schema if each.type == pa.int64()]
            # Without Arrow's own schema in the file, coded names are read back as ordinary strings.
            self._writers[name] = pq.ParquetWriter(
                path, rows.schema, store_schema=False, compression="none", write_statistics=rising,
                use_dictionary=names, column_encoding=dict.fromkeys(numbers, "DELTA_BINARY_PACKED"),
            )  # fmt: skip
        self._writers[name].write_table(rows)
