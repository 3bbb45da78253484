"""How well EM fits a MAP to a trace, by order, and whether it recovers known MAPs.

    python -m benchmarks.map_fit [TRACE] [--orders 2 4 8]

TRACE is a text file whose first column is seconds, such as Bellcore's BC-pAug89.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

from dqn_sim import InputWarning
from trafficgen import Map, assess_map, fit_map

KNOWN = {
    "DeepQueueNet's example": Map([[-12000, 0], [0, -3000]], [[3600, 8400], [2100, 900]]),
    "bursty": Map.bursty(),
    "alternating": Map([[-10, 0], [0, -1]], [[0, 10], [1, 0]]),
    "smoother than Poisson": Map([[-2, 1.5], [0, -1.5]], [[0, 0.5], [1.5, 0]]),
}


def times_ps(source, packets, seed=1):
    """About `packets` times, at the source's own rate."""
    _, offsets = next(source.arrivals(np.array([float(packets)]), np.random.default_rng(seed)))
    return (offsets * packets / source.rate * 1e12).astype(np.int64)


def recovery():
    for name, source in KNOWN.items():
        samples = [times_ps(source, 100_000, seed) for seed in (1, 2, 3)]
        true = assess_map(source, samples[0]).autocorrelation["fit"][1]
        found = np.array([fit_map(sample, 2).autocorrelation["fit"][1] for sample in samples])
        yield {
            "MAP(2)": name,
            "lag 1": true,
            "fitted, 3 seeds": found.mean(),
            "worst error": abs(found - true).max(),
        }


def p99_wait(gaps, load=0.5):
    """In service times, at a FIFO queue whose packets all take equally long."""
    work = np.cumsum(1 - gaps / gaps.mean() / load)
    return np.quantile(work - np.minimum.accumulate(work.clip(max=0)), 0.99)


def fits(time_ps, orders):
    """The figures marked `drawn` use none of the fit's own arithmetic, only packets drawn from it."""
    gaps = np.diff(time_ps)
    for order in orders:
        began = time.process_time()
        fit = fit_map(time_ps, order)
        seconds, drawn = time.process_time() - began, np.diff(times_ps(fit.source, 4_000_000))
        lags = {f"lag {lag}": fit.autocorrelation.loc[lag] for lag in (1, 10, 100)}
        shape = pd.DataFrame({"SCV": fit.moments.loc["squared coefficient of variation"]} | lags)
        yield {
            "order": order,
            "KS": fit.ks,
            "KS, drawn": ks_2samp(drawn, gaps).statistic,
            "rate error, drawn": gaps.mean() / drawn.mean() - 1,
            **shape.loc["fit"],
            "p99 wait": p99_wait(drawn),
            "CPU seconds": seconds,
        }
    yield {"order": "trace", **shape.loc["trace"], "p99 wait": p99_wait(gaps)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", nargs="?")
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 2, 4, 8, 16])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the MAP fits poorly", InputWarning)
    tables = [list(recovery())]
    if args.trace:
        tables.append(list(fits(np.loadtxt(args.trace, usecols=0) * 1e12, args.orders)))
    for rows in tables:
        print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4f}".format), end="\n\n")


if __name__ == "__main__":
    main()
