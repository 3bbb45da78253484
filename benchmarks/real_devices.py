"""Learn Linux shapers from one recording each, and score them on other recordings.

    sudo .venv/bin/python -m benchmarks.real_devices recordings --record
    .venv/bin/python -m benchmarks.real_devices recordings

The first command records the pairs that the folder lacks. The second trains the models that it lacks, replays
each test's ingress capture through `simulate`, and takes the truth from the packets' sequence numbers.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from dqn_sim import InputWarning, simulate, w1
from trafficgen import Capture
from trafficgen.captures import read_frames
from training import train_from_captures
from training.captures import match_captures

ROOT = Path(__file__).resolve().parents[1]
#: Each box, with the recorder's options that load it and all its classes.
BOXES = {
    "tbf": "",
    "htb": "",
    "tbf-peak": "--rate 8Mbps",
    "tbf-bands": "--dscp 0 36 10",
    "tbf-head-drop": "",
    "htb-shares": "",
    "htb-three": "--rate 16Mbps --dscp 0 46 34",
    "htb-nested": "--rate 12Mbps --dscp 0 46 26",
}
TRAFFIC = {
    "train": "--seed 1",
    "long": "--seed 2 --packets 25000 --sizes 200 576 1000 1400 --burst 24",
    "short": "--seed 3 --packets 40000 --sizes 80 128 400 1280 --burst 3 --load 0.5 1.15",
}
#: Boxes in series, and the traffic that tests them.
TESTS = [
    *(((box,), traffic) for box in ("tbf", "htb") for traffic in ("long", "short")),
    *((boxes, "long") for boxes in (("tbf", "htb"), ("htb", "tbf"), ("htb", "tbf-peak"))),
    *(((box,), "long") for box in list(BOXES)[2:]),
]
# The recorder's files have a 24-byte header, and records of 16 bytes and 64 of the frame.
_FILE_HEADER, _RECORD, IP_ID, NUMBER = 24, 80, slice(34, 36), slice(58, 66)


def pair_of(folder, boxes, traffic):
    return [folder / f"{'+'.join(boxes)}-{traffic}-{side}.pcap.gz" for side in ("ingress", "egress")]


def record(folder, boxes, traffic):
    if not pair_of(folder, boxes, traffic)[1].exists():
        command = [sys.executable, "-m", "benchmarks.record_device"]
        for box in boxes:
            command += ["--box", box if box in ("tbf", "htb") else f"benchmarks/boxes/{box}.tc"]
        command += [*BOXES[boxes[0]].split(), *TRAFFIC[traffic].split()]
        subprocess.run([*command, "--out", folder / f"{'+'.join(boxes)}-{traffic}"], cwd=ROOT, check=True)


def true_sojourns(ingress, egress):
    """In picoseconds, by ingress frame; NaN for a drop."""
    came, left = (read_frames(path, head=36) for path in (ingress, egress))
    came_number, left_number = (each.head[:, 28:].copy().view(">i8")[:, 0] for each in (came, left))
    left_ps = np.full(came_number.max() + 1, np.nan)
    left_ps[left_number] = left.time_ps + (left.origin_ps - came.origin_ps)
    return left_ps[came_number] - came.time_ps


def matching_agreement(pair, fields):
    """The share of packets that get their true fate, with those bytes of each record blanked."""
    with tempfile.TemporaryDirectory() as scratch:
        for path in pair:
            data = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8).copy()
            for field in fields:
                data[_FILE_HEADER:].reshape(-1, _RECORD)[:, field] = 0
            (Path(scratch) / path.stem).write_bytes(data)
        found = match_captures(*(Path(scratch) / path.stem for path in pair)).recording
    truth = pd.Series(true_sojourns(*pair), read_frames(pair[0]).time_ps).fillna(-1)
    ours = pd.Series(np.where(found.delivered, found.sojourn_ps, -1), found.arrival_ps)
    return np.mean(ours[~ours.index.duplicated()].reindex(truth.index) == truth)


def errors(models, pair):
    """Rows for all packets and for each class, of a line of these models."""
    graph = nx.Graph()
    graph.add_nodes_from((at, {"model": str(model)}) for at, model in enumerate(models))
    graph.add_edges_from(pairwise(range(len(models) + 1)), rate="10Gbps", delay=0)
    packets = simulate(graph, Capture(pair[0], 0, len(models)), record="packets").packets
    ours = (packets.received_ps - packets.sent_ps).to_numpy(float, na_value=np.nan)
    both = pd.DataFrame({"ours": ours, "true": true_sojourns(*pair)})
    for cls, each in [("all", both), *both.groupby(packets["class"])]:
        timed = each.dropna()
        yield {
            "class": cls,
            "w1": w1(each.ours.dropna(), each.true.dropna()),
            "per packet": (timed.ours - timed.true).abs().mean() / timed.true.mean(),
            "loss %": 100 * each.ours.isna().mean(),
            "true loss %": 100 * each.true.isna().mean(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds the recordings, and gets the models")
    parser.add_argument("--record", action="store_true", help="only record; needs root")
    parser.add_argument("--together", type=int, default=4, help="recordings made at once (4)")
    parser.add_argument("--boxes", nargs="+", choices=list(BOXES), default=list(BOXES))
    options = parser.parse_args()
    folder = options.folder.resolve()
    tests = [(boxes, traffic) for boxes, traffic in TESTS if set(boxes) <= set(options.boxes)]
    pairs = [*(((box,), "train") for box in options.boxes), *tests]
    if options.record:
        with ThreadPoolExecutor(options.together) as pool:
            list(pool.map(lambda pair: record(folder, *pair), pairs))
        return
    for path in (path for pair in pairs for path in pair_of(folder, *pair) if not path.exists()):
        sys.exit(f"{path}: is missing; run this with --record first")

    warnings.simplefilter("ignore", InputWarning)
    for box in options.boxes:
        if not (folder / box).exists():
            began = time.process_time()
            card = train_from_captures(*pair_of(folder, [box], "train"), out=folder / box)
            print(f"{box}: trained in {time.process_time() - began:.0f} CPU-seconds, {card['verdict']}")
    rows = [
        {"boxes": "+".join(boxes), "traffic": traffic, **row}
        for boxes, traffic in tests
        for row in errors([folder / box for box in boxes], pair_of(folder, boxes, traffic))
    ]
    print(pd.DataFrame(rows).round(4).to_string(index=False))
    for name, fields in (("sequence numbers", [NUMBER]), ("those and IP ids", [NUMBER, IP_ID])):
        shares = pd.Series([matching_agreement(pair_of(folder, *pair), fields) for pair in pairs])
        print(f"\nMatching with {name} blanked, by boxes in series:")
        print(shares.groupby([len(boxes) for boxes, _ in pairs]).agg(["mean", "min"]).round(5))


if __name__ == "__main__":
    main()
