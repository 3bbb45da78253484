"""What a learned discipline does, in words."""

from collections.abc import Iterable

import numpy as np

from device_models.learned.hazards import HAZARD_INPUTS
from device_models.learned.networks import Perceptron, kind_of
from device_models.learned.scheduler import BAND_INPUTS, FLOW_INPUTS
from device_models.learned.settings import Decisions, Limit, Order, Signals
from device_models.learned.sorting import SORTER_INPUTS
from device_models.measured import MeasuredModel
from trafficgen.units import format_time
from training.captures.decisions.observing import ASKED, Choices, Timeline
from training.captures.decisions.sorters import as_classes, sorter_inputs
from training.captures.recording import Recording

_VICTIMS = {
    "arrival": "drops arrivals",
    "newest": "drops the newest packet of the longest queue",
    "oldest": "drops the oldest packet of the longest queue",
}
_SAMPLES = 5000


def findings(model: MeasuredModel, recording: Recording) -> list[str]:
    """Lines for the model's card. What a network goes by is measured on the recording's own decisions."""
    if not (whole := model.decisions):
        return []
    original, (recording, decisions) = recording, as_classes(recording, whole)
    timeline = Timeline.of(recording, model.parts, decisions)
    notes, lines = timeline.observe(model.parts, decisions, at_dequeue=False, choices=True), []
    if decisions.order.network:
        rows = _rows(notes.among_bands, timeline.band >= 0)
        lines.append(
            f"between {'queues' if whole.sorts else 'classes'}: {_order(decisions.order, BAND_INPUTS, rows)}"
        )
    lines += [f"whole port: {_limit(each)}" for each in decisions.limits if each.scope == "port"]
    for number, band in enumerate(decisions.bands):
        own, words = timeline.band == number, ["one queue"]
        if band.flow_order:
            words = [
                "a queue for each flow",
                _order(band.flow_order, FLOW_INPUTS, _rows(notes.among_flows, own)),
            ]
        if sorting := whole.bands[number].sorting:
            inputs = sorter_inputs(original[np.isin(original.cls, band.classes)], sorting)
            by = _main_inputs(sorting.network, SORTER_INPUTS, inputs, True)
            words = ["the first of two queues", f"a network sorts arrivals into them, mostly by: {by}"]
        elif number not in whole.band_of:
            words = ["the second queue"]
        words += [_limit(each) for each in decisions.limits if each.scope != "port" and each.band == number]
        if signals := band.signals:
            asked = timeline.observe(
                model.parts, decisions, at_dequeue=signals.at_dequeue, levels=signals.levels
            )
            words.append(_signals(signals, asked.hazard_inputs[own & (asked.finding == ASKED)]))
        lines += [
            f"class {', '.join(map(str, band.classes))}: {words[0]}",
            *(f"  {each}" for each in words[1:]),
        ]
    return lines + _pauses(decisions)


def _rows(choices: Choices, wanted: np.ndarray) -> np.ndarray:
    filled = choices.filled[0]
    return choices.inputs[:filled][wanted[choices.labels[:filled, 0]]]


def _main_inputs(network: Perceptron, names: Iterable[str], rows: np.ndarray, as_chance: bool) -> str:
    """Those whose shuffling among the rows changes the output most."""
    rows, rng = rows[:: len(rows) // _SAMPLES + 1], np.random.default_rng(0)
    if not len(rows):
        return "what it knew before"

    def output(inputs: np.ndarray) -> np.ndarray:
        return np.tanh(network.outputs(inputs) / 2) if as_chance else network.outputs(inputs)

    usual, changes = output(rows), dict[str, float]()
    for column, name in enumerate(names):
        if network.reads[column]:
            shuffled = rows.copy()
            shuffled[:, column] = rng.permutation(rows[:, column])
            kind = kind_of(name)
            changes[kind] = max(changes.get(kind, 0), float(np.abs(output(shuffled) - usual).mean()))
    return "; ".join(sorted(changes, key=changes.__getitem__, reverse=True)[:3])


def _order(order: Order, names: Iterable[str], rows: np.ndarray) -> str:
    if order.network is None:
        return "they are served in turn"
    how = "draws" if order.temperature else "picks"
    turns = ", ".join(f"{each:,.0f}" for each in order.quanta)
    inputs = _main_inputs(order.network, names, rows, False)
    return f"a network {how} the next, mostly by: {inputs} (turns are counted as {turns} B)"


def _limit(limit: Limit) -> str:
    whose = " a flow" if limit.scope == "flow" else ""
    lingers = f", where a packet counts until {format_time(limit.linger_ps)} after its release" * bool(
        limit.linger_ps
    )
    unit = "B" if limit.in_bytes else "packets"
    what = _VICTIMS[limit.victim]
    if limit.yielding:
        order = ", ".join(str(number + 1) for number in limit.yielding)
        what = f"drops the {limit.victim} packet of the first that has one of the queues {order} below,"
    return f"{what} beyond {limit.room:,} {unit}{whose}{lingers}"


def _signals(signals: Signals, rows: np.ndarray) -> str:
    what = "drops, or marks by ECN," if signals.marks else "drops"
    if not signals.network.reads.any():
        logit = signals.network.outputs(np.zeros((1, len(HAZARD_INPUTS))))[0]
        return f"{what} {1 / (1 + np.exp(-logit)):.2%} of packets at random"
    when, how = (
        "as they leave" if signals.at_dequeue else "as they arrive",
        "" if signals.is_steady else "at random ",
    )
    inputs = _main_inputs(signals.network, HAZARD_INPUTS, rows, True)
    level = (
        f" (the level is {format_time(signals.levels.spell_ps)})"
        if "level" in inputs or "spell" in inputs
        else ""
    )
    evicts = "; a drop may take a waiting packet of its flow with it" if signals.evictions else ""
    return f"a network {what} packets {how}{when}, mostly by: {inputs}{level}{evicts}"


def _pauses(decisions: Decisions) -> list[str]:
    if not (timing := decisions.timing):
        return []
    sec = "with SEC" if timing.network.sec_bias.any() else "SEC added nothing"
    longest = format_time(float(timing.network.quantiles.max()))
    return [f"an LSTM draws a pause of up to {longest} before each release ({sec})"]
