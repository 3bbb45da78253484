"""Tuning by gradient against random search, and gradients against finite differences.

Each target is the delays that some hidden weights give, averaged over three seeds of their own, plus 10%.
Equal weights miss it. Both methods see seed 1; the DES then checks the tuned weights on seed 2.

    python -m benchmarks.tuning [--engine des] [--draws 200] [--gradients]
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from dqn_sim import Switch, simulate
from dqn_sim.planning import DifferentiablePass, tune
from dqn_sim.topology import dumbbell, preset, star, torus
from trafficgen import Generated, Map

TRAFFIC = Generated(Map.bursty(burst=5, peak=5), load=0.7, packets=150_000, flows_per_pair=3)
CASES = {
    "dumbbell, WFQ, mean": (dumbbell(), "wfq", "mean", TRAFFIC),
    "FatTree16, WFQ, mean": (preset("fattree16"), "wfq", "mean", TRAFFIC),
    # A tail needs more packets than a mean before it repeats from seed to seed.
    "Abilene, DRR, p99": (preset("abilene"), "drr", "p99", replace(TRAFFIC, packets=600_000)),
}
HIDDEN = ([6, 3, 1], [1, 8, 2], [4, 1, 4])
SLACK, MARGIN = 1.1, 0.05


def delays_ps(graph, traffic, scheduler, weights, statistic, seed):
    switch = Switch(scheduler, list(3 * np.divide(weights, sum(weights))))
    run = simulate(graph, traffic, switch, engine="des", seed=seed, record="packets")
    return np.array([each[f"{statistic}_delay_ps"] for each in run.summary["classes"]])


def searches(engine, draws):
    for name, (graph, scheduler, statistic, traffic) in CASES.items():
        measure = partial(delays_ps, graph, traffic, scheduler, statistic=statistic)
        # Uniform over all splits of the link. Draws do not depend on the target, so one set serves all.
        drawn = np.array(
            [measure(each.clip(1e-3), seed=1) for each in np.random.default_rng(0).dirichlet([1] * 3, draws)]
        )
        for hidden in HIDDEN:
            began = time.process_time()
            target_ps = SLACK * np.mean([measure(hidden, seed=seed) for seed in (3, 4, 5)], 0)
            des_seconds, began = (time.process_time() - began) / 3, time.process_time()
            result = tune(
                graph, traffic, Switch(scheduler, [1, 1, 1]), targets=list(target_ps / 1e12),
                statistic=statistic, margin=MARGIN, engine=engine,
            )  # fmt: skip
            history, random = result.history, (drawn / target_ps).max(1)
            row = {
                "case": name,
                "hidden weights": ":".join(map(str, hidden)),
                "equal weights": history["worst"].iloc[0],
                "tuned": history["worst"].min(),
                "DES, seed 2": (result.confirmation["delay_ps"] / target_ps).max(),
            }
            for goal in (1, 1 - MARGIN):
                runs = history["runs"][history["worst"] <= goal].min()
                row[f"runs to {goal}: gradient / random"] = f"{runs:.0f} / {expected_runs(random <= goal)}"
            yield row | {"CPU, in DES runs": round((time.process_time() - began) / des_seconds)}


def expected_runs(hits):
    return f"{len(hits) / hits.sum():.1f}" if hits.any() else f">{len(hits)}"


def gradients():
    """Of each class's mean delay by the logarithm of each weight; errors are relative, in the 2-norm."""
    traffic, start = replace(TRAFFIC, packets=30_000), np.array([1.0, 2.0, 4.0])

    def error(exact, function, step):
        rises = [function(start * factor) - function(start / factor) for factor in np.exp(step * np.eye(3))]
        differences = np.column_stack(rises) / 2 / step
        return float(np.linalg.norm(exact - differences) / np.linalg.norm(differences))

    for name, graph in {"one switch": star(), "FatTree16": preset("fattree16"), "4x4 torus": torus()}.items():
        fluid = DifferentiablePass(graph, traffic, Switch("wfq", [1, 1, 1])).class_delays
        exact = torch.autograd.functional.jacobian(fluid, torch.tensor(start)).numpy() * start
        des_ps = partial(delays_ps, graph, traffic, "wfq", statistic="mean", seed=1)
        yield {
            "topology": name,
            "the pass, step 0.001": error(exact, fluid, 0.001),
            "the DES, step 0.15": error(exact * 1e12, des_ps, 0.15),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--engine", default="learned", choices=("learned", "des"))
    parser.add_argument("--draws", type=int, default=200, help="random weights to try in each case")
    parser.add_argument("--gradients", action="store_true", help="check the gradients instead")
    args = parser.parse_args()
    for number, row in enumerate(gradients() if args.gradients else searches(args.engine, args.draws)):
        if not number:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
