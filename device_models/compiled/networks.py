"""The BiLSTM's forward pass, one chunk at a time: no padding, and all of it in the first-level cache."""

from typing import Any

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from device_models.compiled.simd import LANES, exp, largest, load, load_one, maximum, splat, store, total
from device_models.networks import ATTENTION_WIDTH, CHUNK, BiLstm, Chunks
from trafficgen.packets import Ints

Singles = NDArray[np.float32]
_kernel = njit(cache=True, _nrt=False, error_model="numpy")
_inline = njit(cache=True, _nrt=False, error_model="numpy", forceinline=True)


def _aligned(values: NDArray[Any]) -> Singles:
    """A copy that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(values.size + LANES, np.float32)
    first = -memory.ctypes.data % 64 // 4
    copy = memory[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy


class CompiledBiLstm:
    """A snapshot of a BiLstm's weights, each layer as [inputs + 1, outputs] with the bias last."""

    def __init__(self, network: BiLstm) -> None:
        named = {name: value.detach().cpu().numpy() for name, value in network.state_dict().items()}
        layers = [
            np.vstack([named[f"{name}.weight"].T, named[f"{name}.bias"]])
            for name in ("embed", "attend", "hidden", "output")
        ]
        sides = ("ahead", "back")
        gates = np.hstack([
            np.vstack([named[f"{side}.weight_ih_l0"].T, named[f"{side}.bias_ih_l0"] + named[f"{side}.bias_hh_l0"]])
            for side in sides
        ])  # fmt: skip
        recurrent = np.stack([named[f"{side}.weight_hh_l0"].T for side in sides])
        layers[1] = np.pad(layers[1], ((0, 0), (0, LANES)))
        self._weights = tuple(map(_aligned, (*layers, gates, recurrent)))

    def __call__(self, features: Tensor, chunks: Chunks) -> Tensor:
        answers = np.zeros(len(features), np.float32)
        width = self._weights[0].shape[1]
        # Four spare rows, since the products work on four at a time.
        shapes = (features.shape[1], 2 * width + ATTENTION_WIDTH, 4 * width, 4 * ATTENTION_WIDTH, width)
        scratch = [np.zeros((CHUNK + 4, columns)) for columns in shapes]
        scratch += [np.zeros((ATTENTION_WIDTH + 1, CHUNK)), np.zeros(width)]
        _forward(
            features.numpy(),
            *(part.numpy() for part in chunks),
            answers,
            *self._weights,
            *map(_aligned, scratch),
        )
        return torch.from_numpy(answers)


@_kernel
def _dense(source: Singles, column: int, rows: int, layer: Singles, target: Singles, floor: float) -> None:
    """`target = max(source[:, column:] @ layer + bias, floor)`, four rows by 32 outputs at a time."""
    inputs, outputs, step, low = len(layer) - 1, layer.shape[1], source.shape[1], splat(floor)
    for row in range(0, rows, 4):
        for out in range(0, outputs, 2 * LANES):
            a0 = b0 = c0 = d0 = load(layer, inputs * outputs + out)
            a1 = b1 = c1 = d1 = load(layer, inputs * outputs + out + LANES)
            for k in range(inputs):
                w0, w1 = load(layer, k * outputs + out), load(layer, k * outputs + out + LANES)
                at = row * step + column + k
                a, b = load_one(source, at), load_one(source, at + step)
                c, d = load_one(source, at + 2 * step), load_one(source, at + 3 * step)
                a0, a1, b0, b1 = a0 + a * w0, a1 + a * w1, b0 + b * w0, b1 + b * w1
                c0, c1, d0, d1 = c0 + c * w0, c1 + c * w1, d0 + d * w0, d1 + d * w1
            _store_pair(target, row, out, a0, a1, low)
            _store_pair(target, row + 1, out, b0, b1, low)
            _store_pair(target, row + 2, out, c0, c1, low)
            _store_pair(target, row + 3, out, d0, d1, low)


@_inline
def _store_pair(target: Singles, row: int, column: int, first: Any, second: Any, low: Any) -> None:
    store(target, row * target.shape[1] + column, maximum(first, low))
    store(target, row * target.shape[1] + column + LANES, maximum(second, low))


@_inline
def _decay(x: Any) -> Any:
    """e^-x, kept small enough that three such terms can be multiplied."""
    return exp(maximum(splat(0) - maximum(x, splat(-20)), splat(-20)))


@_inline
def _lstm_cell(
    gates: Singles, at: int, half: int, i: Any, f: Any, g: Any, o: Any, cells: Singles, cell_at: int
) -> Any:
    one = splat(1)
    i, f = _decay(i + load(gates, at)), _decay(f + load(gates, at + half))
    g, o = _decay(splat(2) * (g + load(gates, at + 2 * half))), _decay(o + load(gates, at + 3 * half))
    cell = load(cells, cell_at) / (one + f) + (one - g) / ((one + i) * (one + g))
    store(cells, cell_at, cell)
    squashed = _decay(cell + cell)
    return (one - squashed) / ((one + o) * (one + squashed))


