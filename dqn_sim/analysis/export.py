"""Links' traces as pcap or CSV files."""

import os
import re
import struct
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dqn_sim.analysis.ecn_bits import EcnBits
from dqn_sim.analysis.labels import inert_text
from dqn_sim.analysis.questions import Analysis, RunLike, as_analysis
from trafficgen.errors import InputError, checks
from trafficgen.files.atomic import new_file
from trafficgen.recorded.dscp import dscp_classes

#: A pcap record's header, then Ethernet, IPv4 and UDP headers, and the packet's id as the payload's start.
_RECORD = np.dtype(
    [
        ("seconds", "<u4"), ("nanoseconds", "<u4"), ("captured", "<u4"), ("length", "<u4"),
        ("to_prefix", ">u2"), ("to_node", ">u4"), ("from_prefix", ">u2"), ("from_node", ">u4"),
        ("type", ">u2"), ("ip", ">u2", 6), ("src", ">u4"), ("dst", ">u4"),
        ("udp", ">u2", 4), ("packet_id", ">u8"),
    ]
)  # fmt: skip
_RECORD_HEADER, _ETHERNET, _IP = 16, 14, 20
_SNAP = _RECORD.itemsize - _RECORD_HEADER
_NANOSECOND_ETHERNET_PCAP = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, _SNAP, 1)
#: Ports from here up belong to no protocol, so Wireshark leaves the payload alone.
_FIRST_PORT, _PORTS = 61_000, 4096
#: The code point that stands for a class is the first of these that maps back to it.
_USUAL_DSCP = (0, 46, 34, 26, 18, 10)


def export_links(
    run: RunLike,
    links: Iterable[Sequence[object]],
    folder: str | os.PathLike[str],
    format: str = "pcap",
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write one file in `folder` for each `(node, next_node)`, and return their paths. Raises InputError.

    A pcap holds the packets that were sent, stamped when their last bit left, to the nanosecond below. A CSV
    holds `Analysis.link_trace`, with the drops and exact picoseconds.
    """
    checks.choice("format", format, ("pcap", "csv"))
    analysis, pairs = as_analysis(run), link_pairs(f"export.{format}", links)
    # Whatever can be refused is refused before the first file is written.
    traces = [analysis.link_batches(*pair, "departure" if format == "pcap" else "arrival") for pair in pairs]
    paths = [Path(folder) / f"{stem}.{format}" for stem in _stems(pairs)]
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another folder, or ask to overwrite it")
    for path, trace in zip(paths, traces, strict=True):
        with new_file(path, overwrite) as staging, staging.open("wb") as file:
            file.writelines(_pcap(analysis, trace) if format == "pcap" else _csv(trace))
    return paths


def link_pairs(name: str, links: object) -> list[tuple[str, str]]:
    """The distinct pairs of names in `links`. Raises InputError, naming the setting, for anything else."""
    items = list(links) if isinstance(links, Iterable) and not isinstance(links, str) else [None]
    pairs = [
        tuple(map(str, item)) if isinstance(item, Iterable) and not isinstance(item, str) else ()
        for item in items
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{name} must be a list of links, such as [[s0,s1],[s1,h2]], not {links!r}")
    return list(dict.fromkeys((pair[0], pair[1]) for pair in pairs))


def _stems(pairs: Sequence[tuple[str, str]]) -> Iterator[str]:
    """File names of letters and digits, which differ even where a file system ignores case."""
    taken = set()
    for pair in pairs:
        plain = stem = "-".join(map(_word, pair))
        number = 1
        while stem.casefold() in taken:
            number += 1
            stem = f"{plain}-{number}"
        taken.add(stem.casefold())
        yield stem


def _word(name: str) -> str:
    word = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name))
    return word.encode()[:60].decode(errors="ignore") or "_"


def _csv(trace: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    for number, batch in enumerate(trace):
        names = batch.astype({"node": "category", "next_node": "category"})
        yield inert_text(names).to_csv(index=False, header=number == 0, lineterminator="\r\n").encode()


def _pcap(analysis: Analysis, trace: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    names, flows = pd.Index(analysis.run.nodes["name"].astype(str)), analysis.run.flows
    flow_ids = pd.Index(flows["flow_id"])
    address = {end: (10 << 24) + 1 + names.get_indexer(flows[end].astype(str)) for end in ("src", "dst")}
    class_of = dscp_classes(analysis.classes)
    dscp = np.array(
        [next((p for p in _USUAL_DSCP if class_of[p] == cls), cls) for cls in range(analysis.classes)]
    )
    ecn = EcnBits(analysis.run)
    yield _NANOSECOND_ETHERNET_PCAP
    for batch in filter(len, trace):
        size, flow = batch["size"].to_numpy(), flow_ids.get_indexer(batch["flow_id"])
        records = np.zeros(len(batch), _RECORD)
        records["seconds"], records["nanoseconds"] = divmod(
            batch["departure_ps"].to_numpy(np.int64) // 1000, 10**9
        )
        records["captured"], records["length"] = size.clip(max=_SNAP), size
        # Locally administered addresses, numbered like the nodes.
        records["to_prefix"] = records["from_prefix"] = 0x0200
        records["from_node"], records["to_node"] = (
            1 + names.get_loc(batch[end].iloc[0]) for end in ("node", "next_node")
        )
        records["type"], records["packet_id"] = 0x0800, batch["packet_id"]
        records["src"], records["dst"] = address["src"][flow], address["dst"][flow]
        # A length of zero is how IPv4 captures mark a packet too long for the field.
        length = np.where(size - _ETHERNET < 2**16, (size - _ETHERNET).clip(0), 0)
        ip, udp = records["ip"], records["udp"]
        ip[:, 0], ip[:, 1] = 0x4500 + 4 * dscp[batch["class"]] + ecn.on_leaving(batch), length
        ip[:, 2], ip[:, 4] = batch["packet_id"] % 2**16, (64 << 8) + 17
        total = ip.sum(1, dtype=np.int64) + records["src"] + records["dst"]
        ip[:, 5] = -total % 0xFFFF
        udp[:, 0], udp[:, 1] = _FIRST_PORT + flow % _PORTS, _FIRST_PORT + flow // _PORTS % _PORTS
        udp[:, 2] = (length - _IP).clip(0)
        kept = np.arange(_RECORD.itemsize) < _RECORD_HEADER + size[:, None]
        yield records.view(np.uint8).reshape(kept.shape)[kept].tobytes()
    ecn.warn_if_uncertain()
