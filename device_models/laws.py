"""Two small learned laws that admission consults packet by packet: RED's drops, and which class leaves."""

import numpy as np
from torch import Tensor, nn

from trafficgen.packets import Floats

#: The logarithms of: how far the average stands between the thresholds, the highest drop probability, and
#: the arrivals since the last drop.
RED_FEATURES = 3
#: See `compiled.lines.describe`.
PICK_FEATURES = 11


class Law(nn.Module):
    """A score: the log-odds that an arrival is dropped, or a class's claim to go next."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(features, 24), nn.Linear(24, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(self.hidden(features).relu())[..., 0]

    def table(self) -> Floats:
        """One column per hidden unit: input weights, bias, output weight, share of the output's bias."""
        weights, bias, outward, constant = (
            each.detach().cpu().double().numpy() for each in self.parameters()
        )
        return np.ascontiguousarray(
            np.vstack([weights.T, bias, outward, np.full(len(bias), constant[0] / len(bias))])
        )
