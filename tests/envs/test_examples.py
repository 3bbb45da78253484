"""The examples and the manual's code run, and each trainer takes a few steps."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from trafficgen.errors import InputError

ROOT = Path(__file__).parents[2]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda name: importlib.import_module(name).main


@pytest.fixture
def trainer(example):
    """The trainers set torch to one thread."""
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()
    yield example
    torch.set_num_threads(threads)


@pytest.mark.parametrize("page", ["environments.md", "own-environments.md"])
def test_the_manual_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_reward_falls_with_the_observation_channel(example):
    for rewards in example("slow_observations")(["--seconds", "4"]):
        assert rewards == sorted(rewards, reverse=True)
        assert rewards[-1] < 1.5 * rewards[0] < 0


@pytest.mark.parametrize(
    ("name", "baseline"), [("train_congestion", "NewReno"), ("train_engineering", "des,")]
)
def test_ppo_trains(trainer, capsys, name, baseline):
    pytest.importorskip("stable_baselines3")
    trainer(name)(["--steps", "1", "--episodes", "1"])
    printed = capsys.readouterr().out
    assert re.search(r"trained for [1-9]", printed) and baseline in printed and "nan" not in printed


def test_dqn_trains_under_each_sharing_and_its_weights_are_kept(trainer, capsys, tmp_path):
    def run(*arguments):
        trainer("train_routing")(["--episodes", "1", "--packets", "300", *map(str, arguments)])
        return capsys.readouterr().out.splitlines()

    first = run("--steps", 2000, "--save", tmp_path / "value")
    assert run("--steps", 0, "--load", tmp_path / "value")[1:] == first[2:]
    for sharing in ("model", "free"):
        run("--steps", 2000, "--sharing", sharing, "--load", tmp_path / "value", "--save", tmp_path / sharing)
    assert len({file.read_bytes() for file in tmp_path.iterdir()}) == 3
    with pytest.raises(InputError, match="already exists"):
        run("--save", tmp_path / "value")
    (tmp_path / "value").write_bytes((tmp_path / "value").read_bytes()[:-1])
    with pytest.raises(InputError, match="holds no weights"):
        run("--load", tmp_path / "value")


def test_rllib_trains_on_two_workers_and_resumes(tmp_path):
    if not importlib.util.find_spec("ray"):
        pytest.skip("Ray is not installed")
    # Without a cluster file at home, Ray asks the clouds' metadata services where it runs. It also gets a
    # network that has nothing but loopback.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    sealed = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*sealed, "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be made")
    command = [
        *sealed,
        sys.executable,
        ROOT / "examples" / "train_rllib.py",
        tmp_path / "run",
        "--iterations=4",
    ]
    environment = os.environ | {"HOME": str(tmp_path)}
    first, second = (
        subprocess.check_output(command, text=True, timeout=900, env=environment) for _ in range(2)
    )
    print(first, second)
    assert "iteration 1: 2,048 steps on 2 workers" in first
    assert "resumed after iteration 4" in second and "iteration 5: 10,240 steps on 2 workers" in second
    # The counters alone would also go on if the policy had been lost.
    returns = [float(each) for each in re.findall(r"mean return (\S+)", first + second)]
    assert returns[4] > returns[2] > returns[0]
