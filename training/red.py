"""Learning RED's drop law from which packets the DES dropped."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from device_models.admission import admission_rules
from device_models.compiled.admission import LEVELS, WAITING, admit
from device_models.red import RED_FEATURES, RedLaw
from device_models.stream import DROPPED, NEVER
from training.streams import RATE_BPS, PortTrace

_BATCH = 4096


def red_lessons(traces: Sequence[PortTrace]) -> tuple[Tensor, Tensor]:
    """The law's inputs, and whether the packet was dropped, for each arrival between the thresholds."""
    inputs, outcomes = [], []
    for trace in traces:
        rules = admission_rules(np.array([RATE_BPS]), {trace.switch: np.array([0])})
        dropped, seen = (
            (trace.departure_ps == DROPPED).numpy(),
            np.full((len(trace.rows), RED_FEATURES), np.nan),
        )
        admit(
            trace.rows.numpy(),
            NEVER,
            rules,
            np.zeros(1, LEVELS),
            np.zeros(0, WAITING),
            np.zeros((0, 0)),
            0,
            dropped,
            seen,
        )
        between = ~np.isnan(seen[:, 0])
        inputs.append(seen[between])
        outcomes.append(dropped[between])
    return torch.from_numpy(np.concatenate(inputs)).float(), torch.from_numpy(
        np.concatenate(outcomes)
    ).float()


def fit_red(law: RedLaw, inputs: Tensor, dropped: Tensor, steps: int, rng: np.random.Generator) -> None:
    optimiser = torch.optim.Adam(law.parameters())
    for step in range(steps if len(inputs) else 0):
        optimiser.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        rows = torch.from_numpy(rng.integers(len(inputs), size=_BATCH))
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(law(inputs[rows]), dropped[rows]).backward()
        optimiser.step()
