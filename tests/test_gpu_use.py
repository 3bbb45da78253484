"""Choosing a device, running out of its memory, and the command that checks it."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scenes import switch

from benchmarks.speed.stand_in import stand_in_gpu
from device_models.compiled.forwarding import HOST
from device_models.gpu import fifo
from dqn_sim import Switch, compare, job, placement, simulate, topology
from dqn_sim.commands import check_gpu
from dqn_sim.irsa import Estimator
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Generated
from trafficgen.errors import InputWarning, RunError


@pytest.mark.parametrize(
    ("graph", "behaviour", "load", "hops", "pays"),
    [
        (topology.fat_tree(), switch("wfq"), 0.7, 1e9, True),
        (topology.fat_tree(), switch("wfq"), 0.7, 1e6, False),
        (topology.fat_tree(), Switch(), 0.7, 1e9, False),
        (topology.fat_tree(), switch("wfq", buffer=9000), 0.7, 1e9, False),
        (topology.fat_tree(), switch("wfq"), 1.2, 1e9, False),
        (topology.torus(), switch("wfq"), 0.7, 1e9, False),
    ],
    ids=["large", "small", "fifo", "disciplines", "overloaded", "cycles"],
)
def test_where_a_gpu_can_pay(graph, behaviour, load, hops, pays):
    scenario = Scenario.build(Network.from_graph(graph, behaviour), Generated(load=load), 1)
    assert placement.gpu_can_pay(scenario, hops) == pays


def test_auto_takes_a_gpu_only_where_it_can_pay(monkeypatch):
    scene = topology.fat_tree(), Generated(packets=300), switch("wfq")
    with stand_in_gpu():
        assert simulate(*scene).summary["accelerator"] == "cpu"
        monkeypatch.setattr(placement, "_LEAST_HOPS", 100)
        assert simulate(*scene).summary["accelerator"] == "cuda"


def test_without_the_extra_cuda_warns_and_runs_on_the_cpu(monkeypatch):
    monkeypatch.setattr("torch.version.cuda", "12.8")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with stand_in_gpu(), pytest.warns(InputWarning, match=r"pip install 'dqn-sim\[gpu-cu12\]'"):
        assert placement.device_for("cuda") == "cpu"


def with_memory_for(monkeypatch, most_packets):
    advance = Estimator.advance

    def limited(self, packets, until_ps):
        if len(packets) > most_packets and self._backend is not HOST:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return advance(self, packets, until_ps)

    monkeypatch.setattr(job, "_LEAST_WINDOW", 200)
    monkeypatch.setattr(Estimator, "advance", limited)


def test_a_full_gpu_gets_a_smaller_window(monkeypatch, tmp_path):
    scene = topology.star(), Generated(packets=5000), switch("sp")
    truth = simulate(*scene)
    with_memory_for(monkeypatch, 400)
    with pytest.warns(InputWarning, match="window=312 avoids that"):
        run = simulate(*scene, accelerator="tensor", out=tmp_path / "run")
    assert compare(run, truth)["identical"] == 1 and len(run.hops) == len(truth.hops)
    assert not simulate(*scene, accelerator="tensor", window=312).summary["warnings"]


def test_a_gpu_that_is_too_full_gives_one_line(monkeypatch, tmp_path):
    with_memory_for(monkeypatch, 10)
    with pytest.raises(RunError, match=r"^the GPU's memory is full.*accelerator=cpu$"):
        simulate(topology.star(), Generated(packets=5000), accelerator="tensor", out=tmp_path / "run")
    assert not list(tmp_path.iterdir())
    assert simulate(topology.star(), Generated(packets=5000), accelerator="cpu", out=tmp_path / "run").path


def test_a_full_gpu_of_one_shard_works_with_the_window_that_is_suggested(monkeypatch):
    """Ranks cannot start again by themselves. A lone rank stands in for one of two."""
    in_less_memory, two = job.Job._run_in_less_memory, SimpleNamespace(size=2)
    monkeypatch.setattr(
        job.Job,
        "_run_in_less_memory",
        lambda self, out, _, progress: in_less_memory(self, out, two, progress),
    )
    with_memory_for(monkeypatch, 1500)
    scene = topology.star(), Generated(packets=5000)
    with pytest.raises(RunError, match=r"set window=\d+, or accelerator=cpu$") as refusal:
        simulate(*scene, accelerator="tensor")
    window = int(re.search(r"window=(\d+)", str(refusal.value))[1])
    assert simulate(*scene, accelerator="tensor", window=window).summary["delivered"] == 5000


def test_the_check_passes_and_notices_a_wrong_kernel(monkeypatch, capsys):
    monkeypatch.setattr(check_gpu, "CASES", [check_gpu.CASES[0], check_gpu.CASES[2]])
    arguments = ["--accelerator", "tensor", "--packets", "1000"]
    check_gpu.main(arguments)
    assert capsys.readouterr().out.count("  ok\n") == 2

    scan = fifo.scan
    one_ps_late = torch.from_numpy(np.eye(6, dtype=np.int64)[fifo.DEPARTURE, :, None])
    monkeypatch.setattr(fifo, "scan", lambda *given, **named: scan(*given, **named) + one_ps_late)
    with pytest.raises(SystemExit, match="1"):
        check_gpu.main(arguments)
    assert "the results differ for fattree16, FIFO." in capsys.readouterr().err


@pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA")
def test_the_check_says_when_there_is_no_gpu(capsys):
    with pytest.raises(SystemExit, match="2"):
        check_gpu.main([])
    assert "--accelerator tensor" in capsys.readouterr().err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu():
    check_gpu.main(["--packets", "100000"])


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
@pytest.mark.parametrize("graph", [topology.fat_tree(), topology.ring()], ids=["acyclic", "cyclic"])
def test_two_gpus_agree_with_the_cpu(graph):
    scene = graph, Generated(packets=20_000), switch("sp")
    ours, theirs = simulate(*scene, accelerator="cuda", shards=2), simulate(*scene, accelerator="cpu")
    assert compare(ours, theirs)["identical"] == 1
