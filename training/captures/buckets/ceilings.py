"""Guess the ceiling of a queue that was never loaded enough to show one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from device_models.measured import MeasuredModel
from device_models.measured.parts import BURST, CEILING, PREPAID, SAVES, format_rate
from device_models.measured.watch import SeenQueue

#: A queue keeps to another's ceiling if the highest rate that it kept up is between these shares of it.
_NEAR, _OVER = 0.9, 1.01
_SETTINGS = (CEILING, CEILING + BURST, CEILING + PREPAID, SAVES)


def with_borrowed_ceilings(
    model: MeasuredModel, seen: Sequence[SeenQueue], error: Callable[[MeasuredModel], float]
) -> tuple[MeasuredModel, list[str]]:
    """The model, and a warning for each guess.

    Senders are set up to stay just within what is reserved for them, and a port's classes are often shaped
    alike. So a queue that ran just under another's ceiling, and never over it, is given that ceiling too,
    unless the `error` of the replay speaks against it.
    """
    fitted, warnings = model.parts, list[str]()
    if len(fitted.queues) != len(seen):
        return model, warnings
    for row, queue in enumerate(seen, 1):
        for lender, other in enumerate(seen, 1):
            ceiling_bps = fitted.table[lender, CEILING]
            if (
                model.parts.table[row, CEILING]
                or not _NEAR * ceiling_bps < queue.rate_bps < _OVER * ceiling_bps
            ):
                continue
            settings = {(row, column): fitted.table[lender, column] for column in _SETTINGS}
            guess = replace(model, parts=model.parts.changed(settings))
            if error(guess) <= 1.05 * error(model) + 0.002:
                model = guess
                warnings.append(
                    f"{queue.name} kept just under the ceiling of {other.name}, {format_rate(ceiling_bps)}, "
                    "so the model guesses that it has the same; record a heavier load of it to be sure"
                )
    return model, warnings
