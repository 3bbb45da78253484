"""The steps of the learned engine against their definitions, and against each other."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scenes import SCHEDULERS

from device_models.batched.stream import COLUMNS, PACKET, PORT, TIME
from device_models.compiled.forwarding import group_rows
from device_models.compiled.networks import CompiledBiLstm
from device_models.compiled.refining import PeriodSolver
from device_models.gpu.streams import group
from device_models.library import load_model
from device_models.sojourn import fused
from device_models.sojourn.constants import FEATURES
from device_models.sojourn.fused import Reader
from device_models.sojourn.networks import CHUNK, build_network, cut, read_chunks
from device_models.sojourn.sec import Sec
from device_models.structs import Memory, at, word_of
from trafficgen.jit import njit
from training.samples import Samples
from training.streams import weighted_trace


def test_forwarding_equals_the_dense_product():
    """F is [output ports, input ports, places in, places out], with a one for each packet."""
    rng, ports, length = np.random.default_rng(0), 4, 9
    stream = np.zeros((ports, length, COLUMNS), np.int64)
    stream[..., TIME] = np.sort(rng.integers(0, 12, (ports, length)))
    stream[..., PACKET] = 1 + rng.permutation(ports * length).reshape(ports, length)
    stream[..., PORT] = rng.integers(0, ports, (ports, length))
    forward = np.zeros((ports, ports, length, ports * length), np.int64)
    for source, place in np.ndindex(ports, length):
        own = stream[source, place]
        rivals = stream[stream[..., PORT] == own[PORT]]
        forward[own[PORT], source, place, sum(tuple(other[:2]) < tuple(own[:2]) for other in rivals)] = 1
    dense, rows = np.einsum("oipq,ipc->oqc", forward, stream), torch.from_numpy(stream.reshape(-1, COLUMNS))
    for grouped in (group(rows[:0], rows), group_rows(rows.numpy(), ports)):
        assert np.array_equal(grouped, dense[dense[..., PACKET] > 0])


@pytest.fixture(params=[(name, seed) for name in ("wfq", "drr", "wrr") for seed in range(3)])
def samples(request):
    name, seed = request.param
    return Samples.from_trace(weighted_trace(np.random.default_rng([99, seed]), name, 1500))


def test_no_true_start_leaves_the_bracket(samples):
    priors = fused.priors(samples.periods, samples.shares)
    assert ((priors.lower <= samples.start) & (samples.start <= priors.upper)).all()
    assert (priors.lower < priors.upper).any()


def test_resequencing_keeps_a_true_schedule(samples):
    periods = samples.periods
    order = fused.resequence(periods, samples.start)
    assert torch.equal(
        fused.turns(periods, fused.priors(periods, samples.shares), order).start, samples.start
    )


def test_refining_in_one_call_equals_refining_in_steps(samples):
    periods, shares, model = samples.periods, samples.shares, load_model()
    sec, name = Sec(torch.tensor([-0.1, 0.2]), torch.tensor([0.3, 0, -0.2])), SCHEDULERS[shares.scheduler[0]]
    model = replace(model, sec=model.sec | {name: sec})
    steps = model.refine(periods, shares, fused.priors(periods, shares), model.rounds[name], sec)
    memory, count = Memory(), int(periods.first.diff().max())
    solver = memory.add(model.compiled.solver(count))
    solver.certain_margin = np.inf
    for period, (head, end) in enumerate(pairwise(periods.first.tolist())):
        arrival = periods.arrival[head:end] - periods.arrival[head]
        parts = arrival, periods.transmit[head:end], periods.cls[head:end], shares.weight[period]
        settings = int(shares.scheduler[period]), float(shares.quantum_ps[period])
        solve(memory.words, word_of(solver), *(part.contiguous().numpy() for part in parts), *settings)
        assert (solver.order[: end - head] + head).tolist() == steps[head:end].tolist()


@njit(cache=True)
def solve(words, word, arrival, transmit, cls, weights, scheduler, quantum_ps):
    solver = at(PeriodSolver, words, word)
    for i in range(len(cls)):
        solver.arrival[i], solver.transmit[i], solver.cls[i], solver.pinned[i] = (
            arrival[i],
            transmit[i],
            cls[i],
            0,
        )
    for i in range(len(weights)):
        solver.weights[i] = weights[i]
    solver.solve(len(cls), scheduler, quantum_ps)


def random_network(kind, width=32):
    torch.manual_seed(0)
    network = build_network(kind, FEATURES, width).eval()
    torch.nn.init.normal_(network.output.weight)
    return network


@pytest.mark.parametrize("width", [32, 64])
@torch.no_grad()
def test_the_compiled_network_equals_torch(width):
    first = torch.tensor([0, 1, 3, 8, 25, 25 + CHUNK, 26 + 2 * CHUNK, 700])
    network, features, chunks = (
        random_network("bilstm", width),
        3 * torch.randn(700, FEATURES),
        cut(first[:-1], first[1:]),
    )
    assert sorted(row for keep in zip(*chunks[2:], strict=True) for row in range(*keep)) == list(range(700))
    named = {name: value.numpy() for name, value in network.state_dict().items()}
    expected = read_chunks(network, features, chunks)
    torch.testing.assert_close(
        Reader(CompiledBiLstm(named))(features, chunks), expected, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("kind", ["bilstm", "transformer"])
@torch.no_grad()
def test_padding_does_not_reach_an_answer(kind):
    network, features = random_network(kind), torch.randn(1, 12, FEATURES)
    padded = network(features, torch.arange(12)[None] < 7)[:, :7]
    torch.testing.assert_close(
        padded, network(features[:, :7], torch.ones(1, 7, dtype=torch.bool)), rtol=1e-4, atol=1e-4
    )


def test_sec_takes_off_each_clusters_own_bias():
    rng = np.random.default_rng(0)
    predicted = np.concatenate([rng.normal(0, 0.05, 4000), rng.normal(3, 0.05, 4000)])
    sec = Sec.fit(predicted, predicted - np.where(predicted > 1, 0.5, -0.2) + rng.normal(0, 0.01, 8000))
    assert sec(torch.tensor([0.0, 3.0])).tolist() == pytest.approx([0.2, 2.5], abs=0.01)
