"""Flow records, as nfdump, Zeek and their like export them: a row per flow, with its packets and bytes."""

import json
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trafficgen.errors import InputError, InputWarning
from trafficgen.files.compression import MAX_PACKETS
from trafficgen.files.tables.cells import Column
from trafficgen.files.tables.headings import heading, plain
from trafficgen.files.tables.table import Aliases, Table, read_table
from trafficgen.files.text import counted
from trafficgen.flows.workload import MAX_FLOW_BYTES
from trafficgen.packets import Ints
from trafficgen.units import MAX_PACKET_BYTES
from trafficgen.units.instants import Instants

#: The headings of nfdump's CSV (1.6 and 1.7) and JSON, of Zeek's conn.log, of SiLK's rwcut,
#: and the names of NetFlow 9's and IPFIX's fields.
_HEADINGS = {
    role: names.split()
    for role, names in {
        "start": "ts firstseen first tfirst stime starttime start timestamp time flowstart",
        "duration": "td duration dur",
        "end": "te lastseen last tlast etime endtime end flowend",
        "src": "sa srcaddr src4addr src6addr idorigh sip srcip src source ipv4srcaddr ipv6srcaddr "
        "sourceipv4address sourceipv6address",
        "dst": "da dstaddr dst4addr dst6addr idresph dip dstip dst destination ipv4dstaddr ipv6dstaddr "
        "destinationipv4address destinationipv6address",
        "src_port": "sp srcport idorigp sport l4srcport sourcetransportport",
        "dst_port": "dp dstport idrespp dport l4dstport destinationtransportport",
        "protocol": "pr proto protocol pro protocolidentifier",
        "tos": "stos srctos tos ipclassofservice",
        "packets": "ipkt inpackets inpkts origpkts packets pkts packetdeltacount",
        "bytes": "ibyt inbytes origipbytes bytes octets octetdeltacount",
        "payload": "origbytes",
        "reply_packets": "opkt outpackets outpkts resppkts reversepacketdeltacount",
        "reply_bytes": "obyt outbytes respipbytes reverseoctetdeltacount",
        "reply_payload": "respbytes",
    }.items()
}
#: Other headings that bear on how much was sent. They get a warning, where the rest get a note.
_AMOUNTS = re.compile(r"(?!missedbytes).*(byte|octet|packet|pkt|sampling)")
#: IPv4, and TCP with timestamps.
_IP_AND_TCP_BYTES = 52
_NS_PER_S = 10**9


def plain_records(text: str, path: Path) -> str | pa.Table:
    """The text of an export as an ordinary table. Any other text comes back as it is."""
    top = text[:5000]
    if re.search(r"(?m)^#fields\s", top):
        return re.sub(r"(?m)^#fields\s", "", text)
    if re.match(r'[\s\[]*\{\s*"', top) and re.search(r'"(id\.orig_h|in_packets)"', top):
        return _from_json(text, path)
    if re.match(r"\s*Date (first seen|flow start)", top):
        raise InputError(
            f"{path}: is nfdump's text for people, whose figures are rounded; export with -o csv"
        )
    if re.match(r"\s*(ts|firstSeen),", top):
        return re.split(r"(?m)^Summary", text, maxsplit=1)[0]
    return text


def _from_json(text: str, path: Path) -> pa.Table:
    """nfdump writes one list, and Zeek an object per line. Both leave out the fields that a record lacks."""
    listed = text if text.lstrip().startswith("[") else "[" + re.sub(r"\}(?=\s*\n\s*\{)", "},", text) + "]"
    try:
        records = [dict(each) for each in json.loads(listed, parse_float=str, parse_int=str)]
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is not a list of flow records in JSON ({error})") from None
    names = dict.fromkeys(name for record in records for name in record)
    return pa.table({name: [str(record.get(name, "")) for record in records] for name in names})


def _positions(table: Table, role: str) -> list[int]:
    spellings = [(plain(name), heading(name)[0]) for name in table.header or ()]
    return [at for name in _HEADINGS[role] for at, each in enumerate(spellings) if name in each]


