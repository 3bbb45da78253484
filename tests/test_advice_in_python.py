"""As `test_advice`, for the suggestions that are cheaper to follow through a function than a command."""

import re

import pytest
from readers import wire

from dqn_sim import InputError, InputWarning, RunError, Switch, Tcp, simulate, topology
from dqn_sim.analysis import Analysis, completion_times, plot_tcp
from dqn_sim.planning.changes import scenario_of
from dqn_sim.results import cost
from trafficgen import Capture, Flows, Generated, GeneratedFlows, Trace

FLOW_RECORD = (
    "ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt\n2024-01-01 10:00:00,2024-01-01 10:00:02,2.0,10.0.0.1,10.0.0.2,1,2,{}"
)


def placed(traffic):
    return scenario_of(topology.star(), traffic, None, 1).workload


def suggested_columns(refusal):
    return re.search(r"columns=\[(.*?)\]", str(refusal.value))[1].split(",")


def test_generated_flows():
    with pytest.raises(InputError, match=r"as in traffic\.duration=1s"):
        placed(GeneratedFlows(flows=0, long_lived=1))
    with pytest.raises(InputError, match=r"raise traffic\.flows, traffic\.duration or traffic\.long_lived"):
        placed(GeneratedFlows(flows=0))
    assert len(placed(GeneratedFlows(flows=0, long_lived=1, duration="1s")).transfers.size) == 1


def test_flows_from_a_file(tmp_path):
    path = tmp_path / "flows"
    path.write_text("0.5 1000 x\n1.5 2000 y\n")
    with pytest.raises(InputError, match="has no header") as refusal:
        placed(Flows(path))
    assert placed(Flows(path, columns=suggested_columns(refusal))).transfers.size.tolist() == [1000, 2000]

    path.write_text(FLOW_RECORD.format("UDP,10,15000"))
    with pytest.raises(InputError, match="traffic=trace replays any protocol"):
        placed(Flows(path))
    assert placed(Trace(path)).packets == 10

    path.write_text(FLOW_RECORD.format("TCP,900000000,900000000000"))
    with pytest.raises(InputError, match="with traffic=flows"):
        placed(Trace(path))
    assert len(placed(Flows(path)).transfers.size) == 1

    path.write_bytes(wire.pcap([(0, wire.FRAME)]))
    with pytest.raises(InputError, match="traffic=pcap replays any frame"):
        placed(Flows(path))
    assert placed(Capture(path)).packets == 1


def test_a_devices_table(tmp_path):
    from training.captures.table import read_recording

    path = tmp_path / "device.txt"
    path.write_text("0 5 100 x y\n20000000 20000005 100 x y\n")
    with pytest.raises(InputError, match="has no header") as refusal:
        read_recording(path)
    columns = suggested_columns(refusal)
    with pytest.raises(InputError, match=r"set data\.time_unit"):
        read_recording(path, columns=columns)
    assert len(read_recording(path, columns=columns, time_unit="us")[0].size) == 2


def test_two_clocks_are_joined_as_suggested(tmp_path):
    from training.captures.matching.captures import match_captures

    frames = [wire.ethernet(wire.ipv4(wire.udp(payload=bytes(22)), ident=at)) for at in range(200)]
    for name, sojourns_ns in (("in", [0, 0]), ("out", [500_000, 510_000])):
        records = [(at * 10**6 + sojourns_ns[at % 2], frame) for at, frame in enumerate(frames)]
        (tmp_path / name).write_bytes(wire.pcap(records, nano=True))

    def least_sojourn_ps(offset):
        return match_captures(
            tmp_path / "in", tmp_path / "out", clock_offset=offset
        ).recording.sojourn_ps.min()

    assert "data.clock_offset=floor" in match_captures(tmp_path / "in", tmp_path / "out").warnings[0]
    assert least_sojourn_ps("floor") < 10**6
    with pytest.raises(InputError, match="set it to auto, or to at most") as refusal:
        least_sojourn_ps(1)
    assert least_sojourn_ps("auto") == 500 * 10**6
    assert least_sojourn_ps(float(str(refusal.value).split()[-1])) == 0


