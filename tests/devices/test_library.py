"""Stored models, and `dqn-models`."""

import json
import shutil

import numpy as np
import pytest

from device_models.library import load_model
from dqn_sim import InputError


@pytest.fixture(autouse=True)
def library(tmp_path, monkeypatch):
    monkeypatch.setenv("DQN_SIM_MODELS", str(tmp_path / "library"))
    return tmp_path / "library"


def test_a_version_1_model_still_gives_its_answers(version_1):
    *packets, departure_ps = np.loadtxt(version_1 / "answers.csv", np.int64, delimiter=",", skiprows=1).T
    model = load_model(version_1)
    assert model.correction and (departure_ps < 0).any()
    np.testing.assert_allclose(model.predict(*packets), departure_ps, 0, 10**5)


def test_a_version_2_model_still_gives_its_answers(version_1):
    """Of netem's slots, with pauses, a buffer and a hazard. Never train it again."""
    folder = version_1.with_name("version-2")
    *packets, departure_ps = np.loadtxt(folder / "answers.csv", np.int64, delimiter=",", skiprows=1).T
    assert (departure_ps < 0).any()
    np.testing.assert_allclose(load_model(folder).predict(*packets), departure_ps, 0, 10**6)


def test_a_named_model_is_listed_inspected_and_run(command, version_1, tmp_path):
    assert command("dqn-models", "name", version_1, "edge-1")[0] == 0
    listed = dict(line.split(maxsplit=1) for line in command("dqn-models", "list")[1].splitlines() if line)
    assert listed["default"].startswith("schedulers")
    assert listed["edge-1"].startswith("measured: 10 Mbit/s, 2 queues")
    assert "plain FIFO" in command("dqn-models", "inspect", "edge-1")[1]
    assert "wfq" in command("dqn-models", "inspect", "default")[1]
    run = (
        "simulate-topology",
        "topology=line",
        "topology.rate=10Mbps",
        "traffic.packets=500",
        "switch.model=edge-1",
    )
    assert command(*run, "out=run")[0] == 0
    assert list(json.loads((tmp_path / "run" / "summary.json").read_text())["models"]) == ["edge-1"]
    assert command(*run, "compare=true", "out=compared")[0] == 0


def test_a_name_is_replaced_only_when_asked(command, version_1):
    command("dqn-models", "name", "default", "mine")
    assert "--overwrite" in command("dqn-models", "name", version_1, "mine")[2]
    assert load_model("mine").card["kind"] == "scheduler"
    for source in (version_1, "mine"):
        assert command("dqn-models", "name", source, "mine", "--overwrite")[0] == 0
        assert load_model("mine").card["kind"] == "measured"


@pytest.mark.parametrize("name", ["default", "../up", "a/b", ".hidden", "a b", "", "null"])
def test_bad_names_are_refused(command, version_1, tmp_path, name):
    assert command("dqn-models", "name", version_1, name)[0] == 2
    assert not any(tmp_path.iterdir())


def test_a_card_with_any_entry_lost_or_bent_works_or_is_called_damaged(command, version_1, library):
    folder = shutil.copytree(version_1, library / "bent")
    card = json.loads((folder / "card.json").read_text())
    for key in card:
        for bent in (
            {name: card[name] for name in card if name != key},
            card | {key: "?"},
            card | {key: [1]},
        ):
            (folder / "card.json").write_text(json.dumps(bent))
            status, _, errors = command("dqn-models", "inspect", "bent")
            assert status == 0 or (status == 2 and "damaged" in errors)
    (folder / "card.json").write_text(json.dumps(card | {"parts": {}}))
    status, out, _ = command("dqn-models")
    assert status == 0 and "unusable" in out and "default" in out
    with pytest.raises(InputError, match="damaged"):
        load_model("bent")