def holds_records(table: Table) -> bool:
    """Whether a row stands for many packets: it counts them and their bytes, and lasts for a time."""
    counts = all(_positions(table, role) for role in ("start", "packets", "bytes"))
    return counts and bool(_positions(table, "duration") or _positions(table, "end"))


@dataclass(frozen=True)
class Records:
    """A row for each direction of a record that has packets."""

    table: Table
    #: The table's row.
    row: Ints
    start_ns: Ints
    duration_ns: Ints
    packets: Ints
    ip_bytes: Ints
    #: -1 where the record does not state it.
    payload: Ints
    #: src, dst, and any of src_port, dst_port, protocol and dscp.
    labels: pa.Table

    @classmethod
    def read(cls, table: Table, time_unit: str | None = None) -> "Records":
        """Raises InputError."""
        start_ns = _nanoseconds(_column(table, "start").times(time_unit), _column(table, "start"))
        if _positions(table, "duration"):
            column = _column(table, "duration", unset="0")
            duration_ns = _nanoseconds(column.times(time_unit), column)
        else:
            column = _column(table, "end")
            duration_ns = _nanoseconds(column.times(time_unit), column) - start_ns
        column.require(duration_ns >= 0, "makes the flow end before it starts")
        if _column(table, "start").is_dates:
            start_ns = start_ns - start_ns.min()

        counts = {
            role: np.concatenate([_counts(table, role), _counts(table, f"reply_{role}")])
            for role in ("packets", "bytes", "payload")
        }
        kept = np.flatnonzero((counts["packets"] > 0) & (counts["bytes"] > 0))
        if not len(kept):
            raise InputError(f"{table.source}: none of its flow records counts a packet and a byte")
        row = kept % table.rows
        kept, row = kept[np.argsort(row, kind="stable")], np.sort(row)
        labels = _labels(table).take(kept)
        used = {at for role in _HEADINGS for at in _positions(table, role)[:1]}
        used |= {*_positions(table, "src"), *_positions(table, "dst")}
        used -= set(_positions(table, "end") if _positions(table, "duration") else ())
        others = (name for at, name in enumerate(table.header or ()) if at not in used)
        table.ignore(*(name for name in others if not _AMOUNTS.match(plain(name))))
        packets, ip_bytes, payload = (each[kept] for each in counts.values())
        return cls(table, row, start_ns[row], duration_ns[row], packets, ip_bytes, payload, labels)

    def as_packets(self, roles: Aliases) -> Table:
        """A trace in which each record's packets share its bytes, and are evenly spread over its duration."""
        source = self.table.source
        if self.packets.sum() > MAX_PACKETS:
            raise InputError(
                f"{source}: its flow records hold {self.packets.sum():,} packets, and the limit is "
                f"{MAX_PACKETS:,}; export fewer, or send them over TCP with traffic=flows"
            )
        mean_bytes = self.ip_bytes / self.packets
        for at in np.flatnonzero((mean_bytes < 1) | (mean_bytes > MAX_PACKET_BYTES))[:1]:
            place = self.table.place(self.row[at])
            raise InputError(f"{place}: {self.packets[at]:,} packets cannot hold {self.ip_bytes[at]:,} bytes")
        record = np.repeat(np.arange(len(self.row)), self.packets)
        number = np.arange(len(record)) - (np.cumsum(self.packets) - self.packets)[record]
        gap_ns = self.duration_ns / np.maximum(self.packets - 1, 1)
        time_ns = self.start_ns[record] + np.rint(number * gap_ns[record]).astype(np.int64)
        size, left_over = np.divmod(self.ip_bytes, self.packets)
        size = size[record] + (number < left_over[record])
        order = np.argsort(time_ns, kind="stable")
        columns = {"time": pa.array(time_ns[order], pa.duration("ns")), "size": size[order]}
        note = (
            f"holds flow records; each one's packets ({len(record):,} in all) were spread evenly over its "
            "duration, at their IP size; traffic=flows sends them over TCP instead"
        )
        return self._table(columns, record[order], roles, note)

    def as_flows(self, roles: Aliases) -> Table:
        """A flow file with a row for each direction of a TCP record that carries data."""
        source, is_tcp = self.table.source, self._is_tcp()
        size = np.where(self.payload >= 0, self.payload, self.ip_bytes - _IP_AND_TCP_BYTES * self.packets)
        kept = np.flatnonzero(is_tcp & (size > 0))
        if not len(kept):
            raise InputError(f"{source}: has no TCP record with data; traffic=trace replays any protocol")
        if others := len(np.unique(self.row[~is_tcp])):
            warnings.warn(
                f"{source}: left out {counted(others, 'record')} of other protocols than TCP; traffic=trace "
                "replays all of them as packets",
                InputWarning,
                stacklevel=2,
            )
        columns = {"start": pa.array(self.start_ns[kept], pa.duration("ns")), "size": size[kept]}
        note = f"holds flow records; each direction with data became a TCP flow ({len(kept):,} in all)"
        return self._table(columns, kept, roles, note)

    def _is_tcp(self) -> NDArray[np.bool_]:
        if "protocol" not in self.labels.column_names:
            return np.ones(len(self.row), dtype=bool)
        names = pc.utf8_lower(self.labels["protocol"])
        return np.asarray(pc.is_in(names, pa.array(["tcp", "6", "6.0"])))

    def _table(self, columns: dict[str, pa.Array], record: Ints, roles: Aliases, note: str) -> Table:
        for name in self.labels.column_names:
            if name in roles:
                columns[name] = self.labels[name].combine_chunks().dictionary_encode().take(record)
        table = read_table(pa.table(columns), roles)
        table.source, table.notes = self.table.source, [*self.table.notes, f"{self.table.source}: {note}"]
        table.place = lambda row: self.table.place(self.row[record[row]])
        # Flows are told apart by their ports, where a reader has that need.
        table.columns.use(*range(table.width))
        return table


