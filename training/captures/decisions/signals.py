"""Learn the drops and marks that no buffer explains."""

from dataclasses import replace

import numpy as np

from device_models.learned.hazards import BYTES_WAITING, HAZARD_INPUTS, HEAD_WAIT, INPUT_GROUPS
from device_models.learned.networks import Perceptron, Singles
from device_models.learned.settings import Decisions, Signals
from training.captures.decisions.perceptrons import FEW, Ensemble, Trainer, Variant, fit_chances, units_of
from training.captures.recording import Flags

_SPELL_COUNTS = ("signals in this spell", "signals in this spell and a recent one")
#: The inputs, or groups of them, that each network may read, and the price of an input. Few inputs carry
#: over best to other traffic and other rates, but only a replay can tell whether they are enough.
_VARIANTS = (
    ((), 0.0),
    (("timer", *_SPELL_COUNTS, "time since the last packet left"), 0.3),
    (("timer", "spell"), 0.05),
    (("wait", "timer", "spell", "earlier spells"), 0.1),
    (("wait", "control", "spacing"), 0.05),
    (("wait", "other controls", "control", "spacing"), 0.05),
    (("wait", "delay", "other controls", "control", "spacing"), 0.05),
    (("wait", "other controls", "control", "spacing", "frequency"), 0.05),
    (("backlog", "more means", "spacing"), 0.2),
    (("backlog", "more means", "flow", "flow's bytes"), 0.2),
    (("backlog", "more means", "spacing", "frequency", "flow", "flow's bytes", "size", "class"), 0.2),
    (tuple(INPUT_GROUPS), 0.4),
)
#: A long time without a signal may not make the next one less likely. In a recording it often seems to, as a
#: sign that congestion has passed. But in a replay such a hazard can stop for good, while the queue grows.
_RISING = ("spacing", "timer", "time since the last packet left")
_STAGE = "learning drops and marks"


def _reads(names: tuple[str, ...]) -> Flags:
    return np.array(
        [group in names or each in names for group, inputs in INPUT_GROUPS.items() for each in inputs]
    )


def _units(decisions: Decisions) -> Singles:
    return units_of(HAZARD_INPUTS, decisions.packet_ps, decisions.size)


def fit_signals(
    inputs: Singles, signal: Flags, held_out: Flags, at_dequeue: bool, decisions: Decisions,
    start: Signals | None, trainer: Trainer,
) -> dict[Signals, float]:  # fmt: skip
    """Candidates, from the packets that a band's hazard would have been asked about. The first reads nothing.

    With each comes its log loss, summed over all the packets at the rate of the `held_out` ones.
    """
    # Where signals set in sharply, the floor stands close below them.
    lowest, low = np.quantile(inputs[signal][:, [HEAD_WAIT, BYTES_WAITING]], [0.005, 0.05], axis=0)
    least_wait_ps, least_bytes = np.maximum(lowest / 2, 2 * lowest - low)
    variants = [
        Variant(_reads(groups), sparsity, rising=_reads(_RISING) & _reads(groups))
        for groups, sparsity in _VARIANTS
    ]
    if start and start.at_dequeue == at_dequeue:
        variants.append(Variant(start.network.reads, 0.05, start.network))
    found = {}
    for variant, (network, loss) in zip(
        variants,
        fit_chances(_STAGE, inputs, signal, held_out, variants, _units(decisions), trainer),
        strict=True,
    ):
        # Only a floor in the network's own terms carries over to another rate.
        if variant.reads[BYTES_WAITING] and not variant.reads[HEAD_WAIT]:
            candidate = Signals(at_dequeue, network, least_bytes=float(least_bytes))
        else:
            candidate = Signals(at_dequeue, network, least_wait_ps=float(least_wait_ps))
        found[candidate] = loss * len(signal)
    return found


def fit_outcome(
    inputs: Singles, happened: Flags, held_out: Flags, decisions: Decisions, trainer: Trainer
) -> Perceptron | None:
    """The chance that a signal has some outcome, such as being a mark. None if it never had."""
    if not happened.any():
        return None
    variant = Variant(_reads(("delay", "backlog", "frequency")), 0.3)
    if min(np.sum(happened & ~held_out), np.sum(~happened & ~held_out)) >= FEW:
        return fit_chances(_STAGE, inputs, happened, held_out, [variant], _units(decisions), trainer)[0][0]
    blank = Ensemble(inputs, _units(decisions), [variant], trainer).perceptron(0)
    odds = happened.sum() / max(np.sum(~happened), 1e-6)
    return replace(
        blank, first=0 * blank.first, last=0 * blank.last, last_bias=np.log([odds], dtype=np.float32)
    )
