"""Learn real devices from one recording each, and score them on recordings that training never saw.

    python -m benchmarks.real_devices --data DATA --models MODELS

DATA holds these folders, of which a table needs only its own:

    linux/           NAME-train-ingress.pcap.gz and -egress, and the same for NAME-test
    others/          likewise, for further disciplines that the learner was developed on
    unseen/          likewise, for those that it was not
    devices/         NAME-ingress.pcap.gz and -egress, scored on their held-out stretches
    hardware/        a table for each run of one switch, scored by leaving it out
    rates/           NAME-RATE-ingress.pcap.gz and -egress, for the shipped model NAME at RATE, such as 50Mbps

Models and scores are kept in MODELS, so a run that is interrupted goes on where it stopped.
"""

import gzip
import json
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks import ns3
from benchmarks.pages import DOCS, publish, table_parser
from device_models.library import load_model
from device_models.measured.replay import DROPPED
from dqn_sim import InputWarning, Switch, simulate, topology, w1
from dqn_sim.scenario import Scenario
from dqn_sim.topology.network import Network
from trafficgen import Capture, Generated, Trace
from trafficgen.captures import read_frames
from training import train_from_captures, train_from_table
from training.captures import match_captures
from training.captures.table import read_recording
from training.captures.validation import Judge, Replay

# The recorders' files have a 24-byte header, and records of 16 bytes and 64 of the frame.
_FILE_HEADER, _RECORD, IP_ID, NUMBER = 24, 80, slice(34, 36), slice(58, 66)
_SCORES = ("`w1`", "flow error", "per packet", "loss gap, points")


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


def pair_of(folder, name):
    return [folder / f"{name}-{side}.pcap.gz" for side in ("ingress", "egress")]


def names_in(folder, ending):
    ending += "-ingress.pcap.gz"
    return sorted(path.name.removesuffix(ending) for path in folder.glob(f"*{ending}"))


def remembered(file, work):
    if not file.exists():
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())


def trained(folder, train, *data):
    """The model's card, and the CPU-seconds that training took."""

    def work():
        began = time.process_time()
        return train(*data, out=folder, overwrite=True), time.process_time() - began

    return remembered(folder.with_name(f"{folder.name}.training.json"), work)


def through(model, traffic):
    """Each packet's departure from one such port, by `simulate`, and whether the run warned of the model."""
    graph = nx.Graph()
    graph.add_edge(0, 1, rate="1Tbps", delay=0)
    run = simulate(graph, traffic, Switch(model=model), record="packets", engine="des")
    warned = any(each.startswith("model ") for each in run.summary["warnings"])
    return run.packets.sort_values("packet_id").received_ps.to_numpy(np.int64, na_value=DROPPED), warned


def scores(recording, departure_ps):
    figures = Judge(recording, recording.sure, 1.0).figures(Replay(departure_ps, recording.marked))
    return formatted(figures)


def formatted(figures):
    errors = [f"{figures[key]:.3f}" for key in ("w1", "flow_error", "per_packet")]
    return [*errors, f"{100 * abs(figures['loss'] - figures['measured_loss']):.2f}"]


def tested(model, pair):
    departure_ps, warned = through(model, Capture(pair[0], 0, 1))
    return [*scores(match_captures(*pair).recording, departure_ps), "yes" if warned else "no"]


def paper_method(train_pair, test_pair):
    from benchmarks.stream_bilstm import predict

    train, test = (match_captures(*pair).recording for pair in (train_pair, test_pair))
    return " / ".join(scores(test, predict(train, test)))


def pairs_table(folder, models, only, rival):
    yield "discipline", *_SCORES, "run warns", "verdict", "training, CPU-s", "the paper's BiLSTM"
    for name in filter(only, names_in(folder, "-train")):
        pairs = pair_of(folder, f"{name}-train"), pair_of(folder, f"{name}-test")
        card, seconds = trained(models / name, train_from_captures, *pairs[0])
        row = remembered(models / f"{name}.test.json", lambda: tested(models / name, pairs[1]))  # noqa: B023
        paper = rival and remembered(models / f"{name}.paper.json", lambda: paper_method(*pairs))  # noqa: B023
        yield name, *row, card["verdict"], f"{seconds:.0f}", paper or ""


def linux(data, models, only, rival):
    return pairs_table(data / "linux", models, only, rival)


def others(data, models, only, rival):
    return pairs_table(data / "others", models, only, rival)


