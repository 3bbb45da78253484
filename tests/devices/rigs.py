"""Traffic, devices and models that these tests share."""

import numpy as np
import pandas as pd

from device_models.library import write_model
from device_models.measured import MeasuredModel
from device_models.measured.parts import Parts

S = 10**12


def arrivals(count, seed=1, rate_bps=10e6, sizes=(64, 590, 1514), burst=6, classes=2):
    """Bursts of one class each, at a load that swings between 0.4 and 1.2. Columns: ps, bytes and class."""
    rng = np.random.default_rng(seed)
    size, opens = rng.choice(sizes, count), rng.random(count) < 1 / burst
    load = 0.8 + 0.4 * np.sin(np.arange(count) / 130)
    gap_ps = opens * rng.exponential(burst * np.mean(sizes) * 8 * S / rate_bps / load) + 2e10 / rate_bps * 1e4
    return (
        gap_ps.cumsum().astype(np.int64) // 1000 * 1000,
        size,
        rng.integers(classes, size=count)[opens.cumsum() % count],
    )


def shaped(arrival_ps, size, rate_bps=10e6, burst=6000, limit=30_000, latency_ps=5 * 10**6):
    """Departures from a token bucket before a FIFO, -1 for a drop; written apart from the model's loop."""
    tokens, clock, waiting, departures = burst, 0, [], []
    for time, length in zip(arrival_ps.tolist(), size.tolist(), strict=True):
        waiting = [(leaves, held) for leaves, held in waiting if leaves > time]
        if sum(held for _, held in waiting) + length > limit:
            departures.append(-1)
            continue
        start = max(time, clock)
        tokens = min(burst, tokens + (start - clock) * rate_bps / 8 / S)
        clock = start + round(max(length - tokens, 0) * 8 * S / rate_bps)
        tokens = max(tokens - length, 0)
        waiting.append((clock, length))
        departures.append(clock + latency_ps)
    return np.array(departures)


def table(arrival_ps, departure_ps, size, cls=0):
    departure = pd.array(departure_ps, "Int64")
    departure[departure_ps < 0] = pd.NA
    return pd.DataFrame({"arrival_ps": arrival_ps, "departure_ps": departure, "size": size, "class": cls})


def per_packet(predicted_ps, true_ps, arrival_ps):
    both = (predicted_ps >= 0) & (true_ps >= 0)
    return np.abs(predicted_ps - true_ps)[both].mean() / (true_ps - arrival_ps)[both].mean()


def built(port, *queues):
    """A model from settings as a card names them, with a class for each queue."""
    queues = queues or ({},)
    card = {"port": port, "queues": list(queues), "queue_of_class": list(range(1, len(queues) + 1))}
    return MeasuredModel(Parts.from_card(card))


def saved(folder, model, **card):
    folder.mkdir()
    seen = {"largest_bytes": 1514, "classes": list(range(model.classes))}
    usual = {"kind": "measured", "verdict": "good", "network": None, "range": seen, "dscp": None}
    write_model(folder, usual | {"parts": model.parts.to_card()} | card, {})
    return str(folder)
