"""Training, on devices whose insides the tests know and the trainer does not."""

import json
import shutil
import warnings

import numpy as np
import pytest
from devices.rigs import arrivals, built, per_packet, shaped, table
from scenes import Listed, link

from device_models.library import load_model
from device_models.measured.parts import CEILING, PRECEDENCE, RATE
from dqn_sim import InputError, InputWarning, Switch, simulate, w1
from trafficgen.samples import TBF_EGRESS, TBF_INGRESS
from training import train_from_captures, train_from_table
from training.captures.buckets.ceilings import with_borrowed_ceilings
from training.captures.buckets.drops import fit_drops
from training.captures.buckets.groups import grouped
from training.captures.buckets.loss import Loss
from training.captures.buckets.replay import retraced
from training.captures.buckets.timing import _Search
from training.captures.choosing import Chooser
from training.captures.classes import by_dscp
from training.captures.recording import Recording
from training.captures.split import split
from training.captures.table import read_recording
from training.captures.verdict import coverage

pytestmark = pytest.mark.filterwarnings("ignore::trafficgen.errors.InputWarning")
#: Other sizes and bursts than any model here is trained on.
FRESH = arrivals(4000, seed=7, sizes=(200, 900, 1200), burst=15)


def recording(time_ps, departure_ps, size, cls):
    return Recording(time_ps, departure_ps, size, cls, np.ones(len(size), bool))


@pytest.fixture(scope="module")
def sample_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "tbf"
    return folder, train_from_captures(TBF_INGRESS, TBF_EGRESS, out=folder)


def test_a_real_shaper_is_learned_from_its_captures(sample_model):
    folder, card = sample_model
    port, (queue,) = card["parts"]["port"], card["parts"]["queues"]
    assert load_model(folder).parts.top_rate_bps == pytest.approx(10e6, rel=0.002)
    assert port["burst_bytes"] == pytest.approx(6000, rel=0.02)
    assert queue["buffer_bytes"] == pytest.approx(45_000, rel=0.01)
    model, fifo = card["validation"]["model"], card["validation"]["fifo"]
    assert model["w1"] < 0.01 < fifo["w1"] and model["per_packet"] < 0.02
    assert model["loss"] == pytest.approx(model["measured_loss"], abs=0.003)
    assert card["verdict"] == "good" and (folder / "validation.png").read_bytes().startswith(b"\x89PNG")


def test_fine_tuning_takes_the_new_rate_and_keeps_the_unseen_buffer(sample_model, command, tmp_path):
    time_ps, size, cls = arrivals(1500, rate_bps=7e6)
    departure_ps = shaped(time_ps, size, 12e6, limit=45_000)
    assert (departure_ps >= 0).all()
    table(time_ps, departure_ps, size, cls).to_csv(tmp_path / "a,b.csv", index=False)
    for line, advice in (
        ([f"init={sample_model[0]}"], "fine-tune it with data=captures"),
        (["data=switch", f"data.switch={{model:'{sample_model[0]}'}}"], "with init= and a recording"),
    ):
        assert advice in command("train-device-model", *line, "out=m")[2]
    status, out, _ = command(
        "train-device-model", "data=table", "data.path=a,b.csv", f"init={sample_model[0]}", "out=m"
    )
    assert status == 0 and "fine-tuned from" in out and "plain FIFO" in out
    parts = json.loads((tmp_path / "m" / "card.json").read_text())["parts"]
    assert load_model("m").parts.top_rate_bps == pytest.approx(12e6, rel=0.002)
    assert parts["queues"] == sample_model[1]["parts"]["queues"]


def test_a_scheduler_of_the_des_is_learned_from_a_table(tmp_path):
    def departures(time_ps, size, cls):
        traffic = Listed([(*row, "a", "b") for row in zip(time_ps, size, cls, strict=True)])
        switch = Switch("drr", [3, 1], buffer=20, buffer_unit="packets", buffer_per="class")
        return simulate(link(10e6), traffic, switch, engine="des").packets.received_ps.to_numpy(
            int, na_value=-1
        )

    time_ps, size, cls = arrivals(5000)
    train_from_table(table(time_ps, departures(time_ps, size, cls), size, cls), out=tmp_path / "m")
    ours, truth = load_model(tmp_path / "m").predict(*FRESH), departures(*FRESH)
    assert per_packet(ours, truth, FRESH[0]) < 0.15
    for own in (FRESH[2] == 0, FRESH[2] == 1):
        assert w1(*((each - FRESH[0])[own & (each >= 0)] for each in (ours, truth))) < 0.05
        assert np.mean(ours[own] < 0) == pytest.approx(np.mean(truth[own] < 0), abs=0.01)


