"""Training on the DES, and the model library."""

import json
import shutil

import pytest
import torch
from scenes import check_possible

from device_models import library
from dqn_sim import InputError, Switch, simulate, topology
from trafficgen import Generated
from training import Recipe, train_from_des

TINY = {"streams": 8, "packets": 400, "steps": 6, "batch_packets": 256}


def run_with(model):
    return simulate(topology.dumbbell(), Generated(packets=1500), Switch("drr", [2, 1], model=model))


def test_the_network_learns_something_that_the_priors_lack(tmp_path):
    card = train_from_des(tmp_path / "model", Recipe(streams=240, packets=1000, steps=200))
    errors = card["held_out"]["wrr"]
    assert errors["network"]["per_packet"] < 0.9 * errors["priors"]["per_packet"]
    assert card["format_version"] == 2 and card["training_range"]["classes"] == [1, 8]


def test_a_transformer_trains_and_runs(tmp_path):
    card = train_from_des(tmp_path / "model", Recipe(network="transformer", **TINY))
    check_possible(run := run_with(tmp_path / "model"))
    assert list(run.summary["models"].values()) == [card["weights_sha256"]]


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    def interrupt(stage, done, total):
        if (stage, done) == ("training", 5):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_from_des(tmp_path / "broken", Recipe(**TINY), checkpoint_steps=2, progress=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["broken.checkpoint"]
    with pytest.raises(InputError, match="was made with seed=0, not 1"):
        train_from_des(tmp_path / "broken", Recipe(**TINY, seed=1))
    resumed, whole = (train_from_des(tmp_path / name, Recipe(**TINY)) for name in ("broken", "whole"))
    assert resumed["training"]["resumed_at_step"] == 4
    assert resumed["weights_sha256"] == whole["weights_sha256"]
    with pytest.raises(InputError, match="finished result"):
        train_from_des(tmp_path / "whole", Recipe(**TINY))


def test_fine_tuning_starts_from_the_named_model(tmp_path):
    train_from_des(tmp_path / "model", Recipe(**TINY, learning_rate=1e-5), init="default")
    tuned, shipped = (library.load_model(name).network.embed.weight for name in (tmp_path / "model", None))
    assert not torch.equal(tuned, shipped) and torch.allclose(tuned, shipped, atol=1e-3)


def test_two_ranks_train_together(tmp_path):
    assert train_from_des(tmp_path / "model", Recipe(**TINY), shards=2)["training"]["shards"] == 2
    assert library.load_model(tmp_path / "model").network.output.weight.any()


def test_the_shipped_model_is_small_and_is_what_the_default_run_makes():
    folder = library.find_model()
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    assert vars(Recipe()).items() <= library.read_card(folder)["training"].items()


def edit_card(**changes):
    return "card.json", lambda data: json.dumps(json.loads(data) | changes).encode()


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("weights.safetensors", lambda data: data[:-9], "do not match their checksum"),
        ("card.json", lambda data: data[:40], "not JSON"),
        (*edit_card(format_version=4), "upgrade dqn-sim"),
        (*edit_card(network={"kind": "bilstm", "width": 64}), "damaged"),
        (*edit_card(rounds={}), "damaged: it lacks 'wfq'"),
        (*edit_card(kind="other"), "unknown kind"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, file, damage, cause):
    folder = shutil.copytree(library.find_model(), tmp_path / "model")
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    with pytest.raises(InputError, match=cause):
        run_with(folder)


def test_a_mistyped_name():
    with pytest.raises(InputError, match='did you mean "default"'):
        run_with("defualt")
