"""Files as they reach `simulate-topology`: odd names, the manual's examples, and the public samples."""

import json
import re
import shlex
import signal
import sys
from pathlib import Path

import pytest
from readers import wire

from dqn_sim.commands.simulate import main

MANUAL = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text("utf-8")
CAPTURE = wire.pcap([(at * 10**6, wire.FRAME, 1000) for at in range(3)])


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives the summary."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *handler: None)

    def simulate(*arguments):
        monkeypatch.setattr(
            sys, "argv", ["simulate-topology", *arguments, "engine=des", "out=run", "overwrite=true"]
        )
        main()
        return json.loads(Path("run/summary.json").read_text("utf-8"))

    return simulate


@pytest.mark.parametrize(
    "name", ["run(1).pcap", "a=b.pcap", "a,b.pcap", "données.pcap", "it's [my] ${x} 1.pcap", "007"]
)
def test_any_file_name_makes_one_run(simulate, name):
    Path(name).write_bytes(CAPTURE)
    summary = simulate("traffic=pcap", f"traffic.path={name}")
    assert (summary["delivered"], summary["bytes"]) == (3, 3000)


@pytest.mark.parametrize("line", re.findall(r"(?m)^simulate-topology (.*) out=runs/.*$", MANUAL))
def test_the_manuals_examples_run(simulate, capsys, line):
    for name, text in re.findall(r'(?s)```\w+ title="(.*?)"\n(.*?)```', MANUAL):
        Path(name).write_text(text, "utf-8")
    Path("web.pcap").write_bytes(CAPTURE)
    assert simulate(*shlex.split(line))["delivered"] > 0
    assert "warning" not in capsys.readouterr().err


def test_a_web_capture_is_delivered_whole(simulate, shared_data):
    summary = simulate("traffic=pcap", f"traffic.path={shared_data}/captures/big_web.pcap")
    assert (summary["delivered"], summary["delivered_bytes"]) == (4631, 3_738_523)


def test_an_adjacency_matrix_with_its_traffic_matrix(simulate, shared_data):
    files = shared_data / "topologies"
    summary = simulate(
        "topology=file", f"topology.path={files}/abilene_physical_adjacency_matrix.txt",
        f"traffic.matrix={files}/abilene_node_intensity_normalized_0.txt", "traffic.packets=1000",
    )  # fmt: skip
    assert summary["delivered"] == 1000
