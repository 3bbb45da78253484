"""As `test_advice`, for messages that ask for another value of a keyword, or for one more or fewer."""

import struct
import warnings
from pathlib import Path

import networkx as nx
import pytest
from gymnasium import spaces
from readers import wire

from dqn_sim import DeviceModel, InputError, Red, Switch, Tcp, simulate, topology
from dqn_sim.analysis import Analysis, export_links
from dqn_sim.envs import (
    CongestionControlEnv,
    ModelSharing,
    MultiAgentEnv,
    PlacedAgent,
    RoutingEnv,
    SingleAgentEnv,
    TrafficEngineeringEnv,
    World,
)
from dqn_sim.planning import analytic_queue_lengths, fail_links, rank_upgrades, tune
from dqn_sim.planning.changes import scenario_of
from dqn_sim.transport import Reno
from trafficgen import Capture, Flows, Generated, GeneratedFlows, Map, Trace, read_mix

FILES = {
    "slow.csv": "src,dst,rate,delay\na,b,100,5\n",
    "modules.txt": "?SNDlib\nNODES (\na\nb\n)\nLINKS (\nL ( a b ) 0 0 0 0 ( 155 1 )\n)\n",
    "costs.intra": "a,+A b,+B 2\nb,+B a,+A 2\n",
    "packets.csv": "time,size\n0,100\n1,100\n",
    "sender.csv": "time,size,srce\n0,100,h0\n",
    "unquoted.csv": "frame.time_epoch,frame.len,_ws.col.Info\n0,100,a, b\n",
    "quoted.csv": 'frame.time_epoch,frame.len,_ws.col.Info\n"0","100","a, b"\n',
    "lengths.csv": "time,size,length\n0,100,114\n",
    "flows.csv": "start,size,src,dst\n0,3000,h0,h1\n",
    "jumbo.pcap": wire.pcap([(0, wire.ethernet(wire.ipv4(wire.udp(payload=bytes(3000)))))]),
    "options.pcap": wire.pcap(
        [(0, wire.ethernet(wire.ipv4(wire.tcp(payload=bytes(99)), protocol=6, options=bytes(40))))]
    ),
    "tagged.pcap": wire.pcap(
        [(0, wire.ethernet(struct.pack(">2H", 5 << 13, 0x0800) + wire.FRAME[14:], 0x8100))]
    ),
}
FEW = Generated(packets=200)
WFQ = Switch("wfq", [1, 1])
LINK = ("s0", "h0")
POISSON = {"kind": "poisson", "rate": "1Mbps"}


class Own(DeviceModel):
    pass


def placing(kind):
    """Makes traffic of this kind and draws all of it. Gives the notes."""

    def place(**settings):
        workload = scenario_of(topology.star(), kind(**settings), Switch("sp"), 1).workload
        if workload.transfers is None:
            list(workload.chunks(1.0))
        return workload.notes

    return place


generated, flows, mix = placing(Generated), placing(GeneratedFlows), placing(read_mix)
trace, capture, flow_file = placing(Trace), placing(Capture), placing(Flows)


def read(**settings):
    return topology.read_topology(**settings).graph.get("notes")


def run(graph=None, traffic=FEW, **options):
    return simulate(graph or topology.star(), traffic, engine="des", **options)


def tuning(**options):
    return tune(topology.star(), FEW, **{"targets": "1s", "engine": "des", "steps": 1} | options)


def failing(**options):
    return fail_links(topology.ring(3), FEW, engine="des", **options)


def ranking(**options):
    return rank_upgrades(topology.star(), FEW, targets={"all": {"p99": "1us"}}, engine="des", **options)


def queueing(load=0.5, shares=(1,), switch=None, rate=8, **options):
    return analytic_queue_lengths(Map([[-load]], [[load]]), shares, switch, rate=rate, mean_size=1, **options)


def judging(limits):
    return Analysis(run()).targets(limits)


def exporting(**options):
    Path("s0-h0.csv").touch()
    return export_links(run(), [LINK], ".", "csv", **options)


def world_of_two(seed=0):
    world = World(nx.path_graph("ab"), duration=1)
    for node in "ab":
        world.add(node, PlacedAgent(spaces.Discrete(2), spaces.Discrete(2)), node)
    return world


def messaging(value=1, **options):
    world = world_of_two()
    world.connect("a", "b", **options)
    world.components["a"].send(value, to="b")
    world.next_agent()


