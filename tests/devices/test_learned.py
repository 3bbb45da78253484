"""Learned disciplines: training them, and running them."""

import copy
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from devices.rigs import arrivals, built, shaped, table
from scenes import link

from device_models.learned.limits import VICTIMS
from device_models.learned.networks import Network
from device_models.learned.settings import BandSettings, Decisions, Limit, Order
from device_models.library import find_model, load_model
from device_models.measured import MeasuredModel
from dqn_sim import InputError, Switch, simulate, w1
from dqn_sim.topology import ring
from trafficgen import Generated, Map, Trace
from training import train_from_switch, train_from_table
from training.captures.decisions.queues import Layout, find_layout
from training.captures.recording import Recording
from training.captures.simulated import record_switch
from training.captures.split import split
from training.captures.table import read_recording
from training.captures.validation import Judge, Replay

pytestmark = pytest.mark.filterwarnings("ignore::trafficgen.errors.InputWarning")
FQ_CODEL = Switch("fq", aqm={"kind": "codel", "target": "3ms", "interval": "30ms", "ecn": True})


def figures(model, recording):
    return Judge(recording, recording.sure, 1.0).figures(Replay.of(model, recording, 1))


def steady(count, gap_ps, flows, **columns):
    flow = np.arange(count) % flows
    return Trace(
        pd.DataFrame(
            {
                "time_ps": np.arange(count) * gap_ps,
                "size": 1000,
                "src": "a",
                "dst": "b",
                "flow": flow,
                **columns,
            }
        )
    )


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "fq"
    train_from_switch(FQ_CODEL, out=folder, packets=8000)
    return load_model(folder), record_switch(FQ_CODEL, "10Mbps", 20_000, 1, seed=9)


def test_flow_queues_drops_and_marks_are_learned_from_the_des(learned):
    """From so few packets that only about a hundred are dropped, and for overloads of twice the length."""
    model, fresh = learned
    found = figures(model, fresh)
    assert model.card["format_version"] == 3 and "a queue for each flow" in model.card["findings"][0]
    assert found["w1"] < 0.1 and found["flow_error"] < 0.1
    assert found["loss"] == pytest.approx(found["measured_loss"], rel=0.4)
    assert found["marks"] == pytest.approx(found["measured_marks"], rel=0.4)


def test_each_network_is_needed(learned):
    model, fresh = learned
    decisions, whole = model.decisions, figures(model, fresh)
    in_turn = replace(decisions.bands[0].flow_order, network=None)
    without = figures(replace(model, decisions=decisions.with_band(0, flow_order=in_turn)), fresh)
    assert without["flow_error"] > 1.5 * whole["flow_error"]
    without = figures(replace(model, decisions=decisions.with_band(0, signals=None)), fresh)
    assert without["loss"] == without["marks"] == 0 and without["w1"] > 2 * whole["w1"]


def batched(time_ps, seed):
    """A port that sends up to four packets at once, and then rests for 1 to 4 ms."""
    rng, departures, opens_ps, sent = np.random.default_rng(seed), [], 0, 4
    for time in time_ps.tolist():
        if sent == 4 or time > opens_ps:
            opens_ps, sent = max(opens_ps, time) + int(rng.uniform(1e9, 4e9)), 0
        departures.append(opens_ps + sent * 10**6)
        sent += 1
    return np.array(departures)


