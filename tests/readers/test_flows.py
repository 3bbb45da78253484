"""TCP flows as traffic: files, records, captures, size distributions and the generator."""

import json
import struct

import numpy as np
import pandas as pd
import pytest
from readers import wire

from dqn_sim import topology
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Trace
from trafficgen.errors import InputError, InputWarning
from trafficgen.flows.generated import GeneratedFlows
from trafficgen.flows.recorded import Flows
from trafficgen.flows.sizes import SizeCdf

S = 10**12
HOSTS = {"10.0.0.1": "h0", "10.0.0.2": "h1", "10.0.0.3": "h2"}
NFDUMP_OLD = """ts,te,td,sa,da,sp,dp,pr,flg,fwd,stos,ipkt,ibyt,opkt,obyt
2024-01-01 10:00:00,2024-01-01 10:00:02,2.000,10.0.0.1,10.0.0.2,4000,80,TCP,...A....,0,0,100,150000,0,0
2024-01-01 10:00:01,2024-01-01 10:00:02,1.000,10.0.0.3,10.0.0.2,4001,80,TCP,...A....,0,0,10,15000,0,0
Summary
flows,bytes,packets,avg_bps,avg_pps,avg_bpp
2,165000,110,660000,55,1500
"""
NFDUMP_NEW = """firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows
2024-01-01 10:00:00.100,2.000,6,10.0.0.1,4000,10.0.0.2,80,100,150000,1
2024-01-01 10:00:01.100,1.000,6,10.0.0.3,4001,10.0.0.2,80,10,15000,1
"""
NFDUMP_JSON = json.dumps([
    {"first": f"2024-01-01T10:00:0{start}.000", "last": "2024-01-01T10:00:02.000", "in_packets": packets,
     "in_bytes": 1500 * packets, "proto": 6, "src4_addr": src, "dst4_addr": "10.0.0.2"}
    for start, packets, src in ((0, 100, "10.0.0.1"), (1, 10, "10.0.0.3"))
], indent=1)  # fmt: skip
ZEEK = """\
ts uid id.orig_h id.orig_p id.resp_h id.resp_p proto duration orig_bytes resp_bytes orig_pkts orig_ip_bytes \
resp_pkts resp_ip_bytes
1700000000.1 Ca 10.0.0.1 4000 10.0.0.2 80 tcp 2.0 300 146000 50 2900 100 151200
1700000001.1 Cb 10.0.0.3 53 10.0.0.2 53 udp - - - 1 60 0 0"""
ZEEK_FIELDS, *ZEEK_ROWS = map(str.split, ZEEK.splitlines())


def zeek_log():
    rows = [["#separator \\x09"], ["#fields", *ZEEK_FIELDS], ["#types", "time"], *ZEEK_ROWS, ["#close", "x"]]
    return "\n".join(map("\t".join, rows))


def zeek_json():
    records = ({k: v for k, v in zip(ZEEK_FIELDS, row, strict=True) if v != "-"} for row in ZEEK_ROWS)
    return "\n".join(map(json.dumps, records))


@pytest.fixture
def placed(sites):
    """Each flow as (id, start in ps, size, source, destination, class, congestion control)."""

    def placed(traffic):
        workload = traffic.place(sites, 1)
        flows, names = workload.transfers, np.array(sites.names)
        columns = (workload.flow_id, flows.start_ps, flows.size, names[workload.src], names[workload.dst])
        columns += (flows.cls, np.array(list(flows.controls))[flows.cc])
        return list(zip(*(column.tolist() for column in columns), strict=True))

    return placed


