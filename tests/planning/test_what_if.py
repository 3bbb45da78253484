import math

import pytest

from dqn_sim import InputError, InputWarning, Switch
from dqn_sim.planning import fail_links, highest_load
from dqn_sim.topology import line, ring
from trafficgen import Generated, Poisson

#: An M/M/1 queue whose mean service time is 1 us.
PORT = (
    line(2, hosts=0, rate="8Gbps"),
    Generated(Poisson(), packets=30_000, sizes="exponential:1000", src="s0", dst="s1"),
)


def test_the_highest_load_is_that_of_mm1():
    found = highest_load(*PORT, p99=math.log(100) / (1 - 0.6) * 1e-6, seeds=[1, 2], engine="des")
    assert found.load == pytest.approx(0.6, abs=0.03)
    assert 0 < found.missed_at - found.load <= 0.01
    assert list(found.probes.query("load == @found.load")["met"]) == [True, True]


def test_a_loss_target_follows_mm1k():
    switch = Switch(buffer=3, buffer_unit="packets")
    found = highest_load(*PORT, switch, loss=0.5 * 0.5**4 / (1 - 0.5**5), seeds=[1], engine="des")
    assert found.load == pytest.approx(0.5, abs=0.02)


def test_targets_that_are_never_or_always_met():
    options = {"seeds": [1], "tolerance": 0.3, "engine": "des"}
    assert highest_load(*PORT, p99="1ns", **options).load is None
    always = highest_load(*PORT, loss=0, **options)
    assert (always.load, always.missed_at) == (1, None)
    with pytest.raises(InputError, match="needs a target"):
        highest_load(*PORT)
    with pytest.raises(InputError, match=r"write seeds=\[3\]"):
        highest_load(*PORT, loss=0, seed=3)


def test_a_failed_link_sends_the_same_packets_the_long_way():
    traffic = Generated(Poisson(), load=0.3, packets=2000, matrix={("s0", "s1"): 1, ("s3", "s2"): 1})
    routes = {("s0", "s1"): ["s0", "s1"]}
    failure = fail_links(ring(4, hosts=0), traffic, links=[("s1", "s0")], routes=routes, engine="des")
    assert list(failure.after.packets["sent_ps"]) == list(failure.before.packets["sent_ps"])
    assert list(failure.loads.loc["s3", "s2"]) == pytest.approx([0.3, 0.6])
    assert (failure.difference("flow")["mean_delay_ps", "change"] > 0).all()
    assert failure.cut_off.empty


def test_flows_that_are_cut_off_are_named():
    with pytest.warns(InputWarning, match="cuts off 4 of 6 flows"):
        failure = fail_links(line(3), Generated(packets=600), links=[("s1", "s2")], engine="des")
    assert all("h2" in ends for ends in failure.cut_off[["src", "dst"]].to_numpy())
    assert failure.after.summary["packets"] == 600 - failure.cut_off["packets"].sum()
    with pytest.raises(InputError, match="every flow"):
        fail_links(*PORT, links=[("s0", "s1")])
