"""The user's own files, signals, and runs that cannot fit."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from importlib.metadata import requires, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from dqn_sim import InputError, InputWarning, load_run, simulate, topology
from dqn_sim.commands import COMMANDS
from dqn_sim.commands.console import reporting
from trafficgen.files import atomic
from trafficgen.flows.recorded import Flows
from trafficgen.jit import cache, njit
from training.checkpoint import Checkpoint

STORED = Path(__file__).parent / "stored" / "v1"
QUICK = ("engine=des", "switch=fifo", "traffic.packets=200", "out=run", "overwrite=true")


def names(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if not path.is_dir()}


def write(folder, files, overwrite=True):
    with atomic.new_folder(folder, "done", overwrite) as staging:
        for name in ["done", *files]:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text("ours")


def test_overwriting_a_run_keeps_the_users_files_and_no_others(command):
    assert command("simulate-topology", *QUICK, "export.csv=[[h0,edge0]]")[0] == 0
    Path("run/notes.txt").write_text("mine")
    shutil.copytree(STORED / "run", "run/earlier")
    status, _, errors = command("simulate-topology", *QUICK, "seed=2")
    assert status == 0 and "earlier, notes.txt" in errors
    assert Path("run/notes.txt").read_text() == "mine" and load_run("run/earlier").summary["packets"]
    assert load_run("run").summary["seed"] == 2 and not Path("run/csv").exists()
    assert command("simulate-topology", *QUICK)[0] == 0 and Path("run/notes.txt").exists()
    assert [path.name for path in Path().iterdir()] == ["run"]


def test_a_sweep_and_one_run_of_it(command):
    assert command("simulate-topology", "-m", *QUICK, "seed=1,2,3")[0] == 0
    Path("run/2/notes.txt").write_text("mine")
    assert command("simulate-topology", "-m", *QUICK, "seed=4,5")[0] == 0
    assert names("run/2") == {"notes.txt"}
    status, _, errors = command("simulate-topology", *QUICK, "out=run/1")
    assert status == 0 and "kept" not in errors


def test_files_in_the_way_changed_files_and_links(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    write(elsewhere, [])
    write(out, ["edited.yaml", "gone.txt", "t.parquet/part-0.parquet"])
    for name in ("edited.yaml", "report.html", "t.parquet/notes"):
        (out / name).write_text("mine")
    (out / "link").symlink_to(elsewhere)
    with pytest.warns(InputWarning, match="edited.kept.yaml, link, report.kept.html"):
        write(out, ["edited.yaml", "report.html", "t.parquet"])
    mine = {name for name in names(out) if (out / name).read_text() == "mine"}
    assert mine == {"edited.kept.yaml", "report.kept.html", "t.kept.parquet/notes"}
    assert not (out / "gone.txt").exists() and (out / "link" / "done").exists()


@pytest.mark.parametrize(("kind", "marker"), [("run", "summary.json"), ("model", "card.json")])
def test_a_folder_without_a_manifest_is_replaced_around_the_users_files(tmp_path, kind, marker):
    out = shutil.copytree(STORED / kind, tmp_path / kind)
    (out / "pcap").mkdir()
    for name in ("report.html", "pcap/h0-s0.pcap", "weights.txt"):
        (out / name).write_text("mine")
    with pytest.warns(InputWarning), atomic.new_folder(out, marker, overwrite=True) as staging:
        (staging / marker).write_text("new")
    assert names(out) == {marker, ".manifest.json", "report.html", "pcap/h0-s0.pcap", "weights.txt"}


def test_a_file_that_only_has_our_name_is_not_deleted(command):
    Path("run").mkdir()
    Path("run/summary.json").write_text(json.dumps({"thesis": "chapter 3"}))
    status, _, errors = command("simulate-topology", *QUICK)
    assert status == 2 and "summary.json is not ours" in errors and names("run") == {"summary.json"}
    Path("model.checkpoint").write_text("mine")
    with pytest.raises(InputError, match="is no checkpoint"):
        Checkpoint(Path("model.checkpoint"), {}).discard()
    assert Path("model.checkpoint").read_text() == "mine"


def test_a_file_added_to_a_finished_result_is_ours(tmp_path, recwarn):
    for _ in range(2):
        write(tmp_path / "model", [])
        with atomic.added_file(tmp_path / "model" / "config.yaml") as staging:
            staging.write_text("ours")
    assert names(tmp_path / "model") == {"done", "config.yaml", ".manifest.json"} and not recwarn


def test_a_run_that_cannot_fit_is_refused_and_the_estimate_is_close(command, monkeypatch):
    status, _, errors = command("simulate-topology", *QUICK, "traffic.packets=1e14")
    assert status == 2 and "days" in errors and "TB of disk" in errors and not list(Path().iterdir())
    usage = shutil.disk_usage(".")._replace(free=2_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    errors = command("simulate-topology", *QUICK, "traffic.packets=100000")[2]
    assert "about 20,000 would fit" in errors and "record=packets" in errors
    for advice in (["traffic.packets=20000"], ["traffic.packets=100000", "record=packets"]):
        assert command("simulate-topology", *QUICK, *advice)[0] == 0
        assert usage.free / 3 < sum(path.stat().st_size for path in Path("run").iterdir()) < usage.free


def test_tcp_flows_count_towards_the_estimate(tmp_path):
    (tmp_path / "flows.csv").write_text("start,size,src,dst\n" + 5000 * "0,1000000000000,h0,h1\n")
    with pytest.raises(InputError, match="TB of disk"):
        simulate(topology.star(), Flows(tmp_path / "flows.csv"), engine="des", out=tmp_path / "run")


def test_with_no_writable_folder_kernels_are_not_cached(tmp_path, monkeypatch):
    """A folder below a file cannot be made, even by root."""
    (blocked := tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(blocked))
    monkeypatch.setattr(cache, "__file__", str(blocked / "cache.py"))
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)
    with pytest.warns(InputWarning, match="set NUMBA_CACHE_DIR"):
        assert njit(cache=True)(lambda number: number + 1)(1) == 2
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert njit(cache=True)(lambda number: number + 1)(1) == 2 and list(tmp_path.rglob("*.kernel"))


def test_another_antlr_gets_one_line(tmp_path):
    (tmp_path / "antlr4.py").write_text(
        "raise Exception('Could not deserialize ATN with version 3 (expected 4).')"
    )
    program = [sys.executable, "-c", "import dqn_sim.commands.simulate as command; command.main()"]
    ended = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 1 and ended.stderr.count("\n") == 1
    suggested = Requirement(ended.stderr.split("'")[1])
    [hydras] = (each for each in map(Requirement, requires("hydra-core")) if each.name == suggested.name)
    # The tests of the commands run with the installed version, so that is one which works.
    assert version(suggested.name) in suggested.specifier & hydras.specifier
    (tmp_path / "antlr4.py").unlink()
    assert subprocess.run([*program, "--help"], cwd=tmp_path, capture_output=True).returncode == 0


def test_every_installed_command_answers_signals():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    assert set(project["scripts"]) == set(COMMANDS)


#: Stands in for a command, and says when it has reached the place where it is to be stopped.
PROGRAM = """
import dqn_sim.commands
import ctypes, subprocess, sys, tempfile, time
from pathlib import Path
from trafficgen import interrupts
from trafficgen.files import atomic

