"""Devices that tell flows apart without giving each a queue. The ones here share no code with the models."""

from collections import Counter, deque
from dataclasses import replace

import numpy as np
import pytest
from devices.rigs import built, table

from device_models.learned.settings import BandSettings, Decisions, Limit, Order
from device_models.library import load_model
from device_models.measured import MeasuredModel
from training import train_from_table
from training.captures.decisions.buffers import waiting_limits
from training.captures.decisions.evictions import with_evictions
from training.captures.decisions.observing import Timeline
from training.captures.simulated import probing_traffic
from training.captures.split import split
from training.captures.validation import Judge, Replay
from training.captures.verdict import coverage, judge

pytestmark = pytest.mark.filterwarnings("ignore::trafficgen.errors.InputWarning")


def recorded(admit, packets, seed):
    """A 10 Mbit/s line that serves two queues by priority. `admit(queues, row, traffic)` fills them."""
    traffic = probing_traffic(packets, 1e7, 1, seed)
    queues, free_ps, departure_ps = (deque(), deque()), 0, np.full(packets, -1)
    for row, now_ps in enumerate([*traffic.arrival_ps, np.inf]):
        while any(queues) and free_ps <= now_ps:
            sent = (queues[0] or queues[1]).popleft()
            free_ps = departure_ps[sent] = (
                max(free_ps, traffic.arrival_ps[sent]) + traffic.size[sent] * 800_000
            )
        if row < packets:
            admit(queues, row, traffic)
    return replace(traffic, departure_ps=departure_ps)


def learned(folder, device, packets):
    """A model of the device, and a fresh recording."""
    seen = recorded(device(), packets, 1)
    train_from_table(table(seen.arrival_ps, seen.departure_ps, seen.size).assign(flow=seen.flow), out=folder)
    return load_model(folder), recorded(device(), 10_000, 2)


def figures(model, recording):
    return Judge(recording, recording.sure, 1.0).figures(Replay.of(model, recording, 1))


def dropping_twos():
    """Beyond 15 packets, an arrival and a waiting packet picked at random both go if they share a flow."""
    rng = np.random.default_rng(0)

    def admit(queues, row, traffic):
        queue = queues[0]
        if len(queue) > 15 and traffic.flow[other := queue[rng.integers(len(queue))]] == traffic.flow[row]:
            queue.remove(other)
        else:
            queue.append(row)

    return admit


def limiting_flows():
    def admit(queues, row, traffic):
        if sum(traffic.flow[each] == traffic.flow[row] for each in queues[0]) < 12:
            queues[0].append(row)

    return admit


def demoting_old_flows():
    """A flow goes last once it has sent 40 kB without a silence of 200 ms."""
    sent, last_ps = Counter(), Counter()

    def admit(queues, row, traffic):
        flow, now_ps = traffic.flow[row], traffic.arrival_ps[row]
        sent[flow] = traffic.size[row] + sent[flow] * (now_ps - last_ps[flow] < 2e11)
        last_ps[flow] = now_ps
        queues[int(sent[flow] > 40_000)].append(row)

    return admit


@pytest.fixture(scope="module")
def twos(tmp_path_factory):
    return learned(tmp_path_factory.mktemp("models") / "m", dropping_twos, 6000)


def test_drops_that_take_a_waiting_packet_along_are_learned(twos):
    model, fresh = twos
    found = figures(model, fresh)
    assert "take a waiting packet" in model.card["findings"][-1]
    assert found["w1"] < 0.06 and found["loss"] == pytest.approx(found["measured_loss"], abs=0.01)
    singly = replace(model.decisions.bands[0].signals, evictions=None)
    assert figures(replace(model, decisions=model.decisions.with_band(0, signals=singly)), fresh)["w1"] > 0.1


def test_only_losses_that_come_in_twos_are_paired(twos):
    def paired(recording):
        timeline = Timeline.of(recording, twos[0].parts, twos[0].decisions)
        return with_evictions(timeline, ~recording.delivered, 0)

    assert np.sum(paired(twos[1]).evicts >= 0) > 0.47 * np.sum(~twos[1].delivered)
    assert paired(recorded(limiting_flows(), 10_000, 2)) is None


def test_a_random_device_is_judged_by_how_it_differs_from_itself(twos):
    model, fresh = twos

    def verdict(recording):
        seen = coverage(recording, model, None)
        return judge(recording, split(recording), model, seen, 6e8, 0, is_tuned=False)

    itself = Replay.of(model, fresh, 99).as_recording(fresh)
    assert verdict(itself).verdict == "good"
    slower_ps = np.where(itself.delivered, itself.arrival_ps + 1.11 * itself.sojourn_ps, -1).astype(int)
    assert verdict(replace(itself, departure_ps=slower_ps)).verdict == "poor"


def test_a_limit_for_each_flow_in_one_queue_is_found(tmp_path):
    model, fresh = learned(tmp_path / "m", limiting_flows, 3000)
    assert "beyond 12 packets a flow" in model.card["findings"][1]
    assert figures(model, fresh)["per_packet"] < 0.01


def test_a_second_queue_for_some_packets_of_a_class_is_learned(tmp_path):
    model, fresh = learned(tmp_path / "m", demoting_old_flows, 5000)
    assert any("sorts arrivals" in each and "since the flow began" in each for each in model.card["findings"])
    assert (model.classes, model.queues) == (1, 1) and figures(model, fresh)["per_packet"] < 0.06
    sorting = model.decisions.bands[0].sorting
    never = replace(sorting, network=replace(sorting.network, last=0 * sorting.network.last))
    without = replace(model, decisions=model.decisions.with_band(0, sorting=never))
    assert figures(without, fresh)["per_packet"] > 0.2


def test_a_full_port_that_pushes_out_its_lower_class_first_is_found():
    def admit(queues, row, traffic):
        queues[int(traffic.flow[row] % 3 == 0)].append(row)
        if len(queues[0]) + len(queues[1]) > 20:
            (queues[1] or queues[0]).pop()

    seen = recorded(admit, 4000, 1)
    seen = replace(seen, cls=(seen.flow % 3 == 0).astype(int))
    parts = built({"rate_bps": 1e7, "latency_ps_per_byte": 8e5}, {}, {"precedence": 1}).parts
    bands, order = (BandSettings((0,)), BandSettings((1,))), Order((1.0, 1.0), (1.0, 1.0))
    decisions = Decisions((0, 1), bands, order, 750, 6e8, 6e8)
    limits = waiting_limits(Timeline.of(seen, parts, decisions), parts, decisions, seen.sure)
    assert limits == (Limit("port", 0, False, 20, "newest", yielding=(1, 0)),)
    model = MeasuredModel(parts, decisions=replace(decisions, limits=limits))
    assert np.mean((Replay.of(model, seen, 0).departure_ps >= 0) == seen.delivered) > 0.995