def sharing(**options):
    env = RoutingEnv(nx.path_graph("abc"), packets=20, **options)
    env.reset(seed=1)
    env.neighbour_weights("a")


def engineering(**options):
    env = TrafficEngineeringEnv(topology.ring(3), **{"engine": "des", "packets": 50} | options)
    env.reset(seed=1)
    env.step(env.ecmp_action)


def events(*listed):
    return {"events": list(listed)}


#: A function, its keywords, the advice that they get, and the keywords that follow it.
CASES = [
    (Switch, {"scheduler": "sp", "weights": [2, 1]}, "use wfq, drr or wrr", {"scheduler": "drr"}),
    (Switch, {"scheduler": "wfq", "weights": []}, "such as [5,4,1]", {"weights": [5, 4, 1]}),
    (Switch, {"priority": 1}, "use wfq, drr or wrr", {"scheduler": "wrr", "weights": [1]}),
    (Switch, {"red": 5}, "such as Red(20_000, 60_000)", {"red": Red(20_000, 60_000)}),
    (Switch, {"red": Red(1000, 2000), "aqm": "codel"}, "choose one", {"red": None}),
    (Switch, {"model": Own}, "as in model=Own()", {"model": Own()}),
    (Tcp, {"controls": [Reno()]}, 'as in {"mine": Mine()}', {"controls": {"mine": Reno()}}),
    (read, {"path": "slow.csv"}, "set topology.rate_unit", {"rate_unit": "Mbps"}),
    (read, {"path": "slow.csv"}, "set topology.delay_unit", {"delay_unit": "ms"}),
    (read, {"path": "slow.csv", "rate_unit": "mega"}, "such as bps or Mbps", {"rate_unit": "bps"}),
    (read, {"path": "modules.txt"}, "topology.rate gives them another", {"rate": "1Gbps"}),
    (read, {"path": "costs.intra"}, "set topology.values=delay", {"values": "delay"}),
    (topology.load_topohub, {"name": "abilene"}, "sndlib/abilene", {"name": "sndlib/abilene"}),
    (topology.load_topohub, {"name": "qqq"}, "look like sndlib/geant", {"name": "sndlib/geant"}),
    (generated, {"packets": 9, "cls": 0, "classes": 2}, "keep one", {"classes": None}),
    (generated, {"packets": 9, "load": None}, "give a load", {"load": 0.5}),
    (generated, {"packets": 9, "src": "h0"}, "traffic.dst go together", {"dst": "h1"}),
    (generated, {"packets": 9, "matrix": {"h0": {"h1": 1e6}}}, "traffic.load=null", {"load": None}),
    (flows, {"flows": 3, "rate": "1Gbps", "load": 0.3}, "keep one", {"load": None}),
    (flows, {"flows": 3, "load": 1e-12}, "raise the load", {"load": 0.1}),
    (flow_file, {"path": "flows.csv", "interface": 1}, "interface is for captures", {"interface": None}),
    (trace, {"path": "packets.csv", "load": 0.5, "speed": 2}, "set only one", {"load": None}),
    (trace, {"path": "packets.csv", "speed": 1e-6, "loops": 9}, "loop it less", {"loops": 2}),
    (trace, {"path": "packets.csv"}, "traffic.src and traffic.dst", {"src": "h1", "dst": "h2"}),
    (trace, {"path": "sender.csv", "dst": "h1"}, "traffic.columns={src:NAME}", {"columns": {"src": "srce"}}),
    (trace, {"path": "lengths.csv"}, "traffic.columns={size:NAME}", {"columns": {"size": "length"}}),
    (trace, {"path": "unquoted.csv"}, "tshark: -E quote=d", {"path": "quoted.csv"}),
    (capture, {"path": "jumbo.pcap"}, "set traffic.mtu=1500", {"mtu": 1500}),
    (capture, {"path": "options.pcap", "mtu": 70}, "traffic.mtu=70; raise it", {"mtu": 100}),
    (capture, {"path": "jumbo.pcap", "interface": 3}, "choose from 0", {"interface": 0}),
    (capture, {"path": "jumbo.pcap", "hosts": 5}, "{10.0.0.0/8:h0}", {"hosts": {"10.0.0.1": "h0"}}),
    (capture, {"path": "jumbo.pcap", "dscp": {"voice": 0}}, "such as ef or af41", {"dscp": {"af41": 0}}),
    (capture, {"path": "tagged.pcap", "class_from": "vlan", "dscp": {46: 1}}, "use 0 to 7", {"dscp": {5: 1}}),
    (mix, {"sources": {"a": POISSON}}, "give a duration, such as 10s", {"duration": "10s"}),
    (mix, {"sources": {"a": POISSON}, "duration": "1ns"}, "a longer duration", {"duration": 1}),
    (mix, {"sources": {"a": POISSON | {"start": 1}}, "duration": 1}, "a longer duration", {"duration": 2}),
    (mix, {"sources": {"a": POISSON | {"end": 1}}}, 'use "stop"', {"sources": {"a": POISSON | {"stop": 1}}}),
    (
        mix,
        {"sources": {"a": {"kind": "poisson"}}, "duration": 1},
        "a rate such as 10Mbps",
        {"sources": {"a": POISSON | {"rate": "10Mbps"}}},
    ),
    (
        run,
        events({"at": 0, "link": LINK, "rate": "5Gbps", "reroute_delay": "1us"}),
        "leave reroute_delay out",
        events({"at": 0, "link": LINK, "rate": "5Gbps"}),
    ),
    (
        run,
        events({"at": "1us", "up": LINK}),
        "takes it down at 0",
        events({"at": 0, "down": LINK}, {"at": "1us", "up": LINK}),
    ),
    (
        run,
        events({"at": "1ms", "down": LINK}),
        "with traffic.duration",
        {"traffic": Generated(duration="2ms")},
    ),
    (judging, {"limits": {}}, '{"class0": {"p99": "20ms"}}', {"limits": {"class0": {"p99": "20ms"}}}),
    (exporting, {}, "ask to overwrite it", {"overwrite": True}),
    (failing, {"links": []}, 'such as [("s0", "s1")]', {"links": [("s0", "s1")]}),
    (failing, {"links": [("s0", "s1")], "out": "run"}, "leave it out", {"out": None}),
    (ranking, {"links": [LINK], "upgrade": "1Gbps"}, "or a factor", {"upgrade": "2x"}),
    (ranking, {"links": []}, "leave the setting out", {"links": None}),
    (tuning, {}, "two or more weights", {"switch": WFQ}),
    (tuning, {}, "or name links", {"links": [LINK]}),
    (tuning, {"switch": WFQ, "budget": "10Gbps"}, "name the links", {"links": [LINK]}),
    (tuning, {"switch": WFQ, "targets": [None, None]}, "at least one class", {"targets": ["1s", None]}),
    (queueing, {"load": 0.99999}, "lower the load", {"load": 0.5}),
    (queueing, {"load": 1}, "raise the rate", {"rate": 16}),
    (queueing, {"switch": WFQ}, "one per class", {"shares": [1, 1]}),
    (queueing, {"shares": [1] * 8, "tolerance": 1e-10}, "raise tolerance", {"tolerance": 0.1}),
    (
        World,
        {"graph": nx.path_graph(2), "duration": 1, "tcp": {"initial_window": 4}},
        "such as Tcp(initial_window=4)",
        {"tcp": Tcp(initial_window=4)},
    ),
    (messaging, {"size": 9}, "need packets=True or tcp", {"packets": True}),
    (messaging, {"value": object(), "packets": True}, "give a size", {"size": 9}),
    (lambda env: env(world_of_two), {"env": SingleAgentEnv}, "use MultiAgentEnv", {"env": MultiAgentEnv}),
    (sharing, {}, "pass signalling", {"signalling": ModelSharing()}),
    (RoutingEnv, {"graph": nx.path_graph(3), "load": None}, "give a load or a matrix", {"load": 0.5}),
    (engineering, {"control": "weights"}, "needs wfq, drr or wrr", {"switch": WFQ}),
    (engineering, {"load": 1e-12}, "raise the load", {"load": 0.5}),
    (CongestionControlEnv, {"model": "default"}, "give a switch", {"model": None, "switch": WFQ}),
]


def outcome(function, keywords):
    """Whether the call succeeds, and all that it says."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(**keywords)
        except InputError as error:
            return False, str(error)
    notes = result if isinstance(result, list | tuple) else []
    return True, "\n".join(map(str, [*notes, *(each.message for each in caught)]))


@pytest.mark.parametrize(("function", "keywords", "advice", "change"), CASES, ids=[each[2] for each in CASES])
def test_a_call_works_as_its_message_suggests(tmp_path, monkeypatch, function, keywords, advice, change):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert advice in outcome(function, keywords)[1]
    succeeds, said = outcome(function, keywords | change)
    assert succeeds and advice not in said, said
