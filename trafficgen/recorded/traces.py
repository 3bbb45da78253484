"""Traces: tables with a row per packet."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pyarrow as pa

from trafficgen.errors import InputError, InputWarning, checks, did_you_mean
from trafficgen.files.tables.headings import plain
from trafficgen.files.tables.table import Table, read_table
from trafficgen.files.text import counted, shown
from trafficgen.files.unused import Unused, reading, warn_of_unused
from trafficgen.flows import hpcc
from trafficgen.flows.records import Records, holds_records, plain_records
from trafficgen.packets import Ints, Packets, Sites
from trafficgen.recorded.dscp import dscp_classes, dscp_number, ecn_number
from trafficgen.recorded.numbering import Numbering
from trafficgen.recorded.placement import Ends, Rules, find_nodes, is_address
from trafficgen.recorded.replay import Recording, Replay
from trafficgen.recorded.trace_columns import ROLES, is_export, look_like_bits, outer_values, settle_roles
from trafficgen.units import MAX_CLASSES, MAX_TIME_PS, PS_PER_S
from trafficgen.units.instants import Instants, TimeRange

_TUPLE = ("src_port", "dst_port", "protocol")
#: Times that start later than this are a clock's, such as seconds since 1970.
_CLOCK_PS = 100 * 86400 * PS_PER_S

#: With room for a link's headers.
_LONGEST_IP_FRAME = 2**16 + 100


@dataclass(frozen=True, kw_only=True)
class Trace(Replay):
    """Packets from delimited text, Parquet, or a pandas or pyarrow table in place of `path`.

    The columns are `time` (seconds) and `size` (bytes), and optionally `src`, `dst`, `flow`, `class`, `ecn`.
    Times are kept as they are, but dates and times since 1970 start at the earliest. With no `flow` column,
    a flow is a source, a destination, a class and any ports. `Replay` describes `src`, `dst`, `hosts`,
    `start`, `end`, `load`, `speed` and `loops`, and `read_table` describes `columns`, `delimiter` and
    `decimal`. `classes` and `dscp` are as for a `Capture`, for a trace with a DSCP column.
    """

    columns: Mapping[str, str | int] | Sequence[str | None] | None = None
    time_unit: str | None = None
    size_unit: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    classes: int | None = None
    dscp: Mapping[int | str, int] | None = None

    _needs_sizes: ClassVar[bool] = True

    @reading()
    def arrivals(self) -> tuple[Ints, Ints]:
        table = self._table()
        # Times and sizes are all that is asked for, so a trace's other columns need no warning.
        table.columns.use(*(at for positions in table.roles.values() for at in positions))
        rows, time_ps = self._times(table)
        return time_ps, self._sizes(table)[rows]

    @reading()
    def _record(self, sites: Sites, rules: Rules) -> Recording:
        table = self._table()
        rows, time_ps = self._times(table)
        size, cls = self._sizes(table)[rows], self._classes(table, sites)[rows]
        names, src, dst = _ends(table, rows)
        sides = {"src": src} if self.src is None else {}
        sides |= {"dst": dst} if self.dst is None else {}
        nodes = _nodes(table, rows, names, sides, sites, rules)

        if "flow" in table:
            labels, label = table["flow"].labels()
            # One flow, sent between two nodes of the user's choice, stays one flow.
            key = [label[rows], *sides.values()]
        else:
            key = [cls, src, dst, *(_merged(table, role)[1][rows] for role in _TUPLE if role in table)]
        flow = Numbering(len(key)).add(np.column_stack(key))
        first = np.flatnonzero(np.diff(np.maximum.accumulate(flow), prepend=-1))
        flow_id, flow_names = np.arange(len(first)), None
        if "flow" in table:
            flow_id, flow_names = _flow_ids(table.source, labels, key[0][first])
        elif (nodes < 0).any() or rules:
            flow_names = _tuple_names(table, rows[first]) if any(names) else None
        ends, packets = (
            Ends(names, src[first], dst[first]),
            Packets(time_ps, size, flow, cls, _ecn(table, rows)),
        )
        return Recording(table.source, packets, flow_id, flow_names, ends, nodes, tuple(table.notes))

    def _table(self) -> Table:
        table = read_table(
            self.path, ROLES, columns=self.columns, delimiter=self.delimiter, decimal=self.decimal,
            prepare=_as_plain_table,
        )  # fmt: skip
        if self.columns is None and holds_records(table):
            return Records.read(table, self.time_unit).as_packets(ROLES)
        if self.columns is None and "time" not in table and "start" in map(plain, table.header or ()):
            raise InputError(
                f"{table.source}: has a start column, as a file of flows does; set traffic=flows, or if each "
                "row is one packet, traffic.columns={time:start}"
            )
        settle_roles(table, self.columns, self._needs_sizes)
        return table

    def _times(self, table: Table) -> tuple[Ints, Ints]:
        """The rows in the time range, in order of time, and their times."""
        time_range = TimeRange(self.start, self.end)
        has_gaps = "gap" in table and "time" not in table
        column = table["gap" if has_gaps else "time"]
        if "date" in table and not has_gaps and column.is_times_of_day:
            column = column.on_days(table["date"])
        instants = column.times(self.time_unit)
        # Wireshark counts from the first frame in the file, which need not be the earliest.
        if not (column.is_dates or is_export(table)):
            column.require(instants.seconds >= 0, "is negative; shift the times to start at 0")
        if has_gaps:
            column.require(abs(instants.seconds) < MAX_TIME_PS // PS_PER_S, "is longer than a run can span")
            # Micro- and picoseconds are summed apart, as the sum of many picoseconds would overflow.
            micro, pico = (np.cumsum(part) for part in np.divmod(instants.ps, 10**6))
            carry, ps = np.divmod(micro % 10**6 * 10**6 + pico, PS_PER_S)
            instants = Instants(np.cumsum(instants.seconds) + micro // 10**6 + carry, ps)
        is_clock = column.is_dates or not 0 <= instants.earliest < _CLOCK_PS
        origin = instants.earliest if is_clock else 0
        rows = np.arange(len(instants))[time_range.rows(instants, origin, table.source)]
        kept = instants[rows]
        zero = kept.earliest if is_clock or (self.start is not None and kept.latest > MAX_TIME_PS) else 0
        unit_advice = (
            "" if self.time_unit or column.is_dates else "set traffic.time_unit if these are not seconds, or "
        )
        time_ps = kept.since(zero, table.source, lambda: unit_advice + time_range.advice(kept, origin))
        if is_clock and len(instants) > 2 and instants.earliest == instants.latest:
            _warn(table, "all rows have one time; if a spreadsheet rounded it, export the trace again")
        if late := np.count_nonzero(time_ps[1:] < time_ps[:-1]):
            # Wireshark's Time column holds whatever its View menu was set to show.
            if (
                late > 0.3 * len(rows) > 3
                and not (is_clock or has_gaps)
                and (is_export(table) or _fit_gaps(time_ps))
            ):
                _warn(table, "its times do not rise; if they are gaps, set traffic.columns={gap:NAME}")
            order = np.argsort(time_ps, kind="stable")
            rows, time_ps = rows[order], time_ps[order]
            table.notes.append(f"{table.source}: sorted {counted(late, 'row')} into time order")
        return rows, time_ps

    def _sizes(self, table: Table) -> Ints:
        column = table["size"]
        name = table.header[table.roles["size"][0]].lower() if table.header else ""
        if name == "ip.len":
            column = outer_values(column)
            table.notes.append(f"{table.source}: ip.len leaves out the link's header, which frame.len counts")
        unit = self.size_unit or ("bits" if name == "bits" else None)
        size = column.sizes(unit)
        if not (unit or column.unit) and look_like_bits(size):
            _warn(table, "sizes were read as bytes, but look like bits; set traffic.size_unit")
        if np.count_nonzero(size > _LONGEST_IP_FRAME) > len(size) / 2:
            _warn(
                table,
                "most sizes are above that of any IP packet, and each row is sent as one packet; if the rows "
                "are transfers, set traffic=flows",
            )
        return size

    def _classes(self, table: Table, sites: Sites) -> Ints:
        count = sites.classes if self.classes is None else self.classes
        by_dscp = dscp_classes(checks.whole("traffic.classes", count, 1, MAX_CLASSES), self.dscp)
        if "class" in table or "dscp" not in table:
            idle = [name for name in ("classes", "dscp") if getattr(self, name) is not None]
            reason = "; that is for a trace with a dscp column and no class column"
            warn_of_unused(Unused(table.source, "setting", f"traffic.{name}", reason) for name in idle)
        if "class" in table:
            return table["class"].wholes(MAX_CLASSES - 1)
        if "dscp" not in table:
            return np.zeros(table.rows, dtype=np.int64)
        labels, label = _merged(table, "dscp")
        points = np.array([dscp_number(text or 0) for text in labels])
        table["dscp"].require(points[label] >= 0, "must be 0 to 63, or a name such as EF")
        return by_dscp[points[label]]


def _as_plain_table(text: str, path: Path) -> str | pa.Table:
    if hpcc.is_flow_file(text):
        raise InputError(f"{path}: is a flow file of HPCC's; set traffic=flows")
    return plain_records(text, path)


def _ecn(table: Table, rows: Ints) -> Ints | None:
    if "ecn" not in table:
        return None
    labels, label = _merged(table, "ecn")
    bits = np.array([ecn_number(text or 0) for text in labels])[label]
    table["ecn"].require(bits >= 0, "must be 0 to 3, Not-ECT, ECT(0), ECT(1), CE, true or false")
    return bits[rows]


def _fit_gaps(time_ps: Ints) -> bool:
    """Whether the values crowd towards zero as gaps do. Shuffled times are spread evenly."""
    return bool(np.median(time_ps) < 0.25 * time_ps.max())


def _warn(table: Table, message: str) -> None:
    warnings.warn(f"{table.source}: {message}", InputWarning, stacklevel=5)


def _merged(table: Table, role: str) -> tuple[list[str], Ints]:
    """As `Column.labels`. tshark fills either ip.src or ipv6.src, and appends tunnels' inner values."""
    known: dict[str, int] = {"": 0}
    result = np.zeros(table.rows, dtype=np.int64)
    exported = is_export(table)
    for position in table.roles.get(role, ())[: None if exported else 1]:
        labels, label = table.column(position, role).labels()
        outer = (
            text.partition(",")[0] if exported or is_address(text.partition(",")[0]) else text
            for text in labels
        )
        codes = np.array([known.setdefault(text.strip(), len(known)) for text in outer])
        result = np.where(result > 0, result, codes[label])
    return list(known), result


