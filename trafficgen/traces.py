"""Traces: tables with a row per packet."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trafficgen import checks
from trafficgen.dscp import dscp_classes, dscp_number
from trafficgen.errors import InputError, InputWarning, did_you_mean
from trafficgen.instants import Instants, TimeRange
from trafficgen.numbering import Numbering
from trafficgen.packets import Ints, Packets, Sites
from trafficgen.placement import Ends, Rules, find_nodes, is_address
from trafficgen.replay import Recording, Replay
from trafficgen.tables.headings import heading, near_miss
from trafficgen.tables.rows import NUMBER
from trafficgen.tables.table import Table, read_table
from trafficgen.text import counted, shown
from trafficgen.units import MAX_CLASSES, MAX_TIME_PS, PS_PER_S


def _end_headings(*sides: str) -> str:
    kinds = ("", "node", "host", "id", "nodeid", "name", "ip", "addr", "address", "ipaddress", "mac")
    return " ".join(side + kind for kind in kinds for side in sides)


#: The headings for each role, with those of Wireshark's export and tshark's fields.
ROLES = {
    role: tuple(names.split())
    for role, names in {
        "time": "time timestamp frametimeepoch frametimerelative frametime frametimeutc wscoltime ts t sent "
        "sendtime senttime arrival arrivaltime epoch epochtime datetime utctime seconds",
        "date": "date day",
        "gap": "gap interarrival interarrivaltime iat delta deltatime timedelta frametimedeltadisplayed "
        "frametimedelta",
        "size": "size framelen length len packetsize pktsize packetlength packetlen pktlen framesize "
        "framelength wscolpacketlength wscollength bytes bits iplen",
        "src": f"{_end_headings('src', 'source', 'sender', 'from')} ipsrc ipv6src "
        "wscolsource wscoldefsrc ethsrc",
        "dst": f"{_end_headings('dst', 'destination', 'dest', 'receiver', 'target', 'to')} ipdst ipv6dst "
        "wscoldestination wscoldefdst ethdst",
        "flow": "flow flowid",
        "class": "class cls trafficclass classid",
        "dscp": "dscp ipdsfielddscp ipv6tclassdscp",
        "src_port": "srcport sport sourceport tcpsrcport udpsrcport",
        "dst_port": "dstport dport destport destinationport tcpdstport udpdstport",
        "protocol": "proto ipproto ipv6nxt protocol",
    }.items()
}
#: Headings that may stand for a role, but as often for something else.
_DOUBTFUL = {"class": ("priority", "prio", "qos", "cos", "queue"), "src": ("origin",), "dst": ("sink",)}
_TUPLE = ("src_port", "dst_port", "protocol")
_USUAL_ORDER = ("time", "size", "src", "dst", "flow", "class")
#: Times that start later than this are a clock's, such as seconds since 1970.
_CLOCK_PS = 100 * 86400 * PS_PER_S


@dataclass(frozen=True, kw_only=True)
class Trace(Replay):
    """Packets from delimited text, Parquet, or a pandas or pyarrow table in place of `path`.

    The columns are `time` (seconds) and `size` (bytes), and optionally `src`, `dst`, `flow` and `class`.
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

    def arrivals(self) -> tuple[Ints, Ints]:
        table = self._table()
        rows, time_ps = self._times(table)
        return time_ps, self._sizes(table)[rows]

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
        ends, packets = Ends(names, src[first], dst[first]), Packets(time_ps, size, flow, cls)
        return Recording(table.source, packets, flow_id, flow_names, ends, nodes, tuple(table.notes))

    def _table(self) -> Table:
        table = read_table(
            self.path, ROLES, columns=self.columns, delimiter=self.delimiter, decimal=self.decimal
        )
        if table.header is None and self.columns is None:
            _assume_columns(table)
        elif table.header and not isinstance(self.columns, Sequence):
            _report_unused(table, table.header, self.columns or {})
        if table.header and "No." in table.header:
            # Wireshark's Protocol is the highest one in each frame, which varies within a flow.
            table.roles.pop("protocol", None)
        return table

    def _times(self, table: Table) -> tuple[Ints, Ints]:
        """The rows in the time range, in order of time, and their times."""
        time_range = TimeRange(self.start, self.end)
        has_gaps = "gap" in table and "time" not in table
        column = table["gap" if has_gaps else "time"]
        if "date" in table and not has_gaps:
            column = column.on_days(table["date"])
        instants = column.times(self.time_unit)
        # Wireshark counts from the first frame in the file, which need not be the earliest.
        if not (column.is_dates or _is_export(table)):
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
        if late := np.count_nonzero(time_ps[1:] < time_ps[:-1]):
            order = np.argsort(time_ps, kind="stable")
            rows, time_ps = rows[order], time_ps[order]
            table.notes.append(f"{table.source}: sorted {counted(late, 'row')} into time order")
        return rows, time_ps

    def _sizes(self, table: Table) -> Ints:
        column = table["size"]
        in_bits = table.header is not None and table.header[table.roles["size"][0]].lower() == "bits"
        unit = self.size_unit or ("bits" if in_bits else None)
        size = column.sizes(unit)
        if not (unit or column.unit) and _look_like_bits(size):
            warnings.warn(
                f"{table.source}: sizes were read as bytes, but look like bits; set traffic.size_unit",
                InputWarning,
                stacklevel=4,
            )
        return size

    def _classes(self, table: Table, sites: Sites) -> Ints:
        count = sites.classes if self.classes is None else self.classes
        by_dscp = dscp_classes(checks.whole("traffic.classes", count, 1, MAX_CLASSES), self.dscp)
        if "class" in table:
            return table["class"].wholes(MAX_CLASSES - 1)
        if "dscp" not in table:
            return np.zeros(table.rows, dtype=np.int64)
        labels, label = _merged(table, "dscp")
        points = np.array([dscp_number(text or 0) for text in labels])
        table["dscp"].require(points[label] >= 0, "must be 0 to 63, or a name such as EF")
        return by_dscp[points[label]]