def unseen(data, models, only, rival):
    return pairs_table(data / "unseen", models, only, rival)


def shapers(data, models, only, rival):
    yield "shaper", *_SCORES, "verdict", "training, CPU-s"
    for name in filter(only, names_in(data / "devices", "")):
        card, seconds = trained(models / name, train_from_captures, *pair_of(data / "devices", name))
        yield name, *formatted(card["validation"]["model"]), card["verdict"], f"{seconds:.0f}"


def hardware(data, models, only, rival):
    yield "run left out", "`w1` of the wait, by class", "loss gap, points", "run warns", "verdict"
    paths = sorted((data / "hardware").glob("*.csv*"))
    runs = {path.name.partition(".")[0]: read_recording(path)[0] for path in paths}
    idle_ps = {}
    for run in runs.values():
        for cls in np.unique(run.cls):
            idle_ps[cls] = min(
                idle_ps.get(cls, np.inf), run.sojourn_ps[run.delivered & (run.cls == cls)].min()
            )
    for (name, run), path in zip(runs.items(), paths, strict=True):
        if not only(name):
            continue
        card, _ = trained(models / name, train_from_table, [each for each in paths if each != path])
        columns = {"time_ps": run.arrival_ps, "size": run.size, "class": run.cls, "src": "0", "dst": "1"}
        departure_ps, warned = through(models / name, Trace(pd.DataFrame(columns)))
        waits, gaps = [], []
        for cls in np.unique(run.cls):
            own = run.cls == cls
            ours, true = (
                (each - run.arrival_ps - idle_ps[cls])[own & (each != DROPPED)]
                for each in (departure_ps, run.departure_ps)
            )
            waits.append(f"{w1(ours, true):.3f}")
            gaps.append(f"{100 * abs(len(ours) - len(true)) / own.sum():.2f}")
        yield name, " / ".join(waits), " / ".join(gaps), "yes" if warned else "no", card["verdict"]


def rates(data, models, only, rival):
    yield "model", *_SCORES, "run warns"
    for name in filter(only, names_in(data / "rates", "")):
        model = "@".join(name.rsplit("-", 1))
        yield f"`{model}`", *tested(model, pair_of(data / "rates", name))


def speed(data, models, only, rival):
    """The median of three, on the same packets and routes. ns-3 runs FIFO, and is timed in its loop alone."""
    yield "fattree16 at load 0.7, one thread", "packet-hops/s", "times ns-3"
    graph, traffic = topology.preset("fattree16", rate="10Mbps"), Generated(packets=288_192, load=0.7)
    scenario = Scenario.build(Network.from_graph(graph, Switch()), traffic, 1)
    hops = simulate(graph, traffic, engine="des", record="flows").summary["packet_hops"]
    times = {"ns-3, FIFO": [], "learned fq_codel, `engine=des`": [], "learned fq_codel, `engine=learned`": []}
    for _ in range(3):
        times["ns-3, FIFO"].append(float(ns3.run(scenario)[1].output) / hops)
        for label, engine in zip(list(times)[1:], ("des", "learned"), strict=True):
            switch = Switch(model=load_model("fq_codel"))
            summary = simulate(graph, traffic, switch, engine=engine, record="flows").summary
            times[label].append(summary["engine_seconds"] / summary["packet_hops"])
    for label, seconds in times.items():
        yield (
            label,
            f"{1 / np.median(seconds):,.0f}",
            f"{np.median(times['ns-3, FIFO']) / np.median(seconds):.1f}",
        )


TABLES = {each.__name__: each for each in (linux, others, unseen, shapers, hardware, rates, speed)}


def main():
    parser = table_parser("real_devices", __doc__.split("\n")[0], TABLES)
    parser.add_argument("--data", type=Path, required=True, help="the folder of recordings")
    parser.add_argument("--models", type=Path, required=True, help="gets the models and their scores")
    parser.add_argument("--only", nargs="+", help="only these rows; implies --print-only")
    parser.add_argument("--no-rival", action="store_true", help="without the paper's BiLSTM")
    options = parser.parse_args()
    options.models.mkdir(parents=True, exist_ok=True)
    page = None if options.print_only or options.only else DOCS / "real-devices.md"
    warnings.simplefilter("ignore", InputWarning)
    for name in options.tables or TABLES:
        arguments = options.models, lambda row: not options.only or row in options.only, not options.no_rival
        publish(page, name, TABLES[name](options.data, *arguments))


if __name__ == "__main__":
    main()
