"""Other tools' topologies, in the manual's examples and variations, and files that only look like one."""

import re
from pathlib import Path

import pytest

from dqn_sim.topology import read_topology
from dqn_sim.topology.network import Network
from trafficgen.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")

PAGE = (Path(__file__).parents[2] / "docs" / "public-formats.md").read_text("utf-8")
FILES = dict(re.findall(r'(?s)```\w+ title="(.*?)"\n(.*?)```', PAGE))
US, MS = 10**6, 10**9
SNDLIB_XML = """<network xmlns="http://sndlib.zib.de/network"><networkStructure>
<nodes coordinatesType="pixel"><node id="a"><coordinates><x>5</x><y>7</y></coordinates></node><node id="b"/>
</nodes><links><link id="L"><source>a</source><target>b</target>
<preInstalledModule><capacity>9920</capacity><cost>0</cost></preInstalledModule>
<additionalModules><addModule><capacity>40000</capacity><cost>1</cost></addModule></additionalModules>
</link></links></networkStructure></network>"""


def ports(path, **options):
    network = Network.from_graph(read_topology(path, **options))
    return {
        network.port_name(at): (network.rate_bps[at], network.delay_ps[at]) for at in range(network.ports)
    }


@pytest.mark.parametrize(
    ("text", "nodes", "links", "port", "rate_bps", "delay_ps"),
    [
        (FILES["hpcc.txt"], 3, 2, "2 -> 1", 25e9, US),
        ("2 0 1\n\n0 1 1Gbps 2ms 0\n", 2, 1, "1 -> 0", 1e9, 2 * MS),
        (FILES["simai.txt"], 4, 4, "2 -> 1", 2880e9, 25_000),
        (FILES["map.cch"], 3, 2, "3 -> 1", 10e9, 0),
        ("1 @A (1) &1 -> {-7} =a r0\n-7 =192.0.2.1 r1\n# the end\n", 2, 1, "-7 -> 1", 10e9, 0),
        (FILES["inet.txt"], 3, 2, "2 -> 1", 10e9, 0),
        (FILES["net.brite"], 2, 1, "1 -> 0", 10e6, 170 * US),
        (
            FILES["net.brite"].replace("1024.0", "1024.0 \0").replace("0.17", "-1"),
            2,
            1,
            "1 -> 0",
            1e7,
            250 * US,
        ),
        (FILES["net.graph"], 2, 1, "Bern -> Oslo", 50e6, 700 * US),
        (re.sub("(?m)([2y])$", r"\1 # a remark", FILES["net.graph"]), 2, 1, "Bern -> Oslo", 50e6, 700 * US),
        (FILES["sndlib.txt"], 2, 1, "Bern -> Oslo", 155e6, pytest.approx(7.29 * MS, rel=0.01)),
        (SNDLIB_XML, 2, 1, "b -> a", 9920e6, 0),
        (FILES["domain.xml"], 2, 1, "2 -> 1", 155e6, 2 * MS),
        (FILES["lab.clab.yml"], 3, 2, "r1 -> pc2", 1e9, 0),
    ],
)
def test_each_format_is_known_by_content_and_has_its_units(
    write, text, nodes, links, port, rate_bps, delay_ps
):
    for content in (text, text.replace("\n", "\r\n")):
        found = ports(path := write(content))
        assert (len(read_topology(path)), len(found), found[port]) == (nodes, 2 * links, (rate_bps, delay_ps))


def test_hpccs_switches_and_error_rates_and_spare_lines(write):
    text = FILES["hpcc.txt"].replace("1000ns 0", "1000ns 0.01") + "0 3 1Gbps 1us 0\nFirst line: counts\n"
    with pytest.warns(InputWarning, match="line 5: the last 2 lines"):
        graph = read_topology(write(text))
    assert dict(graph.nodes(data="role")) == {"0": "host", "1": "host", "2": "switch"}
    assert list(graph.edges(data="loss")) == [("0", "2", 0.01), ("1", "2", None)]


def test_a_rocketfuel_files_name_tells_weights_from_latencies(write):
    text, there = FILES["weights.intra"], "Oslo,+Norway1 -> Bern,+Switzerland2"
    assert ports(write(text, "latencies.intra"))[there] == (10e9, 2.5 * MS)
    assert ports(write(text), values="delay")[there] == (10e9, 2.5 * MS)
    assert [cost for *_, cost in read_topology(write(text, "weights.intra")).edges(data="weight")] == [2.5, 4]
    with pytest.warns(InputWarning, match="topology.values=delay"):
        assert ports(write(text))[there] == (10e9, 0)


def test_the_users_rate_goes_before_an_sndlib_module(write):
    assert ports(write(FILES["sndlib.txt"]), rate="1Gbps")["Oslo -> Bern"][0] == 1e9
    assert read_topology(write(FILES["sndlib.txt"])).graph["demands"] == {("Oslo", "Bern"): 95e6}


