"""Runs with TCP as users meet them: the command, its files, the analysis, and the figures against Linux."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.flows import linux
from dqn_sim import InputError, InputWarning, analysis, load_run, simulate, topology
from trafficgen import Flows, GeneratedFlows

FLOWS = "start,size,src,dst,cc\n0,1000,h0,h3,\n0.001,50000,h1,h3,bbr\n0,2000000,h2,h3,reno\n"
STAR = ("topology=star", "topology.delay=5us", "switch=fifo", "traffic=flows", "traffic.path=flows.csv")


def test_the_command_prints_stores_and_exports_completion_times(command):
    Path("flows.csv").write_text(FLOWS)
    status, output, _ = command(
        "simulate-topology", *STAR, "export.fct=true", "tcp.trace=[2]", "report=true", "out=a"
    )
    run = load_run("a")
    assert status == 0 and re.search(r"10 kB to 100 kB +1 ", output) and "1 bbr flow" in output
    assert run.flows.cc.tolist() == ["cubic", "bbr", "reno"]
    assert "Traced senders" in Path("a/report.html").read_text("utf-8")
    small = run.flows.iloc[0]
    line = f"0b000101 0b000401 10000 100 1000 0 {small.fct_ps // 1000} {small.ideal_ps // 1000}"
    assert Path("a/fct.txt").read_text().splitlines()[0] == line

    table = analysis.completion_times(run, sizes=["100kB"])
    assert table["size"].tolist() == ["up to 100 kB", "over 100 kB"]
    assert table.mean_fct_ps[0] == run.flows.fct_ps[:2].mean()
    assert (
        analysis.completion_times(run, "cc").max_slowdown.tolist() == run.flows.slowdown[[1, 0, 2]].tolist()
    )
    assert analysis.plot_completion({"a": run}).lines[0].get_xdata().tolist() == [1000, 50000, 2000000]
    assert analysis.plot_tcp(run)[0].lines[0].get_ydata()[0] == 10

    assert command("simulate-topology", *STAR, "record=flows", "targets.all.max_fct=1s", "out=b")[0] == 0
    assert load_run("b").flows.equals(run.flows) and not Path("b/packets.parquet").exists()
    with pytest.raises(InputError, match="run again with record=packets"):
        _ = load_run("b").packets


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("compare=true", "no estimate to compare"),
        ("shards=2", "set shards=1"),
        ("accelerator=cuda", "set accelerator=auto"),
        ("traffic.cc=cubik", 'did you mean "cubic"'),
        (
            "traffic.path=vegas.csv",
            'vegas.csv, line 3: cc must be one of cubic, reno, dctcp, bbr, not "vegas"',
        ),
        ("traffic.sizes=hadoop", "is for generated flows"),
        ("tcp.trace=[9]", "no TCP flow with the id 9"),
        ("tcp.min_rto=0", "tcp.min_rto"),
        ("record=flows targets.all.p99=1ms", "set record=packets"),
    ],
)
def test_what_tcp_cannot_honour_gets_one_line(command, setting, cause):
    Path("flows.csv").write_text(FLOWS)
    Path("vegas.csv").write_text(FLOWS.replace("bbr", "vegas"))
    status, _, errors = command("simulate-topology", *STAR, *setting.split(), "out=a")
    assert status == 2 and cause in errors and errors.count("\n") == 1
    assert not Path("a").exists()


def test_acks_retrace_their_data_unless_the_way_back_has_a_route():
    flows = Flows(pd.DataFrame({"start": np.zeros(8), "size": 100}), "h0", "h4")

    def spines(**routing):
        run = simulate(topology.leaf_spine(2, 4), flows, **routing)
        hops = run.hops.merge(run.packets).query("hop == 2")
        return hops.groupby(["flow_id", "src"]).node.first().unstack()

    usual = spines()
    assert usual.h0.equals(usual.h4) and usual.h0.nunique() > 1
    routed = spines(routes={("h4", "h0"): ["h4", "leaf1", "spine3", "leaf0", "h0"]})
    assert routed.h0.equals(usual.h0) and set(routed.h4) == {"spine3"}


@pytest.mark.parametrize("name", ["fifo-cubic", "fifo-reno", "fifo-bbr", "fq_codel-cubic", "pie-cubic"])
def test_completion_times_are_those_of_linux(shared_data, name):
    recording = linux.Recording(shared_data / f"tcp/{name}-flows.csv", name.split("-")[0], rtt=0.02)
    # Losses make single runs scatter, in Linux as well.
    errors = np.mean([linux.errors(recording, seed) for seed in range(1, 6)], axis=0)
    loose = name in ("fifo-bbr", "pie-cubic")
    assert (abs(errors) < np.array([0.1, 0.1, 0.1, 0.1, 0.05]) + 0.05 * loose).all()


def test_a_learned_fq_codel_gives_short_flows_what_the_exact_one_does():
    flows = GeneratedFlows(sizes="hadoop", flows=150, rate="3Mbps", long_lived=1, src="a", dst="b")

    def short_flows_ms(discipline, model=None):
        run = simulate(linux.Recording(None, discipline, 0.02, model=model).graph(), flows, record="flows")
        assert run.flows.slowdown.min() >= 1
        return run.summary["tcp"]["by_size"][0]["mean_fct_ps"] / 1e9

    exact = short_flows_ms("fq_codel")
    assert short_flows_ms(None, "linux-fq_codel") == pytest.approx(exact, rel=0.1)
    assert short_flows_ms("fifo") > 3 * exact


def test_a_load_far_above_a_shapers_rate_gets_a_warning():
    with pytest.warns(InputWarning, match="passes 10 Mbit/s, but is offered .* set traffic.rate"):
        simulate(
            linux.Recording(None, "fifo", 0.02).graph(),
            GeneratedFlows(sizes=1000, flows=30, src="a", dst="b"),
        )
    paced = GeneratedFlows(sizes=1000, flows=30, src="a", dst="b", rate="5Mbps")
    assert not simulate(linux.Recording(None, "fifo", 0.02).graph(), paced).summary["warnings"]


def test_the_manuals_examples_run(command):
    page = (Path(__file__).parents[2] / "docs/flows.md").read_text("utf-8")
    for name, text in re.findall(r'```csv title="(.*?)"\n(.*?)```', page, re.DOTALL):
        Path(name).write_text(text)
    commands = re.findall(r"^simulate-topology (.*)", page.replace("\\\n", ""), re.MULTILINE)
    for number, words in enumerate(commands):
        assert command("simulate-topology", *shlex.split(words), f"out={number}")[0] == 0, words
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, scope)
    assert len(commands) > 3 and scope["run"].flows.goodput_bps.sum() > 5e7
