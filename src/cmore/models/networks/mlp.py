"""Small dense networks in NumPy, their gradients, and Adam.

A network is a tuple of arrays: each layer's weights and biases, then a linear map straight from the
input to the output. A leading axis on every array makes an ensemble, which runs as one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array

Layers: TypeAlias = tuple[Array, ...]
Backward: TypeAlias = Callable[..., tuple[Layers, Array]]

_FIRST_BIAS_STD = 0.3  # spreads the first layer's nonlinearities over the inputs' range
_MEAN_RATE = 0.1  # Adam's 1 − β₁, as in Kingma and Ba (2015)
_SQUARE_RATE = 0.01  # Adam's 1 − β₂, larger than theirs as an update has only dozens of steps


def random_layers(
    sizes: Sequence[int], output_std: float, rng: np.random.Generator, members: tuple[int, ...] = ()
) -> Layers:
    """A float32 network with these widths, whose output for unit inputs is about `output_std`."""
    arrays = []
    for depth, (into, out) in enumerate(pairwise(sizes)):
        size = (output_std if depth == len(sizes) - 2 else 1.0) / math.sqrt(max(into, 1))
        arrays.append(size * rng.standard_normal((*members, into, out)))
        arrays.append(_FIRST_BIAS_STD * (depth == 0) * rng.standard_normal((*members, 1, out)))
    arrays.append(np.zeros((*members, sizes[0], sizes[-1])))
    return tuple(array.astype(np.float32) for array in arrays)


def forward(layers: Sequence[Array], x: Array) -> tuple[Array, Backward]:
    """The outputs for rows `x`, and a function from their gradient to the layers' and to x's.

    Hidden units compute a·(1 + tanh a), which is SiLU with its input doubled.
    """
    *dense, shortcut = layers
    inputs, gates = [x], []
    for weights, biases in zip(dense[:-2:2], dense[1:-2:2], strict=True):
        hidden = inputs[-1] @ weights
        hidden += biases
        gates.append(np.tanh(hidden))
        gates[-1] += 1
        hidden *= gates[-1]
        inputs.append(hidden)
    y = inputs[-1] @ dense[-2] + x @ shortcut
    y += dense[-1]

    def backward(
        upstream: Array, *, to_layers: bool = True, to_x: bool = True
    ) -> tuple[Layers, Array]:
        found, g = [x.swapaxes(-1, -2) @ upstream] if to_layers else [], upstream
        # A product with ones sums rows faster than sum does.
        ones = np.ones((1, upstream.shape[-2]), upstream.dtype)
        for depth in reversed(range(len(inputs))):
            if to_layers:
                found += [ones @ g, inputs[depth].swapaxes(-1, -2) @ g]
            if depth or to_x:
                g = g @ dense[2 * depth].swapaxes(-1, -2)
            if depth:
                slope = 2 - gates[depth - 1]
                slope *= inputs[depth]
                slope += gates[depth - 1]
                g *= slope
        return tuple(found[::-1]), g + upstream @ shortcut.swapaxes(-1, -2) if to_x else g[..., :0]

    return y, backward


def with_inputs(layers: Layers, matrix: Array, shift: Array) -> Layers:
    """The network that gives for x what `layers` gives for x @ matrix + shift.

    A diagonal `matrix` may be given as its diagonal.
    """
    weights, biases, *middle, last_biases, shortcut = layers
    first, direct = (
        matrix @ w if matrix.ndim > 1 else matrix[:, None] * w for w in (weights, shortcut)
    )
    return first, biases + shift @ weights, *middle, last_biases + shift @ shortcut, direct


def with_outputs(layers: Layers, matrix: Array, shift: Array) -> Layers:
    """The network that gives y @ matrix + shift where `layers` gives y."""
    *hidden, weights, biases, shortcut = layers
    return *hidden, weights @ matrix, biases @ matrix + shift, shortcut @ matrix


@stored
@dataclass(frozen=True, eq=False)
class AdamState:
    """`weights` with the running mean of their squared gradients, after `steps` of Adam."""

    weights: Layers
    squares: Array
    steps: int

    @staticmethod
    def start(weights: Sequence[Array]) -> "AdamState":
        return AdamState(
            tuple(weights), np.zeros(sum(w.size for w in weights), weights[0].dtype), 0
        )

    def trained(
        self,
        gradient: Callable[[Layers], Sequence[Array]],
        steps: int,
        rate: float | Sequence[float],
        decay: float = 0.0,
    ) -> "AdamState":
        """`steps` more of AdamW (Loshchilov and Hutter 2019).

        The `rate`, one or one per array, falls to 0 at the end. Biases do not `decay`.
        """
        flat, squares = np.concatenate([w.ravel() for w in self.weights]), self.squares.copy()
        sizes, dtype = [w.size for w in self.weights], flat.dtype.type
        parts = np.split(flat, np.cumsum(sizes)[:-1])
        views = tuple(part.reshape(w.shape) for part, w in zip(parts, self.weights, strict=True))
        rates = np.repeat(np.broadcast_to(rate, len(sizes)), sizes).astype(dtype)
        decays = np.repeat([decay * (w.shape[-2] > 1) for w in self.weights], sizes).astype(dtype)
        mean = np.zeros_like(flat)
        for step in range(steps):
            g = np.concatenate([each.ravel() for each in gradient(views)], dtype=dtype)
            mean += dtype(_MEAN_RATE) * (g - mean)
            squares += dtype(_SQUARE_RATE) * (g * g - squares) + dtype(1e-24)  # never subnormal
            correction = math.sqrt(1 - (1 - _SQUARE_RATE) ** (self.steps + step + 1))
            correction /= 1 - (1 - _MEAN_RATE) ** (step + 1)
            change = dtype(correction) * mean / (np.sqrt(squares) + dtype(1e-8)) + decays * flat
            flat -= dtype(min(1.0, 2 * (1 - step / steps))) * rates * change
        flat[np.abs(flat) < 1e-12] = 0  # decayed to subnormal numbers, weights would be very slow
        return AdamState(tuple(view.copy() for view in views), squares, self.steps + steps)