def _ends(table: Table, rows: Ints) -> tuple[list[str], Ints, Ints]:
    (senders, src), (receivers, dst) = _merged(table, "src"), _merged(table, "dst")
    known = {name: at for at, name in enumerate(dict.fromkeys(senders + receivers))}
    both = np.concatenate([src[rows], np.array([known[name] for name in receivers])[dst[rows]]])
    used = np.bincount(both, minlength=len(known)) > 0
    both = (np.cumsum(used) - 1)[both]
    return [name for name, at in known.items() if used[at]], both[: len(rows)], both[len(rows) :]


def _nodes(
    table: Table, rows: Ints, names: list[str], sides: dict[str, Ints], sites: Sites, rules: Rules
) -> Ints:
    """The node that each name stands for, or -1. `sides` are the ends that the trace decides."""
    nodes = find_nodes(names, sites)
    if not sides or not any(names):
        return nodes
    for role in sides:
        if role not in table:
            raise InputError(f"{table.source}: has no {role} column; add one, or set traffic.{role}")
    # Beside addresses, Wireshark shows names that it has resolved, and nothing for frames that have none.
    is_resolved = is_export(table) and (nodes < 0).all()
    if is_resolved or rules.place_all:
        return nodes
    has_addresses = any(map(is_address, names))
    unknown = np.array(
        [
            node < 0 and rules.node(name) is None and not (is_address(name) if name else has_addresses)
            for name, node in zip(names, nodes, strict=True)
        ]
    )
    for role, side in sides.items():
        if len(bad := np.flatnonzero(unknown[side])):
            at = bad[np.argmin(rows[bad])]
            name, place = names[side[at]], table.place(rows[at])
            if not name:
                raise InputError(f"{place}: {role} is missing")
            hint = did_you_mean(name, sites.names) or "; map it with traffic.hosts, or set traffic.hosts=auto"
            if name.isdecimal() and not any(map(str.isdecimal, sites.names)):
                hint += "; for the ids in a topology file, set topology.names=id"
            raise InputError(f"{place}: node {shown(name)} is not in the topology{hint}")
    if len(sides) == 2 and not rules:
        a, b = nodes[sides["src"]], nodes[sides["dst"]]
        for at in np.flatnonzero((a == b) & (a >= 0))[:1]:
            raise InputError(
                f"{table.place(rows[at])}: src and dst are both {shown(sites.names[a[at]])}; they must differ"
            )
        for at in np.flatnonzero((sites.component[a] != sites.component[b]) & (a >= 0) & (b >= 0))[:1]:
            ends = f"{shown(sites.names[a[at]])} to {shown(sites.names[b[at]])}"
            raise InputError(f"{table.place(rows[at])}: no route from {ends}: no chain of links joins them")
    return nodes


