import bz2
import gzip
import lzma
import shutil
import struct
import subprocess

import dpkt
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from readers import wire
from readers.wire import FRAME, ethernet, interface, ipv4, ipv6, packet, pcap, section, tcp, udp

from trafficgen.captures import dscp_classes, read_frames
from trafficgen.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")

S = 10**9
NOVEMBER_2023 = 1_700_000_000 * S
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zstandard.compress]
V4, V6 = ipv4(udp(), dscp=46), ipv6(udp(), dscp=46)
FLOW_4, FLOW_6 = "udp 10.0.0.1:1000 > 10.0.0.2:53", "udp [2001:db8::1]:1000 > [2001:db8::2]:53"


def flows(frames):
    return [frames.flows[flow] for flow in frames.flow.tolist()]


@given(
    st.lists(st.tuples(st.integers(0, 10**15), st.integers(64, 65535), st.integers(1, 4)), min_size=1),
    st.sampled_from("<>"),
    st.sampled_from(["us", "ns", "pcapng"]),
    st.sampled_from(PACKERS),
)
def test_every_encoding_round_trips(write, rows, order, kind, pack):
    rows = [(ns - ns % 1000 * (kind == "us"), size, port) for ns, size, port in rows]
    records = [(NOVEMBER_2023 + ns, ethernet(ipv4(udp(port))), size) for ns, size, port in rows]
    data = wire.pcapng(records, order) if kind == "pcapng" else pcap(records, 1, order, kind == "ns")
    frames = read_frames(write(pack(data), "misnamed.txt"))
    rows.sort(key=lambda row: row[0])
    assert frames.time_ps.tolist() == [(ns - rows[0][0]) * 1000 for ns, _, _ in rows]
    assert frames.time_ns[0] == NOVEMBER_2023 + rows[0][0]
    assert frames.size.tolist() == [size for _, size, _ in rows]
    assert frames.flows.src_port[frames.flow].tolist() == [port for _, _, port in rows]


def test_nanoseconds_survive_in_2023(write):
    path = write(pcap([(NOVEMBER_2023 + 1, FRAME), (NOVEMBER_2023 + 68, FRAME)], nano=True))
    assert read_frames(path).time_ps.tolist() == [0, 67_000]


def test_size_is_the_length_on_the_wire(write):
    assert len(FRAME) == 64
    assert read_frames(write(pcap([(0, FRAME, 1500)]))).size.tolist() == [1500]


def test_each_interface_has_its_own_clock(write):
    data = section() + interface() + interface(resolution=9, offset=100) + interface(resolution=0x80 | 10)
    data += packet(100_000_001) + packet(1500, on=1) + packet(100 * 1024 + 512, on=2)
    data += section(">") + interface(resolution=3, offset=-1, order=">") + packet(102_000, order=">")
    frames = read_frames(write(data))
    assert frames.time_ps.tolist() == [0, 500_000, 499_999_000_000, 999_999_000_000]
    assert frames.interface.tolist() == [0, 1, 2, 3]


def test_an_interface_is_chosen_by_number_or_name(write):
    data = section() + interface(name="eth0") + interface(name="lo") + packet(0, size=70) + packet(5, on=1)
    assert read_frames(write(data), interface="eth0").size.tolist() == [70]
    assert read_frames(write(data), interface=1).size.tolist() == [64]
    assert len(read_frames(write(data), interface=[0, "lo"])) == 2
    with pytest.raises(InputError, match=r"choose from 0 \(eth0\), 1 \(lo\)"):
        read_frames(write(data), interface="wlan0")


def test_frames_without_a_time_are_counted_and_other_blocks_skipped(write):
    untimed = wire.block(3, struct.pack("<I", 64) + FRAME)
    data = section() + interface() + untimed + wire.block(0xBAD, bytes(9)) + packet(7) + untimed
    with pytest.warns(InputWarning, match="left out 2 frames with no time"):
        assert len(read_frames(write(data))) == 1