def test_a_stall_marks_its_own_busy_spell_only():
    time_ps = np.repeat(np.arange(100), 10) * 10**12
    departure_ps = time_ps + np.tile(np.arange(1, 11), 100) * 10**9
    departure_ps[505:510] += 10**10
    stalled = recording(time_ps, departure_ps, np.full(1000, 100), np.zeros(1000, int)).stalled()
    assert np.flatnonzero(stalled).tolist() == list(range(500, 510))


def test_guarantees_order_and_a_group_are_read_off_the_departures():
    def bucket(name, rate_bps):
        burst = "burst_bytes" if name == "rate" else f"{name.removesuffix('_rate')}_burst_bytes"
        return {f"{name}_bps": rate_bps, burst: 1600}

    time_ps, size, cls = arrivals(6000, classes=3)
    own = [bucket("rate", rate) | {"precedence": at} for rate, at in ((3e6, 2), (1e6, 0), (2e6, 1))]
    group = {"group": 2} | bucket("group_ceiling", 7e6)

    def loss(device):
        seen = recording(time_ps, device.predict(time_ps, size, cls), size, cls)
        return Loss(seen, np.zeros(6000, bool), device.parts.queue_of, 6000)

    flat, tree = (built(bucket("rate", 1e7), own[0], own[1] | each, own[2] | each) for each in ({}, group))
    found = retraced(built(bucket("rate", 1e7), {}, {}, {}).parts, loss(flat)).table
    np.testing.assert_allclose(found[:, [RATE, PRECEDENCE]], flat.parts.table[:, [RATE, PRECEDENCE]], 0.01)
    found = loss(tree).pruned(grouped(flat.parts, loss(tree)))
    assert found.describe()[-1] == "group of class 1, 2: ceiling 7 Mbit/s (burst 1,600 B)"


def test_a_ceiling_that_stands_in_for_the_ports_rate_gives_way_to_it():
    time_ps, size, cls = arrivals(2000)
    device = built({"rate_bps": 1e7, "latency_ps_per_byte": 8e5}, {}, {"precedence": 1})
    seen = recording(time_ps, device.predict(time_ps, size, cls), size, cls)
    stuck = built({}, {}, {"precedence": 1, "ceiling_bps": 1e7}).parts
    found = _Search(seen, np.zeros(2000, bool), stuck.queue_of, 2000).with_port_rate(stuck)
    assert found.table[0, RATE] == pytest.approx(1e7, rel=0.001) and not found.table[1:, CEILING].any()


@pytest.mark.parametrize(("offered_bps", "ceiling_bps"), [(0.97e6, 1e6), (0.5e6, 0), (1.2e6, 0)])
def test_only_a_class_that_kept_just_under_anothers_ceiling_borrows_it(offered_bps, ceiling_bps):
    model = built({"rate_bps": 1e7}, {}, {"precedence": 1, "ceiling_bps": 1e6})
    time_ps, cls = np.repeat(np.arange(400) * int(8e15 / offered_bps), 3), np.tile([0, 1, 1], 400)
    size = np.full(1200, 1000)
    seen = recording(time_ps, model.predict(time_ps, size, cls), size, cls)
    error = Chooser(seen, split(seen), 8e8, 0).error
    found, guesses = with_borrowed_ceilings(model, coverage(seen, model, None).queues, error)
    assert found.parts.table[1, CEILING] == ceiling_bps and len(guesses) == bool(ceiling_bps)


@pytest.mark.parametrize(
    "limits",
    [
        ({}, {"buffer_packets": 12}, {"buffer_bytes": 9000}),
        ({"buffer_bytes": 20_000}, {}, {}),
        ({}, {"buffer_packets": 10, "drop_oldest": 1}, {"buffer_packets": 20}),
        ({}, {"policer_bps": 3e6, "policer_burst_bytes": 9000}, {"buffer_packets": 20}),
    ],
    ids=["own buffers", "a shared buffer", "head drop", "a policer"],
)
def test_the_cause_of_drops_is_found(limits):
    timing = {"rate_bps": 9e6, "burst_bytes": 3000}, {}, {"precedence": 1}
    device, (time_ps, size, cls) = built(*map(dict.__or__, timing, limits)), arrivals(6000)
    found = fit_drops(recording(time_ps, device.predict(time_ps, size, cls), size, cls), built(*timing).parts)
    np.testing.assert_allclose(found.table, device.parts.table, rtol=0.03)


