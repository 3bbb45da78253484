"""A message that suggests an option is right: the command succeeds once the suggestion is followed."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from readers import wire

from dqn_sim import InputError, load_run
from dqn_sim.commands import report
from dqn_sim.planning import collect_sweep

DAY_NS = 86400 * 10**9
FILES = {
    "labels.gml": 'graph [ node [ id 1 label "a" ] node [ id 2 label "b" ] edge [ source 1 target 2 ] ]',
    "mix.yaml": "duration: 1ms\nsources: {web: {kind: poisson, rate: 1Gbps}}",
    "mbps.csv": "src,dst,bandwidth\na,b,100\n",
    "ms.csv": "src,dst,latency\na,b,5\n",
    "costs.csv": "src,dst,cost\na,b,1\nb,c,2\n",
    "weighted.txt": "a b 10\nb c 20\n",
    "weighted-matrix.txt": "0 2 0\n2 0 1\n0 1 0\n",
    "pairs.txt": "1 2\n3 4\n5 6\n",
    "net.demands": "DEMANDS 1\nlabel src dest bw\nd 0 1 5\n",
    "totem.xml": '<TrafficMatrixFile><info><units><unit type="bandwidth" value="kbps"/></units></info>'
    '<IntraTM><src id="1"><dst id="2">5</dst></src></IntraTM></TrafficMatrixFile>',
    "packets.csv": "time,size\n0,100\n1,100\n",
    "millis.csv": "time,size\n1700000000000,100\n",
    "nanos.csv": "time,size\n17000000000000000000,100\n",
    "ticks.csv": "time (ticks),size\n1,100\n",
    "swapped.txt": "100 0.5\n100 1.5\n",
    "commas.csv": "time;size\n1,500;64\n",
    "spaces.txt": "0 64 a;1\n1 64 c;2;e\n2 64 f;3\n3 64 h;4\n",
    "when.csv": "when,size\n0,1\n",
    "twice.csv": "time,size,Time\n0,1,2\n",
    "three.txt": "0.1 800 0.1\n0.2 800 0.1\n",
    "gaps.txt": "1 64\n0 64\n" * 10,
    "one-time.csv": "time,size\n0,100\n0,100\n",
    "no-dst.csv": "time,size,src\n0,100,h0\n",
    "strangers.csv": "time,size,src,dst\n0,100,alice,carol\n",
    "numbers.csv": "time,size,src,dst\n0,100,1,2\n",
    "years.csv": "time,size\n0,100\n10000000,100\n",
    "class-5.csv": "time,size,class\n0,100,5\n",
    "days.csv": "time,size\n45365.41667,100\n45365.41668,100\n",
    "flow-days.csv": "start,size\n45365.41667,100\n45365.41668,100\n",
    "flows.csv": "start,size,src,dst\n0,3000,h0,h1\n",
    "hpcc-flows.txt": "1\n0 1 3 100 3000 2.0\n",
    "transfers.csv": "time,size\n0,200000\n",
    "bits.csv": "time,size\n" + "".join(f"{at},11536\n" for at in range(10)),
    "wireshark.csv": "No.,Time,Length\n" + "1,0.2,64\n2,0.1,64\n" * 10,
    "counted.txt": "4 3\n0 1\n1 2\n2 3\n",
    "jumbo.pcap": wire.pcap([(0, wire.ethernet(wire.ipv4(wire.udp(payload=bytes(3000)))))]),
    "link.down": "".join(f"{at * 7 // 3}\n" for at in range(60)),
    "web.pcap": wire.pcap([(at * 10**6, wire.FRAME) for at in range(3)]),
    "years.pcap": wire.pcap([(at, wire.FRAME) for at in (0, 10**6, 200 * DAY_NS)]),
}
FLOWS = "traffic=flows traffic.flows=3 traffic.sizes=5000"
TRACE, NET = "traffic=trace traffic.path=", "topology=file topology.path="

#: A command line, and what its message suggests. Each word of the suggestion must stand in the message, but
#: for a value after `:=`, which the message leaves to the user. `-key` takes a setting away.
SIMULATIONS = [
    ("load=0.7", "-load traffic.load:=0.7"),
    ("topology.rows=3", "topology=torus"),
    ("topology=torus topology.rows=100000", "topology.rows:=3"),
    ("switch.weights=5,4,1", "switch.weights:=[5,4,1]"),
    ("switch.buffer=100p", "switch.buffer=100 switch.buffer_unit=packets"),
    ("switch.red=5", "-switch.red switch.red.min_threshold:=5 switch.red.max_threshold:=9"),
    ("traffic.load=70", "traffic.load=70%"),
    ("topology.rate=10", "topology.rate=10Gbps"),
    ("topology.delay=5", "topology.delay=5ms"),
    ("switch.shaper.rate=10", "switch.shaper.rate=10Gbps"),
    ("switch=codel switch.aqm.target=5", "switch.aqm.target=5ms"),
    ("switch.shaper.burst=3000", "switch.shaper.rate=10Mbps"),
    ("switch=fq_codel switch.aqm.kind=pie", "switch=fq"),
    ("switch.aqm.target=5ms", "switch.aqm.kind:=codel"),
    ("targets=5", "-targets targets.class0.p99=20ms"),
    (f"{FLOWS} engine=learned shards=2", "shards=1"),
    (f"{FLOWS} record=flows targets.all.p99=1ms", "record=packets"),
    ("record=flows compare=true", "record=packets"),
    ("traffic=mix", "traffic.path:=mix.yaml"),
    ("switch.buffer=100", "switch.buffer_unit=packets"),
    ("traffic=poisson traffic.duration=1ps", "traffic.duration:=10us"),
    ("check=true", "targets.all.p99=20ms"),
    ("rank=failures topology=star", "targets.all.p99=20ms"),
    ("upgrade=4x topology=star targets.all.p99=1ms", "rank=upgrades"),
    ("bottlenecks=true record=packets", "record=hops"),
    ("export.perfetto=[0] record=packets", "record=hops"),
    ("topology=star export.csv=[[s0,h0]] record=packets", "record=hops"),
    (f"{NET}mbps.csv", "topology.rate_unit=Mbps"),
    (f"{NET}ms.csv", "topology.delay_unit=ms"),
    (f"{NET}costs.csv", "routing.weight=cost"),
    (f"{NET}weighted.txt", "topology.values=[weight]"),
    (f"{NET}weighted-matrix.txt", "topology.values=weight"),
    (f"{NET}pairs.txt", "topology.format=edges"),
    (f"{NET}net.demands", "-topology -topology.path traffic.matrix:=net.demands"),
    (f"{NET}labels.gml traffic.matrix=totem.xml", "topology.names=id"),
    (f"{NET}labels.gml {TRACE}numbers.csv", "topology.names=id"),
    (f"{TRACE}web.pcap", "traffic=pcap"),
    (f"{TRACE}millis.csv", "traffic.time_unit=ms"),
    (f"{TRACE}nanos.csv", "traffic.time_unit=ns"),
    (f"{TRACE}ticks.csv", "traffic.time_unit:=us"),
    (f"{TRACE}swapped.txt traffic.columns=[time,size]", "traffic.columns:=[size,time]"),
    (f"{TRACE}swapped.txt traffic.columns=[size]", "traffic.columns:=[size,time]"),
    (f"{TRACE}commas.csv", "traffic.decimal:=comma"),
    (f"{TRACE}spaces.txt traffic.columns=[time,size,_]", "traffic.delimiter:=space"),
    (f"{TRACE}when.csv", "traffic.columns:={time:when}"),
    (f"{TRACE}twice.csv", "traffic.columns={time:1}"),
    (f"{TRACE}three.txt", "traffic.columns=[time,size,_]"),
    (f"{TRACE}gaps.txt", "traffic.columns=[gap,size]"),
    (f"{TRACE}one-time.csv traffic.load=0.5", "-traffic.load"),
    (f"{TRACE}no-dst.csv", "traffic.dst:=h3"),
    (f"{TRACE}strangers.csv", "traffic.hosts=auto"),
    (f"{TRACE}years.csv", "traffic.time_unit:=ms"),
    (f"{TRACE}class-5.csv", "switch.weights:=[1,1,1,1,1,1]"),
    ("traffic=pcap traffic.path=packets.csv", "traffic=trace"),
    ("traffic=pcap traffic.path=web.pcap traffic.class_from=vlan", "traffic.class_from=dscp"),
    ("traffic=pcap traffic.path=web.pcap traffic.hosts={10.0.0.0/8:h0}", "-traffic.hosts"),
    ("traffic=pcap traffic.path=years.pcap", "traffic.start=0 traffic.end=1"),
    ("traffic=pcap traffic.path=jumbo.pcap traffic.mtu=10", "traffic.mtu:=1500"),
    (f"{TRACE}days.csv", "traffic.time_unit=s"),
    ("traffic=flows traffic.path=flow-days.csv", "traffic.time_unit=s"),
    (f"{TRACE}transfers.csv", "traffic=flows"),
    (f"{TRACE}bits.csv", "traffic.size_unit:=bits"),
    (f"{TRACE}wireshark.csv", "traffic.columns:={gap:Time}"),
    (f"{TRACE}flows.csv", "traffic=flows"),
    (f"{TRACE}flows.csv", "traffic.columns={time:start}"),
    (f"{TRACE}hpcc-flows.txt traffic.hosts=auto", "traffic=flows"),
    (f"{NET}counted.txt", "topology.format=edges"),
    ("traffic=flows traffic.speed=2", "traffic.path:=flows.csv"),
    ("traffic=flows traffic.path=flows.csv traffic.sizes=5000", "-traffic.path"),
    ("traffic=flows traffic.sizes=5000 traffic.duration=1000s", "traffic.duration:=1us"),
    ("export.fct=true traffic=trace traffic.path=packets.csv", "traffic=flows"),
    ("traffic=mix", "traffic.sources:={web:{kind:poisson,rate:1Gbps,duration:1ms}}"),
    ("traffic=map traffic.d0=[[-1]] traffic.packets=500", "traffic.d1:=[[1]]"),
    ("switch.aqm=red", "switch.buffer:=100kB"),
    ("targets.all.p99=20", "targets.all.p99=20ms"),
    ("record=packets record_nodes=[h0]", "record=hops"),
    ("irsa.max_sweeps=9", "engine=learned"),
    ("switch.buffer_unit=packets", "switch.buffer:=100"),
    ("topology=star export.csv=[[s0,h0]] record_nodes=[h0]", "record_nodes:=[s0]"),
]


@pytest.fixture
def files(command):
    for name, content in FILES.items():
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize(("line", "suggestion"), SIMULATIONS)
def test_simulating_works_as_its_message_suggests(command, files, line, suggestion):
    settings = dict(word.split("=", 1) for word in line.split())

    def run():
        few = {"traffic.packets": "500"} if "traffic" not in settings else {}
        given = {"engine": "des"} | few | settings
        return command("simulate-topology", *(f"{key}={value}" for key, value in given.items()))

    message = run()[2].partition("\n")[0]
    for word in suggestion.split():
        key, _, value = word.lstrip("-").replace(":=", "=").partition("=")
        if word.startswith("-"):
            del settings[key]
        else:
            assert (key if ":=" in word else word) in message
            settings[key] = value
    status, _, errors = run()
    assert message.startswith(("error: ", "warning: "))
    assert (status, message in errors) == (0, False), errors


@pytest.mark.parametrize(
    ("line", "advice", "mended"),
    [
        ("events=[{at:0,down:[s0,h0,h1]}]", "as in [a, b]", "events=[{at:0,down:[s0, h0]}]"),
        ("events=[{at:0,link:[s0,h0],rate:0}]", "write down: [a, b]", "events=[{at:0,down:[s0,h0]}]"),
        (
            "events=[{at:0,link:[s0,h0],loss:5}]",
            "write 5% for percent",
            "events=[{at:0,link:[s0,h0],loss:5%}]",
        ),
        ("a(b)", "as in \"key='a(b)'\"", "out='a(b)'"),
        ("targets.all.loss=5", "such as 0.001 or 0.1%", "targets.all.loss=0.1%"),
        ("switch.model=default@1Gbps", "leave out the @1Gbps", "switch.model=default"),
    ],
)
def test_a_value_works_once_it_is_written_as_suggested(command, line, advice, mended):
    usual = ["simulate-topology", "topology=star", "traffic.packets=500", "engine=des"]
    status, _, errors = command(*usual, line)
    assert status == 2 and advice in errors
    assert command(*usual, mended)[0] == 0


EXPORT = "train-device-model data=switch data.switch=fifo data.packets=300 export=table.csv"


@pytest.mark.parametrize(
    ("line", "mistake", "advice", "mended"),
    [
        (EXPORT, "out=model", "neither out nor --multirun", ""),
        (EXPORT, "data.rate=0.001", "as in 10Mbps", "data.rate=10Mbps"),
        (
            "fit-map link.down --columns=time --order=1",
            "--interface=0",
            "--interface and --duplicates are",
            "",
        ),
        ("fit-map web.pcap --order=1", "--time-unit=ms", "is for traces; leave it out", ""),
        (f"simulate-topology {FLOWS}", "compare=true", "compare=true: TCP", ""),
    ],
)
def test_a_command_works_without_what_it_refuses(command, files, line, mistake, advice, mended):
    Path("web.pcap").write_bytes(wire.pcap([(at * at * 10**6, wire.FRAME) for at in range(60)]))
    status, _, errors = command(*line.split(), mistake)
    assert status == 2 and advice in errors
    assert command(*line.split(), *mended.split())[0] == 0


def test_training_goes_on_as_suggested_after_a_full_gpu_and_an_interrupt(command, monkeypatch):
    import torch

    from training import from_des

    def pick_device(accelerator, *_):
        if accelerator != "cpu":
            raise torch.OutOfMemoryError("CUDA out of memory")
        return torch.device("cpu")

    def interrupt(*_):
        raise KeyboardInterrupt

    line = [
        "train-device-model",
        "data.streams=4",
        "data.packets=200",
        "train.steps=2",
        "train.batch_packets=64",
    ]
    monkeypatch.setattr(from_des, "pick_device", pick_device)
    assert "set accelerator=cpu" in command(*line)[2]
    with monkeypatch.context() as patch:
        patch.setattr(from_des, "fit_sec", interrupt)
        out = re.search(r"the same command with (out=\S+)", command(*line, "accelerator=cpu")[2])[1]
    assert command(*line, "accelerator=cpu", out)[0] == 0
    assert json.loads(Path(out[4:], "card.json").read_text())["training"]["resumed_at_step"] == 2


def test_a_report_is_written_as_its_refusal_suggests(command, capsys):
    assert (
        command("simulate-topology", "topology=star", "engine=des", "traffic.packets=300", "out=run")[0] == 0
    )
    Path("run/report.html").touch()
    with pytest.raises(SystemExit):
        report.main(["run"])
    assert "choose another --out, or add --overwrite" in capsys.readouterr().err
    for option in ("--out=other.html", "--overwrite"):
        report.main(["run", option])
    assert Path("run/report.html").stat().st_size and Path("other.html").exists()


@pytest.mark.parametrize("module", ["gymnasium", "pettingzoo", "perfetto", "numba_cuda"])
def test_a_suggested_extra_brings_what_is_missing(module):
    root = Path(__file__).parents[1]
    source = {"perfetto": "analysis/perfetto.py", "numba_cuda": "placement.py"}.get(
        module, "envs/__init__.py"
    )
    text = (root / "dqn_sim" / source).read_text("utf-8")
    suggested = re.findall(r"pip install \S+\[([\w-]+)\]", text) or re.findall(r'"(gpu[\w-]*)"', text)
    extras = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert suggested
    for extra in suggested:
        assert module.replace("_", "-") in [Requirement(each).name for each in extras[extra]]


def test_the_switch_to_learn_from_is_given_as_suggested(command):
    line = ["train-device-model", "data=switch", "data.packets=300"]
    examples = shlex.split(command(*line)[2].partition("as in ")[2])[::2]
    assert len(examples) == 2
    for at, example in enumerate(examples):
        assert command(*line, example, f"export={at}.csv")[0] == 0


@pytest.mark.parametrize("name", ["link.down", "three.txt"])
def test_fitting_works_as_its_message_suggests(command, files, name):
    Path("three.txt").write_text("".join(f"{at**1.1} 800 0.1\n" for at in range(60)))
    status, _, errors = command("fit-map", name, "--order=1")
    assert status == 2
    assert command("fit-map", name, "--order=1", *shlex.split(errors.partition("as in ")[2]))[0] == 0


@pytest.mark.parametrize(
    "line",
    [
        "simulate-topology engine=des traffic.packets=500 out=run",
        "fit-map link.down --columns=time --order=1 --out=map.yaml",
    ],
)
def test_a_result_is_replaced_as_the_refusal_suggests(command, files, line):
    assert command(*line.split())[0] == 0
    status, _, errors = command(*line.split())
    assert status == 2
    assert command(*line.split(), re.search(r"(set|add) (\S+)$", errors)[2])[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("topology=star topology.delay=100us traffic.packets=300", "before a packet could cross"),
        ("topology=star topology.hosts=33 traffic.packets=1000", "many flows sent none"),
    ],
)
def test_a_run_that_is_too_short_says_how_long_to_make_it(command, line, cause):
    errors = command("simulate-topology", *line.split(), "engine=des", "out=short")[2]
    [warning] = load_run("short").summary["warnings"]
    assert cause in warning and errors == f"warning: {warning}\n"
    enough = re.search(r"send about (\S+) packets", warning)[1].replace(",", "")
    status, _, errors = command("simulate-topology", *line.split(), "engine=des", f"traffic.packets={enough}")
    assert (status, errors) == (0, "")


def test_a_comma_makes_a_sweep_with_the_flag_that_is_suggested(command):
    line = ["simulate-topology", "seed=1,2", "engine=des", "traffic.packets=500"]
    assert "a sweep needs --multirun" in command(*line)[2]
    assert command(*line, "--multirun", "out=sweep")[0] == 0
    with pytest.raises(InputError, match="give the out of a --multirun"):
        collect_sweep(next(Path("sweep").glob("*/summary.json")).parent)
    assert len(collect_sweep("sweep"))


def test_a_matlab_function_is_a_map(command):
    Path("map.m").write_text(
        "function M=two_states()\nD0=[-3 0 % slow\n 0 -5];\nD1=[0 3; 5 0];\nM={D0,D1};\nend\n"
    )
    line = ["simulate-topology", "traffic.path=map.m", "engine=des", "traffic.packets=500"]
    assert command(*line)[0] == 0
    Path("map.m").write_text(Path("map.m").read_text().replace("M={", "D0=D0*2;\nM={"))
    assert 'map.m, line 5: "D0=D0*2;" is code' in command(*line)[2]
