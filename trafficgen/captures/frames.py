"""Captures as one table of frames."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trafficgen.captures import headers, records
from trafficgen.captures.duplicates import find_duplicates, is_certain
from trafficgen.captures.flows import Flows, flows_of_fragments
from trafficgen.captures.interfaces import Columns, Interfaces, on_interfaces
from trafficgen.captures.offload import split_large_frames
from trafficgen.captures.pseudo_headers import strip_pseudo_headers
from trafficgen.errors import InputError, InputWarning, checks
from trafficgen.files.compression import MAX_PACKETS, FileName, as_path
from trafficgen.files.text import counted
from trafficgen.packets import Ints
from trafficgen.recorded.numbering import Numbering
from trafficgen.units import MAX_TIME_PS
from trafficgen.units.instants import Instants, TimeRange

MAX_FLOWS = 20_000_000
#: Columns that only the reader needs.
_SCRATCH = ("header_bytes", "ip_bytes", "content", "hops", "file")


def _no_column() -> NDArray[Any]:
    return np.zeros(0, np.int8)


@dataclass(frozen=True)
class Frames:
    """Frames in order of time, ties in the order of the file. The columns are [frames]."""

    #: The file's name, for messages.
    source: str
    #: Since the earliest frame.
    time_ps: Ints
    #: When the earliest frame came, in picoseconds since 1970. Too large for int64.
    origin_ps: int
    #: The length on the wire, however much was captured, and without the capture tool's own headers.
    size: Ints
    #: Indexes `flows`, which are numbered in order of their first frames.
    flow: Ints
    flows: Flows
    dscp: NDArray[np.uint8]
    #: Numbered through all sections of a file, as Wireshark does.
    interface: NDArray[np.int16]
    #: How much of `size` comes before the network header.
    link_bytes: NDArray[np.int32]
    #: [frames, head]: the bytes from the network header on, zero beyond the first `head_valid` of them.
    head: NDArray[np.uint8]
    head_valid: NDArray[np.int16]
    #: Lines for the user.
    notes: tuple[str, ...]
    #: IP's two ECN bits.
    ecn: NDArray[np.uint8] = field(default_factory=_no_column)
    #: Of the outermost tag and label; -1 for a frame that has none.
    vlan_priority: NDArray[np.int8] = field(default_factory=_no_column)
    mpls_class: NDArray[np.int8] = field(default_factory=_no_column)
    #: The interface that the frame's own header names (SLL2's index, ERF's port), or -1.
    interface_index: NDArray[np.int32] = field(default_factory=_no_column)
    #: 1 for a frame that came in, 2 for one that went out, 0 where the capture does not say.
    direction: NDArray[np.int8] = field(default_factory=_no_column)
    #: How many frames the capture tool says that it missed; for a part of a file, that part's share.
    missed: int = 0

    def __len__(self) -> int:
        return len(self.size)

    @property
    def time_ns(self) -> Ints:
        """Since 1970."""
        origin_ns, rest_ps = divmod(self.origin_ps, 1000)
        if not -(2**63) < origin_ns < 2**63 - 2**54:
            raise InputError("the capture's clock is broken: its dates lie outside the years 1678 to 2261")
        return (self.time_ps + rest_ps) // 1000 + origin_ns


def read_frames(
    path: FileName | Sequence[FileName],
    *,
    interface: Interfaces | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    align: str = "clock",
    mtu: int | None = None,
    head: int = 0,
    prefix: str = "traffic.",
    duplicates: str | None = None,
) -> Frames:
    """Every timed frame of one or more pcap or pcapng files. Raises InputError, also if there is none.

    `interface` keeps only those numbers or names, and `start` and `end` only that `TimeRange`. Several files
    share one clock, or with `align="start"` each begins at time 0. `mtu` splits longer IP packets as a card
    would. `head` is how many bytes of each packet to keep. `prefix` stands before options' names in messages.
    Packets that were captured twice are kept with a warning, unless `duplicates` says `keep` or `drop`.
    """
    paths = capture_paths(path, prefix)
    time_range = TimeRange(start, end, prefix)
    checks.choice(f"{prefix}align", align, ("clock", "start"))
    mtu = None if mtu is None else checks.whole(f"{prefix}mtu", mtu, 68, 2**24)
    if duplicates is not None:
        checks.choice(f"{prefix}duplicates", duplicates, ("keep", "drop"))
    head = checks.whole("head", head, 0, 4096)
    numbering, notes, missed = Numbering(headers.KEY_WORDS), list[str](), 0.0
    parts: list[Columns] = []
    for number, each in enumerate(paths):
        room = MAX_PACKETS - sum(len(part["size"]) for part in parts)
        file = records.Records(each)
        part = _read_file(file, numbering, head, room)
        captured = np.bincount(part["interface"])
        if interface is not None:
            _take(part, on_interfaces(file, part, interface, prefix))
        missed += _count_missed(file, part, captured)
        notes += _undecoded(file, part)
        part["file"] = np.full(len(part["size"]), number, np.min_scalar_type(len(paths)))
        if align == "start":
            instants = Instants(part["seconds"], part["ps"])
            part |= vars(instants.minus(instants.earliest))
        parts.append(part)
    source = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    columns = {name: _joined([part.pop(name) for part in parts]) for name in list(parts[0])}
    missed_per_frame = missed / len(columns["size"])
    origin_ps = _add_times(columns, time_range, source, len(paths) > 1 and align == "clock")
    missed = round(missed_per_frame * len(columns["size"]))
    if late := np.count_nonzero(columns["time_ps"][1:] < columns["time_ps"][:-1]):
        _take(columns, np.argsort(columns["time_ps"], kind="stable"))
        if len(paths) == 1:
            notes.append(f"{source}: sorted {counted(late, 'frame')} into time order")
    if duplicates != "keep":
        duplicate = find_duplicates(columns, Flows(numbering.keys), align == "clock")
        notes += _handle_duplicates(columns, duplicate, duplicates == "drop", source, prefix)
    columns["size"] = columns["size"].astype(np.int64)
    _warn_of_lost_lengths(columns, source)
    notes += split_large_frames(columns, mtu, source, prefix)
    for name in _SCRATCH:
        del columns[name]

    columns["flow"], flows = _renumbered(columns["flow"], numbering.keys)
    return Frames(source, origin_ps=origin_ps, flows=flows, notes=tuple(notes), missed=missed, **columns)


def _handle_duplicates(
    columns: Columns, duplicate: NDArray[np.bool_], drop: bool, source: str, prefix: str
) -> list[str]:
    if not duplicate.any():
        return []
    frames = f"{np.count_nonzero(duplicate):,} of {len(duplicate):,} frames"
    if drop:
        _take(columns, ~duplicate)
        return [f"{source}: left out {frames} as second copies of a packet"]
    message = (
        f"{source}: {frames} look like second copies of a packet, as from two interfaces or a mirror port; "
        f"to count each packet once, set {prefix}duplicates=drop"
    )
    if duplicate.mean() < 0.01 or not is_certain(columns, duplicate):
        return [message]
    warnings.warn(message, InputWarning, stacklevel=3)
    return []


def _warn_of_lost_lengths(columns: Columns, source: str) -> None:
    """Some libraries save a frame that was cut to its headers as if that were all of it."""
    short = np.count_nonzero(columns["ip_bytes"] > columns["size"])
    if short >= len(columns["size"]) / 10:
        warnings.warn(
            f"{source}: in {counted(short, 'frame')} the IP header states more bytes than the whole frame "
            "had, so the file may have lost the lengths on the wire, and its traffic would be too light",
            InputWarning,
            stacklevel=3,
        )


def capture_paths(path: object, prefix: str = "traffic.") -> list[Path]:
    """One name or a list of them. A name that is no file may be a pattern, such as `ring*.pcap`."""
    names = path if isinstance(path, Sequence) and not isinstance(path, str) and path else [path]
    paths: list[Path] = []
    for each in (as_path(f"{prefix}path", name) for name in names):
        is_pattern = "*" in each.name and "**" not in each.name and not each.exists()
        paths += (is_pattern and sorted(each.parent.glob(each.name))) or [each]
    return paths


def _renumbered(flow: NDArray[Any], keys: Ints) -> tuple[Ints, Flows]:
    """The flows that still have frames after all cuts and sorting, in order of their first."""
    first = np.full(len(keys), len(flow), dtype=np.int32)
    np.minimum.at(first, flow, np.arange(len(flow), dtype=np.int32))
    order = np.argsort(first)[: np.count_nonzero(first < len(flow))]
    number = np.empty(len(keys), dtype=np.int64)
    number[order] = np.arange(len(order))
    return number[flow], Flows(keys[order])


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _take(columns: Columns, rows: slice | NDArray[Any]) -> None:
    for name, column in columns.items():
        columns[name] = column[rows]


def _add_times(columns: Columns, time_range: TimeRange, source: str, can_align: bool) -> int:
    """Keep the frames in `time_range`, count their time from the earliest, and return its instant."""
    instants = Instants(columns.pop("seconds"), columns.pop("ps"))
    first = instants.earliest
    rows = time_range.rows(instants, first, source)
    instants = instants[rows]
    _take(columns, rows)

    def mend() -> str:
        advice = time_range.advice(instants, first)
        if can_align:
            return f"{advice}, or start the files together with {time_range.prefix}align=start"
        for number in np.unique(columns["interface"])[:8]:
            own = instants[columns["interface"] == number]
            if own.latest - own.earliest <= MAX_TIME_PS:
                return f"{advice}, or pick one clock with {time_range.prefix}interface={number}"
        return advice

    origin_ps = instants.earliest
    columns["time_ps"] = instants.since(origin_ps, source, mend)
    return origin_ps


def _read_file(file: records.Records, numbering: Numbering, head: int, room: int) -> Columns:
    batches: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
    fragments, count, frameless = [], 0, 0
    for data, table in file:
        table = np.ascontiguousarray(table)
        strip_pseudo_headers(data, table)
        file.count_missed(table)
        if not (has_frame := table[records.SIZE] > 0).all():
            frameless += int(np.count_nonzero(~has_frame))
            table = table[:, has_frame]
        columns, fragment = _dissect(data, table, numbering, head)
        for name, column in columns.items():
            batches[name].append(column)
        if len(rows := np.flatnonzero(fragment)):
            fragments.append(np.stack([count + rows, fragment[rows]]))
        count += len(fragment)
        if count > room or len(numbering.keys) > MAX_FLOWS:
            raise InputError(
                f"{file.path}: has over {MAX_PACKETS:,} frames or {MAX_FLOWS:,} flows, the limit; cut it"
            )
    _report_losses(file, count, frameless)
    columns = {name: _joined(batches.pop(name)) for name in list(batches)}
    if fragments:
        rows, fragment = np.hstack(fragments)
        columns["flow"][rows] = flows_of_fragments(numbering.keys, columns["flow"][rows], fragment, rows)
    return columns


def _count_missed(file: records.Records, columns: Columns, captured: Ints) -> float:
    """Warns of the frames that the tool dropped, and returns the share of those in `columns`.

    `captured` is how many frames each interface has in the whole file.
    """
    kept = np.bincount(columns["interface"])
    used = np.flatnonzero(kept).tolist()
    missed = sum(file.missed(number) for number in used)
    if missed:
        warnings.warn(
            f"{file.path}: the capture tool dropped {counted(missed, 'frame')}, so the link carried more "
            "than the file holds; capture with a larger buffer (-B) or a shorter snap length (-s)",
            InputWarning,
            stacklevel=3,
        )
    return sum(file.missed(number) * float(kept[number] / captured[number]) for number in used)


def _undecoded(file: records.Records, columns: Columns) -> list[str]:
    used = np.flatnonzero(np.bincount(columns["interface"]))
    return [
        f"{file.path}: the frames of link type {link_type} are not decoded, and count as one flow; "
        "their sizes include any header that the capture tool added"
        for link_type in sorted({file.interfaces[each].link_type for each in used} - headers.KNOWN_LINK_TYPES)
    ]


def _dissect(data: records.Bytes, table: Ints, numbering: Numbering, width: int) -> tuple[Columns, Ints]:
    count = table.shape[1]
    keys, details = (
        np.empty((count, headers.KEY_WORDS), np.int64),
        np.empty((headers.DETAILS, count), np.int64),
    )
    head, valid = np.zeros((count, width), np.uint8), np.empty(count, np.int64)
    headers.dissect(data, np.ascontiguousarray(table), keys, details, head, valid)
    return {
        "seconds": table[records.SECONDS].copy(),
        "ps": table[records.PS].copy(),
        "size": table[records.SIZE].astype(np.int32),
        "interface": table[records.INTERFACE].astype(np.int16),
        "flow": numbering.add(keys).astype(np.int32),
        "dscp": (details[headers.TOS] >> 2).astype(np.uint8),
        "ecn": (details[headers.TOS] & 3).astype(np.uint8),
        "link_bytes": details[headers.LINK_BYTES].astype(np.int32),
        "header_bytes": details[headers.HEADER_BYTES].astype(np.int32),
        "ip_bytes": details[headers.IP_BYTES].astype(np.int32),
        "vlan_priority": details[headers.VLAN_PRIORITY].astype(np.int8),
        "mpls_class": details[headers.MPLS_CLASS].astype(np.int8),
        "interface_index": table[records.INDEX].astype(np.int32),
        "direction": table[records.DIRECTION].astype(np.int8),
        "hops": details[headers.HOPS].astype(np.uint8),
        "content": (details[headers.CONTENT] ^ details[headers.CONTENT] >> 32).astype(np.uint32),
        "head": head,
        "head_valid": valid.astype(np.int16),
    }, details[headers.FRAGMENT]


def _report_losses(file: records.Records, count: int, frameless: int) -> None:
    if not count:
        if file.untimed:
            raise InputError(
                f"{file.path}: none of its {file.untimed:,} frames has a time, so none can be sent"
            )
        state = (
            "is cut short before its first whole packet" if file.cut_short else "is empty: it has no packets"
        )
        raise InputError(f"{file.path}: the capture {state}")
    for happened, message in (
        (file.cut_short, f"is cut short; kept its {counted(count, 'whole packet')}"),
        (file.untimed, f"left out {counted(file.untimed, 'frame')} with no time"),
        (file.empty, f"left out {counted(file.empty, 'frame')} of no length"),
        (frameless, f"left out {counted(frameless, 'record')} with only the capture tool's own data"),
        (file.odd_times, f"the time of {counted(file.odd_times, 'frame')} has a fraction above one second"),
    ):
        if happened:
            warnings.warn(f"{file.path}: {message}", InputWarning, stacklevel=4)
