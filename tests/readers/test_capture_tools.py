"""What capture tools add to a capture: headers of their own, second copies, and counts of their drops."""

import re
import shutil
import struct
import subprocess
import warnings
import zlib
from pathlib import Path

import pytest
from readers import wire
from readers.wire import cooked, ethernet, interface, ipv4, packet, pcap, section, udp

from dqn_sim import load_run
from trafficgen.captures import read_frames
from trafficgen.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")

IP = ipv4(udp(payload=bytes(72)))
FRAME = ethernet(IP)
SNAP = b"\xaa\xaa\3\0\0\0\x08\0"
WIFI, QOS_WIFI = b"\x08\1" + bytes(22), b"\x88\1" + bytes(24)


def radiotap(flags):
    """With two words of present flags, so that the timer has to be aligned."""
    return struct.pack("<2BH2I4xQB", 0, 0, 25, 0x80000003, 0, 2**64 - 1, flags)


def erf(kind, body, size, extensions=b"", lost=0, port=0):
    header = struct.pack(">8x2B3H", kind | 0x80 * bool(extensions), port, 16 + len(body), lost, size)
    return header + extensions + body


#: The link type, a record around a 100-byte IP packet, and the length on the wire.
WRAPPED = {
    "radiotap": (127, radiotap(0) + QOS_WIFI + SNAP + IP, 134),
    "radiotap with padding": (127, radiotap(0x20) + QOS_WIFI + bytes(2) + SNAP + IP, 134),
    "radiotap that needs no padding": (127, radiotap(0x20) + WIFI + SNAP + IP, 132),
    "SLL": (113, cooked(IP, version=1), 114),
    "SLL2": (276, cooked(IP), 114),
    "SLL2 on a tunnel": (276, cooked(IP, hardware=0xFFFE), 100),
    "SLL2 on a monitor": (276, cooked(radiotap(0) + WIFI + SNAP + IP, hardware=803, protocol=4), 132),
    "ERF, padded to 8 bytes": (197, erf(2, bytes(2) + FRAME + bytes(4), 114), 114),
    "ERF, cut, with extensions": (197, erf(20, bytes(2) + FRAME[:50], 118, b"\x83" + bytes(15)), 118),
    "ERF of IP": (197, erf(22, IP, 100), 100),
    "PPI": (192, struct.pack("<2BHI24x", 0, 0, 32, 105) + WIFI + SNAP + IP, 132),
    "PPI around Ethernet": (192, struct.pack("<2BHI", 0, 0, 8, 1) + FRAME, 114),
    "Prism": (119, struct.pack("<2I136x", 0x44, 144) + WIFI + SNAP + IP, 132),
    "Prism, left off": (119, WIFI + SNAP + IP, 132),
    "AVS": (163, struct.pack(">2I56x", 0x80211001, 64) + WIFI + SNAP + IP, 132),
    "PKTAP": (258, struct.pack("<3I96x", 108, 1, 1) + FRAME, 114),
    "NFLOG": (239, b"\2\0\0\0" + struct.pack("<2H4s2H", 5, 10, b"", 104, 9) + IP, 100),
    "NFLOG, big-endian": (239, b"\2\0\0\0" + struct.pack(">2H4s2H", 5, 10, b"", 104, 9) + IP, 100),
    "NFLOG, with more after it": (239, b"\2\0\0\0" + struct.pack("<2H100s2H4x", 104, 9, IP, 8, 2), 100),
    "NFLOG, cut by its rule": (239, b"\2\0\0\0" + struct.pack("<2H42s2x", 46, 9, IP), 100),
    "ipnet": (226, struct.pack(">2BHI16x", 1, 2, 0, 100) + IP, 100),
    "pflog": (117, b"\x3d\2" + bytes(62) + IP, 100),
    "enc": (109, b"\2" + bytes(11) + IP, 100),
    "loopback": (0, b"\2\0\0\0" + IP, 100),
    "Juniper": (178, b"MGC\x80\0\3\3\1\1" + FRAME, 114),
    "Juniper, old": (178, FRAME, 114),
    "Juniper, of IP": (178, b"MGC\2\2\0\0\0" + IP, 100),
    "Juniper, of MPLS": (178, b"MGC\2\5\0\0\0" + b"\0\1\1\x40" + IP, 104),
    "PPP with direction": (204, b"\1\xff\3\0\x21" + IP, 104),
    "netANALYZER": (240, b"\0\4\0\0" + FRAME + bytes(4), 118),
    "mPacket": (274, 7 * b"\x55" + b"\xd5" + FRAME + struct.pack("<I", zlib.crc32(FRAME)), 118),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_capture_tools_header_is_no_part_of_the_size(write, name):
    link_type, record, size = WRAPPED[name]
    frames = read_frames(write(pcap([(0, record)], link_type)))
    assert (frames.size.tolist(), list(frames.flows)) == ([size], ["udp 10.0.0.1:1000 > 10.0.0.2:53"])
    assert not frames.notes
    cuts = [(0, record[:length], len(record)) for length in range(len(record))]
    sizes = read_frames(write(pcap(cuts, link_type)), duplicates="keep").size
    assert sizes[-1] == size and sizes.min() > 0


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_finds_the_same_packet_under_each_header(write):
    # In pcapng, Wireshark takes ERF's records to be of another kind.
    for is_erf in (False, True):
        cases = {name: case for name, case in WRAPPED.items() if (case[0] == 197) == is_erf}
        # It reads NFLOG only in the file's byte order.
        cases.pop("NFLOG, big-endian", None)
        blocks = [
            interface(kind) + packet(0, data, on=at) for at, (kind, data, _) in enumerate(cases.values())
        ]
        records = [(0, data) for _, data, _ in cases.values()]
        path = write(pcap(records, 197) if is_erf else section() + b"".join(blocks))
        line = ["tshark", "-nr", path, "-Tfields", "-eip.src", "-eudp.srcport"]
        found = subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()
        assert dict(zip(cases, found, strict=True)) == dict.fromkeys(cases, "10.0.0.1\t1000")


def test_a_file_that_lost_the_lengths_on_the_wire_gets_a_warning(write):
    with pytest.warns(InputWarning, match="in 1 frame the IP header states more bytes"):
        assert read_frames(write(pcap([(0, FRAME[:54])]))).size.tolist() == [54]


def test_splitting_repeats_the_link_header_that_was_on_the_wire(write):
    record = cooked(ipv4(wire.tcp(payload=bytes(2920)), protocol=6))
    assert read_frames(write(pcap([(0, record)], 276)), mtu=1500).size.tolist() == [1514, 1514]


def test_records_that_hold_no_frame_are_left_out(write):
    records = [(0, erf(27, bytes(40), 40)), (1000, erf(22, IP, 100))]
    with pytest.warns(InputWarning, match="left out 1 record"):
        assert len(read_frames(write(pcap(records, 197)))) == 1


def numbered(count, **fields):
    return [ipv4(udp(), ident=number, **fields) for number in range(count)]


def routed(came, left):
    """As `tcpdump -i any` shows a router."""
    ways = [(came, {"index": 2}, 0), (left, {"index": 3, "outgoing": True}, 50_000)]
    records = [
        (at * 10**6 + ns, cooked(each, **way)) for side, way, ns in ways for at, each in enumerate(side)
    ]
    return pcap(sorted(records), 276)


def on_ethernet(packets, later_ns=0):
    return [(at * 10**6 + later_ns, ethernet(each)) for at, each in enumerate(packets)]


def on_two_interfaces(first, second):
    blocks = [
        packet(at + on, ethernet(each), on=on)
        for on, side in enumerate((first, second))
        for at, each in enumerate(side)
    ]
    return section() + interface() + interface() + b"".join(blocks)


TWICE = {
    "a router": [routed(numbered(4), numbered(4, ttl=63))],
    "a router that drops one": [routed(numbered(4), numbered(3, ttl=63))],
    "a NAT": [routed(numbered(4), numbered(4, ttl=63, src="192.0.2.1"))],
    "equal packets through a router": [routed(4 * numbered(1), 4 * numbered(1, ttl=63))],
    "two interfaces": [on_two_interfaces(numbered(4), numbered(4))],
    "two files": [pcap(on_ethernet(numbered(4))), pcap(on_ethernet(numbered(4), 9000))],
    "a mirror port": [pcap(on_ethernet(numbered(4)) + on_ethernet(numbered(4), 9000))],
}
ONCE = {
    "equal packets": [pcap(on_ethernet(8 * numbered(1)))],
    "equal packets in rotated files": [pcap(on_ethernet(2 * numbered(2), at * 10**7)) for at in range(2)],
    "other senders": [on_two_interfaces(numbered(4), numbered(4, src="10.0.0.9"))],
}


@pytest.mark.parametrize("case", TWICE)
def test_a_packet_that_was_captured_twice(write, case):
    paths = [write(data, f"{number}.pcap") for number, data in enumerate(TWICE[case])]
    with pytest.warns(InputWarning, match="traffic.duplicates=drop"):
        assert len(read_frames(paths)) == len(read_frames(paths, duplicates="keep")) > 4
    assert len(read_frames(paths, duplicates="drop")) == 4


@pytest.mark.parametrize("case", ONCE)
def test_packets_that_only_look_alike_are_kept(write, case):
    paths = [write(data, f"{number}.pcap") for number, data in enumerate(ONCE[case])]
    assert len(read_frames(paths)) == len(read_frames(paths, duplicates="drop")) == 8


def test_interfaces_and_directions_of_a_cooked_capture(write):
    path = write(routed(numbered(4), numbered(3, ttl=63)))
    counts = [len(read_frames(path, interface=each)) for each in (2, "3", "if3", "in", "out", "3:out")]
    assert counts == [4, 3, 3, 4, 3, 3]
    with pytest.raises(InputError, match="choose from 2, 3, in, out"):
        read_frames(path, interface="2:out")


@pytest.mark.parametrize("order", "<>")
def test_the_capture_tools_drops_are_counted_once(write, order):
    def option(code, form, value):
        return struct.pack(f"{order}2H{form}", code, struct.calcsize(form), value)

    def statistics(on, *options):
        return wire.block(5, struct.pack(order + "I8x", on) + b"".join(options), order)

    marked = packet(1, wire.FRAME, on=1, order=order, options=option(2, "I", 2) + option(4, "q", 6))
    data = section(order) + 2 * interface(order=order) + packet(0, FRAME, order=order) + marked
    data += statistics(0, option(5, "q", 3)) + statistics(0, option(5, "q", 100), option(7, "q", 27))
    data += statistics(1, option(4, "q", 999), option(5, "q", 6), option(7, "q", -1))
    for choice, missed in ((None, 133), (0, 127), ("out", 6)):
        with pytest.warns(InputWarning, match=f"the capture tool dropped {missed} frames"):
            assert read_frames(write(data), interface=choice).missed == missed


def test_a_part_of_a_capture_gets_its_share_of_the_drops(write):
    data = wire.pcapng([(at * 10**9, FRAME) for at in range(10)]) + wire.block(
        5, struct.pack("<I8x2Hq", 0, 5, 8, 50)
    )
    with pytest.warns(InputWarning, match="dropped 50 frames"):
        assert read_frames(write(data), end=2).missed == 10


def test_erfs_loss_counter_and_ports(write):
    records = [(0, erf(22, IP, 100)), (1000, erf(2, bytes(2) + wire.FRAME, 64, lost=5, port=1))]
    with pytest.warns(InputWarning, match="dropped 5 frames"):
        assert read_frames(write(pcap(records, 197)), interface=1).size.tolist() == [64]


def tagged(priority, body):
    return ethernet(struct.pack(">2H", priority << 13 | 10, 0x0800) + body, 0x8100)


def labelled(priority, body):
    return ethernet(struct.pack(">2I", 16 << 12 | priority << 9, 17 << 12 | 1 << 8) + body, 0x8847)


@pytest.mark.parametrize("marked", [tagged, labelled])
def test_a_priority_is_offered_and_then_used(command, marked):
    """Three packets of 1 s each, at once. The third has the highest priority."""
    records = [(at * 1000, marked(priority, IP), 1000) for at, priority in enumerate((0, 0, 5))]
    Path("c.pcap").write_bytes(pcap(records))
    Path("slow.yaml").write_text("hosts: [a, b]\nlinks: [[a, s, 8Gbps], [s, b, 8kbps]]")
    usual = (
        "topology=file topology.path=slow.yaml traffic=pcap traffic.path=c.pcap traffic.src=a traffic.dst=b"
    )

    def third_received_s(*settings):
        assert (
            command(
                "simulate-topology",
                *usual.split(),
                "switch=sp",
                "engine=des",
                "out=r",
                "overwrite=true",
                *settings,
            )[0]
            == 0
        )
        return round(load_run("r").packets["received_ps"][2] / 1e12)

    assert third_received_s() == 3
    [option] = re.findall(r"traffic\.class_from=\w+", " ".join(load_run("r").summary["notes"]))
    assert third_received_s(option) == 2
    assert third_received_s(option, "traffic.dscp={0:0,5:1}") == 3
    other = "traffic.class_from=" + ("mpls" if marked is tagged else "vlan")
    assert "set traffic.class_from=dscp" in command("simulate-topology", *usual.split(), other)[2]
    assert third_received_s("traffic.class_from=dscp") == 3


def test_both_commands_take_the_advice_about_duplicates(command):
    Path("any.pcap").write_bytes(routed(numbered(40), numbered(40, ttl=63)))
    for words in (
        ["simulate-topology", "traffic=pcap", "traffic.path=any.pcap", "engine=des"],
        ["fit-map", "any.pcap", "--order", "1"],
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            [option] = re.findall(r"set (\S*duplicates.drop)", command(*words)[2])
            status, output, errors = command(*words, *option.split())
        assert status == 0 and "duplicates" not in errors and re.search(r"\b(40 packets|39 gaps)", output)
