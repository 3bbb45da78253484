import shutil
import subprocess
from decimal import Decimal

import networkx as nx
import pandas as pd
import pytest

from dqn_sim import InputError, InputWarning, simulate
from dqn_sim.analysis import export_links
from trafficgen import Trace
from trafficgen.captures import dscp_classes, read_frames

LINK = ("agg2", "core1")


@pytest.fixture
def sent(slow_run):
    hops = slow_run.hops.query("node == 'agg2' and next_node == 'core1'").dropna()
    return hops.merge(slow_run.packets, on="packet_id").sort_values("departure_ps")


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reads_what_the_hop_table_holds(slow_run, sent, tmp_path):
    (path,) = export_links(slow_run, [LINK], tmp_path)
    fields = ("frame.time_epoch", "frame.len", "ip.checksum.status", "_ws.malformed", "udp.payload")
    command = [
        "tshark",
        "-nr",
        path,
        "-o",
        "ip.check_checksum:TRUE",
        "-Tfields",
        *(f"-e{each}" for each in fields),
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    times, sizes, checksums, malformed, payloads = zip(*(line.split("\t") for line in lines), strict=True)
    assert [int(Decimal(time) * 10**9) for time in times] == list(sent["departure_ps"] // 1000)
    assert list(map(int, sizes)) == list(sent["size"])
    assert [int(payload, 16) for payload in payloads] == list(sent["packet_id"])
    assert (set(checksums), set(malformed)) == ({"1"}, {""})


def test_an_exported_link_replays_with_its_flows_and_classes(slow_run, sent, tmp_path):
    frames = read_frames(export_links(slow_run, [LINK], tmp_path))
    assert list(frames.flow) == list(pd.factorize(sent["flow_id"])[0])
    assert list(dscp_classes(3)[frames.dscp]) == list(sent["class"])
    assert list(frames.size) == list(sent["size"])


@pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")
def test_a_mark_shows_from_the_port_that_set_it(tmp_path):
    step = {"min_threshold": 1500, "max_threshold": 1500, "weight": 1, "ecn": True}
    table = pd.DataFrame({"time": [0, 0, 0, 0, 9], "size": 1000, "ecn": [1, 2, 2, 2, 0]})

    def bits(last_rate, link):
        graph = nx.Graph()
        graph.add_edge("a", "b", rate=8e6)
        graph.add_edge("b", "c", rate=8e5, red=step)
        graph.add_edge("c", "d", rate=last_rate, red=step)
        run = simulate(graph, Trace(table, "a", "d"), engine="des")
        return read_frames(export_links(run, [link], tmp_path, overwrite=True)).ecn.tolist()

    # The fourth packet finds two waiting at b.
    assert bits(8e6, ("a", "b")) == [1, 2, 2, 2, 0]
    assert bits(8e6, ("b", "c")) == bits(8e6, ("c", "d")) == [1, 2, 2, 3, 0]
    with pytest.warns(InputWarning, match="whether 1 packet got an ECN mark before or after"):
        assert bits(8e4, ("b", "c")) == [1, 2, 2, 3, 0]


def test_names_stay_text_in_files_and_cells(four_packets, tmp_path):
    run = four_packets(("../b", "=B()", "c"))
    paths = export_links(run, [("../b", "=B()"), ("=B()", "c"), ("c", "=B()")], tmp_path, "csv")
    assert sorted(paths) == sorted(tmp_path.iterdir())
    table = pd.read_csv(paths[1])
    assert list(table["node"]) == ["'=B()"] * 4
    assert list(table["departure_ps"].isna()) == [False, False, True, False]
    assert pd.read_csv(paths[2]).empty


def test_files_are_named_after_their_nodes_and_never_collide(four_packets, tmp_path):
    run = four_packets(("東京", "X" * 300, "x" * 300))
    paths = export_links(run, run.links[["node", "next_node"]].to_numpy(), tmp_path)
    assert paths[0].name == f"東京-{'X' * 60}.pcap"
    assert len({path.name.lower() for path in paths}) == 4


def test_nothing_is_written_if_anything_is_refused(four_packets, tmp_path):
    run = four_packets()
    for links, cause in ([[("a", "b"), ("a", "c")], "no link joins"], [["a", "b"], "a list of links"]):
        with pytest.raises(InputError, match=cause):
            export_links(run, links, tmp_path)
    assert not any(tmp_path.iterdir())
    export_links(run, [("a", "b")], tmp_path)
    with pytest.raises(InputError, match="already exists"):
        export_links(run, [("a", "b")], tmp_path)
