"""The queueing model against the DES, on example B.3 of the DeepQueueNet paper.

python -m benchmarks.qbd [--packets 1000000]
"""

import argparse

import numpy as np
import pandas as pd

from dqn_sim import Switch, simulate
from dqn_sim.analysis import Analysis
from dqn_sim.planning import analytic_queue_lengths
from dqn_sim.topology import line
from trafficgen import Generated, Map, Trace

ARRIVALS = Map([[-12000, 0], [0, -3000]], [[3600, 8400], [2100, 900]])
SHARES, RATE_BPS, MEAN_SIZE = (0.2, 0.3, 0.5), 100e6, 1426


def example_trace(packets, seed=1):
    """One MAP whose packets each draw a class. Exponential sizes give the exponential service."""
    flow = {("s0", "s1"): ARRIVALS.rate * MEAN_SIZE * 8}
    traffic = Generated(ARRIVALS, load=None, packets=packets, matrix=flow, sizes=f"exponential:{MEAN_SIZE}")
    sent = simulate(line(2, hosts=0), traffic, engine="des", seed=seed, record="packets").packets
    cls = np.random.default_rng(seed).choice(len(SHARES), packets, p=SHARES)
    return Trace(pd.DataFrame({"time_ps": sent["sent_ps"], "size": sent["size"], "class": cls}), "s0", "s1")


def distances(trace, switch, preemptive=False):
    """Per class, the largest difference between the two CDFs."""
    model = analytic_queue_lengths(
        ARRIVALS, SHARES, switch, rate=RATE_BPS, mean_size=MEAN_SIZE, preemptive=preemptive
    )
    run = simulate(line(2, hosts=0, rate=RATE_BPS), trace, switch, engine="des")
    return model.sub(Analysis(run).queue_lengths("s0", "s1"), fill_value=1).abs().max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--packets", type=int, default=1_000_000)
    trace = example_trace(parser.parse_args().packets)
    cases = {
        "FIFO": (Switch(),),
        "SP": (Switch("sp"),),
        "SP, preemptive model": (Switch("sp"), True),
        "WFQ 1:1:1": (Switch("wfq", [1, 1, 1]),),
        "WFQ 5:4:1": (Switch("wfq", [5, 4, 1]),),
        "DRR 1:1:1": (Switch("drr", [1, 1, 1]),),
        "WRR 1:1:1": (Switch("wrr", [1, 1, 1]),),
    }
    print(pd.DataFrame({name: distances(trace, *case) for name, case in cases.items()}).T.round(4))


if __name__ == "__main__":
    main()
