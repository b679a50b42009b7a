"""The network's forward pass, for scoring.

A BLAS sums in an order that depends on the size of the batch, a row's place in it and the number of threads, so torch
cannot give a backtest the bits of the live run. Here each piece is computed alone, in one order. The inner loops run
across outputs, which lets them use vector lanes without reordering any sum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.itime.features import describe
from regimewatch.pipeline.detectors.itime.layout import Floats
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS

MIN_VARIANCE = 0.02**2
"""Of an emission, in a channel's own variance. Without it a constant would have an unbounded likelihood."""

_HALF = np.float32(0.5)
_THREE = np.float32(3)
"""These are float32, so that the arithmetic does not widen."""
_TANH_SATURATION = np.float32(9)
"""Beyond this, tanh is 1 to the precision of a float32."""


class Layer(NamedTuple):
    """One for each view or direction, or a single one that they share."""

    weight: Floats
    """Which by input by output."""
    bias: Floats


class Layers(NamedTuple):
    """The network's parameters, as the kernels read them."""

    own_in: Layer
    own_out: Layer
    others_in: Layer
    others_out: Layer
    inward: Layer
    recurrent: Layer
    combiner: Layer
    posterior: Layer
    emitter_in: Layer
    emitter_out: Layer
    doubt: Layer


@kernel
def accumulate(row: Floats, weight: Floats, out: Floats) -> None:
    """Adds row @ weight. Rows of `weight` beyond the row's length are padding."""
    whole = len(row) - len(row) % 4
    for at in range(0, whole, 4):
        a, b, c, d = row[at], row[at + 1], row[at + 2], row[at + 3]
        wa, wb, wc, wd = weight[at], weight[at + 1], weight[at + 2], weight[at + 3]
        for to in range(len(out)):
            out[to] += (a * wa[to] + b * wb[to]) + (c * wc[to] + d * wd[to])
    for at in range(whole, len(row)):
        for to in range(len(out)):
            out[to] += row[at] * weight[at, to]


@kernel
def dense(rows: Floats, layer: Layer, which: int) -> Floats:
    weight = layer.weight[which]
    bias = layer.bias[which]
    out = np.empty((len(rows), len(bias)), np.float32)
    for row in range(len(rows)):
        for to in range(len(bias)):
            out[row, to] = bias[to]
        accumulate(rows[row], weight, out[row])
    return out


@kernel
def _perceptron(rows: Floats, first: Layer, second: Layer, view: int) -> Floats:
    return dense(np.maximum(dense(rows, first, view), np.float32(0)), second, view)


@kernel
def tanh(x: np.float32) -> np.float32:
    """Lambert's continued fraction at x / 2, and the double-angle formula. Unlike libm's, it vectorises."""
    half = _HALF * min(max(x, -_TANH_SATURATION), _TANH_SATURATION)
    square = half * half
    above = ((square + np.float32(378)) * square + np.float32(17325)) * square + np.float32(135135)
    below = ((np.float32(28) * square + np.float32(3150)) * square + np.float32(62370)) * square + np.float32(135135)
    above *= half
    return (above + above) * below / (below * below + above * above)


@kernel
def _sigmoid(x: np.float32) -> np.float32:
    return _HALF + _HALF * tanh(_HALF * x)


@kernel
def _both_ways(embedded: Floats, layers: Layers) -> Floats:
    """The sum of the two LSTMs' outputs."""
    slots = len(embedded)
    width = layers.recurrent.weight.shape[1]
    both = np.zeros((slots, width), np.float32)
    for direction in range(2):
        gates = dense(embedded, layers.inward, direction)
        output, cell = np.zeros(width, np.float32), np.zeros(width, np.float32)
        for step in range(slots):
            slot = slots - 1 - step if direction else step
            accumulate(output, layers.recurrent.weight[direction], gates[slot])
            own, total = gates[slot].reshape(4, width), both[slot]
            input_gate, forget_gate, candidate, output_gate = own[0], own[1], own[2], own[3]
            for at in range(width):
                cell[at] = _sigmoid(forget_gate[at]) * cell[at] + _sigmoid(input_gate[at]) * tanh(candidate[at])
            for at in range(width):
                output[at] = _sigmoid(output_gate[at]) * tanh(cell[at])
                total[at] += output[at]
    return both


@kernel
def _states(both: Floats, layers: Layers) -> Floats:
    """Eq. 16 and 17. The means stand in for the draws of eq. 20, so that a score has no noise."""
    states = np.zeros((len(both) + 1, layers.combiner.weight.shape[1]), np.float32)
    for slot in range(len(both)):
        combined = dense(states[slot : slot + 1], layers.combiner, 0)
        for at in range(both.shape[1]):
            combined[0, at] = (tanh(combined[0, at]) + both[slot, at]) / _THREE
        states[slot + 1] = dense(combined, layers.posterior, 0)[0]
    return states[1:]


@kernel
def infer(
    values: Floats, pieces: NDArray[np.int64], edges: NDArray[np.int64], layers: Layers, changes: bool, delay: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """By row: each channel's expected value, its squared residual in variances and its term of eq. 22, and each view's
    doubt. Rows outside the bodies of the pieces are NaN."""
    expected = values * np.float32(np.nan)
    misfit = values * np.float32(np.nan)
    surprise = values * np.float32(np.nan)
    doubt = np.full((len(values), len(edges) - 1), np.nan, np.float32)
    for piece in range(len(pieces)):
        first, scored, end = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        if np.isnan(values[first + LEAD_SLOTS : scored]).all():
            continue
        slots, body = end - first, scored - first
        features = describe(values[first:end].reshape(1, slots, values.shape[1]), changes)[0]
        for view in range(len(edges) - 1):
            low, high = edges[view], edges[view + 1]
            own = features[:, low:high].copy().reshape(slots, -1)
            rest = np.concatenate((features[:, :low], features[:, high:]), 1).reshape(
                slots, features[0].size - own[0].size
            )
            parts = (
                _perceptron(own, layers.own_in, layers.own_out, view),
                _perceptron(rest, layers.others_in, layers.others_out, view),
            )
            both = _both_ways(np.maximum(np.concatenate(parts, 1), np.float32(0)), layers)  # eq. 19
            doubts = dense(both[LEAD_SLOTS:body], layers.doubt, 0)
            states = _states(both[:body], layers)[LEAD_SLOTS - delay + 1 :]
            emitted = _perceptron(states, layers.emitter_in, layers.emitter_out, view)  # eq. 12, 13
            widest = emitted.shape[1] // 2
            for slot in range(body - LEAD_SLOTS):
                row = first + LEAD_SLOTS + slot
                doubt[row, view] = doubts[slot, 0]
                for channel in range(low, high):
                    total = 0.0
                    for state in range(slot, slot + delay):  # the slot's own comes last
                        mean, spread = emitted[state, channel - low], emitted[state, widest + channel - low]
                        variance = np.logaddexp(0.0, spread) + MIN_VARIANCE
                        square = (values[row, channel] - mean) ** 2 / variance
                        total += (np.log(2 * np.pi * variance) + square) / 2
                    expected[row, channel], misfit[row, channel], surprise[row, channel] = mean, square, total
    return expected, misfit, surprise, doubt