def _column(table: Table, role: str, unset: str | None = None) -> Column:
    """With `unset` in place of empty cells, and of Zeek's dash."""
    if not _positions(table, role):
        raise InputError(f"{table.source}: its flow records have no {role} column")
    column = table.column(_positions(table, role)[0], role)
    if unset is None:
        return column
    texts = column.values.cast(pa.string()).fill_null("")
    return replace(column, values=pc.if_else(pc.is_in(texts, pa.array(["", "-"])), unset, texts))


def _nanoseconds(instants: Instants, column: Column) -> Ints:
    column.require(abs(instants.seconds) < 2**62 // _NS_PER_S, "is too large")
    return instants.seconds * _NS_PER_S + instants.ps // 1000


def _counts(table: Table, role: str) -> Ints:
    """-1 where the record does not say."""
    if not _positions(table, role):
        return np.full(table.rows, -1)
    counts = _column(table, role, unset="0").wholes(MAX_FLOW_BYTES)
    return np.where(_column(table, role, unset="").missing, -1, counts)


def _texts(table: Table, role: str) -> pa.Array:
    """The first filled cell of the role's columns, as nfdump's JSON has one for each IP version."""
    columns = [table.column(at, role).values.cast(pa.string()) for at in _positions(table, role)]
    if not columns:
        raise InputError(f"{table.source}: its flow records have no {role} column")
    return pc.coalesce(*(pc.if_else(pc.equal(each, ""), None, each) for each in columns)).fill_null("")


def _labels(table: Table) -> pa.Table:
    """The rows of the records as they stand, and then those of their replies."""
    columns: dict[str, pa.Array] = {}
    for here, there in (("src", "dst"), ("src_port", "dst_port")):
        if here == "src" or (_positions(table, here) and _positions(table, there)):
            one, other = _texts(table, here), _texts(table, there)
            columns |= {here: pa.concat_arrays([one, other]), there: pa.concat_arrays([other, one])}
    if _positions(table, "protocol"):
        columns["protocol"] = pa.concat_arrays([_texts(table, "protocol")] * 2)
    if _positions(table, "tos"):
        columns["dscp"] = pa.array(np.tile(_column(table, "tos", unset="0").wholes(255) >> 2, 2))
    return pa.table(columns)