@pytest.mark.filterwarnings("ignore::trafficgen.errors.InputWarning")
def test_a_capture_with_a_stray_late_frame(tmp_path):
    from training.captures.matching.captures import match_captures

    frames = [wire.ethernet(wire.ipv4(wire.udp(payload=bytes(22)), ident=at)) for at in range(201)]
    times_ns = [at * at * 1000 for at in range(200)] + [30 * 86400 * 10**9]
    for name, sojourn_ns in (("in", 0), ("out", 5000)):
        records = [(ns + sojourn_ns, frame) for ns, frame in zip(times_ns, frames, strict=True)]
        (tmp_path / name).write_bytes(wire.pcap(records, nano=True))
    with pytest.raises(InputError, match=r"cut it with data\.end"):
        match_captures(tmp_path / "in", tmp_path / "out")
    assert match_captures(tmp_path / "in", tmp_path / "out", end=1).recording.delivered.sum() >= 199


def test_a_checkpoint_of_other_settings(tmp_path):
    from training import Recipe, train_from_des

    def interrupt(stage, done, total):
        if (stage, done) == ("training", 2):
            raise KeyboardInterrupt

    tiny = {"streams": 4, "packets": 200, "steps": 3, "batch_packets": 64}
    with pytest.raises(KeyboardInterrupt):
        train_from_des(tmp_path / "model", Recipe(**tiny), checkpoint_steps=1, progress=interrupt)
    with pytest.raises(InputError, match=r"set train\.resume=false"):
        train_from_des(tmp_path / "model", Recipe(**tiny, seed=1))
    assert train_from_des(tmp_path / "model", Recipe(**tiny, seed=1), resume=False)["training"]["steps"] == 3


def test_training_that_diverged_succeeds_at_a_lower_learning_rate(tmp_path, monkeypatch):
    import torch

    from training import Recipe, train_from_des

    step = torch.optim.AdamW.step

    def unstable(self):
        """Clipped gradients keep so short a run from diverging by itself."""
        step(self)
        [group] = self.param_groups
        if group["lr"] > 0.1:
            group["params"][0].data.fill_(float("nan"))

    monkeypatch.setattr(torch.optim.AdamW, "step", unstable)
    tiny = {"streams": 4, "packets": 200, "steps": 3, "batch_packets": 64}
    with pytest.raises(RunError, match=r"lower train\.learning_rate"):
        train_from_des(tmp_path / "model", Recipe(**tiny, learning_rate=1))
    assert train_from_des(tmp_path / "model", Recipe(**tiny, learning_rate=0.01))["training"]["steps"] == 3


def test_a_run_that_does_not_fit_in_memory(monkeypatch, tmp_path):
    monkeypatch.setattr("dqn_sim.results.cost._room", lambda out: 1000 if out is None else 10**9)
    scene = topology.star(), Generated(packets=500)
    with pytest.raises(InputError, match="write them to out"):
        simulate(*scene, engine="des")
    assert simulate(*scene, engine="des", out=tmp_path / "run").summary["delivered"] == 500


def test_the_cpu_works_where_there_is_no_gpu(monkeypatch):
    from device_models.accelerator import pick_device

    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    with pytest.raises(InputError, match="use accelerator=cpu or auto"):
        pick_device("cuda")
    assert pick_device("cpu").type == pick_device("auto").type == "cpu"


def test_tcp_flows_on_a_gpu():
    scene = topology.star(), GeneratedFlows(flows=3, sizes=5000)
    with pytest.raises(InputError, match=r"accelerator=(cpu or )?auto"):
        simulate(*scene, accelerator="cuda")
    assert simulate(*scene, accelerator="auto").summary["delivered"]