@_kernel
def _recur(gates: Singles, rows: int, recurrent: Singles, cells: Singles, joined: Singles) -> None:
    """Both directions in step, so that each fills the other's waits. Writes `joined[:, width : 2 * width]`."""
    half, step = recurrent.shape[1], joined.shape[1]
    for at in range(0, 2 * half, LANES):
        store(cells, at, splat(0))
    for ahead in range(rows):
        back = rows - 1 - ahead
        ahead_at, back_at = ahead * step + 2 * half, back * step + 3 * half
        for unit in range(0, half, LANES):
            i = f = g = o = bi = bf = bg = bo = splat(0)
            for k in range(half if ahead else 0):
                h, at = load_one(joined, ahead_at - step + k), 4 * half * k + unit
                i, f = i + h * load(recurrent, at), f + h * load(recurrent, at + half)
                g, o = g + h * load(recurrent, at + 2 * half), o + h * load(recurrent, at + 3 * half)
                h, at = load_one(joined, back_at + step + k), at + 4 * half * half
                bi, bf = bi + h * load(recurrent, at), bf + h * load(recurrent, at + half)
                bg, bo = bg + h * load(recurrent, at + 2 * half), bo + h * load(recurrent, at + 3 * half)
            store(
                joined,
                ahead_at + unit,
                _lstm_cell(gates, 8 * half * ahead + unit, half, i, f, g, o, cells, unit),
            )
            at = 8 * half * back + 4 * half + unit
            store(joined, back_at + unit, _lstm_cell(gates, at, half, bi, bf, bg, bo, cells, half + unit))


@_kernel
def _attend(projected: Singles, rows: int, first: int, end: int, keys: Singles, joined: Singles) -> None:
    """Attention for the rows from `first` up to `end`, into the last columns of `joined`."""
    step, scores = projected.shape[1], ATTENTION_WIDTH * CHUNK
    for row in range(rows):
        for k in range(ATTENTION_WIDTH):
            keys[k, row] = projected[row, ATTENTION_WIDTH + k] * np.float32(ATTENTION_WIDTH**-0.5)
    # Lanes past the last row repeat the first, which leaves the maximum alone. Nothing else reads them.
    for row in range(rows, -(-rows // LANES) * LANES):
        for k in range(ATTENTION_WIDTH):
            keys[k, row] = keys[k, 0]
    for row in range(first, end):
        top = splat(-np.inf)
        for block in range(0, rows, LANES):
            even = odd = splat(0)
            for k in range(0, ATTENTION_WIDTH, 2):
                even = even + load_one(projected, row * step + k) * load(keys, k * CHUNK + block)
                odd = odd + load_one(projected, row * step + k + 1) * load(keys, (k + 1) * CHUNK + block)
            store(keys, scores + block, even + odd)
            top = maximum(top, even + odd)
        top = largest(top)
        for block in range(0, rows, LANES):
            store(keys, scores + block, exp(maximum(load(keys, scores + block) - top, splat(-60))))
        even = odd = even_sum = odd_sum = splat(0)
        for other in range(0, rows, 2):
            a = load_one(keys, scores + other)
            b = load_one(keys, scores + other + 1) if other + 1 < rows else splat(0)
            even, even_sum = even + a * load(projected, other * step + 2 * ATTENTION_WIDTH), even_sum + a
            odd, odd_sum = odd + b * load(projected, (other + 1) * step + 2 * ATTENTION_WIDTH), odd_sum + b
        store(joined, (row + 1) * joined.shape[1] - ATTENTION_WIDTH, (even + odd) / (even_sum + odd_sum))


@njit(cache=True, _nrt=False, nogil=True)
def _forward(
    features: Singles, begin: Ints, end: Ints, keep: Ints, keep_end: Ints, answers: Singles,
    embed: Singles, attend: Singles, hidden: Singles, output: Singles, gate_layer: Singles, recurrent: Singles,
    inputs: Singles, joined: Singles, gates: Singles, projected: Singles, last: Singles, keys: Singles, cells: Singles,
) -> None:  # fmt: skip
    width, columns = embed.shape[1], features.shape[1]
    for chunk in range(len(begin)):
        origin, rows = begin[chunk], end[chunk] - begin[chunk]
        for at in range(0, rows * columns, LANES):
            store(inputs, at, load(features, origin * columns + at))
        _dense(inputs, 0, rows, embed, joined, 0.0)
        _dense(joined, 0, rows, gate_layer, gates, -np.inf)
        _recur(gates, rows, recurrent, cells, joined)
        _dense(joined, width, rows, attend, projected, -np.inf)
        _attend(projected, rows, keep[chunk] - origin, keep_end[chunk] - origin, keys, joined)
        _dense(joined, 0, rows, hidden, last, 0.0)
        for row in range(keep[chunk], keep_end[chunk]):
            answer = splat(0)
            for at in range(0, width, LANES):
                answer = answer + load(last, (row - origin) * width + at) * load(output, at)
            store(cells, 0, total(answer))
            answers[row] = cells[0] + output[width, 0]
