"""One port at 1000 bytes per second, with departures worked out by hand."""

import networkx as nx
import pytest
from scenes import ENGINES, SCHEDULERS, Listed, S, departures, switch

from dqn_sim import Red, Switch, simulate

both = pytest.mark.parametrize("engine", ENGINES)
every = pytest.mark.parametrize("scheduler", SCHEDULERS)


@both
@every
def test_one_class_is_served_in_order_of_arrival(engine, scheduler):
    packets = [(0, 1000, 1), (0.1, 500, 1), (0.2, 250, 1), (5, 100, 1)]
    assert departures(engine, switch(scheduler), packets) == [1, 1.5, 1.75, 5.1]


@both
def test_priority_goes_first_but_does_not_preempt(engine):
    packets = [(0, 1000, 2), (0.1, 1000, 2), (0.2, 1000, 1), (0.3, 1000, 0)]
    assert departures(engine, Switch("sp"), packets) == [1, 4, 3, 2]


@both
def test_a_port_picks_its_next_packet_before_it_takes_arrivals(engine):
    assert departures(engine, Switch("sp"), [(0, 1000, 1), (0.5, 1000, 1), (1, 1000, 0)]) == [1, 2, 3]
    assert departures(engine, Switch("sp"), [(0, 1000, 1), (0, 1000, 0)]) == [1, 2]
    assert departures(engine, Switch(buffer=1000), [(0, 1000, 0), (0, 1000, 0), (1, 1000, 0)]) == [1, 2, 3]


@both
def test_wfq_counts_the_first_packet_of_a_busy_period(engine):
    packets = [(0, 1000, 0), (0.1, 1000, 0), (0.2, 1500, 1)]
    assert departures(engine, Switch("wfq", [1, 1]), packets) == [1, 3.5, 2.5]


@both
@every
@pytest.mark.parametrize("classes", [[0] * 5, [2, 1, 0, 1, 0]])
@pytest.mark.parametrize("limit", [{"buffer": 2000}, {"buffer": 2, "buffer_unit": "packets"}])
def test_a_packet_that_fits_exactly_is_kept(engine, scheduler, classes, limit):
    left = departures(engine, switch(scheduler, **limit), [(0, 1000, cls) for cls in classes])
    assert sorted(left[:3]) == [1, 2, 3] and left[3:] == [None, None]


@both
@every
def test_a_full_class_does_not_shut_out_another(engine, scheduler):
    behaviour = switch(scheduler, buffer=1000, buffer_per="class")
    left = departures(engine, behaviour, [(0, 1000, cls) for cls in (0, 0, 0, 1, 1)])
    assert [time is None for time in left] == [False, False, True, False, True]


@both
def test_an_idle_port_needs_no_buffer(engine):
    assert departures(engine, Switch(buffer=0), [(0, 1000, 0), (0.5, 1, 0), (1, 9000, 0)]) == [1, None, 10]


def order_of_classes(behaviour, packets):
    return [
        packet[2] for _, packet in sorted(zip(departures("des", behaviour, packets), packets, strict=True))
    ]


def test_drr_forgets_a_jumbo_packet():
    packets = [(0, 1500, 1), (0, 9000, 0)] + [(0, 1500, cls) for cls in [0] * 6 + [1] * 12]
    assert order_of_classes(Switch("drr", [1, 1]), packets)[-12:] == [0, 1] * 6


def test_drr_spends_bytes_and_wrr_packets():
    packets = [(0, 100, 0)] + [(0, 500, 0)] * 6 + [(0, 1500, 1)] * 2
    assert order_of_classes(Switch("drr", [1, 1]), packets) == [0, 0, 0, 0, 1, 0, 0, 0, 1]
    assert order_of_classes(Switch("wrr", [2, 1]), packets) == [0, 0, 0, 1, 0, 0, 1, 0, 0]


@both
def test_red_drops_all_while_its_average_is_high(engine):
    # The average reaches 2000 B with the fourth packet, and has barely decayed when the port is empty again.
    red = Red(1999, 2000, weight=1)
    assert departures(engine, Switch(red=red), [(0, 1000, 0)] * 6) == [1, 2, 3, None, None, None]
    slow = Red(1, 2, weight=0.01)
    left = departures(engine, Switch(red=slow), [(0, 1000, 0)] * 50 + [(2.5, 1000, 0), (3, 1000, 0)])
    assert left == [1, 2] + [None] * 50


@both
def test_red_leaves_tail_drop_in_force_under_a_low_average(engine):
    behaviour = Switch(buffer=2000, red=Red(1500, 1800, weight=1e-4))
    assert departures(engine, behaviour, [(0, 1000, 0)] * 5) == [1, 2, 3, None, None]


@both
def test_three_packets_over_two_ports(engine):
    graph = nx.Graph(
        [("a", "b", {"rate": 8000, "delay": 0.25}), ("b", "c", {"rate": "4kbps", "delay": "1us"})]
    )
    run = simulate(graph, Listed([(0, 1000, 0, "a", "c")] * 3), Switch(buffer=2000), engine=engine)
    assert run.packets.received_ps.tolist() == [int(time * S) + 10**6 for time in (3.25, 5.25, 7.25)]
    assert run.hops.values.tolist()[2:4] == [[1, 0, "a", "b", 0, 2 * S], [1, 1, "b", "c", 2.25 * S, 5.25 * S]]
    assert (len(run.packets), len(run.hops), run.summary["packet_hops"]) == (3, 6, 6)


@both
def test_a_dropped_packet_loads_no_later_port(engine):
    graph = nx.path_graph("abc")
    nx.set_edge_attributes(graph, 8000, "rate")
    run = simulate(graph, Listed([(0, 1000, 0, "a", "c")] * 3), Switch(buffer=1000), engine=engine)
    assert run.hops.groupby("packet_id").size().tolist() == [2, 2, 1]
    assert run.links.set_index(["node", "next_node"]).packets["b", "c"] == 2


@both
def test_picoseconds_stay_exact_after_100_days(engine):
    late, graph = 100 * 86400 * S + 1, nx.Graph([("a", "b", {"rate": 3e9})])
    traffic = Listed([(0, 1, 0, "a", "b")] + [(late + gap, 1000, gap % 2, "a", "b") for gap in range(4)])
    received = simulate(graph, traffic, Switch("wfq", [1, 1]), engine=engine, window=2).packets.received_ps
    assert sorted(received) == [2667] + [late + 2_666_667 * count for count in (1, 2, 3, 4)]
