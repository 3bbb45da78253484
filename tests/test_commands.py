"""The two commands, as a user types them."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest
import torch
import yaml

from dqn_sim import load_run
from dqn_sim.commands.settings import write_config

ROOT = Path(__file__).resolve().parents[1]
SMALL = "traffic.packets=1500"


def test_with_no_choices_the_network_is_used_and_tables_are_printed(command):
    status, output, errors = command("simulate-topology", SMALL, "compare=true")
    [folder] = Path("runs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert (status, errors, len(summary["classes"]), list(summary["models"])) == (0, "", 3, ["default"])
    assert all(
        title in output for title in ("Slowest flows", "Busiest ports", "w1 of p99 jitter", str(folder))
    )
    assert 0 < summary["errors"]["per_packet"] < 0.06
    needed = (
        "format_version packets delivered dropped packet_hops engine_seconds irsa_iterations irsa_converged"
    )
    assert set(needed.split()) <= summary.keys()


def test_the_saved_config_repeats_the_run_from_another_folder(command, monkeypatch, tmp_path):
    Path("a(1),${b}.csv").write_text("time,size,src,dst,class\n0,900,h0,h5,1\n0,700,h1,h5,0\n")
    settings = [
        "topology=ring",
        "traffic=trace",
        "traffic.path=a(1),${b}.csv",
        "switch=drr",
        "switch.buffer=9kB",
    ]
    assert command("simulate-topology", *settings, "out=first")[0] == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert (
        command("simulate-topology", "--config-dir", "../first", "--config-name", "config", "out=again")[0]
        == 0
    )
    assert load_run("again").hops.equals(load_run(tmp_path / "first").hops)


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("[st]*/[!_]*.yaml")), ids=lambda file: file.stem)
def test_every_option_runs_or_says_what_it_needs(command, file):
    small = [SMALL] * (file.stem not in ("pcap", "trace", "sample", "mix"))
    small = ["traffic.flows=3", "traffic.sizes=5kB"] if file.stem == "flows" else small
    status, _, errors = command("simulate-topology", f"{file.parent.name}={file.stem}", *small, "engine=des")
    needs_input = "???" in file.read_text() or file.stem == "mix"
    assert (status, "must be given" in errors) == ((2, True) if needs_input else (0, False))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("trafic.load=0.5", 'unknown setting "trafic.load" (did you mean "traffic.load"?)'),
        ("+traffic.lod=0.5", 'unknown setting "traffic.lod"'),
        ("topology=fattre16", 'did you mean "fattree16"'),
        ("traffic.path=a.pcap traffic=poisson", "traffic.path applies only to"),
        ("switch.weights=5,4,1", "a list needs brackets"),
        ("switch.weights=[1,-1]", "the weight of class 1"),
        ("switch.weights=[1,1] traffic.classes=3", "has no weight"),
        ("traffic.src=h0 traffic.dst=h77", 'node "h77" is not in the topology'),
        ("traffic.sizes=-3", "traffic.sizes"),
        ("traffic.d0=[[-1]] traffic.d1=[[3]]", "not a MAP"),
        ("switch.model=nowhere", 'model "nowhere"'),
        ("engine=ns3", "engine must be"),
        ("shards=0", "shards"),
        ("seed=abc", "seed"),
        ("traffic.load=(", "cannot read"),
        pytest.param(
            "accelerator=cuda", "CUDA", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA")
        ),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, settings, cause):
    status, output, errors = command("simulate-topology", *settings.split(), "out=runs/a")
    assert (status, output, len(errors.splitlines())) == (2, "", 1) and cause in errors
    assert not list(Path().iterdir())


def test_a_config_that_is_not_utf8_is_named(command):
    Path("mine.yaml").write_text("seed: 2", "utf-16")
    status, _, errors = command("simulate-topology", "-cd", ".", "-cn", "mine")
    assert status == 2 and 'the config "mine", byte 0: is not UTF-8' in errors


def test_training_then_simulating(command):
    tiny = ["data.streams=6", "data.packets=400", "train.steps=3", "out=my model"]
    status, output, _ = command("train-device-model", *tiny)
    assert status == 0 and "on unseen streams" in output
    assert command("simulate-topology", SMALL, "switch.model=my model", "out=run")[0] == 0
    assert list(load_run("run").summary["models"]) == ["my model"]
    status, _, errors = command("train-device-model", *tiny)
    assert status == 2 and "overwrite=true" in errors


@pytest.mark.parametrize("module", ["dqn_sim.commands.simulate", "training.command"])
def test_help_imports_nothing_heavy(module):
    program = "import sys; sys.modules.update(torch=None, numba=None, pandas=None); "
    program += f"import {module} as c; c.main()"
    assert "Settings" in subprocess.check_output([sys.executable, "-c", program, "--help"], text=True)


def test_the_wheel_is_whole_and_ignores_a_users_conf(tmp_path):
    source, packages = tmp_path / "source", ("trafficgen", "device_models", "dqn_sim", "training", "conf")
    for name in packages:
        copytree(ROOT / name, source / name, ignore=ignore_patterns("__pycache__"))
    wanted = {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "-wnx", "-o", tmp_path, source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.replace("dqn_sim_conf/", "conf/") for name in wheel.namelist()} >= wanted
        assert not any(name.startswith("conf/") for name in wheel.namelist())
        wheel.extractall(tmp_path / "site")
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "simulate.yaml").write_text("engine: theirs")
    program = (
        "import sys; sys.path.insert(0, 'site'); import dqn_sim_conf, dqn_sim.commands.simulate as command;"
        "print(dqn_sim_conf.__file__); command.main()"
    )
    output = subprocess.check_output([sys.executable, "-c", program, "--cfg", "job"], cwd=tmp_path, text=True)
    assert str(tmp_path / "site") in output and "engine: learned" in output


@pytest.mark.parametrize("engine", ["learned", "des"])
def test_a_plain_run_loads_no_heavy_library_that_it_does_not_need(engine, tmp_path):
    heavy = {"torch", "pandas", "scipy.sparse", "scipy.linalg", "matplotlib", "pyarrow.compute"}
    program = (
        f"import sys; from dqn_sim.commands.simulate import main; main(); print({heavy} & set(sys.modules))"
    )
    words = "traffic.packets=2000", f"engine={engine}", f"out={tmp_path}/run", "overwrite=true"
    command = [sys.executable, "-c", program, *words]
    ran = subprocess.run(command, check=True, capture_output=True, text=True)
    if "scipy.linalg" in ran.stdout:
        # numba imports it to compile, so only a run with every kernel cached can do without.
        ran = subprocess.run(command, check=True, capture_output=True, text=True)
    assert ran.stdout.splitlines()[-1] == "set()"


def installed(folder, *arguments):
    """The command in a process of its own, where Hydra runs in a second one."""
    program = Path(sys.executable).with_name("simulate-topology")
    return subprocess.run([program, *arguments], cwd=folder, capture_output=True, text=True)


def test_the_installed_command_reads_its_settings_like_a_called_one(command, tmp_path):
    settings = "traffic.packets=500", "switch.weights=[3,2.5,1]", "topology=star"
    assert installed(tmp_path, *settings, "out=a").returncode == 0
    assert command("simulate-topology", *settings, "out=b")[0] == 0
    ours, theirs = (yaml.safe_load(Path(name, "config.yaml").read_text()) | {"out": None} for name in "ab")
    assert ours == theirs and ours["switch"]["weights"] == [3, 2.5, 1]


def test_the_installed_command_reports_a_bad_setting_once(tmp_path):
    ran = installed(tmp_path, "trafic.load=0.5")
    assert (ran.returncode, ran.stdout) == (2, "")
    assert ran.stderr == 'error: unknown setting "trafic.load" (did you mean "traffic.load"?)\n'


@pytest.mark.parametrize(
    "text", ["1e6", "1_0e-3", "1.5E3", ".5", "007", "no", "null", "1:30", "${oc.env:HOME}", "ü"]
)
def test_text_in_a_saved_config_is_read_back_as_text(text, tmp_path):
    from omegaconf import OmegaConf

    write_config({"name": text, "numbers": [1e6, 1e-7, 3, float("inf")]}, tmp_path / "config.yaml")
    saved = OmegaConf.to_container(OmegaConf.load(tmp_path / "config.yaml"), resolve=True)
    assert repr(saved) == repr({"name": text, "numbers": [1e6, 1e-7, 3, float("inf")], "overwrite": False})
