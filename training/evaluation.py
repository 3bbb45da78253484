"""How a scheduler model fares on streams that it has not seen, and the SEC tables fitted on such streams."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from device_models.kernels import FUSED
from device_models.networks import cut
from device_models.ports import PortTable, WeightedPorts
from device_models.scheduler_model import WEIGHTED, SchedulerModel
from device_models.sec import Sec
from device_models.stream import TIME
from dqn_sim.results.accuracy import w1
from training.lessons import Lessons
from training.streams import RATE_BPS, PortTrace

NO_SEC = dict.fromkeys(WEIGHTED, Sec.none())


def port_errors(model: SchedulerModel, traces: Sequence[PortTrace]) -> dict[str, float]:
    """`w1` of sojourn times, and per-packet error, each as the mean over the traces."""
    errors = []
    for trace in traces:
        table = PortTable.build(
            FUSED, np.array([RATE_BPS]), {trace.switch: np.array([0])}, torch.device("cpu")
        )
        departures = WeightedPorts(table, model).serve(trace.rows).departure_ps, trace.departure_ps
        ours, theirs = ((each - trace.rows[:, TIME]).numpy() for each in departures)
        errors.append((w1(ours, theirs), np.abs(ours - theirs).mean() / theirs.mean()))
    return dict(zip(("w1", "per_packet"), np.mean(errors, 0).round(5).tolist(), strict=True))


def stage_errors(model: SchedulerModel, traces: Sequence[PortTrace]) -> dict[str, dict[str, float]]:
    stages = {
        "priors": replace(model, rounds=dict.fromkeys(WEIGHTED, 0)),
        "network": replace(model, sec=NO_SEC),
        "sec": model,
    }
    return {name: port_errors(stage, traces) for name, stage in stages.items()}


def fit_sec(model: SchedulerModel, scheduler: str, traces: Sequence[PortTrace]) -> Sec:
    """Fitted on half of the traces. The other half decides how much of it to apply, which may be none."""
    lessons = Lessons.join([Lessons.from_trace(trace) for trace in traces[::2]])
    if not len(lessons.start) or len(traces) < 2:
        return Sec.none()
    lessons = lessons.pick(torch.arange(len(lessons.periods.first) - 1))
    periods, shares, unpinned = lessons.periods, lessons.shares, torch.zeros_like(lessons.start)
    priors = FUSED.priors(periods, shares)
    order = model.refine(periods, shares, priors, unpinned, FUSED, min(2, model.rounds[scheduler] - 1)).order
    turns, chunks = FUSED.turns(periods, priors, order), cut(periods.first[:-1], periods.first[1:])
    with torch.no_grad():
        answers = model.read(FUSED.features(periods, shares, priors, order, turns), chunks, FUSED)
    whole = Sec.fit(answers.double().numpy(), ((lessons.start - turns.start) / priors.scale)[order].numpy())
    options = [replace(whole, bias=whole.bias * strength) for strength in (1, 0.5, 0.25, 0.1, 0)]
    return min(
        options, key=lambda sec: port_errors(replace(model, sec={scheduler: sec}), traces[1::2])["per_packet"]
    )
