"""Files as released versions wrote them. They must keep opening, so they are never made again."""

from pathlib import Path

from dqn_sim import Switch, compare, load_run, simulate, topology
from trafficgen import Generated

STORED = Path(__file__).with_name("stored") / "v1"


def test_a_run_opens_whole():
    run = load_run(STORED / "run")
    sizes = [len(getattr(run, name)) for name in ("packets", "hops", "flows", "links", "nodes")]
    assert sizes == [300, run.summary["packet_hops"], 12, 10, 6]
    assert run.packets.received_ps.isna().sum() == run.summary["dropped"] > 0


def test_a_config_repeats_its_run(command):
    assert command("simulate-topology", "-cd", STORED / "run", "-cn", "config", "out=again")[0] == 0
    assert load_run("again").hops.equals(load_run(STORED / "run").hops)


def test_a_scheduler_model_keeps_its_accuracy():
    scene = topology.fat_tree(), Generated(packets=20_000), Switch("drr", [5, 4, 1], model=STORED / "model")
    assert compare(simulate(*scene), simulate(*scene, engine="des"))["per_packet"] < 0.035


def test_a_training_config_still_trains(command):
    small = "data.streams=6", "data.packets=400", "train.steps=2", "out=again"
    assert command("train-device-model", "-cd", STORED / "model", "-cn", "config", *small)[0] == 0