def _look_like_bits(size: Ints) -> bool:
    """Whether all are whole bytes' worth of bits, too many for a jumbo frame and right for a usual one."""
    return bool(len(size) >= 10 and 9216 < size.max() <= 8 * 1530 and not (size % 8).any())


def _is_export(table: Table) -> bool:
    return any(re.match(r"No\.$|frame\.|_ws\.", name) for name in table.header or ())


def _report_unused(table: Table, header: list[str], settled: Mapping[str, object]) -> None:
    """A column that was meant for a role, but is not known by its heading, must not go unnoticed."""
    taken = {at for positions in table.roles.values() for at in positions}
    unused = [name for at, name in enumerate(header[:200]) if name and at not in taken]
    if not unused or _is_export(table):
        return
    table.notes.append(f"{table.source}: columns that were not used: {shown(', '.join(unused))}")
    for role in ("src", "dst", "flow", "class"):
        for name in unused if role not in table and role not in settled else ():
            if near_miss(heading(name)[0], (*ROLES[role][:3], *_DOUBTFUL.get(role, ()))):
                warnings.warn(
                    f"{table.source}: the column {shown(name)} is not used; if it is the {role}, "
                    f"name it with traffic.columns={{{role}:NAME}}",
                    InputWarning,
                    stacklevel=4,
                )


def _assume_columns(table: Table) -> None:
    """With no header, take the usual order where the cells leave no doubt, and ask otherwise."""
    top = [table.values(at)[:1000].to_pylist() for at in range(min(table.width, 3))]
    fits = table.width in (2, 4, 5, 6) and bool(NUMBER.match(top[0][0]) or table.column(0, "time").is_dates)
    fits = fits and all(
        re.fullmatch(r"[1-9]\d*([.,]0*)?(\s*[a-zA-Z]+)?|[\d.]+e\+\d+|-.*", cell) for cell in top[1][:20]
    )
    # After two addresses come ports as often as a flow and a class.
    fits = fits and not (table.width > 4 and any(map(is_address, top[2][:20])))
    if not fits:
        in_bits = table.width > 1 and all(cell.isdecimal() and len(cell) < 9 for cell in top[1])
        in_bits = in_bits and _look_like_bits(np.array([int(cell) for cell in top[1]]))
        example = ",".join(["time", "size", *"_" * min(table.width - 2, 8)])
        raise InputError(
            f"{table.source}: has no header, so say what its {table.width} columns are, as in "
            f"traffic.columns=[{example}]{' traffic.size_unit=bits' * in_bits}"
        )
    table.roles = {role: [at] for at, role in enumerate(_USUAL_ORDER[: table.width])}
    table.notes.append(f"{table.source}: has no header; its columns were read as {', '.join(table.roles)}")
    if table.width == 2 and table.rows > 10:
        instants = table["time"].times("s")[:1000]
        if np.mean(np.diff(instants.seconds - instants.seconds[0] + instants.ps / PS_PER_S) < 0) > 0.3:
            raise InputError(
                f"{table.source}: its first column does not rise as times do; say what it is with "
                "traffic.columns=[gap,size] or [time,size]"
            )


def _merged(table: Table, role: str) -> tuple[list[str], Ints]:
    """As `Column.labels`. tshark fills either ip.src or ipv6.src, and appends tunnels' inner values."""
    known: dict[str, int] = {"": 0}
    result = np.zeros(table.rows, dtype=np.int64)
    is_export = _is_export(table)
    for position in table.roles.get(role, ())[: None if is_export else 1]:
        labels, label = table.column(position, role).labels()
        outer = (
            text.partition(",")[0] if is_export or is_address(text.partition(",")[0]) else text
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
    is_resolved = _is_export(table) and (nodes < 0).all()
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
