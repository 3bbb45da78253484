import numpy as np
import pytest

from benchmarks.qbd import distances, example_trace
from dqn_sim import InputError, Switch
from dqn_sim.planning import analytic_queue_lengths
from trafficgen import Map


def poisson_port(shares, switch, load=0.6, **options):
    arrivals = Map([[-load]], [[load]])
    return analytic_queue_lengths(arrivals, shares, switch, rate=8, mean_size=1, tolerance=1e-7, **options)


def test_one_class_is_the_geometric_law():
    cdf = poisson_port([1], Switch())[0]
    assert list(cdf) == pytest.approx(list(1 - 0.6 ** (cdf.index + 1.0)), abs=1e-6)


def test_priorities_give_the_textbook_means():
    load = np.array([0.15, 0.45])
    free, free_above = 1 - load.cumsum(), 1 - load.cumsum() + load
    cobham = load * (1 + load.sum() / (free * free_above))
    assert list((1 - poisson_port([1, 3], Switch("sp"))).sum()) == pytest.approx(cobham, rel=1e-4)
    preemptive = poisson_port([1, 3], Switch("sp"), preemptive=True)
    assert list((1 - preemptive).sum()) == pytest.approx(load / (free * free_above), rel=1e-4)


def test_the_papers_example_agrees_with_the_des():
    trace = example_trace(60_000)
    assert distances(trace, Switch("sp")).max() < 0.01
    assert distances(trace, Switch("wfq", [1, 1, 1])).max() < 0.025


@pytest.mark.parametrize(
    ("shares", "switch", "load", "cause"),
    [
        ([1], Switch(), 1, "never settles"),
        ([1, 1], Switch("wfq", [1, 1, 1]), 0.5, "2 shares but 3 weights"),
        ([1], Switch(buffer=100), 0.5, "unlimited buffer"),
        ([1], "sp", 0.5, "must be a Switch"),
        (1, Switch(), 0.5, "shares must be a list"),
        ([1] * 8, Switch("sp"), 0.9, "states"),
    ],
)
def test_what_it_cannot_solve_is_refused(shares, switch, load, cause):
    with pytest.raises(InputError, match=cause):
        poisson_port(shares, switch, load)
