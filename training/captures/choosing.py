"""Choose among models by running each freely over the recording, never by its loss on single decisions."""

from collections.abc import Sequence

import numpy as np

from device_models.learned.hazards import HAZARD_INPUTS
from device_models.learned.networks import kind_of
from device_models.measured import MeasuredModel
from training.captures.recording import Recording
from training.captures.split import Split
from training.captures.validation import Judge, Replay

#: Models that draw at random get more replays while they stay among the best: so many models, so many seeds.
_ROUNDS = ((None, 1), (4, 3), (2, 5))
#: The share of the error that a model must take off to be preferred to a simpler one.
_WORTH = 0.05
#: The error that each input of a hazard counts for. One with many can replay one recording well by luck.
_PRICE = 0.002


def draws_at_random(model: MeasuredModel) -> bool:
    if not (decisions := model.decisions):
        return bool(model.parts.early_drop[:, 1].any())
    orders = [decisions.order, *(band.flow_order for band in decisions.bands)]
    return (
        decisions.timing is not None
        or any(order and order.temperature for order in orders)
        or any(band.signals and not band.signals.is_steady for band in decisions.bands)
    )


def _hazard_inputs(model: MeasuredModel) -> int:
    """One input at several scales counts once."""
    bands, kinds = (
        model.decisions.bands if model.decisions else (),
        np.array(list(map(kind_of, HAZARD_INPUTS))),
    )
    return sum(len(set(kinds[band.signals.network.reads])) for band in bands if band.signals)


class Chooser:
    """Ranks models by their replays. The validating packets have no say.

    A few held-out stretches are a noisy guide, so the fitted ones have half the say. No network was trained
    to replay those either.
    """

    def __init__(self, recording: Recording, split: Split, packet_ps: float, seed: int) -> None:
        self._recording, self._seed, self._packet_ps = recording, seed, packet_ps
        self._rows = [rows for rows in (split.choosing, split.fitted) if rows.any()]
        self._judges = [Judge(recording, rows, packet_ps) for rows in self._rows]
        self._errors: dict[MeasuredModel, list[float]] = {}

    def error(self, model: MeasuredModel, seeds: int = 3) -> float:
        errors = self._errors.setdefault(model, [])
        while len(errors) < (seeds if draws_at_random(model) else 1):
            errors.append(self._replayed(model, (self._seed + 2 * len(errors)) % 2**62))
        return float(np.mean(errors)) + _PRICE * _hazard_inputs(model)

    def _replayed(self, model: MeasuredModel, seed: int) -> float:
        replay = Replay.of(model, self._recording, seed)
        error = float(np.mean([judge.error(replay) for judge in self._judges]))
        if model.decisions is None or model.decisions.timing is None:
            return error
        # Against a device that pauses at random, even a perfect copy errs more than a steady compromise does.
        # Taking off half the distance between two replays, as the energy score does, makes that fair.
        other = Replay.of(model, self._recording, seed + 1).as_recording(self._recording)
        return (
            error
            - float(np.mean([Judge(other, rows, self._packet_ps).error(replay) for rows in self._rows])) / 2
        )

    def best(self, models: Sequence[MeasuredModel], *, prefer_first: bool = False) -> MeasuredModel:
        ranked = list(models)
        for kept, seeds in _ROUNDS if len(ranked) > 1 else ():
            ranked = sorted(ranked[:kept], key=lambda model: self.error(model, seeds))
        if (
            prefer_first
            and ranked[0] is not models[0]
            and self.error(ranked[0]) > (1 - _WORTH) * self.error(models[0])
        ):
            return models[0]
        return ranked[0]
