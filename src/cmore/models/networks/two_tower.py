"""Networks: the model for many parameters and thousands of rollouts.

One network says what the parameters do, another what the context calls for, and the score falls
with the distance between the two answers. With linear networks and near its peak, that is C-MORE's
quadratic with a low rank. Each rollout teaches both, which one network of everything must discover.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData, recent_rows
from cmore.models.networks.mlp import AdamState, Layers, forward, random_layers

MEMBERS = 4  # whose errors, where there are no rollouts, partly cancel
WIDTH = 64
LEAST_RANK = 12  # numbers in an answer; more if there are more parameters
STEPS, ROWS = 1.5, 128  # steps of Adam per new rollout, and rollouts in each
RATE, DECAY = 8e-3, 0.4
CATCH_UP = 1500  # the most rollouts that earn steps at once, as when a model starts afresh
FIRST_GAP = 0.6  # the size of an untrained answer, within reach of the bump's slope
_FIRST = 7  # arrays in the parameters' network


@stored
@dataclass(frozen=True, eq=False)
class TwoTowerModel:
    """An ensemble of a(x) + b(u) + h·exp(−‖f(x) − g(u)‖²), never restarted."""

    training: AdamState | None = None

    def ready(self) -> bool:
        return self.training is not None

    def fitted(self, evidence: TrainingData, rng: np.random.Generator) -> TwoTowerModel:
        x, u, y = (each.astype(np.float32) for each in (evidence.x, evidence.u, evidence.y))
        training = self.training or AdamState.start(random_matching(x.shape[1], u.shape[1], rng))

        def gradient(weights: Layers) -> Layers:
            rows = minibatch(len(y), rng)
            scores, backward = match(weights, x[rows], u[rows])
            return backward((scores - y[rows]) / rows.shape[1])[0]

        return TwoTowerModel(trained(training, gradient, evidence.fresh))

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.training
        scores, backward = match(self.training.weights, x.astype(np.float32), u.astype(np.float32))
        slopes = backward(np.ones_like(scores), to_layers=False)[1]
        return scores.mean(axis=0, dtype=float), slopes.mean(axis=0, dtype=float)


def minibatch(n: int, rng: np.random.Generator) -> Array:
    """Row numbers for each member of an ensemble."""
    return recent_rows(n, (MEMBERS, min(ROWS, 8 + n // 4)), rng)


def trained(training: AdamState, gradient: Callable[[Layers], Layers], fresh: int) -> AdamState:
    """`training` after the steps that `fresh` new rollouts earn."""
    return training.descended(gradient, max(2, round(STEPS * min(fresh, CATCH_UP))), RATE, DECAY)


def random_matching(n_params: int, n_contexts: int, rng: np.random.Generator) -> Layers:
    """The weights of f and a, of g and b, and h."""
    out = 1 + max(LEAST_RANK, min(n_params, n_contexts))
    size = FIRST_GAP / np.sqrt(out)
    does = random_layers([n_params, WIDTH, WIDTH, out], size, rng, (MEMBERS,))
    needs = random_layers([n_contexts, WIDTH // 2, out], size, rng, (MEMBERS,))
    return *does, *needs, np.full((MEMBERS, 1, 1), 2, np.float32)


def match(
    weights: Layers, x: Array, u: Array
) -> tuple[Array, Callable[..., tuple[Layers, Array, Array]]]:
    """Each member's scores, and a function from their gradient to the weights', x's and u's."""
    does, does_backward = forward(weights[:_FIRST], x)
    needs, needs_backward = forward(weights[_FIRST:-1], u)
    gap, height = does - needs, 2 * weights[-1][..., 0]
    near = np.exp(-np.minimum(np.einsum("...k,...k", gap[..., 1:], gap[..., 1:]), 30))

    def backward(
        top: Array, *, to_layers: bool = True, to_u: bool = False
    ) -> tuple[Layers, Array, Array]:
        g = gap * (-2 * top * height * near)[..., None]
        g[..., 0] = top
        first, in_x = does_backward(g, to_layers=to_layers, to_x=not to_layers)
        second, in_u = needs_backward(-g, to_x=to_u) if to_layers else ((), g[..., :0])
        in_height = np.sum(top * (2 * near - 1), axis=-1)[:, None, None]
        return (*first, *second, in_height), in_x, in_u

    return gap[..., 0] + height * (near - 0.5), backward
