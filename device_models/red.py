"""The learned drop law of RED. Its thresholds and its average are settings; the law between is learned."""

import numpy as np
from torch import Tensor, nn

from trafficgen.packets import Floats

#: The logarithms of: how far the average stands between the thresholds, the highest drop probability, and
#: the arrivals since the last drop.
RED_FEATURES = 3


class RedLaw(nn.Module):
    """The log-odds that an arrival is dropped."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(RED_FEATURES, 24), nn.Linear(24, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(self.hidden(features).relu())[..., 0]

    def table(self) -> Floats:
        """One row per hidden unit: its input weights, bias, output weight, and share of the output's bias."""
        weights, bias, outward, constant = (
            each.detach().cpu().double().numpy() for each in self.parameters()
        )
        return np.column_stack([weights, bias, outward[0], np.full(len(bias), constant[0] / len(bias))])
