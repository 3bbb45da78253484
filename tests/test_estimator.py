"""What holds for every learned trace, and where it must equal the DES's."""

import subprocess
import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import SCHEDULERS, Listed, check_possible, switch

from device_models.library import load_model
from device_models.sojourn.constants import FEATURES
from device_models.sojourn.networks import BiLstm
from dqn_sim import InputWarning, Irsa, Switch, compare, simulate, topology
from dqn_sim.irsa import Estimator
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Constant, Generated, Map

pytestmark = pytest.mark.filterwarnings("ignore::dqn_sim.InputWarning")


@st.composite
def scenes(draw, schedulers=SCHEDULERS, limits=True):
    """A ring with chords and mixed ports, and packets on a coarse clock so that much happens at once."""
    nodes = draw(st.integers(2, 7))
    node, graph = st.integers(0, nodes - 1), nx.cycle_graph(nodes)
    graph.add_edges_from(draw(st.lists(st.tuples(node, node), max_size=2)))
    for edge in graph.edges.values():
        edge.update(
            rate=draw(st.sampled_from([8e9, 8e9, 3e9, 4e10])), delay=draw(st.sampled_from([0, 0, "500ns"]))
        )
    for attributes in graph.nodes.values():
        attributes.update(scheduler=draw(st.sampled_from(schedulers)))
        if attributes["scheduler"] not in ("fifo", "sp"):
            attributes["weights"] = draw(st.lists(st.sampled_from([0.5, 1, 3, 20]), min_size=4, max_size=4))
        if limits and draw(st.booleans()):
            unit, most = draw(st.sampled_from([("bytes", 4000), ("packets", 4)]))
            attributes.update(buffer=draw(st.integers(0, most)), buffer_unit=unit)
            attributes.update(buffer_per=draw(st.sampled_from(["port", "class"])))
    rng, count, span = (
        draw(st.randoms(use_true_random=True)),
        draw(st.integers(1, 400)),
        draw(st.integers(1, 100)),
    )
    rows = [
        (
            rng.randrange(span) * 500_000,
            rng.choice([1, 500, 500, 1000, 9000]),
            rng.randrange(4),
            *rng.sample(range(nodes), 2),
        )
        for _ in range(count)
    ]
    return graph, Listed(rows), draw(st.sampled_from([7, 50, 1000]))


@settings(max_examples=60)
@given(scenes())
def test_every_trace_is_physically_possible(scene):
    graph, traffic, window = scene
    check_possible(simulate(graph, traffic, window=window))


@settings(max_examples=40)
@given(st.one_of(scenes(["fifo"]), scenes(["fifo", "sp"], limits=False)))
def test_the_scans_equal_the_des(scene):
    graph, traffic, window = scene
    assert simulate(graph, traffic, window=window).hops.equals(simulate(graph, traffic, engine="des").hops)


def test_the_check_for_impossible_traces_can_fail():
    run = simulate(topology.line(2), Generated(packets=200))
    run.hops.loc[run.hops.index[-1], "departure_ps"] -= 1
    with pytest.raises(AssertionError):
        check_possible(run)


@pytest.mark.parametrize("behaviour", [Switch(), Switch(buffer=15_000), Switch("sp")])
def test_a_loaded_torus_is_exact(behaviour):
    scene = topology.torus(6, 6), Generated(load=0.9, packets=20_000), behaviour
    run = simulate(*scene, window=7000)
    assert run.summary["irsa_converged"]
    assert run.hops.equals(simulate(*scene, engine="des").hops)


def test_an_acyclic_network_takes_one_sweep():
    summary = simulate(topology.fat_tree(), Generated(packets=2000), switch("wfq")).summary
    assert (summary["irsa_iterations"], summary["irsa_converged"]) == (1, True)


def test_a_missed_tolerance_warns_and_still_joins_up():
    """A network that only torch can run, which is what makes a cycle sweep."""
    model = load_model()
    model = replace(model, network=type("Own", (BiLstm,), {})(FEATURES, 32))
    scene = topology.ring(7), Generated(load=0.9, packets=1500), switch("drr", model=model)
    assert simulate(*scene).summary["irsa_converged"]
    with pytest.warns(InputWarning, match="IRSA missed its tolerance of 0.05"):
        run = simulate(*scene, irsa=Irsa(max_sweeps=1))
    assert not run.summary["irsa_converged"] and run.summary["irsa_residual"] > 0.05
    check_possible(run)


@settings(max_examples=25)
@given(scenes())
def test_windows_change_nothing(scene):
    graph, traffic, window = scene
    assert simulate(graph, traffic, window=window).hops.equals(simulate(graph, traffic, window=10**6).hops)