def ready():
    print(flush=True)

with atomic.new_folder(Path("runs/a"), "done") as staging, tempfile.TemporaryDirectory(dir="."):
    (staging / "done").touch()
    {}
ready()
time.sleep(600)
"""
PLACES = {
    "compiled code": "lock = ctypes.create_string_buffer(128); libc = ctypes.CDLL(None); "
    "libc.pthread_mutex_lock(lock); ready(); libc.pthread_mutex_lock(lock)",
    "code that swallows errors": "ready()\n    while True:\n        try: time.sleep(1)\n"
    "        except BaseException: pass",
    "a wait for a child": "child = subprocess.Popen(['sleep', '600']); ready(); child.wait()",
}


def stopped(folder, place, *numbers):
    (folder / "fit-map").write_text(PROGRAM.format(place))
    with subprocess.Popen(
        [sys.executable, "fit-map"], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: [signal.signal(number, signal.SIG_DFL) for number in numbers],
    ) as process:  # fmt: skip
        try:
            process.stdout.readline()
            time.sleep(0.05)
            for number in numbers:
                process.send_signal(number)
            # A child that lived on would hold the pipes open.
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    return process.returncode, errors


@pytest.mark.skipif(sys.platform != "linux", reason="uses glibc's locks")
@pytest.mark.parametrize(
    ("place", "number", "status"),
    list(zip(PLACES, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP), (130, 143, 129), strict=True)),
)
def test_a_signal_ends_a_command_wherever_it_is(tmp_path, place, number, status):
    code, errors = stopped(tmp_path, PLACES[place], number, number)
    assert code == status and errors.count("\n") == 1 and errors.endswith("; no result was written\n")
    assert [path.name for path in tmp_path.iterdir()] == ["fit-map"]


def test_a_result_that_was_finished_is_named(tmp_path):
    code, errors = stopped(tmp_path, "pass", signal.SIGINT)
    assert (code, errors) == (130, f"error: interrupted; already written in full: {tmp_path}/runs/a\n")


def test_an_uninterrupted_block_is_finished_first(tmp_path):
    place = "with interrupts.uninterrupted(): ready(); time.sleep(0.3); Path('whole').touch()"
    assert stopped(tmp_path, place, signal.SIGTERM)[0] == 143
    assert names(tmp_path) == {"fit-map", "whole"}


def test_a_called_command_sees_through_numbas_error(capsys):
    with pytest.raises(SystemExit) as stop, reporting():
        try:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(5)
        except KeyboardInterrupt as cause:
            raise SystemError("returned a result with an exception set") from cause
    assert (stop.value.code, capsys.readouterr().err) == (143, "error: terminated; no result was written\n")
