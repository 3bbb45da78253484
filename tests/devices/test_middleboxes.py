"""Matching across devices that rewrite or fragment packets, and on captures that missed some."""

import re
import struct
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest
from devices.rigs import arrivals, shaped
from readers import wire

from dqn_sim import InputError, InputWarning
from training.captures import match_captures

COUNT = 2000
FLOWS = 6


@dataclass(frozen=True)
class Segment:
    ns: int
    size: int
    flow: int
    sequence: int
    ident: int
    stamp: int
    syn: bool = False
    src: str = "10.0.0.1"
    dst: str = "10.0.1.1"
    ttl: int = 64
    ecn: int = 0
    priority: int | None = None
    mtu: int = 1500

    def packets(self):
        flags, options = 2 if self.syn else 16, struct.pack(">3I", 0x0101080A, self.stamp, 0)
        header = struct.pack(
            ">2H2I2B3H", 5000 + self.flow, 80, self.sequence % 2**32, 0, 0x80, flags, 9, 0, 0
        )
        body, room = header + options + bytes(self.size - 66), (self.mtu - 20) // 8 * 8
        for at in range(0, len(body), room):
            place = at // 8 | 0x2000 * (at + room < len(body))
            fields = {"ident": self.ident, "place": place, "ecn": self.ecn, "ttl": self.ttl}
            yield wire.ipv4(body[at : at + room], self.src, self.dst, 6, **fields)

    def link(self, packet):
        if self.priority is None:
            return wire.ethernet(packet)
        return wire.ethernet(struct.pack(">2H", self.priority << 13, 0x0800) + packet, 0x8100)


def records(segments, link=Segment.link):
    frames = [(each.ns, link(each, packet)) for each in segments for packet in each.packets()]
    return [(ns, data[:80], len(data)) for ns, data in sorted(frames, key=lambda frame: frame[0])]