@pytest.mark.parametrize("behaviour", [switch("wfq"), switch("drr", buffer=20, buffer_unit="packets")])
def test_windows_change_nothing_in_a_fat_tree(behaviour):
    scene = topology.fat_tree(), Generated(load=0.9, packets=20_000), behaviour
    assert simulate(*scene, window=700).hops.equals(simulate(*scene).hops)


@pytest.mark.parametrize("scheduler", ["wfq", "drr"])
def test_an_endless_busy_period_is_not_waited_for(scheduler, monkeypatch):
    monkeypatch.setattr("dqn_sim.irsa.estimator._LOOKAHEAD_PACKETS", 1000)
    network = Network.from_graph(topology.dumbbell(), switch(scheduler))
    scenario = Scenario.build(network, Generated(load=1.1, packets=20_000), 1)
    engine = Estimator(network, scenario.routes)
    ended = [engine.advance(*window).ends.shape[1] for window in scenario.windows(1000)]
    assert sum(ended[:-1]) > 15_000 and sum(ended) == 20_000
    scene = topology.dumbbell(), Generated(load=1.1, packets=20_000), switch(scheduler)
    check_possible(run := simulate(*scene, window=1000))
    assert compare(run, simulate(*scene, engine="des"))["per_packet"] < 0.02


def records_with(threads, network, traffic, window, monkeypatch):
    monkeypatch.setattr("dqn_sim.irsa.estimator.thread_count", lambda device: threads)
    monkeypatch.setattr("dqn_sim.irsa.express._THREADED_HOPS", 0)
    scenario = Scenario.build(network, traffic, 1)
    engine = Estimator(network, scenario.routes)
    records = [engine.advance(*each) for each in scenario.windows(window)]
    return [np.hstack(tables) for tables in zip(*records, strict=True)]


@pytest.mark.parametrize("load", [0.7, 1.2])
@pytest.mark.parametrize("hosts", [0, 1])
def test_threads_change_no_record_and_repeat_their_order(load, hosts, monkeypatch):
    """With no hosts a route may end anywhere. An overload makes ports carry context."""
    monkeypatch.setattr("dqn_sim.irsa.estimator._LOOKAHEAD_PACKETS", 1000)
    graph = topology.fat_tree(delay="3us") if hosts else topology.line(7, hosts=0)
    graph.nodes[list(graph)[2]].update(scheduler="sp")
    scene = Network.from_graph(graph, switch("wfq")), Generated(packets=12_000, load=load), 1500, monkeypatch
    alone, shared, again = (records_with(threads, *scene) for threads in (1, 5, 5))
    assert sorted(alone[1][0]) == list(range(12_000))
    for one, many, repeated in zip(alone, shared, again, strict=True):
        assert np.array_equal(many, repeated)
        assert np.array_equal(one[:, np.lexsort(one)], many[:, np.lexsort(many)])


def test_a_run_leaves_torch_its_threads():
    import torch

    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        simulate(topology.fat_tree(), Generated(packets=20_000), switch("wfq"))
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("window", [50, 5000])
def test_a_fifo_cycle_with_long_links_and_ties_is_exact(window):
    """Most packets are on a link when a window ends, and equal sizes make them arrive at the same
    instants."""
    scene = topology.ring(6, delay="40us"), Generated(Constant(), load=1.05, packets=6000, sizes=1000)
    assert simulate(*scene, window=window).hops.equals(simulate(*scene, engine="des").hops)


def test_wfq_in_a_cycle_keeps_its_accuracy_under_a_deep_backlog():
    """It does not if the running fluid overflows: the model then has only the last packets to go by."""
    scene = (
        topology.ring(5),
        Generated(Map.bursty(burst=60), load=0.85, packets=20_000),
        Switch("wfq", [8, 1]),
    )
    check_possible(run := simulate(*scene))
    assert run.links.max_wait_ps.max() > 300 * 600_000
    assert compare(run, simulate(*scene, engine="des"))["per_packet"] < 2e-4


def test_the_neural_network_improves_wfq_in_a_cycle():
    scene, model = (topology.torus(3, 5), Generated(packets=150_000)), load_model()
    truth = simulate(*scene, switch("wfq"), engine="des")
    with_it, without = (
        compare(simulate(*scene, switch("wfq", model=each)), truth)["per_packet"]
        for each in (model, replace(model, rounds=dict.fromkeys(model.rounds, 0)))
    )
    assert with_it < 0.96 * without


def test_the_learned_engine_runs_without_the_des():
    program = (
        "import sys, dqn_sim, dqn_sim.topology, trafficgen; sys.modules['dqn_sim.des'] = None;"
        "switch = dqn_sim.Switch('drr', [1, 2]);"
        "dqn_sim.simulate(dqn_sim.topology.ring(), trafficgen.Generated(packets=500), switch)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
