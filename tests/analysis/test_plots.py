import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

from dqn_sim import InputError
from dqn_sim.analysis import plot_agreement, plot_breakdown, plot_delays, plot_timeline, plot_topology
from dqn_sim.analysis.layout import half_links, places
from dqn_sim.topology import fat_tree


@pytest.mark.parametrize("colour", ["load", "delay", "loss"])
def test_the_map_is_darkest_at_the_slow_link(slow_run, colour):
    ax = plot_topology(slow_run, colour, ax=Figure().subplots())
    assert "agg2 → core1" in ax.get_title()
    heat, nodes = ax.collections[1], slow_run.nodes.set_index("name")[["x", "y"]]
    darkest = heat.get_segments()[heat.get_array().argmax()]
    assert darkest[0] == pytest.approx(nodes.loc["agg2"].to_numpy())
    assert darkest[-1] == pytest.approx(nodes.loc[["agg2", "core1"]].mean().to_numpy())


def test_plots_show_the_figures_in_the_units_that_they_name(four_packets):
    run, axes = four_packets(), Figure().subplots(7)
    cdf = plot_delays(run, ax=axes[0])
    assert cdf.get_xlabel() == "one-way delay (s)"
    assert cdf.lines[0].get_xydata() == pytest.approx(np.array([[4, 0], [4, 2 / 3], [6, 1]]))
    bars = plot_breakdown(run, 7, ax=axes[1])
    assert bars.get_xlabel() == "mean delay (s)"
    assert sum(bar.get_width() for bar in bars.patches) == pytest.approx(14 / 3)
    _, load = plot_timeline(run, "b", "c", bins=2, axes=axes[2:4])
    assert (load.get_xlabel(), load.get_xlim()) == ("time (s)", (0, 12))
    mean = plot_agreement(four_packets(buffer=None), run, axes=axes[4:])[0]
    assert mean.get_xlabel() == "DES (s)"
    assert list(mean.collections[0].get_offsets()[0]) == pytest.approx([14 / 3, 21 / 4])
    with pytest.raises(InputError, match="no flow in common"):
        plot_agreement(four_packets(("x", "y", "z")), run)


@pytest.mark.parametrize(
    "graph", [fat_tree(4), nx.star_graph(300), nx.disjoint_union(nx.path_graph(3), nx.cycle_graph(4))]
)
@pytest.mark.parametrize("placed", [0, 2])
def test_every_node_gets_a_place_of_its_own(graph, placed):
    given = np.full((len(graph), 2), np.nan)
    given[:placed] = np.eye(2)[:placed]
    is_host = np.array([role == "host" for _, role in graph.nodes(data="role")])
    place = places(given, is_host, np.argwhere(nx.to_numpy_array(graph)))
    assert np.isfinite(place).all()
    assert len(np.unique(place.round(6), axis=0)) == len(graph)


def test_a_link_bows_round_a_node_in_its_way():
    there, back, short = half_links(np.array([[0.0, 0], [1, 0], [2, 0]]), np.array([[0, 2], [2, 0], [0, 1]]))
    assert there[-1] == pytest.approx(back[-1])
    assert there[-1, 1] != 0
    assert not short[:, 1].any()
