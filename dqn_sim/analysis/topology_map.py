"""The topology, drawn with each port coloured by its load, delay or loss."""

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from dqn_sim.analysis.labels import plot_name, time_unit
from dqn_sim.analysis.plots import new_axes
from dqn_sim.analysis.questions import RunLike, as_analysis
from trafficgen import checks
from trafficgen.packets import Floats

_MOST_NAMES = 60
#: Beyond this many links the drawing is kept as pixels, even in a vector file.
_MOST_VECTORS = 1500
_MOST_SPRINGS = 1000


def plot_topology(run: RunLike, colour: str = "load", *, ax: Axes | None = None) -> Axes:
    """Colour by `load`, `delay` or `loss`, and name the worst port in the title.

    Each half of a link shows the port at its own end. Nodes stand at their `pos`, if they have one.
    """
    checks.choice("colour", colour, ("load", "delay", "loss"))
    analysis = as_analysis(run)
    links = analysis.run.links[["node", "next_node"]].astype(str)
    if colour == "load" and not analysis.warmup_ps:
        # The run's own table covers every link, whichever hops were recorded.
        value, label = 100 * analysis.run.links["utilisation"].to_numpy(), "utilisation (%)"
    else:
        ports = links.merge(analysis.bottlenecks(), "left")
        scale, unit = time_unit(ports["mean_delay_ps"].max())
        value, label = {
            "load": (100 * ports["utilisation"].to_numpy(), "utilisation (%)"),
            "delay": (ports["mean_delay_ps"].to_numpy() / scale, f"mean time at the port ({unit})"),
            "loss": (100 * ports["loss"].to_numpy(), "loss (%)"),
        }[colour]
    value = np.nan_to_num(value)
    nodes = analysis.run.nodes.astype({"name": str}).set_index("name")
    ends = np.column_stack([nodes.index.get_indexer(links[end]) for end in links])
    place = _places(nodes, ends)
    halves = np.stack([place[ends[:, 0]], place[ends].mean(1)], axis=1)

    ax = ax or new_axes(8, 4.2)[0]
    pixels, thin = len(links) > _MOST_VECTORS, min(1, (150 / len(links)) ** 0.3)
    order = np.argsort(value, kind="stable")
    order = order[value[order] > 0]
    top = 100 if colour == "load" else value.max() or 1
    ax.add_collection(LineCollection(list(halves), colors="0.85", linewidths=0.6 * thin, rasterized=pixels))
    heat = LineCollection(
        list(halves[order]), array=value[order], norm=Normalize(0, top), rasterized=pixels,
        cmap=ListedColormap(colormaps["inferno_r"](np.linspace(0.1, 0.85))),
        linewidths=thin * (1.2 + 3.5 * value[order] / top),
    )  # fmt: skip
    ax.add_collection(heat)
    ax.figure.colorbar(heat, ax=ax, label=label, shrink=0.85)
    is_host = (nodes["role"] == "host").to_numpy()
    for chosen, marker, size in ((is_host, "s", 12), (~is_host, "o", 36)):
        ax.scatter(
            *place[chosen].T, s=size * thin**2, c="0.3", marker=marker, lw=0, zorder=3, rasterized=pixels
        )
    named = np.full(len(nodes), len(nodes) <= _MOST_NAMES) | (~is_host & ((~is_host).sum() <= _MOST_NAMES))
    if len(order):
        named[ends[order[-1]]] = True
        ax.set_title(f"highest {colour}: {plot_name(*links.iloc[order[-1]])}")
    for node in np.flatnonzero(named):
        ax.annotate(
            plot_name(nodes.index[node]), place[node], (0, -10 if is_host[node] else 5), fontsize=7, ha="center",
            textcoords="offset points", bbox={"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.4},
        )  # fmt: skip
    ax.margins(0.06)
    ax.set_axis_off()
    return ax


def _places(nodes: pd.DataFrame, ends: np.ndarray) -> Floats:
    """[nodes, 2]. A few nodes without a place go beside their neighbours; otherwise all are laid out."""
    place = nodes[["x", "y"]].to_numpy(np.float64, copy=True, na_value=np.nan)
    known = np.isfinite(place).all(1)
    if known.sum() < 2 or not np.ptp(place[known], axis=0).any():
        graph = nx.empty_graph(len(nodes))
        graph.add_edges_from(ends.tolist())
        if len(graph) <= 200 and nx.is_connected(graph):
            layout = nx.kamada_kawai_layout(graph)
        elif len(graph) <= _MOST_SPRINGS:
            layout = nx.spring_layout(graph, seed=0, iterations=30)
        else:
            layout = nx.circular_layout(list(nx.dfs_preorder_nodes(graph)))
        return np.array([layout[node] for node in graph])
    # The golden angle spreads the offsets, so that nodes with the same neighbours do not coincide.
    angle = 2.39996 * np.arange(len(nodes))
    offset = 0.04 * np.ptp(place[known], axis=0).max() * np.column_stack([np.cos(angle), np.sin(angle)])
    while (reach := ~known[ends[:, 0]] & known[ends[:, 1]]).any():
        beside = pd.DataFrame(place[ends[reach, 1]]).groupby(ends[reach, 0]).mean()
        place[beside.index], known[beside.index] = beside + offset[beside.index], True
    place[~known] = place[known].min(0) + offset[~known]
    return place
