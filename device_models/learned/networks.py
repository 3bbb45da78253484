"""The small networks of a learned discipline: their weights, and their compiled forward passes.

Every input is a count, a size or a time, and so is never negative. A network reads `log2(1 + input / unit)`,
held within a range, so that an input far beyond any in training cannot lead to an absurd answer.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from device_models.compiled.simd import LANES, load, load_one, log2, maximum, minimum, splat, store, total
from device_models.structs import Array, Struct
from trafficgen.jit import kernel, step
from trafficgen.packets import Floats

Singles = NDArray[np.float32]
SingleRows = Annotated[Singles, Array(np.float32, 2)]

#: Units in each of the two hidden layers. The number of inputs is a multiple of INPUT_BLOCK.
WIDTH, INPUT_BLOCK = 32, 16
_ALIGNMENT = 64


def squashed(inputs: Singles | Floats, unit: Singles) -> Singles:
    """What a network reads of its inputs, for training."""
    return np.log2(1 + np.maximum(inputs, 0) / unit, dtype=np.float32)


def kind_of(name: str) -> str:
    """An input's name, without what tells its scales or variants apart."""
    return "the class" if name.startswith(("is band", "is class")) else name.split(",")[0].removesuffix(" 0")


def shared(*arrays: Singles | Floats) -> Singles:
    """The arrays end to end and read-only, so that all ports use one copy; aligned for vector loads."""
    values = np.concatenate([np.ravel(each) for each in arrays]).astype(np.float32)
    room = np.zeros(len(values) + _ALIGNMENT, np.float32)
    aligned = room[-room.ctypes.data % _ALIGNMENT // 4 :][: len(values)]
    aligned[:], aligned.flags.writeable = values, False
    return aligned


@dataclass(frozen=True, eq=False)
class Weights:
    """What all networks have: each input's unit, and the range within which its logarithm is held."""

    unit: Singles
    low: Singles
    high: Singles

    def shapes(self, inputs: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("unit", "low", "high"), (inputs,))

    def checked(self, inputs: int) -> Self:
        """Raises ValueError for weights that compiled code could not run."""
        shapes = self.shapes(inputs)
        for name in (each.name for each in fields(self)):
            array = getattr(self, name)
            if array.shape != shapes[name] or not np.isfinite(array).all():
                raise ValueError(f"a network's {name} is not finite, or not of shape {shapes[name]}")
        if not (self.unit > 0).all():
            raise ValueError("a network's units must be positive")
        return self

    def widened(self, inputs: int) -> Self:
        """For a network that was stored before the last of these inputs existed. It ignores them."""
        more = 0, inputs - len(self.unit)
        unit = np.pad(self.unit, more, constant_values=1)
        return replace(self, unit=unit, low=np.pad(self.low, more), high=np.pad(self.high, more))

    def with_units(self, factors: Floats) -> Self:
        return replace(self, unit=(self.unit * factors).astype(np.float32))


@dataclass(frozen=True, eq=False)
class Perceptron(Weights):
    """Two hidden layers with ReLU, and one output. Matrices are [inputs, outputs]."""

    first: Singles
    first_bias: Singles
    second: Singles
    second_bias: Singles
    last: Singles
    last_bias: Singles

    def shapes(self, inputs: int) -> dict[str, tuple[int, ...]]:
        vectors = dict.fromkeys(("first_bias", "second_bias", "last"), (WIDTH,))
        matrices = {"first": (inputs, WIDTH), "second": (WIDTH, WIDTH), "last_bias": (1,)}
        return super().shapes(inputs) | vectors | matrices

    def widened(self, inputs: int) -> Self:
        first = np.pad(self.first, ((0, inputs - len(self.first)), (0, 0)))
        return replace(super().widened(inputs), first=first)

    @property
    def reads(self) -> NDArray[np.bool_]:
        """Which inputs make a difference."""
        return self.first.any(axis=1) & (self.low < self.high)

    def outputs(self, rows: Singles | Floats) -> Singles:
        """For [rows, inputs], in numpy."""
        values = squashed(rows, self.unit).clip(self.low, self.high)
        hidden = np.maximum(values @ self.first + self.first_bias, 0)
        return np.maximum(hidden @ self.second + self.second_bias, 0) @ self.last + self.last_bias

    @cached_property
    def packed(self) -> Singles:
        layers = self.first_bias, self.first, self.second_bias, self.second, self.last, self.last_bias
        return shared(1 / self.unit, self.low, self.high, *layers)


@step
def _layer(weights: Singles, at: int, inputs: int, scratch: Singles, source: int, target: int) -> None:
    """From `inputs` values at `source` to WIDTH at `target`. Four sums hide the adder's latency."""
    zero = splat(0.0)
    for unit in range(0, WIDTH, 2 * LANES):
        a, b, c, d = load(weights, at + unit), load(weights, at + unit + LANES), zero, zero
        for row in range(0, inputs, 2):
            even, odd = load_one(scratch, source + row), load_one(scratch, source + row + 1)
            place = at + (row + 1) * WIDTH + unit
            a = a + even * load(weights, place)
            b = b + even * load(weights, place + LANES)
            c = c + odd * load(weights, place + WIDTH)
            d = d + odd * load(weights, place + WIDTH + LANES)
        store(scratch, target + unit, maximum(a + c, zero))
        store(scratch, target + unit + LANES, maximum(b + d, zero))


@kernel
def _forward(weights: Singles, rows: Singles, count: int, scratch: Singles, outputs: Singles) -> None:
    """A packed `Perceptron` on the first `count` of `rows`. Each step goes over all rows, so they overlap."""
    inputs, zero, one = rows.shape[1], splat(0.0), splat(1.0)
    stride, second_at = inputs + 2 * WIDTH, 3 * inputs + (inputs + 1) * WIDTH
    last_at = second_at + (WIDTH + 1) * WIDTH
    for row in range(count):
        for at in range(0, inputs, LANES):
            value = log2(one + maximum(load(rows, row * inputs + at), zero) * load(weights, at))
            value = minimum(maximum(value, load(weights, inputs + at)), load(weights, 2 * inputs + at))
            store(scratch, row * stride + at, value)
    for row in range(count):
        _layer(weights, 3 * inputs, inputs, scratch, row * stride, row * stride + inputs)
    for row in range(count):
        _layer(weights, second_at, WIDTH, scratch, row * stride + inputs, row * stride + inputs + WIDTH)
    for row in range(count):
        summed = zero
        for at in range(0, WIDTH, LANES):
            summed = summed + load(scratch, row * stride + inputs + WIDTH + at) * load(weights, last_at + at)
        store(scratch, row * stride, total(summed))
        outputs[row] = scratch[row * stride] + weights[last_at + WIDTH]


class Network(Struct):
    """A `Perceptron`, ready to run on up to `rows` rows of inputs at once."""

    weights: Singles
    scratch: Singles
    outputs: Singles

    def __init__(self, perceptron: Perceptron, rows: int = 1) -> None:
        self.weights, self.outputs = perceptron.packed, np.zeros(rows, np.float32)
        self.scratch = np.zeros(rows * (len(perceptron.unit) + 2 * WIDTH), np.float32)

    def run(self, rows: SingleRows, count: int) -> None:
        _forward(self.weights, rows, count, self.scratch, self.outputs)

    def chance(self, rows: SingleRows) -> float:
        """The first row's output, as a probability."""
        self.run(rows, 1)
        return 1 / (1 + math.exp(min(-self.outputs[0], 50.0)))