def test_random_loss_is_learned_as_a_chance():
    time_ps, size, cls = arrivals(6000, classes=1)
    bare = built({"rate_bps": 2e7})
    kept, departure_ps = np.random.default_rng(0).random(6000) > 0.05, np.full(6000, -1)
    departure_ps[kept] = bare.predict(time_ps[kept], size[kept])
    found = type(bare)(fit_drops(recording(time_ps, departure_ps, size, cls), bare.parts))
    assert np.mean(found.predict(*FRESH[:2]) < 0) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize(
    ("count", "rate_bps", "cause"), [(300, 10e6, "too little data: 300 packets"), (6000, 1e12, "no queueing")]
)
def test_useless_data_is_refused_and_leaves_nothing(tmp_path, count, rate_bps, cause):
    time_ps, size, _ = arrivals(count)
    jitter_ps = np.random.default_rng(0).integers(10**6, size=count)
    with pytest.raises(InputError, match=cause):
        train_from_table(
            table(time_ps, shaped(time_ps, size, rate_bps, limit=1e9) + jitter_ps, size), out=tmp_path / "m"
        )
    assert not any(tmp_path.iterdir())


def test_delays_that_nothing_explains_make_a_poor_model(tmp_path):
    time_ps, size, _ = arrivals(1000)
    departure_ps = time_ps + np.random.default_rng(0).exponential(1e10, 1000).astype(int)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        card = train_from_table(table(time_ps, departure_ps, size), out=tmp_path / "m")
    assert card["verdict"] == "poor" and [str(each.message) for each in caught] == card["warnings"]
    assert all(
        any(words in each for each in card["warnings"]) for words in ("one constant predicts", "little data")
    )


def test_marks_that_the_map_joins_but_the_device_parts_are_reported():
    time_ps, size, cls = arrivals(2000)
    departure_ps = built({"rate_bps": 1e7}, {}, {"precedence": 1}).predict(time_ps, size, cls)
    marked = recording(time_ps, departure_ps, size, np.array([48, 46])[cls])
    assert "data.dscp" in by_dscp(marked, None, None)[2][0]
    mapped, classes, found = by_dscp(marked, None, {"cs6": 0, "ef": 1})
    assert (mapped.cls.tolist(), classes, found) == (cls.tolist(), 2, [])


@pytest.mark.parametrize(
    "text",
    [
        "arrival,departure,size,class\n1.001,1.003,100,1\n1.002,,200,0\n",
        "1.002 -1 200 0\n1.001 1.003 100 1\n",
        "Arrival (ms);Departure (ms);Bytes;Class\r\n0,5;2,5;100;1\r\n1,5;dropped;200;0\r\n",
        "time,sojourn_us,size,class,dropped\n1700000000.001,2000,100,1,no\n1700000000.002,0,200,0,yes\n",
    ],
)
def test_tables_in_several_spellings(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    found = read_recording(tmp_path / "t.csv")[0]
    columns = [each.tolist() for each in (found.arrival_ps, found.departure_ps, found.size, found.cls)]
    assert columns == [[0, 10**9], [2 * 10**9, -1], [100, 200], [1, 0]]


def test_the_command_names_each_fault_in_one_line(command, tmp_path, version_1):
    (tmp_path / "t.csv").write_text("arrival,departure,size\n1,2,100\n3,2.5,100\n")
    shutil.copytree(version_1, tmp_path / "taken")
    captures = ("data=captures", f"data.ingress={TBF_INGRESS}")
    for arguments, cause in [
        (("data=table", "data.path=t.csv"), "t.csv, line 3"),
        (captures, "data.egress must be given"),
        ((*captures, "data.egress=none.pcap"), "none.pcap"),
        ((*captures, f"data.egress={TBF_EGRESS}", "init=default"), "is a model of schedulers"),
        ((*captures, f"data.egress={TBF_EGRESS}", "out=taken"), "overwrite=true"),
    ]:
        status, _, errors = command("train-device-model", *arguments)
        assert status == 2 and cause in errors and errors.count("\n") == 1
