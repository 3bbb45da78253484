"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path
from shutil import copy

import networkx as nx
import pytest

from dqn_sim import load_run, topology
from trafficgen.samples import TBF_INGRESS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples_run(page, capsys):
    for block in blocks(page, "python"):
        exec(block, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "docs/simulating.md"])
def test_simulate_commands_run(page, command):
    graph = topology.star()
    nx.write_graphml(graph, "net.graphml")
    copy(TBF_INGRESS, "web.pcap")
    lines = [
        line
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("simulate-topology")
    ]
    for words in (shlex.split(line) for line in lines if "models/" not in line):
        assert command(*words, *["traffic.packets=2000"] * ("traffic=pcap" not in words))[0] == 0, words
    assert len(list(Path("runs").iterdir())) >= 2


def test_the_demo_compares_a_real_capture(command):
    [words] = re.findall(r"\$\(BIN\)/(simulate-topology .*)", (ROOT / "Makefile").read_text())
    assert command(*words.split())[0] == 0
    summary = load_run("runs/demo").summary
    assert summary["delivered"] == summary["packets"] > 1000 and len(summary["classes"]) > 1
    assert summary["errors"]["per_packet"] < 0.06


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub("```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