def test_a_totem_links_capacity_may_stand_under_igp(write):
    igp = '<igp><links><link id="1_2"><static><mbw>622000</mbw></static></link></links></igp></domain>'
    text = FILES["domain.xml"].replace("</domain>", igp)
    for content in (text, text.replace("<bw>155000</bw>", "")):
        assert ports(write(content))["1 -> 2"] == (622e6, 2 * MS)


def test_a_totem_domains_links_that_are_down_or_lead_outside_are_left_out(write):
    def link(a, b, status="UP", to=""):
        return f'<link id="{a}{b}"><from node="{a}"/><to node="{b}" {to}/><status>{status}</status></link>'

    links = link(1, 3, "DOWN") + link(3, 1) + link(2, 3, to='as="1"') + link(2, 4) + link(2, 9, to='as="7"')
    nodes = '<node id="3"/><node id="4"><status>DOWN</status></node>'
    units = '<info><units><unit type="delay" value="\N{MICRO SIGN}s"/></units></info>'
    text = FILES["domain.xml"]
    for tag, more in (("</links>", links), ("</nodes>", nodes), ("<topology>", units)):
        text = text.replace(tag, more + tag)
    with pytest.warns(InputWarning, match="left out (1 link to other ASes|3 links as down)") as caught:
        found = ports(write(text))
    assert len(caught) == 2 and sorted(found) == ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"]
    assert found["1 -> 2"] == (155e6, 2 * US)


def test_anonymised_coordinates_give_no_delay_and_no_drawing(write):
    text = re.sub(
        r'(<node id="\d")/>', r'\1><location latitude="0" longitude="0"/></node>', FILES["domain.xml"]
    )
    graph = read_topology(write(text.replace("<delay>2</delay>", "")))
    [note] = graph.graph["notes"]
    assert "2 nodes had coordinates of 0" in note
    assert "delay" not in graph.edges["1", "2"] and "pos" not in graph.nodes["1"]


def test_a_labs_links_to_the_outside_are_left_out(write):
    outside = '    - endpoints: ["r1:e1-3", "host:veth0"]\n    - {type: dummy, endpoint: {node: r1}}\n'
    with pytest.warns(InputWarning, match="left out 2 links"):
        assert len(ports(write(FILES["lab.clab.yml"] + outside))) == 4


@pytest.mark.parametrize(
    "name", ["hpcc.txt", "simai.txt", "inet.txt", "net.brite", "net.graph", "sndlib.txt"]
)
def test_a_file_that_is_cut_short_is_refused(write, name):
    with pytest.raises(InputError, match=r"states \d|says EDGES|cut short"):
        read_topology(write("\n".join(FILES[name].splitlines()[:-1])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# link(x,y) index type\nAA,BB 1 0\nBB,AA 2 0\n", "holds a name and numbers"),
        ("1000 20\n5000 50\n20000 100\n", "3 separate networks"),
        ("Nodes 16\nTiers 2\nPodsize 16\n", "2 separate networks"),
        ("0.001 1500\n0.002 1500\n", "is a fraction"),
        ("nodes=3 links=2\n0 1\n1 2\n", "no node's name"),
        ("0 1 2\n1 2\n2 3\n3 0\n", "has 2 cells, where an earlier row has 3"),
        ("// a ring\ngraph G {\n graph [rankdir=LR]\n a -- b\n}\n", "Graphviz"),
        ("c a path\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS"),
        (FILES["net.demands"], "give it as traffic.matrix"),
        (FILES["matrix.xml"], "give it as traffic.matrix"),
    ],
)
def test_what_only_looks_like_an_edge_list_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_topology(write(text))


@pytest.mark.parametrize("counts", ["4 3", "9 3"])
def test_a_row_of_counts_is_no_link(write, counts):
    with pytest.warns(InputWarning, match="may count the nodes and links"):
        assert list(read_topology(write(f"{counts}\n0 1\n1 2\n2 3\n"))) == list("0123")


def test_a_zoo_files_speed_counts_where_it_has_no_raw_one(write):
    link = 'edge [ source 0 target 1 LinkSpeed "2.5" LinkSpeedUnits "G" ]'
    assert ports(write(f"graph [ node [ id 0 ] node [ id 1 ] {link} ]"))["0 -> 1"][0] == 2.5e9


@pytest.mark.parametrize(
    ("text", "advice", "mended", "port"),
    [
        (
            "src;dst;Mbps\na;b;1.000\n",
            "if it marks thousands, take it out",
            "src;dst;Mbps\na;b;1000\n",
            (1e9, 0),
        ),
        ("src,dst,RTT\na,b,20ms\n", "half of it as delay", "src,dst,delay\na,b,10ms\n", (10e9, 10 * MS)),
    ],
)
def test_a_spreadsheet_that_may_mean_something_else_gets_advice(write, text, advice, mended, port):
    with pytest.warns(InputWarning, match=advice):
        read_topology(write(text))
    assert ports(write(mended))["a -> b"] == port