def test_the_lstm_learns_random_batching(tmp_path):
    (time_ps, size, _), fresh = arrivals(5000, rate_bps=6e6), arrivals(8000, seed=2, rate_bps=5e6)
    train_from_table(table(time_ps, batched(time_ps, 1), size), out=tmp_path / "m")
    model, truth = load_model(tmp_path / "m"), batched(fresh[0], 2)
    ours, again, other = (model.predict(*fresh[:2], seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(ours, again) and not np.array_equal(ours, other)
    assert w1(ours - fresh[0], truth - fresh[0]) < 0.15
    # No token bucket sends a backlog in bursts.
    assert np.mean(np.diff(ours) < 10**8) == pytest.approx(np.mean(np.diff(truth) < 10**8), abs=0.05)


def test_the_lstm_learns_a_delay_that_no_part_has(tmp_path):
    time_ps, size, _ = arrivals(3000)
    departure_ps = shaped(time_ps, size, limit=10**9)
    departure_ps = np.maximum.accumulate(departure_ps + (size == 590) * 4 * 10**8)
    figures = train_from_table(table(time_ps, departure_ps, size), out=tmp_path / "m")["validation"]
    assert figures["model"]["per_packet"] < figures["parts"]["per_packet"] / 4


def test_the_compiled_network_agrees_with_numpy():
    perceptron = load_model("fq_codel").decisions.bands[0].flow_order.network
    rows = (np.random.default_rng(0).lognormal(0, 2, (5, len(perceptron.unit))) * perceptron.unit).astype(
        np.float32
    )
    network = Network(perceptron, 5)
    network.run(rows, 5)
    np.testing.assert_allclose(network.outputs, perceptron.outputs(rows), atol=0.02)


@pytest.mark.parametrize(("victim", "dropped"), list(zip(VICTIMS, (4, 3, 1), strict=True)))
def test_a_full_buffer_drops_its_victim(victim, dropped):
    bands, limits = (BandSettings((0,), Order((1000.0,))),), (Limit("band", 0, False, 3, victim),)
    model = replace(
        built({"rate_bps": 8000}),
        decisions=Decisions((0,), bands, Order((1000.0,)), 1000, 1e12, 1e12, limits),
    )
    assert np.flatnonzero(model.predict([0] * 5, 1000, flow=[0, 0, 0, 0, 1]) < 0).tolist() == [dropped]


def test_queues_are_found_by_class_by_flow_and_mixed():
    def layout(switch):
        return find_layout(record_switch(switch, "10Mbps", 6000, 3, seed=1), 3)

    assert layout(Switch()) == Layout((0, 0, 0), (False,))
    assert layout(Switch("sp")) == Layout((0, 1, 2), (False,) * 3)
    assert layout(Switch("fq")) == Layout((0, 0, 0), (True,))
    traffic = record_switch(Switch(), "10Mbps", 6000, 3, seed=1)
    bands = BandSettings((0,)), BandSettings((1, 2), Order((1514.0,)))
    parts = replace(built({"rate_bps": 1e7}, {}, {"precedence": 1}).parts, queue_of=np.array([1, 2, 2]))
    device = MeasuredModel(
        parts, decisions=Decisions((0, 1, 1), bands, Order((1.0, 1.0), (1.0, 1.0)), 800, 1e9, 1e9)
    )
    assert find_layout(Replay.of(device, traffic, 0).as_recording(traffic), 3) == Layout(
        (0, 1, 1), (False, True)
    )


def test_every_recording_gives_held_out_time():
    recording = Recording.join(
        [record_switch(Switch(), "10Mbps", count, 1, count) for count in (600, 20_000, 3000)]
    )
    roles = split(recording)
    assert (np.sum(roles, axis=0) == 1).all() and 0.6 < roles.fitted.mean() < 0.75
    assert all(set(recording.part[rows]) == {0, 1, 2} for rows in roles)


def test_a_table_may_have_flows_and_marks(tmp_path):
    (tmp_path / "t.csv").write_text(
        "arrival,departure,size,flow,ecn,marked\n0,1,99,a,ECT(0),yes\n1,2,99,b,0,\n2,3,99,a,1,no\n"
    )
    found = read_recording(tmp_path / "t.csv")[0]
    assert found.flow[0] == found.flow[2] != found.flow[1]
    assert (found.ecn.tolist(), found.marked.tolist()) == ([True, False, True], [True, False, False])


def test_engines_windows_and_seeds_on_a_cycle():
    graph = ring(4, rate="20Mbps")
    graph.nodes["s1"]["model"] = "pie@link"
    scene = graph, Generated(Map.bursty(), load=1.2, packets=12_000), Switch(model="fq_codel@link")
    run = simulate(*scene, engine="des")
    assert run.summary["dropped"] and simulate(*scene, window=3000).hops.astype(str).equals(
        run.hops.astype(str)
    )


def test_far_beyond_its_recording_a_model_serves_every_flow_and_warns():
    """Four times the rate, from ten times as many flows as it remembers, all ECN-capable."""
    run = simulate(link(1e9), steady(20_000, 2 * 10**8, 3000, ecn=2), Switch(model="fq_codel"), engine="des")
    packets, warnings = run.packets, " ".join(run.summary["warnings"])
    assert run.summary["delivered"] + run.summary["dropped"] == 20_000
    assert packets.received_ps.max() == pytest.approx(run.summary["delivered"] * 8 * 10**8, rel=0.01)
    assert packets.groupby("flow_id").received_ps.count().min() > 0
    assert "outgrew" in warnings and "ECN-capable" in warnings
    assert not simulate(link(1e9), steady(2000, 10**9, 5), Switch(model="fq_codel"), engine="des").summary[
        "warnings"
    ]


def test_a_scaled_model_keeps_its_aqms_times():
    device = Switch("fq", aqm="codel", shaper={"rate": "30Mbps", "burst": 3114})
    model, fresh = load_model("fq_codel@30Mbps"), record_switch(device, "1Gbps", 40_000, 1, seed=3)
    found = figures(model, fresh)
    assert model.rate_bps == pytest.approx(30e6) and found["w1"] < 0.06
    assert found["loss"] == pytest.approx(found["measured_loss"], rel=0.2)


@pytest.mark.parametrize(("name", "cause"), [("pie@fast", "rate after the @"), ("default@1Gbps", "any rate")])
def test_a_bad_rate_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        load_model(name)


def test_decisions_with_any_entry_bent_work_or_are_called_damaged(tmp_path):
    folder = shutil.copytree(find_model("fq_codel"), tmp_path / "bent")
    card, refused = json.loads((folder / "card.json").read_text()), 0

    def places(value, path):
        yield path
        inner = (
            value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        )
        for key, each in inner:
            yield from places(each, (*path, key))

    for *path, last in places(card["decisions"], ("decisions",)):
        for value in (None, -1, 0, 1e30, "?", []):
            bent = owner = copy.deepcopy(card)
            for key in path:
                owner = owner[key]
            owner[last] = value
            (folder / "card.json").write_text(json.dumps(bent))
            try:
                assert len(load_model(folder).predict(np.zeros(30), 1000, flow=np.arange(30) % 3)) == 30
            except InputError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > 100
