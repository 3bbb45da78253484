import networkx as nx
import pytest
from readers.wire import ethernet, ipv4, ipv6, pcap, udp

from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen.captures import Capture
from trafficgen.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")

MS = 10**9


@pytest.fixture
def talk(write):
    """A request, its reply, and an IPv6 packet, 1 ms apart."""
    frames = [
        ethernet(ipv4(udp(), "10.0.0.1", "10.1.0.1", dscp=46)),
        ethernet(ipv4(udp(53, 1000), "10.1.0.1", "10.0.0.1", dscp=34)),
        ethernet(ipv6(udp(), "2001:db8::1", "2001:db9::1"), 0x86DD),
    ]
    return write(pcap([(10**18 + at * 10**6, frame, 1000) for at, frame in enumerate(frames)]))


def test_src_and_dst_carry_the_whole_capture(talk, played):
    assert played(Capture(talk, "h1", "s0")) == [(at * MS, 1000, "h1", "s0", at, at) for at in range(3)]


@pytest.mark.parametrize(
    "hosts",
    [
        {"10.0.0.0/8": "h0", "10.1.0.0/16": "h1", "::/0": "h2", "2001:DB9::1": "Zürich"},
        "10.0.0.0/8: h0\n10.1.0.0/16: h1\n::/0: h2\n2001:db9::1: Zürich\n",
        "Node;Prefix\nh0;10.0.0.0/8\nh1;10.1.0.0/16\nh2;::/0\nZürich;2001:db9::1\n",
        "# lab\n10.0.0.0/8 h0\n10.1.0.0/16 h1\n::/0 h2\n2001:db9::1 Zürich\n",
    ],
)
def test_the_longest_prefix_wins(talk, played, write, hosts):
    packets = played(Capture(talk, hosts=write(hosts, "hosts") if isinstance(hosts, str) else hosts))
    assert [packet[2:4] for packet in packets] == [("h0", "h1"), ("h1", "h0"), ("h2", "Zürich")]


def test_automatic_places_are_fixed_and_reported(talk, sites):
    workload, other_seed = (Capture(talk).place(sites, seed) for seed in (1, 2))
    src, dst = workload.src.tolist(), workload.dst.tolist()
    assert (src, dst) == (other_seed.src.tolist(), other_seed.dst.tolist())
    assert (src[1], dst[1]) == (dst[0], src[0])
    assert sorted([src[0], dst[0], src[2], dst[2]]) == [0, 1, 2, 3]
    assert f"10.0.0.1 -> {sites.names[src[0]]}" in workload.notes[0]


def test_no_packet_is_lost_when_addresses_outnumber_hosts(write, played):
    pairs = [(f"10.0.0.{a}", f"10.0.0.{b}") for a in range(12) for b in range(12)]
    packets = played(Capture(write(pcap([(0, ethernet(ipv4(udp(), *pair))) for pair in pairs]))))
    ends = {pair: packet[2:4] for pair, packet in zip(pairs, packets, strict=True)}
    assert all(src != dst and "s0" not in (src, dst) for src, dst in ends.values())
    assert all(ends[b, a] == ends[a, b][::-1] for a, b in pairs if a != b)


def test_flows_that_the_user_keeps_on_one_node_are_counted(talk, played):
    with pytest.warns(InputWarning, match="left out 2 packets with both ends on one node"):
        assert len(played(Capture(talk, hosts={"10.0.0.0/8": "h0"}))) == 1


def test_loops_are_one_mean_gap_apart_at_any_speed(talk, played):
    assert [packet[0] for packet in played(Capture(talk, loops=2))] == [at * MS for at in range(6)]
    assert [packet[0] for packet in played(Capture(talk, loops=2, speed=4))] == [
        at * MS // 4 for at in range(6)
    ]


def test_load_scales_time(talk):
    network = Network.from_graph(nx.Graph([("a", "b", {"rate": "8Mbps"})]))
    packets, _ = next(Scenario.build(network, Capture(talk, "a", "b", load=0.25), 1).windows(10))
    # Each packet takes 1 ms to send.
    assert packets.time_ps.tolist() == [0, 4 * MS, 8 * MS]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"src": "h00", "dst": "h1"}, 'traffic.src: node "h00" is not in the topology'),
        ({"src": "h0", "dst": "h0"}, "must differ"),
        ({"hosts": {"10.0.0.0/33": "h0"}}, "no address or prefix"),
        ({"hosts": 5}, "traffic.hosts must be"),
        ({"load": 0.5, "speed": 2}, "set only one"),
        ({"loops": 0}, "traffic.loops"),
        ({"start": 5}, "run from 0 to 0.002 seconds"),
        ({"start": "noon"}, "traffic.start"),
        ({"dscp": {"af99": 0}}, "no code point"),
        ({"speed": 1e-11}, "104 days"),
    ],
)
def test_bad_settings_are_named(talk, played, options, cause):
    with pytest.raises(InputError, match=cause):
        played(Capture(talk, **options))
