"""Fit a policy's network to given parameters, or a change of its inputs to given pairs."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.models.networks.mlp import (
    AdamState,
    Layers,
    forward,
    random_layers,
    with_inputs,
    with_outputs,
)
from cmore.models.wide.projection import Projection
from cmore.optimizers.surrogate.scales import linear_scale
from cmore.optimizers.surrogate.step import MINIBATCH, WIDTH

ADAM_STEPS = 400  # about 0.1 s, after which the fit is as close as a step of the policy
LEARNING_RATE = 0.005  # as for the policy's hidden layers in a step
RANK_TOLERANCE = 1e-4  # of the largest singular value, under which inputs count as dependent


def least_squares(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The fit targets ≈ inputs @ matrix + offset."""
    centre, spread, mean = inputs.mean(axis=0), inputs.std(axis=0), targets.mean(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    matrix = np.linalg.lstsq((inputs - centre) / spread, targets - mean, RANK_TOLERANCE)[0]
    matrix /= spread[:, None]
    return matrix, mean - centre @ matrix


def distilled(
    inputs: Array,
    params: Array,
    sigma: Array,
    rng: np.random.Generator,
    projection: Projection | None = None,
) -> Layers:
    """A new network that gives `params` for `inputs`, with errors measured in `sigma`."""
    scale, mean = linear_scale(inputs, projection), params.mean(axis=0)
    u, z = scale(inputs), (params - mean) / sigma
    unit = float(z.std()) or 1.0
    first = random_layers([u.shape[1], WIDTH, WIDTH, len(sigma)], 0, rng)

    def gradient(layers: Layers) -> Layers:
        rows = rng.integers(len(u), size=MINIBATCH)
        found, backward = forward(layers, u[rows])
        return backward((found - z[rows] / unit) / MINIBATCH, to_x=False)[0]

    start = AdamState.start([array.astype(float) for array in first])
    layers = start.trained(gradient, ADAM_STEPS, LEARNING_RATE).weights
    layers = with_inputs(layers, scale.matrix, -scale.linear(scale.centre))
    return with_outputs(layers, np.diag(unit * sigma), mean)
