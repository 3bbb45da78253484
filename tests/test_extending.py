"""What users plug in: the manual's examples, and the mistakes that the checkers must name."""

import re
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import torch
from scenes import ENGINES, departures
from torch import nn

from dqn_sim import (
    DeviceModel,
    Discipline,
    InputError,
    InputWarning,
    Packet,
    Queue,
    Switch,
    check_device_model,
    check_discipline,
    simulate,
    topology,
)  # fmt: skip
from trafficgen import Generated
from trafficgen.samples import TBF_EGRESS, TBF_INGRESS
from training import FEATURES, Recipe, check_sojourn_network, load_sojourn_model, train_from_des
from training.captures import match_captures
from training.captures.table import read_recording

EXAMPLES = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/extending.md").read_text("utf-8"), re.S
)


def defined_by(example):
    names = {"__name__": "__main__"}
    exec(example, names)
    return names


@pytest.fixture(scope="module")
def edf():
    assert len(EXAMPLES[0].splitlines()) <= 40
    return defined_by(EXAMPLES[0])["Edf"]


@pytest.mark.parametrize("engine", ENGINES)
def test_the_earliest_deadline_goes_first(edf, engine):
    """The deadlines are 10, 10.1, 3.2 and 12.5 s."""
    packets = [(0, 1000, 1), (0.1, 1000, 1), (0.2, 1000, 0), (0.3, 9000, 1), (9.5, 1000, 0), (9.6, 1000, 1)]
    assert departures(engine, Switch(edf([3e6, 10e6])), packets) == [1, 3, 2, 12, 13, 14]


def test_own_ports_give_the_same_packets_on_a_cycle_in_both_engines_and_on_two_shards(edf):
    scene = topology.ring(6), Generated(load=1.1, packets=3000), Switch(edf([2, 10, 50]), buffer="30kB")
    truth = simulate(*scene, engine="des")
    assert truth.summary["dropped"] and set(truth.nodes.scheduler) == {"fifo", "Edf"}
    assert simulate(*scene, window=500).hops.equals(truth.hops)
    assert simulate(*scene, shards=2).hops.equals(truth.hops)


class Plain(Discipline):
    queue: Queue

    def __init__(self):
        self.queue = Queue()

    def enqueue(self, packet, now_ps):
        self.queue.append(packet)

    def dequeue(self, now_ps):
        return self.queue.popleft()


class Forgets(Plain):
    def enqueue(self, packet, now_ps):
        if self.queue.packets < 5:
            self.queue.append(packet)


class Repeats(Plain):
    def dequeue(self, now_ps):
        return self.queue.head


class DropsTwice(Plain):
    def enqueue(self, packet, now_ps):
        packet.drop()
        self.queue.append(packet)
        packet.drop()


class Sleeps(Plain):
    def dequeue(self, now_ps):
        self.port.wake_at(now_ps + 1)


class Shrinks(Plain):
    def enqueue(self, packet, now_ps):
        packet.cls = 0
        self.queue.append(packet)


class Undeclared(Plain):
    def enqueue(self, packet, now_ps):
        self.last_ps = now_ps
        self.queue.append(packet)


class Crashes(Plain):
    def dequeue(self, now_ps):
        return self.queue.head.next.next


class Truncates(Plain):
    credit: int

    def enqueue(self, packet: Packet, now_ps: int):
        self.credit += 0.5
        if self.credit > 20:
            packet.drop()
        else:
            self.queue.append(packet)


@pytest.mark.parametrize(
    ("cls", "cause"),
    [
        (Forgets, "holds packets, but its dequeue neither"),
        (Repeats, "dequeue returned a packet that was sent or dropped before"),
        (DropsTwice, "more packets than"),
        (Sleeps, "never sends"),
        (Shrinks, "changed a packet's"),
        (Undeclared, r"cannot be compiled: .*last_ps"),
        (Crashes, r"AttributeError in dequeue \(.*test_extending.py, line"),
        (Truncates, "acts otherwise as Python than compiled"),
        (Discipline, "needs an enqueue method"),
    ],
)
def test_the_checker_names_a_disciplines_mistake(cls, cause):
    with pytest.raises(InputError, match=f"{cls.__name__}.*{cause}") as caught:
        check_discipline(cls())
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_broken_discipline_ends_an_unchecked_run_too(engine):
    with pytest.raises(InputError, match="check_discipline shows where"):
        departures(engine, Switch(Forgets()), [(0, 1000, 0)] * 9)


@pytest.fixture(scope="module")
def lossy_fifo():
    return defined_by(EXAMPLES[1])["LossyFifo"]