@pytest.mark.parametrize("build", [pcap, wire.pcapng])
@pytest.mark.parametrize("lost", [1, 40, 70])
def test_a_cut_keeps_whole_packets_with_one_warning(write, build, lost):
    with pytest.warns(InputWarning, match="cut short; kept its 2 whole packets") as caught:
        assert len(read_frames(write(build([(at * S, FRAME) for at in range(3)])[:-lost]))) == 2
    assert len(caught) == 1


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, zstandard.compress])
def test_a_cut_in_compressed_data_is_noticed(write, pack):
    data = pack(pcap([(at * 999_983_000, FRAME) for at in range(5000)]))
    with pytest.warns(InputWarning, match="cut short"):
        assert 0 < len(read_frames(write(data[: len(data) * 3 // 4]))) < 5000


def test_records_and_flows_carry_across_buffers(write):
    records = [(at * 1000, ethernet(ipv4(udp(at % 50_000, payload=bytes(at % 30))))) for at in range(70_000)]
    frames = read_frames(write(pcap(records)))
    assert frames.size.tolist() == [len(data) for _, data in records]
    assert frames.flow.tolist() == [at % 50_000 for at in range(70_000)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (pcap([]), "is empty"),
        (section(), "is empty"),
        (b"time,size\n0,100\n", "not a pcap or pcapng capture.*traffic=trace"),
        (pcap([(0, FRAME)])[:30], "cut short before its first whole packet"),
        (pcap([(0, FRAME)]) + struct.pack("<4I", 0, 0, 2**20, 64), "byte 104: the capture is damaged"),
        (pcap([(0, FRAME, 2**31)]), "more than 16 MiB"),
        (section() + packet(0), "names an interface that the file does not describe"),
        (pcap([(0, FRAME), (200 * 86400 * S, FRAME)]), "spans 200 days.*traffic.start=0 traffic.end=1"),
    ],
    ids=range(9),
)
def test_refusals_name_the_cause(write, data, cause):
    with pytest.raises(InputError, match=cause):
        read_frames(write(data))


def test_nanoseconds_marked_as_microseconds_are_noticed(write):
    data = pcap([])[:24] + pcap([(5_000_000, FRAME)], nano=True)[24:]
    with pytest.warns(InputWarning, match="fraction above one second"):
        read_frames(write(data))


def wrappings(ip, kind, family, ppp):
    kind, label, last_label = kind.to_bytes(2), b"\0\1\0\x40", b"\0\1\1\x40"
    pppoe = b"\x11\0\0\1\0\0" + ppp + ip
    return {
        "ethernet": (1, wire.MACS + kind + ip),
        "vlan": (1, ethernet(b"\0\5" + kind + ip, 0x8100)),
        "qinq": (1, ethernet(b"\0\5\x81\0\0\6" + kind + ip, 0x88A8)),
        "snap": (1, ethernet(b"\xaa\xaa\3\0\0\0" + kind + ip, 100)),
        "mpls": (1, ethernet(label + last_label + ip, 0x8847)),
        "pseudowire": (1, ethernet(last_label + bytes(4) + wire.MACS + kind + ip, 0x8847)),
        "pppoe": (1, ethernet(pppoe, 0x8864)),
        "pppoe in a vlan": (1, ethernet(b"\0\5\x88\x64" + pppoe, 0x8100)),
        "ppp": (9, b"\xff\3" + ppp + ip),
        "compressed ppp": (9, ppp[1:] + ip),
        "cisco hdlc": (104, b"\x0f\0" + kind + ip),
        "raw": (101, ip),
        "sll": (113, bytes(14) + kind + ip),
        "sll2": (276, kind + bytes(18) + ip),
        "null": (0, family.to_bytes(4, "little") + ip),
        "null with an ethertype": (0, b"\x0f\0" + kind + ip),
        "null with ppp": (0, b"\xff\3" + ppp + ip),
        "loop": (108, family.to_bytes(4) + ip),
        "radiotap": (127, b"\0\0\x08\0" + bytes(4) + b"\x08" + bytes(23) + b"\xaa\xaa\3\0\0\0" + kind + ip),
    }


@pytest.mark.parametrize("link", wrappings(V4, 0, 0, b""))
def test_one_packet_is_the_same_flow_on_every_link(write, link):
    for arguments, flow in (((V4, 0x0800, 2, b"\0\x21"), FLOW_4), ((V6, 0x86DD, 30, b"\0\x57"), FLOW_6)):
        link_type, data = wrappings(*arguments)[link]
        frames = read_frames(write(pcap([(0, data)], link_type)))
        assert (flows(frames), frames.dscp.tolist()) == ([flow], [46])


def test_every_frame_is_a_packet_even_a_runt(write):
    frames = read_frames(write(pcap([(0, FRAME[:10]), (0, ethernet(bytes(28), 0x0806))])))
    assert frames.size.tolist() == [10, 42]
    assert flows(frames) == ["not IP", "type 0x0806 02:00:00:00:00:01 > 02:00:00:00:00:02"]


def test_ports_are_found_behind_options_and_extension_headers(write):
    hop_by_hop, routing, authentication = b"\x2b\0" + bytes(6), b"\x33\1" + bytes(14), b"\x11\4" + bytes(22)
    packets = ipv4(udp(), options=bytes(8)), ipv6(hop_by_hop + routing + authentication + udp(), protocol=0)
    assert flows(read_frames(write(pcap([(0, each) for each in packets], 101)))) == [FLOW_4, FLOW_6]


def test_fragments_stay_in_their_flow_in_any_order(write):
    def v6(place, body):
        return ipv6(struct.pack(">2BHI", 17, 0, place, 9) + body, protocol=44)

    packets = [
        ipv4(b"payload!", ident=1, place=1),
        ipv4(udp(), ident=1, place=0x2000),
        ipv4(udp(7), ident=2, place=0x2000),
        ipv4(b"payload!", ident=2, place=1),
        v6(1, udp()),
        v6(8, b"payload!"),
    ]
    frames = read_frames(write(pcap([(0, each) for each in packets], 101)))
    assert flows(frames) == [FLOW_4] * 2 + [FLOW_4.replace("1000", "7")] * 2 + [FLOW_6] * 2


def test_offloaded_frames_are_split_on_request(write):
    offloaded, barely = (ethernet(ipv4(tcp(payload=bytes(n)), protocol=6)) for n in (4000, 1461))
    with_checksum = ethernet(ipv4(tcp(payload=bytes(1460)), protocol=6)) + bytes(4)
    path = write(pcap([(0, offloaded), (S, with_checksum), (2 * S, barely)]))
    whole, split = read_frames(path), read_frames(path, mtu=1500)
    assert whole.size.tolist() == [4054, 1518, 1515]
    assert "2 frames above an MTU of 1500" in whole.notes[0]
    assert split.size.tolist() == [1514, 1514, 54 + 4000 - 2 * 1460, 1518, 1514, 55]
    assert (split.time_ps // 10**12).tolist() == [0, 0, 0, 1, 2, 2]


@pytest.mark.parametrize(
    ("start", "end"), [(1, 3), ("500ms", "2.5"), ("2023-11-14T23:13:21+01:00", 1_700_000_003)]
)
def test_a_time_range_keeps_its_start_but_not_its_end(write, start, end):
    path = write(pcap([(NOVEMBER_2023 + at * S, FRAME, 100 + at) for at in range(5)]))
    frames = read_frames(path, start=start, end=end)
    assert (frames.size.tolist(), frames.time_ps.tolist()) == ([101, 102], [0, 10**12])


def test_several_files_share_a_clock_or_a_start(write):
    late = write(pcap([(5 * S, FRAME, 100), (7 * S, FRAME, 101)]), "ring1.pcap")
    early = write(wire.pcapng([(4 * S, FRAME, 200), (7 * S, FRAME, 201)]), "ring2.pcap")
    assert read_frames([late, early]).size.tolist() == [200, 100, 101, 201]
    together = read_frames(late.with_name("ring*.pcap"), align="start")
    assert (together.time_ps // 10**12).tolist() == [0, 0, 2, 3]
    assert len(together.flows) == 1


def test_the_default_dscp_map():
    points = [48, 46, 34, 26, 18, 10, 8, 0]
    assert dscp_classes(1)[points].tolist() == [0] * 8
    assert dscp_classes(2)[points].tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    assert dscp_classes(3)[points].tolist() == [0, 0, 1, 1, 1, 1, 2, 2]
    assert dscp_classes(6)[points].tolist() == [0, 0, 1, 2, 3, 4, 5, 5]
    assert dscp_classes(3, {"AF41": 0, 0: 1})[[34, 0]].tolist() == [0, 1]


def test_a_file_written_by_dpkt(tmp_path):
    datagram = dpkt.ip.IP(src=bytes([10, 0, 0, 1]), dst=bytes([10, 0, 0, 2]), p=17)
    datagram.data = dpkt.udp.UDP(sport=1000, dport=53)
    with (tmp_path / "a").open("wb") as file:
        writer = dpkt.pcapng.Writer(file)
        for seconds in (1.5, 1.75):
            writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=datagram)), seconds)
    frames = read_frames(tmp_path / "a")
    assert (flows(frames), frames.time_ps.tolist()) == ([FLOW_4] * 2, [0, 250 * 10**9])


@pytest.mark.skipif(not shutil.which("editcap"), reason="Wireshark's editcap is not installed")
@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap", "modpcap"])
def test_files_converted_by_wireshark(write, tmp_path, kind):
    path = write(pcap([(NOVEMBER_2023 + at * 7000, FRAME, 100 + at) for at in range(3)]))
    subprocess.run(["editcap", "-F", kind, path, tmp_path / "out"], check=True)
    frames = read_frames(tmp_path / "out")
    assert (frames.time_ps.tolist(), flows(frames)) == ([0, 7_000_000, 14_000_000], [FLOW_4] * 3)