@pytest.fixture(scope="module")
def device():
    """TCP through a FIFO, where a dropped segment is sent again as its flow's next one of that size."""
    time_ps, size, flow = arrivals(COUNT, sizes=(90, 590, 1514), classes=FLOWS)
    came_ns, left_ns = time_ps // 1000, shaped(time_ps, size, burst=1514) // 1000
    came, sent, lost, idents = [], [0] * FLOWS, {}, count(1)
    for ns, length, own, out_ns in zip(
        *(each.tolist() for each in (came_ns, size, flow, left_ns)), strict=True
    ):
        sequence = lost.pop((own, length), sent[own])
        sent[own] = max(sent[own], sequence + length - 66)
        if out_ns < 0 and sequence:
            lost[own, length] = sequence
        came.append(Segment(ns, length, own, sequence, next(idents), ns // 10**5, syn=sequence == 0))
    left = [replace(each, ns=ns, ttl=63) for each, ns in zip(came, left_ns.tolist(), strict=True) if ns >= 0]
    return came, left, np.where(left_ns < 0, -1, left_ns - came_ns)


@pytest.fixture
def match(tmp_path):
    def matched(came, left, **options):
        """Each side is segments, or a file's bytes."""
        for name, side in (("in", came), ("out", left)):
            (tmp_path / name).write_bytes(
                side if isinstance(side, bytes) else wire.pcap(records(side), nano=True)
            )
        return match_captures(tmp_path / "in", tmp_path / "out", **options)

    return matched


def sojourns_ns(found):
    return np.where(found.recording.delivered, found.recording.sojourn_ps // 1000, -1)


def changed(segments, flows=range(FLOWS), **changes):
    """Each change is a value, or a function of the segment."""
    return [
        replace(each, **{name: new(each) if callable(new) else new for name, new in changes.items()})
        if each.flow in flows
        else each
        for each in segments
    ]


def shifted(each):
    return each.sequence - 1000 + each.flow * 700_000_001


def scrambled(each):
    return (each.ident * 40503 + 1) % 2**16


#: How each side differs from the plain device's, and what is then found to be rewritten.
MIDDLEBOXES = {
    "fragments": lambda came, left: (came, changed(left, mtu=576), ""),
    "fragments of fragments": lambda came, left: (changed(came, mtu=1000), changed(left, mtu=576), ""),
    "reassembly": lambda came, left: (changed(came, mtu=1000), left, ""),
    "new sequence numbers": lambda came, left: (
        came,
        changed(left, sequence=shifted),
        "TCP sequence numbers",
    ),
    "new sequence numbers, no SYN": lambda came, left: (
        changed(came, syn=False),
        changed(left, syn=False, sequence=shifted),
        "TCP sequence numbers",
    ),
    "new sequence numbers, no IP id": lambda came, left: (
        changed(came, ident=0),
        changed(left, ident=0, sequence=shifted),
        "TCP sequence numbers",
    ),
    "new IP ids": lambda came, left: (came, changed(left, ident=scrambled), "IP ids"),
    "NAT of some flows": lambda came, left: (
        came,
        changed(left, (0, 1), src="192.0.2.1"),
        "addresses and ports",
    ),
    "NAT of both ends of one flow": lambda came, left: (
        came,
        changed(left, (0,), src="192.0.2.1", dst="192.0.2.9"),
        "addresses and ports",
    ),
    "NAT that fragments": lambda came, left: (
        came,
        changed(left, src="192.0.2.1", mtu=576),
        "addresses and ports",
    ),
    "a firewall with a rule for each flow": lambda came, left: (
        came,
        changed(changed(left, (0, 1, 2), dst="192.0.2.9"), (2, 3), sequence=shifted, stamp=7),
        "addresses, ports, TCP sequence numbers and TCP timestamps",
    ),
    "retransmissions that equal the lost segment": lambda came, left: (
        changed(came, ident=0, stamp=0),
        changed(left, ident=0, stamp=0),
        "",
    ),
}


@pytest.mark.parametrize("name", MIDDLEBOXES)
def test_every_packet_gets_its_true_outcome(device, match, name):
    came, left, truth = device
    came, left, rewritten = MIDDLEBOXES[name](came, left)
    found = match(came, left)
    sure = found.recording.sure
    assert len(sure) == COUNT and sure.mean() > 0.98 and np.sum(truth < 0) > 30
    assert sojourns_ns(found)[sure].tolist() == truth[sure].tolist()
    assert (found.report["rewritten"], found.warnings) == (rewritten, [])


def test_fragments_that_pass_unchanged_stay_packets(device, match):
    came, left, _ = device
    found = match(changed(came, mtu=1000), changed(left, mtu=1000))
    assert len(found.recording) == len(records(changed(came, mtu=1000))) and not found.report["fragments"]


def test_flows_that_overtake_each_other_and_are_marked(device, match):
    came, left, truth = device
    left = changed(left, ecn=lambda each: 2 + each.ident % 2, ns=lambda each: each.ns + each.flow * 4 * 10**6)
    found = match(changed(came, ecn=2), left)
    flow, ident = np.array([(each.flow, each.ident) for each in came]).T
    assert sojourns_ns(found).tolist() == np.where(truth < 0, -1, truth + flow * 4 * 10**6).tolist()
    assert found.recording.marked.tolist() == ((truth >= 0) & (ident % 2 == 1)).tolist()


def test_more_than_a_little_unrelated_traffic_gets_a_warning(device, match):
    came, left, _ = device
    others = changed(came, dst="10.9.9.9", size=333)
    assert not match(came + others[::200], left).warnings
    assert "200 ingress frames" in match(came + others[::10], left).warnings[0]
    assert "unrelated" in match(came, left + others[::10]).warnings[0]
    assert not match(came + changed(others[::10], src="10.0.1.1", dst="10.0.0.1"), left).warnings


def test_two_unrelated_transfers_are_not_taken_for_one_that_was_rewritten(device, match):
    """Counted from the SYN, their sequence numbers are the same."""
    came, left, truth = device

    def transfer(own, **ends):
        times = enumerate(range(10**6, 10**8, 10**6))
        return [
            Segment(ns, 1514, own, own + 1448 * at, own * 999 + at, own, not at, **ends) for at, ns in times
        ]

    found = match(came + transfer(7, dst="10.9.9.9"), left + transfer(8, src="10.8.8.8"))
    assert sojourns_ns(found).tolist() == truth.tolist() and not found.report["rewritten"]


def with_tool_drops(segments, stated=True):
    kept = [each for each in segments if each.ident % 37 != 20]
    statistics = struct.pack("<I8x2Hq", 0, 5, 8, len(segments) - len(kept))
    return wire.pcapng(records(kept)) + wire.block(5, statistics) * stated


@pytest.mark.parametrize("side", ["ingress", "egress"])
def test_what_the_capture_tool_dropped_is_not_the_devices_drop(device, match, side):
    came, left, truth = device
    with pytest.warns(InputWarning, match="the capture tool dropped"):
        found = match(
            *((with_tool_drops(came), left) if side == "ingress" else (came, with_tool_drops(left)))
        )
    assert found.recording.delivered.sum() == pytest.approx(len(left), abs=2)
    assert 40 < found.report["missed"] <= np.sum(~found.recording.sure)
    assert "the capture tool dropped frames" in found.warnings[0]
    if side == "egress":
        assert np.sum((sojourns_ns(found) < 0) != (truth < 0)) <= 4


def test_drops_that_leave_holes_are_suspected_without_a_count(device, match):
    came, left, _ = device
    assert "if the capture tool dropped them" in match(came, with_tool_drops(left, stated=False)).warnings[0]


def test_both_sides_in_one_cooked_capture(device, tmp_path):
    came, left, truth = device

    def on(index, outgoing, segments):
        return records(segments, lambda each, packet: wire.cooked(packet, index=index, outgoing=outgoing))

    replies = changed(came[::5], src="10.0.1.1", dst="10.0.0.1", size=66)
    frames = on(2, False, came) + on(3, True, left) + on(3, False, replies)
    frames += on(2, True, changed(replies, ttl=63, ns=lambda each: each.ns + 9000))
    (path := tmp_path / "any").write_bytes(wire.pcap(sorted(frames), 276, nano=True))
    assert (
        sojourns_ns(match_captures(path, path, ingress_interface=2, egress_interface=3)).tolist()
        == truth.tolist()
    )
    with pytest.raises(InputError, match="packets leave on 2 interfaces") as refusal:
        match_captures(path, path)
    found = match_captures(path, path, **dict(re.findall(r"data\.(\w+)=(\w+)", str(refusal.value))))
    assert sojourns_ns(found).tolist() == truth.tolist() and not found.warnings


def test_both_sides_in_one_pcapng_file(device, tmp_path):
    came, left, truth = device
    blocks = [wire.packet(*each, on=on) for on, side in enumerate((left, came)) for each in records(side)]
    (path := tmp_path / "both").write_bytes(
        wire.section() + 2 * wire.interface(resolution=9) + b"".join(blocks)
    )
    with pytest.raises(InputError, match="say which interface is which") as refusal:
        match_captures(path, path)
    found = match_captures(path, path, **dict(re.findall(r"data\.(\w+)=(\w+)", str(refusal.value))))
    assert sojourns_ns(found).tolist() == truth.tolist()


def test_sides_that_are_the_wrong_way_round_match_once_swapped(device, match, tmp_path):
    came, left, truth = device
    with pytest.raises(InputError, match="swap the two"):
        match(left, came)
    assert sojourns_ns(match(came, left)).tolist() == truth.tolist()
    frames = records(came, lambda _, packet: wire.cooked(packet))
    frames += records(left, lambda _, packet: wire.cooked(packet, index=3, outgoing=True))
    (path := tmp_path / "any").write_bytes(wire.pcap(sorted(frames), 276, nano=True))
    with pytest.raises(InputError, match="swap the two interfaces"):
        match_captures(path, path, ingress_interface=3, egress_interface=2)
    found = match_captures(path, path, ingress_interface=2, egress_interface=3)
    assert sojourns_ns(found).tolist() == truth.tolist()


def test_a_vlan_priority_is_offered_and_then_used(device, match):
    came, left, _ = device
    came = changed(came, priority=lambda each: 5 * (each.flow % 2))
    assert "data.class_from=vlan" in match(came, left).warnings[0]
    found = match(came, left, class_from="vlan")
    assert found.recording.cls.tolist() == [8 * each.priority for each in came] and not found.warnings


@pytest.mark.parametrize(("name", "dropped"), [("fifo", 822), ("fq_codel", 1627)])
def test_linux_tcp_with_retransmissions(shared_data, name, dropped):
    """The egress capture holds that many frames fewer."""
    found = match_captures(
        *(shared_data / "tcp" / f"{name}-cubic-{side}.pcap.gz" for side in ("ingress", "egress"))
    )
    assert (found.report["matched"], found.report["dropped"], found.warnings) == (68_771, dropped, [])


@pytest.mark.filterwarnings("ignore:.*the capture tool dropped")
@pytest.mark.parametrize(
    ("ingress", "egress"),
    [
        ("in-nodf.pcap", "frag.pcap"),
        ("in.pcap", "isn.pcap"),
        ("in.pcap", "out-missed.pcapng"),
        ("any.pcap",) * 2,
    ],
)
def test_one_fifo_behind_four_disguises(shared_data, ingress, egress):
    folder = shared_data / "field" / "two-sided"
    delivered = match_captures(folder / f"{ingress}.gz", folder / f"{egress}.gz").recording.delivered
    assert (delivered.sum(), np.sum(~delivered)) == (5796, 204)