def test_a_tcp_run_answers_once_it_is_run_as_suggested():
    def run(**options):
        return simulate(topology.star(), GeneratedFlows(flows=3, sizes=5000), **options)

    with pytest.raises(InputError, match="run with traffic=flows"):
        completion_times(simulate(topology.star(), Generated(packets=500), engine="des"))
    lean = run(record="flows")
    assert len(completion_times(lean))
    with pytest.raises(InputError, match="record=packets"):
        len(lean.packets)
    with pytest.raises(InputError, match=r"tcp\.trace=\[FLOW_ID\]"):
        len(lean.tcp)
    traced = run(record="packets", tcp=Tcp(trace=[0]))
    assert len(traced.packets) and len(traced.tcp)
    with pytest.raises(InputError, match=r"tcp\.trace=\[2\]"):
        plot_tcp(traced, 2)
    window, _ = plot_tcp(run(tcp=Tcp(trace=[2])), 2)
    assert window.lines
    with pytest.raises(InputError, match=r"such as Tcp\(pacing=True\)"):
        run(tcp={"pacing": True})
    assert run(tcp=Tcp(pacing=True)).summary["delivered"]


def test_a_run_that_fits_only_with_less_recorded(monkeypatch, tmp_path):
    scene = topology.star(), Generated(packets=500)
    for room, record in ((600 * cost._DISK_ROW_BYTES, "packets"), (1000, "flows")):
        monkeypatch.setattr(cost, "_room", lambda out, room=room: room)
        with pytest.raises(InputError, match=f"with record={record}"):
            simulate(*scene, engine="des", out=tmp_path / record)
        assert (
            simulate(*scene, engine="des", out=tmp_path / record, record=record).summary["delivered"] == 500
        )


def test_captures_of_clocks_far_apart(tmp_path):
    paths = [tmp_path / "early", tmp_path / "late"]
    for path, days, size in zip(paths, (0, 200), (22, 40), strict=True):
        path.write_bytes(
            wire.pcap([(days * 86400 * 10**9, wire.ethernet(wire.ipv4(wire.udp(payload=bytes(size)))))])
        )
    with pytest.raises(InputError, match=r"traffic\.align=start"):
        placed(Capture(paths))
    assert placed(Capture(paths, align="start")).packets == 2


@pytest.mark.filterwarnings("error::trafficgen.errors.InputWarning")
def test_a_drawings_delays_are_replaced():
    with pytest.warns(InputWarning, match=r"set topology\.delay"):
        topology.load_topohub("sndlib/atlanta")
    graph = topology.load_topohub("sndlib/atlanta", delay="1ms")
    assert {delay for *_, delay in graph.edges(data="delay")} == {"1ms"}


def test_a_run_without_hops_answers_once_it_is_run_as_suggested():
    def run(**options):
        return simulate(topology.star(), Generated(packets=500), engine="des", **options)

    questions = (
        lambda run: run.hops,
        lambda run: Analysis(run).flow_trace(0),
        lambda run: Analysis(run).queue_lengths("s0", "h0"),
    )
    for ask in questions:
        with pytest.raises(InputError, match="record=hops"):
            ask(run(record="packets"))
        assert len(ask(run(record="hops")))
    with pytest.raises(InputError, match="no record_nodes"):
        Analysis(run(record_nodes=["h0"])).flow_breakdown(0)
    assert len(Analysis(run()).flow_breakdown(0))


def test_planning_works_as_its_messages_suggest():
    from dqn_sim.planning import highest_load

    scene = topology.star(), Generated(packets=300), Switch()
    options = {"engine": "des", "tolerance": 0.5}
    with pytest.raises(InputError, match='such as p99="50us"'):
        highest_load(*scene, **options)
    with pytest.raises(InputError, match=r"write seeds=\[4\]"):
        highest_load(*scene, p99="50us", seed=4, **options)
    with pytest.raises(InputError, match=r"sweep traffic\.load instead"):
        highest_load(topology.star(), GeneratedFlows(flows=3, sizes=5000), p99="50us", **options)
    low, high = (placed(GeneratedFlows(flows=9, load=load)).transfers.start_ps.max() for load in (0.1, 0.2))
    assert low == pytest.approx(2 * high)
    assert highest_load(*scene, p99="50us", seeds=[4], **options).load
