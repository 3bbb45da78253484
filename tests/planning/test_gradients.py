from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.tuning import delays_ps
from dqn_sim import InputError, Switch, simulate
from dqn_sim.planning import DifferentiablePass, tune, tuning
from dqn_sim.topology import dumbbell, fat_tree, line, ring, star
from trafficgen import Generated, Poisson, Trace

EQUAL = Switch("wfq", [1, 1, 1])
TRAFFIC = Generated(load=0.8, packets=3000)


def des_delays(*arguments):
    packets = simulate(*arguments, engine="des").packets
    return (packets["received_ps"] - packets["sent_ps"]).to_numpy(float) / 1e12


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_two_packets_share_a_port_by_weight(device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    trace = Trace(pd.DataFrame({"time": 0, "size": 1000, "class": [0, 1]}), "s0", "s1")
    fluid = DifferentiablePass(line(2, hosts=0, rate=8000), trace, Switch("wfq", [1, 1]), device=device)
    weights, rate = torch.tensor([3.0, 1.0], requires_grad=True), torch.tensor(8000.0, requires_grad=True)
    delays = fluid.delays(weights, {("s0", "s1"): rate})
    # The second joins after a mean residual of 0.5 s. As fluids they take 0 to 7/6 s and 0.5 to 2 s.
    assert delays.tolist() == pytest.approx([7 / 12 + 0.5, 1.25 + 0.5])
    delays[0].backward()
    assert weights.grad.tolist() == pytest.approx([-1 / 36, 1 / 12])
    assert rate.grad.item() == pytest.approx(-13 / 12 / 8000)


def test_fifo_is_exact_and_schedulers_are_close():
    graph = fat_tree(4, delay="1us")
    assert DifferentiablePass(graph, TRAFFIC).delays().numpy() == pytest.approx(
        des_delays(graph, TRAFFIC), abs=1e-10
    )
    graph = ring(5)
    for switch in (Switch("sp"), Switch("wfq", [6, 3, 1])):
        fluid = DifferentiablePass(graph, TRAFFIC, switch)
        truth = pd.Series(des_delays(graph, TRAFFIC, switch)).groupby(fluid.cls.numpy()).mean()
        assert fluid.class_delays().tolist() == pytest.approx(list(truth), rel=0.04)


@pytest.mark.parametrize(
    ("graph", "switch", "link", "step"),
    [
        (fat_tree(4), Switch("wfq", [1, 2, 4]), ("edge0", "agg0"), 1e-4),
        (ring(5), Switch("drr", [3, 2, 1]), ("s0", "s1"), 1e-4),
        (dumbbell(), Switch("sp"), ("s0", "s1"), 1e-6),
    ],
)
def test_gradients_agree_with_finite_differences(graph, switch, link, step):
    fluid = DifferentiablePass(graph, TRAFFIC, switch)

    def figures(logs):
        return fluid.class_delays(logs[1:].exp(), {link: logs[0].exp()})

    point = torch.tensor(np.log([9e9, *switch.weights]))
    exact = torch.autograd.functional.jacobian(figures, point)
    for column, move in enumerate(step * torch.eye(len(point), dtype=torch.float64)):
        difference = (figures(point + move) - figures(point - move)) / 2 / step
        assert (exact[:, column] - difference).norm() < 0.02 * difference.norm()


def test_gradients_agree_with_differences_of_the_des():
    graph, traffic, point = dumbbell(), Generated(Poisson(), load=0.7, packets=20_000), np.log([1.0, 2, 4])
    fluid = DifferentiablePass(graph, traffic, Switch("wfq", [1, 2, 4]))
    exact = torch.autograd.functional.jacobian(
        lambda logs: fluid.class_delays(logs.exp()), torch.tensor(point)
    )
    measure = partial(delays_ps, graph, traffic, "wfq", statistic="mean", seed=1)
    rises = [measure(np.exp(point + move)) - measure(np.exp(point - move)) for move in 0.15 * np.eye(3)]
    truth = np.column_stack(rises) / 0.3 / 1e12
    assert np.linalg.norm(exact.numpy() - truth) < 0.3 * np.linalg.norm(truth)


def test_updated_arrivals_are_those_of_the_new_settings():
    graph, weights = dumbbell(), [8, 1, 2]
    moved = DifferentiablePass(graph, TRAFFIC, EQUAL).delays(weights, arrivals="updated")
    assert torch.equal(moved, DifferentiablePass(graph, TRAFFIC, Switch("wfq", weights)).delays())


def test_a_node_with_weights_of_its_own_keeps_them():
    graph = star()
    graph.nodes["s0"]["weights"] = [1, 1, 1]
    fluid = DifferentiablePass(graph, TRAFFIC, EQUAL)
    assert torch.equal(fluid.delays([9, 1, 1]), fluid.delays())


def test_tuning_meets_a_target_that_equal_weights_miss():
    graph, traffic = dumbbell(), Generated(Poisson(), load=0.8, packets=50_000, flows_per_pair=3)
    measure = partial(delays_ps, graph, traffic, "wfq", statistic="mean")
    target_ps = 1.1 * np.mean([measure([1, 8, 2], seed=seed) for seed in (3, 4, 5)], 0)
    result = tune(graph, traffic, EQUAL, targets=list(target_ps / 1e12), margin=0.05)
    assert result.history["worst"][0] > 1.1
    assert result.met
    assert list(result.confirmation["delay_ps"]) == pytest.approx(measure(result.switch.weights, seed=2))
    draws = np.random.default_rng(0).dirichlet([1] * 3, 40)
    hits = sum((measure(each.clip(1e-3), seed=1) <= 0.95 * target_ps).all() for each in draws)
    assert result.runs * max(hits, 1) < len(draws)


def test_slopes_come_from_the_first_packets(monkeypatch):
    monkeypatch.setattr(tuning, "_SLOPE_HOPS", 50)
    table = pd.DataFrame({"time": np.arange(60) * 1e-7, "size": 1000, "class": [0, 1] * 29 + [2, 2]})
    case = line(2, hosts=0), Trace(table, "s0", "s1"), EQUAL
    weights = tune(*case, targets=["1us", None, None], engine="des").switch.weights
    assert weights[0] > 5 * weights[1]
    with pytest.raises(InputError, match="class 2 has none of the first 50 packets"):
        tune(*case, targets="1us", engine="des")


def test_tuning_moves_rate_to_the_link_that_needs_it():
    graph, links = line(3, hosts=0), [("s0", "s1"), ("s1", "s2")]
    traffic = Generated(Poisson(), load=None, packets=5000, matrix=dict(zip(links, (9e9, 1e9), strict=True)))
    result = tune(graph, traffic, targets="1ns", links=links, engine="des")
    assert not result.met
    assert sum(result.rates.values()) == pytest.approx(20e9, rel=0.01)
    # Kleinrock: what is spare goes by the square root of the traffic, which gives 16.5 and 3.5 Gbit/s.
    assert result.graph.edges["s0", "s1"]["rate"] == pytest.approx(16.5e9, rel=0.1)
    assert graph.edges["s0", "s1"]["rate"] == 10e9


@pytest.mark.parametrize(
    ("switch", "options", "cause"),
    [
        (EQUAL, {"targets": ["1us", "2us"]}, "3 classes"),
        (EQUAL, {"targets": None}, "at least one class"),
        (Switch("sp"), {"targets": "1us"}, "nothing can move"),
        (EQUAL, {"targets": "1us", "links": [("h0", "h1")]}, "no link joins"),
        (EQUAL, {"targets": "1us", "links": None}, "a list of pairs"),
        (EQUAL, {"targets": "1us", "budget": "1Gbps"}, "name the links"),
    ],
)
def test_bad_requests(switch, options, cause):
    with pytest.raises(InputError, match=cause):
        tune(star(), TRAFFIC, switch, **options)