def test_a_device_model_runs_as_written_whatever_the_window(lossy_fifo):
    with pytest.raises(InputError, match=r"as in model=LossyFifo\(\)"):
        Switch(model=lossy_fifo)
    assert departures("learned", Switch(model=lossy_fifo()), [(0, 1000, 0), (0.5, 500, 0)]) == [
        1.0000005,
        1.5000005,
    ]
    graph = topology.ring(4)
    graph.nodes["s1"].update(scheduler="wfq", weights=[2, 1])
    scene = graph, Generated(packets=1500), Switch(model=lossy_fifo())
    run = simulate(*scene)
    assert 0.005 < run.summary["loss"] < 0.04 and run.summary["ports"]["own_model"] == 9
    assert simulate(*scene, window=400).hops.equals(run.hops)
    with pytest.raises(InputError, match=r'model "LossyFifo" .* the DES cannot run it'):
        simulate(*scene, engine="des")


def device(departure):
    class Own(DeviceModel):
        def forward(self, arrivals, state):
            return departure(arrivals, arrivals.time_ps + arrivals.transmit_ps), state

    return Own()


@pytest.mark.parametrize(
    ("departure", "cause"),
    [
        (lambda arrivals, end_ps: end_ps.double(), "must be int64"),
        (lambda arrivals, end_ps: arrivals.time_ps, "left sooner"),
        (lambda arrivals, end_ps: end_ps + torch.randint_like(end_ps, 10**6), "does not repeat"),
        (lambda arrivals, end_ps: end_ps + arrivals.size[:, :1].sum(), "depends on others"),
        (lambda arrivals, end_ps: end_ps + arrivals.size.sum(1, keepdim=True), "depends on later packets"),
        (lambda arrivals, end_ps: end_ps + arrivals.size.cumsum(1), "state does not carry"),
    ],
)
def test_the_checker_names_a_device_models_mistake(departure, cause):
    with pytest.raises(InputError, match=f"device model Own: .*{cause}"):
        check_device_model(device(departure))


def test_a_device_model_that_overlaps_packets_gets_a_warning():
    with pytest.warns(InputWarning, match="overlap"):
        check_device_model(device(lambda arrivals, end_ps: end_ps))


def test_an_own_network_trains_and_runs_but_its_folder_runs_no_code(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    own = defined_by(EXAMPLES[2])["Gru"]
    assert "'neural': 0" not in capsys.readouterr().out
    with pytest.raises(InputError, match=r"Gru.*load_sojourn_model"):
        simulate(nx.path_graph(3), Generated(packets=9), Switch("wfq", [1, 1], model="models/gru"))
    with pytest.raises(InputError, match="pass the network of load_sojourn_model"):
        train_from_des("tuned", init="models/gru", network=own())
    model = load_sojourn_model("models/gru", own())
    run = simulate(nx.path_graph(3), Generated(packets=9), Switch("wfq", [1, 1], model=model))
    assert run.summary["delivered"] == 9
    recipe = Recipe(streams=4, packets=200, steps=1, batch_packets=64)
    assert train_from_des("tuned", recipe, network=model.network)["network"]["class"] == "Gru"


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda x: x, "one float32 for each packet"),
        (lambda x: x[..., 0].detach(), "no gradient"),
        (lambda x: x[..., 0] + x[..., 0].mean(1, keepdim=True), "padding changes"),
        (lambda x: x[..., 0] + x[:, :1, 0].mean(0), "one chunk changes"),
        (lambda x: x[..., 0] + torch.rand(()), "from call to call"),
    ],
)
def test_the_checker_names_a_networks_mistake(answer, cause):
    class Own(nn.Linear):
        def forward(self, features, real):
            return answer(super().forward(features))

    with pytest.raises(InputError, match=f"sojourn network Own: .*{cause}"):
        check_sojourn_network(Own(FEATURES, 1))


def test_the_training_set_can_be_exported(command):
    words = "train-device-model", "data.streams=4", "data.packets=300", "export=set.parquet"
    assert command(*words)[0] == 0
    table = pd.read_parquet("set.parquet")
    assert table.groupby("stream").scheduler.first().tolist() == ["wfq", "drr", "wrr", "wfq"]
    assert len(table) == 1200 and (table.departure_ps >= table.arrival_ps + 8000 * table["size"]).all()
    assert command(*words)[0] == 2 and not Path("models").exists()


def test_matched_captures_are_exported_as_a_table_that_training_reads(command):
    captures = "data=captures", f"data.ingress={TBF_INGRESS}", f"data.egress={TBF_EGRESS}"
    assert command("train-device-model", *captures, "export=set.parquet")[0] == 0
    read, matched = read_recording("set.parquet")[0], match_captures(TBF_INGRESS, TBF_EGRESS).recording
    assert (read.departure_ps == matched.departure_ps).all() and (read.cls == matched.cls).all()
