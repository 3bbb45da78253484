"""The DES against queueing formulas, a plain fluid reference, and ns-3."""

import copy
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scenes import SCHEDULERS, departures, link, switch

from dqn_sim import Switch, simulate, topology
from dqn_sim.des import Simulator
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Generated, Poisson

#: 1000 bytes at 8 Gbit/s.
SERVICE_PS = 10**6


def poisson(behaviour, sizes, load):
    traffic = Generated(Poisson(), load=load, packets=600_000, sizes=sizes, src="a", dst="b")
    return simulate(link(8e9), traffic, behaviour, engine="des", record="packets").summary


def test_mm1():
    summary = poisson(Switch(), "exponential:1000", 0.7)
    assert summary["mean_delay_ps"] == pytest.approx(SERVICE_PS / 0.3, rel=0.025)
    assert summary["p99_delay_ps"] == pytest.approx(np.log(100) * SERVICE_PS / 0.3, rel=0.04)


def test_md1():
    assert poisson(Switch(), 1000, 0.7)["mean_delay_ps"] == pytest.approx(
        SERVICE_PS * (1 + 0.7 / 0.6), rel=0.015
    )


def test_mm1k_loss():
    places, load = 6, 0.9
    summary = poisson(Switch(buffer=places - 1, buffer_unit="packets"), "exponential:1000", load)
    assert summary["loss"] == pytest.approx((1 - load) * load**places / (1 - load ** (places + 1)), rel=0.02)


def test_non_preemptive_priority():
    """Cobham's formula."""
    classes = poisson(Switch("sp"), 1000, 0.75)["classes"]
    waits = [0.375 / ((1 - 0.25 * cls) * (1 - 0.25 * (cls + 1))) for cls in range(3)]
    assert [each["mean_delay_ps"] / SERVICE_PS - 1 for each in classes] == pytest.approx(waits, rel=0.025)


def gps_finishes(packets, weights):
    """In real time and exact fractions, with no virtual clock."""
    left, finish, now = {i: Fraction(size, 1000) for i, (_, size, _) in enumerate(packets)}, {}, Fraction(0)
    while left:
        heads = {packets[i][2]: i for i in sorted(left, reverse=True) if packets[i][0] <= now}
        rate = {i: Fraction(weights[cls], sum(weights[other] for other in heads)) for cls, i in heads.items()}
        step = min([left[i] / rate[i] for i in rate] + [time - now for time, _, _ in packets if time > now])
        now += step
        for i in rate:
            left[i] -= step * rate[i]
            if not left[i]:
                finish[i] = now
                del left[i]
    return finish


@pytest.mark.parametrize("seed", range(5))
def test_wfq_sends_the_waiting_packet_that_gps_finishes_first(seed):
    rng, weights = np.random.default_rng(seed), (7, 3, 2)
    times = [Fraction(int(time), 10**6) for time in rng.integers(1, 1_500_000, 60).cumsum()]
    packets = list(
        zip(times, rng.integers(64, 1500, 60).tolist(), rng.integers(0, 3, 60).tolist(), strict=True)
    )
    finish, expected, now = gps_finishes(packets, weights), {}, Fraction(0)
    while finish:
        now = max(now, packets[min(finish)][0])
        chosen = min((i for i in finish if packets[i][0] <= now), key=finish.get)
        now = expected[chosen] = now + Fraction(packets[chosen][1], 1000)
        del finish[chosen]
    assert departures("des", Switch("wfq", weights), packets) == [float(expected[i]) for i in range(60)]


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_stopping_and_going_on_changes_nothing(scheduler):
    network = Network.from_graph(topology.ring(5), switch(scheduler, buffer=9000))
    scenario = Scenario.build(network, Generated(load=1, packets=3000), 1)
    [(packets, _)] = scenario.windows(3000)
    whole, paused = Simulator(network, scenario.routes), Simulator(network, scenario.routes)
    for simulator in (whole, paused):
        simulator.send(packets)
    whole.run()
    for until_ps in packets.time_ps[::100]:
        paused.run(int(until_ps))
        paused = copy.deepcopy(paused)
    paused.run()
    assert all(map(np.array_equal, whole.take(), paused.take()))


def test_a_watched_packet_stops_the_run():
    network = Network.from_graph(link())
    simulator = Simulator(network, Scenario.build(network, Generated(src="a", dst="b"), 1).routes)
    simulator.inject(7, 5, 1000, flow=0)
    assert simulator.run() and simulator.now_ps == 10**12 + 5
    assert not simulator.run()


@pytest.mark.skipif(
    not (shutil.which("g++") and Path("/usr/include/ns3").exists()), reason="needs libns3-dev"
)
def test_both_engines_agree_with_ns3():
    from benchmarks import ns3

    graph, traffic = topology.preset("fattree16", delay="1us"), Generated(packets=20_000)
    theirs, _ = ns3.run(Scenario.build(Network.from_graph(graph), traffic, 1))
    for engine in ("des", "learned"):
        ours = simulate(graph, traffic, engine=engine).packets.received_ps.to_numpy("int64")
        assert (np.abs(ours - theirs) <= 1000).mean() >= 0.99