def _flow_ids(source: str, labels: list[str], label: Ints) -> tuple[Ints, list[str] | None]:
    """Whole numbers stay the flows' ids. Any other label becomes the name of a flow with a new id."""
    numbers = [re.fullmatch(r"(-?\d{1,19})(\.0*)?", text) for text in labels]
    ids = [int(match[1]) if match and -(2**62) < int(match[1]) < 2**63 - 2**32 else None for match in numbers]
    has_id = np.array([each is not None for each in ids])[label]
    flow_id = np.array([each or 0 for each in ids], dtype=np.int64)[label]
    keeps = np.zeros(len(label), dtype=bool)
    keeps[np.flatnonzero(has_id)[np.unique(flow_id[has_id], return_index=True)[1]]] = True
    flow_id[~keeps] = flow_id[keeps].max(initial=-1) + 1 + np.arange(np.count_nonzero(~keeps))
    if split := [labels[at] for at in np.flatnonzero(np.bincount(label) > 1) if labels[at]]:
        warnings.warn(
            f"{source}: {len(split):,} flows, such as {shown(split[0])}, have more than one pair of ends; "
            "each further pair became a flow with a new id",
            InputWarning,
            stacklevel=4,
        )
    return flow_id, None if keeps.all() else [labels[at] for at in label.tolist()]


def _tuple_names(table: Table, rows: Ints) -> list[str]:
    texts = []
    for role in ("src", "src_port", "dst", "dst_port"):
        labels, label = _merged(table, role)
        texts.append([labels[at] for at in label[rows].tolist()])
    return [f"{a}{p and ':'}{p} > {b}{q and ':'}{q}" for a, p, b, q in zip(*texts, strict=True)]
