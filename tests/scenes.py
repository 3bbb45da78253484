"""Small scenarios that many tests share."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from dqn_sim import Switch, simulate
from trafficgen import Packets, Workload

S = 10**12
ENGINES = ("des", "learned")
SCHEDULERS = ("fifo", "sp", "wfq", "drr", "wrr")


def switch(scheduler, weights=(5, 4, 1), **options):
    return Switch(scheduler, None if scheduler in ("fifo", "sp") else weights, **options)


@dataclass
class Listed:
    """A user's own traffic: rows of (picoseconds, bytes, class, src, dst), a flow per pair."""

    rows: list

    def place(self, sites, seed):
        rows = sorted(self.rows, key=lambda row: row[0])
        ends = [(sites.index(row[3], "src"), sites.index(row[4], "dst")) for row in rows]
        pairs, flow = np.unique(ends, axis=0, return_inverse=True)
        time_ps, size, cls = np.array([row[:3] for row in rows], dtype=np.int64).T.copy()
        packets, flows = Packets(time_ps, size, flow, cls), np.arange(len(pairs))
        return Workload(
            flows,
            *pairs.T.copy(),
            np.ones(len(pairs)),
            len(rows),
            cls.max() + 1,
            lambda speed: iter([packets]),
        )


def link(rate=8000):
    """One port, a to b, by default of 1000 bytes per second."""
    return nx.Graph([("a", "b", {"rate": rate, "delay": 0})])


def departures(engine, behaviour, packets, **options):
    """In seconds, or None for a drop, from rows of (seconds, bytes, class) offered to `link()`."""
    traffic = Listed([(round(time * S), size, cls, "a", "b") for time, size, cls in packets])
    received = simulate(link(), traffic, behaviour, engine=engine, **options).packets.received_ps
    return [None if lost else time / S for time, lost in zip(received, received.isna(), strict=True)]


def check_possible(run):
    """No packet lost, doubled or early; hops join up; no overlap, idling, or overtaking in a class."""
    packets, hops = run.packets, run.hops
    assert packets.packet_id.tolist() == list(range(run.summary["packets"]))
    hops = hops.merge(packets, on="packet_id").merge(run.links[["node", "next_node", "rate_bps", "delay_ps"]])
    hops = hops.sort_values(["packet_id", "hop"], ignore_index=True)
    assert (hops.hop == hops.groupby("packet_id").cumcount()).all()
    first, last = (hops.drop_duplicates("packet_id", keep=keep) for keep in ("first", "last"))
    assert len(first) == len(packets)
    assert (first.arrival_ps == first.sent_ps).all() and (first.node == first.src).all()
    assert (last.departure_ps + last.delay_ps).equals(last.received_ps)
    assert ((last.next_node == last.dst) | last.received_ps.isna()).all()
    later = hops.index[hops.hop > 0]
    assert (hops.departure_ps + hops.delay_ps)[later - 1].tolist() == hops.arrival_ps[later].tolist()
    assert hops.next_node[later - 1].tolist() == hops.node[later].tolist()

    sent = hops.dropna(subset="departure_ps").astype({"departure_ps": "int64"})
    sent["start_ps"] = sent.departure_ps - (sent["size"] * 8e12 / sent.rate_bps + 0.5).astype("int64")
    for _, port in sent.sort_values("departure_ps").groupby(["node", "next_node"]):
        arrival, start, end = (
            port[column].to_numpy() for column in ("arrival_ps", "start_ps", "departure_ps")
        )
        assert (start >= arrival).all()
        soonest = np.minimum.accumulate(arrival[::-1])[::-1]
        assert (start == np.maximum(soonest, np.append(0, end[:-1]))).all()
        for cls in port["class"].unique():
            own = port["class"].to_numpy() == cls
            order = list(zip(arrival[own], port.packet_id.to_numpy()[own], strict=True))
            assert order == sorted(order)
