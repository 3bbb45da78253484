import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pyarrow.parquet as pq
import pytest

from dqn_sim import InputError, simulate
from dqn_sim.analysis import Analysis, export_links, write_report
from dqn_sim.topology import line
from trafficgen import Generated

NAMES = ("<script>alert(1)</script>", '"><img src=x.png>$\\bad$', "東京 & $content\x07")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
)


@pytest.fixture(scope="module")
def page(four_packets, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    return write_report(four_packets(NAMES), path, truth=four_packets(NAMES, buffer=None))


def test_names_stay_text_and_nothing_points_outside(page):
    text = page.read_text(encoding="utf-8")
    assert "<script" not in text
    assert all(html.escape(name.rstrip("\x07")) in text for name in NAMES)
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert all(source.startswith("data:") for source in sources)
    pictures = [
        ElementTree.fromstring(base64.b64decode(each.split(",")[1])) for each in sources if "svg" in each[:20]
    ]
    words = {word for picture in pictures for word in picture.itertext()}
    assert {NAMES[0], NAMES[1], "one-way delay (s)", "DES (s)", "time (s)"} <= words


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")
def test_chromium_shows_it_with_no_errors_and_no_requests(page, tmp_path):
    log = tmp_path / "net.json"
    command = [CHROMIUM, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={log}"]
    # The browser's own look-ups fail at once, without leaving the machine.
    command += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=600, check=True)
    assert "Estimate against the DES" in shown.stdout
    # A request that the page's policy blocks is a console error; one that it lets through has an initiator.
    assert "CONSOLE" not in shown.stderr
    initiators = {event.get("params", {}).get("initiator") for event in json.loads(log.read_text())["events"]}
    assert not initiators & {"file://", "null"}


@pytest.mark.parametrize(
    ("options", "note"),
    [({"record": "packets"}, "recorded no hops"), ({"record_nodes": ["c"]}, "1 of the nodes")],
)
def test_a_run_with_few_hops_still_gets_a_report(four_packets, tmp_path, options, note):
    run = four_packets(**options)
    assert note in write_report(run, tmp_path / "r.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="already exists"):
        write_report(run, tmp_path / "r.html")


def test_a_run_that_mostly_drains_says_so(page, tmp_path):
    assert "Sending ended" not in page.read_text(encoding="utf-8")
    run = simulate(line(2, delay="1s"), Generated(packets=10), engine="des", record="packets")
    assert "took until 3 s to empty" in write_report(run, tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_command_reports_and_exports_from_a_run_in_parts(command, tmp_path):
    """As the ranks of a sharded run leave it: rows in any order, and each packet's hops in several files."""
    extras = ["report=true", "export.pcap=[[s0,s1]]", "export.csv=[[s0,s1]]"]
    settings = "topology=dumbbell traffic.packets=2000 traffic.load=1.2 switch.buffer=9kB engine=des out=run"
    assert not command("simulate-topology", *settings.split(), *extras)[0]
    assert "The topology, coloured by loss" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    ranking = Analysis("run").bottlenecks()
    for table in (tmp_path / "run" / "hops.parquet", tmp_path / "run" / "packets.parquet"):
        rows = pq.read_table(table)
        table.unlink()
        table.mkdir()
        for number, part in enumerate(np.array_split(np.random.default_rng(0).permutation(len(rows)), 3)):
            pq.write_table(rows.take(part), table / f"part-{number}.parquet")
    assert Analysis("run").bottlenecks().equals(ranking)
    for form in ("pcap", "csv"):
        (path,) = export_links("run", [("s0", "s1")], "again", form)
        assert path.read_bytes() == (tmp_path / "run" / form / path.name).read_bytes()
