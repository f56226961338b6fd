"""The policy that `GlobalCMORE` learns: a small network, and exploration around its answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, check_bounds, frozen
from cmore._util.contexts import Features, Shape, featurize
from cmore._util.source import embed
from cmore.models.networks.mlp import Layers, forward
from cmore.policy.base import Policy
from cmore.policy.source import act_source
from cmore.vision.observations import DictLayout

if TYPE_CHECKING:  # a policy loads these only if it has them
    from cmore.policy.acquisition import Acquisition
    from cmore.vision.encoder import Encoder

# Each draw's noise is multiplied by a number between these. The near draws survive a σ that is far
# too large, and comparing them with the far ones shows what exploring costs.
NOISE_FACTORS = (0.1, 1.6)

_MEAN = """LAYERS = [
{layers}]


def _mean(row):
    x = hidden = {inputs}
    for weights, biases in zip(LAYERS[:-3:2], LAYERS[1:-3:2]):
        hidden = hidden @ weights + biases[0]
        hidden = hidden * (1 + np.tanh(hidden))
    return hidden @ LAYERS[-3] + LAYERS[-2][0] + x @ LAYERS[-1]
"""


@stored
@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(Policy):
    """An immutable policy whose mean is a network of the context, clipped to `bounds`.

    A picture first passes through the `encoder`. A draw adds Gaussian noise of `covariance` to the
    mean, times a random factor of 0.1 to 1.6. While rollouts are few, the `acquisition`
    picks it from many.
    """

    layers: Layers
    factor: Array
    context_shape: Shape
    bounds: Array | None = None
    features: Features | None = None
    encoder: Encoder | None = None
    acquisition: Acquisition | None = None
    layout: DictLayout | None = None

    def __post_init__(self) -> None:
        layers = tuple(frozen(np.array(array, dtype=float, order="C")) for array in self.layers)
        assign(self, layers=layers, factor=frozen(np.array(self.factor, dtype=float, order="C")))
        assign(self, bounds=check_bounds(self.bounds, self.n_params))

    def keypoints(self, contexts: ArrayLike) -> Array:
        """Where the policy looks in a frame: the (column, row) of each object that it follows.

        The shape is (objects, 2) for one context and (n, objects, 2) for a batch, in pixels.
        """
        batch, single = self._batch(contexts)
        points = self.encoder.keypoints(batch) if self.encoder else np.empty((len(batch), 0, 2))
        return points[0] if single else points

    def _inputs(self, batch: Array) -> Array:
        if self.encoder is not None:
            return self.encoder(batch)
        return featurize(batch, self.features, len(self.layers[0]))

    def _means(self, batch: Array) -> Array:
        return means(self, self._inputs(batch))

    def _draws(self, batch: Array, rng: np.random.Generator) -> Array:
        inputs = self._inputs(batch)
        params = means(self, inputs)
        if self.acquisition is None:
            noise = rng.standard_normal(params.shape) @ self.factor.T
            return params + rng.uniform(*NOISE_FACTORS, (len(batch), 1)) * noise
        for row, own_inputs in zip(params, inputs, strict=True):
            row[:] = self.acquisition.draw(row, own_inputs, self.factor, self.bounds, rng)
        return params

    def _source(self) -> str:
        layers = "".join(f"    {embed(array)},\n" for array in self.layers)
        if self.encoder is None:
            mean = _MEAN.format(layers=layers, inputs="row")
        else:
            mean = self.encoder.source() + _MEAN.format(layers=layers, inputs="_encode(row)")
        return act_source(mean, self.features, self.bounds)


def means(policy: NetworkPolicy, inputs: Array) -> Array:
    """The clipped mean for each row of the network's inputs."""
    params = forward(policy.layers, inputs)[0]
    return params if policy.bounds is None else np.clip(params, *policy.bounds.T)


def deviations(policy: NetworkPolicy, params: Array, inputs: Array) -> Array:
    """How far each row of `params` lies from the mean, in standard deviations of exploration."""
    return np.clip(np.linalg.solve(policy.factor, (params - means(policy, inputs)).T).T, -1e6, 1e6)


def linear_layers(offset: Array, matrix: Array) -> Layers:
    """The layers of the mean `offset` + inputs @ `matrix`, with no hidden units yet."""
    shapes = (len(matrix), 0), (1, 0), (0, 0), (1, 0), (0, len(offset))
    return *map(np.empty, shapes), offset[None], matrix