def test_a_flows_id_is_its_row_whatever_the_order_of_starts(write, placed):
    path = write("start,size,src,dst,class,cc\n2,1GB,h0,h1,1,BBR\n0.5,1,h2,h0,0,\n")
    assert placed(Flows(path, cc="reno")) == [
        (0, 2 * S, 10**9, "h0", "h1", 1, "bbr"),
        (1, S // 2, 1, "h2", "h0", 0, "reno"),
    ]


def test_a_row_with_a_duration_and_no_size_is_long_lived(sites):
    table = pd.DataFrame({"start": [0, 1], "size": [None, 500], "duration": [3, None]})
    flows = Flows(table, "h0", "h1").place(sites, 1).transfers
    assert (flows.size.tolist(), flows.duration_ps.tolist()) == ([0, 500], [3 * S, 0])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,0,h0,h1", 'line 2: size "0" must be above 0'),
        ("0,-5,h0,h1", "is negative"),
        ("0,1.5,h0,h1", "not a whole number"),
        ("0,big,h0,h1", "is not a number"),
        ("0,,h0,h1", "size is missing"),
        ("0,1e15,h0,h1", "is more than"),
        ("0,10,h0,h0", "must differ"),
        ("0,10,h0,h9", "not in the topology"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(write, placed, row, message):
    with pytest.raises(InputError, match=message):
        placed(Flows(write(f"start,size,src,dst\n{row}\n")))


@pytest.mark.parametrize("text", ["start,size,src,dst\n0,5000,h0,h1\n", "1\n0 1 3 100 5000 0\n"])
def test_a_trace_that_is_a_flow_file_is_sent_to_the_right_reader(write, played, placed, text):
    hosts = {0: "h0", 1: "h1"} if text.startswith("1") else None
    with pytest.raises(InputError, match="set traffic=flows"):
        played(Trace(write(text), hosts=hosts))
    assert placed(Flows(write(text), hosts=hosts))[0][2] == 5000


def test_an_unknown_column_is_named(write, placed):
    with pytest.warns(InputWarning, match='"deadline" is not used'):
        placed(Flows(write("start,size,src,dst,deadline\n0,10,h0,h1,4\n")))


def test_hpcc_flows_obey_their_count(write, placed):
    text = "2\n0 1 3 100 2000 2\n2 1 3 100 1500 2.001\n1 0 3 100 9 3\n\nFirst line: # of flows\n"
    hosts = {0: "h0", 1: "h1", 2: "h2"}
    with pytest.warns(InputWarning, match="counts 2 flows, so the 1 after"):
        flows = placed(Flows(write(text), hosts=hosts))
    assert flows == [
        (0, 2 * S, 2000, "h0", "h1", 0, "cubic"),
        (1, 2001 * S // 1000, 1500, "h2", "h1", 0, "cubic"),
    ]
    with pytest.raises(InputError, match="announces 3 flows, but 1 follow"):
        placed(Flows(write("3\n0 1 3 100 2000 2\n"), hosts=hosts))
    with pytest.raises(InputError, match="line 2: a flow of HPCC's"):
        placed(Flows(write("1\n0 1 3 10000 2.0 9.5\n"), hosts=hosts))


@pytest.mark.parametrize(
    "text",
    [NFDUMP_OLD, NFDUMP_NEW, NFDUMP_JSON, NFDUMP_NEW.replace("2024-01-01", "01/01/2024")],
    ids=["1.6", "1.7", "json", "saved"],
)
def test_nfdump_records_are_flows_and_not_giant_packets(write, played, placed, text):
    packets = played(Trace(write(text), hosts=HOSTS))
    assert len(packets) == 110
    assert {size for _, size, *_ in packets} == {1500}
    assert (packets[0][0], packets[-1][0]) == (0, 2 * S)
    flows = placed(Flows(write(text), hosts=HOSTS))
    assert [flow[:5] for flow in flows] == [(0, 0, 100 * 1448, "h0", "h1"), (1, S, 10 * 1448, "h2", "h1")]


@pytest.mark.parametrize("text", [zeek_log(), zeek_json()], ids=["tsv", "json"])
def test_zeek_records_give_both_directions(write, played, placed, text):
    packets = pd.DataFrame(played(Trace(write(text), hosts=HOSTS))).groupby(2)[1]
    assert packets.agg(["count", "sum"]).to_numpy().tolist() == [[50, 2900], [100, 151200], [1, 60]]
    with pytest.warns(InputWarning, match="left out 1 record of other protocols"):
        flows = placed(Flows(write(text), hosts=HOSTS))
    assert [flow[2:5] for flow in flows] == [(300, "h0", "h1"), (146000, "h1", "h0")]


@pytest.mark.parametrize("name", ["nfdump-old.csv", "nfdump-new.csv", "conn.log"])
def test_field_records_give_110_packets_from_the_senders(shared_data, played, name):
    packets = played(Trace(shared_data / "field" / name, hosts=HOSTS))
    assert sum(src != "h1" for _, _, src, *_ in packets) == 110


def test_a_connection_counts_each_byte_once(write, placed):
    def frame(ms, sequence, length, flags=0x10, src="10.0.0.1", dst="10.0.0.2"):
        header = struct.pack(">2H2I2B3H", 1, 1, sequence % 2**32, 0, 0x50, flags, 0, 0, 0)
        data = wire.ethernet(wire.ipv4(header + bytes(length), src, dst, protocol=6))
        return ms * 10**6, data[:60], len(data)

    first = 2**32 - 1500
    frames = [
        frame(0, first - 1, 0, 0x02),
        frame(1, first - 1, 0, 0x02),
        frame(2, 77, 0, 0x12, "10.0.0.2", "10.0.0.1"),
        frame(3, first, 1000),
        # The capture missed the second segment, and the third wraps round and is sent twice.
        frame(4, first + 2000, 500),
        frame(5, first + 2000, 500),
        frame(9, 5000, 0, 0x02),
        frame(10, 5001, 40),
    ]
    flows = placed(Flows(write(wire.pcap(frames)), hosts=HOSTS))
    assert [flow[1:5] for flow in flows] == [(0, 2500, "h0", "h1"), (9 * S // 1000, 40, "h0", "h1")]


def test_a_linux_capture_gives_back_the_flows_that_made_it(shared_data, sites):
    truth = pd.read_csv(shared_data / "tcp/fifo-cubic-flows.csv")
    flows = Flows(shared_data / "tcp/fifo-cubic-ingress.pcap.gz").place(sites, 1).transfers
    assert flows.size.tolist() == truth["size"].tolist()
    assert np.allclose(flows.start_ps / S, truth.start - truth.start[0], atol=2e-3)


@pytest.mark.parametrize(
    "text",
    ["1000 20\n5000 50\n20000 100\n", "cdf,size (kB)\n0.2,1\n0.5,5\n1,20\n", "1e3;20%\n5e3;50%\n2e4;100%"],
)
def test_a_cdf_file_is_linear_between_its_points(write, text):
    cdf = SizeCdf.parse(write(text))
    assert cdf.mean == pytest.approx(0.2 * 1000 + 0.3 * 3000 + 0.5 * 12500)
    sizes = cdf.draw(1000, np.random.default_rng(1))
    assert np.percentile(sizes, [10, 35, 50, 75]) == pytest.approx([1000, 3000, 5000, 12500], rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [("10 50\n5 100", "line 2: sizes and shares must not fall"), ("10 20\n50 80", "ends at 1")],
)
def test_a_file_that_is_no_cdf_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        SizeCdf.parse(write(text))


@pytest.mark.parametrize(
    ("spec", "mean"),
    [
        ("websearch", 1_711_250),
        ("64kB", 64_000),
        ("exponential:1MB", 1e6),
        ({10: 3, 50: 1}, 20),
        ("uniform:1:99", 50),
    ],
)
def test_draws_have_the_distributions_mean(spec, mean):
    assert SizeCdf.parse(spec).draw(5000, np.random.default_rng(1)).mean() == pytest.approx(mean, rel=0.005)


def generated(graph, **settings):
    return Scenario.build(Network.from_graph(graph), GeneratedFlows(**settings), 1)


def test_generated_flows_offer_the_load_to_the_busiest_port():
    scenario = generated(topology.dumbbell(2, bottleneck="1Gbps"), sizes="hadoop", load=0.6, flows=50_000)
    assert scenario.load.max() == pytest.approx(0.6, rel=0.06)
    gaps = np.diff(scenario.workload.transfers.start_ps)
    assert gaps.std() / gaps.mean() == pytest.approx(1, rel=0.03)


def test_an_incast_starts_its_senders_together():
    workload = generated(topology.star(9), matrix="incast", dst="h3", sizes="32kB", flows=16).workload
    assert np.unique(workload.transfers.start_ps, return_counts=True)[1].tolist() == [8, 8]
    assert len(set(workload.src[:8])) == 8
    assert len(set(workload.dst)) == 1


def test_long_lived_flows_last_as_long_as_the_others_start():
    flows = generated(topology.star(4), long_lived=2, duration="20ms").workload.transfers
    assert flows.duration_ps.tolist() == [S // 50] * 2 + [0] * (len(flows) - 2)
    assert S // 100 < flows.start_ps.max() < S // 50


@pytest.mark.parametrize(
    "header",
    [
        "FLOW_START_MILLISECONDS,FLOW_END_MILLISECONDS,IPV4_SRC_ADDR,IPV4_DST_ADDR,IN_BYTES,IN_PKTS,"
        "OUT_BYTES,OUT_PKTS",
        "flowStartMilliseconds,flowEndMilliseconds,sourceIPv4Address,destinationIPv4Address,octetDeltaCount,"
        "packetDeltaCount,reverseOctetDeltaCount,reversePacketDeltaCount",
    ],
)
def test_records_with_the_field_names_of_netflow_and_ipfix(write, played, header):
    path = write(
        f"{header},samplingInterval\n1700000000000,1700000002000,10.0.0.1,10.0.0.2,3000,2,60,1,100\n"
    )
    with pytest.warns(InputWarning, match='"samplingInterval" is not used'):
        packets = [each[:4] for each in played(Trace(path, hosts=HOSTS))]
    assert packets == [(0, 1500, "h0", "h1"), (0, 60, "h1", "h0"), (2 * S, 1500, "h0", "h1")]
