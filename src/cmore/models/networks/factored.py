"""A reward model that is factored through the measured outcomes.

One network predicts the outcomes, and another the score from them, so even a rollout with no
reward to speak of shows what its parameters do. See Pinsler et al., Factored Contextual Policy
Search with Bayesian Optimization (2019).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.networks.mlp import AdamState, Layers, forward, random_layers, with_inputs
from cmore.models.networks.two_tower import (
    MEMBERS,
    WIDTH,
    minibatch,
    random_towers,
    tower_scores,
    towers_with_contexts,
    trained,
)

# The scale of an input that may not matter, so that weight decay removes it sooner: the context for
# the outcomes, and the parameters for the score.
MINOR_INPUT_SCALE = 0.2
MIN_ROLLOUTS = 4  # with outcomes, before the networks are trained
FIRST_OUTPUT_STD = 0.3  # of the untrained outcome network, against outcomes of about 1


@stored
@dataclass(frozen=True, eq=False)
class FactoredModel:
    """An ensemble from parameters and contexts to outcomes, and two towers from those to scores."""

    outcome_network: AdamState | None = None
    score_network: AdamState | None = None

    def ready(self) -> bool:
        return self.outcome_network is not None

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> FactoredModel:
        known = np.isfinite(data.outcomes)
        measured = np.flatnonzero(known.any(axis=1))
        if len(measured) < MIN_ROLLOUTS:
            return FactoredModel()
        x, u, y = (each.astype(np.float32) for each in (data.x, data.u, data.y))
        outcomes, inputs = np.nan_to_num(data.outcomes).astype(np.float32), _joined(x, u)
        sizes = [inputs.shape[1], WIDTH, WIDTH, WIDTH, outcomes.shape[1]]
        outcome_network = self.outcome_network or AdamState.start(
            random_layers(sizes, FIRST_OUTPUT_STD, rng, (MEMBERS,))
        )
        score_network = self.score_network or AdamState.start(
            random_towers(outcomes.shape[1] + x.shape[1], u.shape[1], rng)
        )

        def outcome_gradient(weights: Layers) -> Layers:
            rows = measured[minibatch(len(measured), rng)]
            predicted, backward = forward(weights, inputs[rows])
            errors = np.clip(predicted - outcomes[rows], -1, 1) * known[rows]
            return backward(errors / rows.shape[1], to_x=False)[0]

        outcome_network = trained(outcome_network, outcome_gradient, data)
        if len(incomplete := np.flatnonzero(~known.all(axis=1))):
            predicted = forward(outcome_network.weights, inputs[incomplete])[0].mean(axis=0)
            outcomes[incomplete] = np.where(known[incomplete], outcomes[incomplete], predicted)
        results = _joined(outcomes, x)

        def score_gradient(weights: Layers) -> Layers:
            rows = minibatch(len(y), rng)
            scores, backward = tower_scores(weights, results[rows], u[rows])
            return backward((scores - y[rows]) / rows.shape[1])[0]

        return FactoredModel(outcome_network, trained(score_network, score_gradient, data))

    def with_contexts(self, matrix: Array, shift: Array) -> FactoredModel:
        """The same model, for contexts u that were u @ matrix + shift."""
        if not (self.outcome_network and self.score_network):
            return self
        weights = self.outcome_network.weights
        n_params = weights[0].shape[-2] - len(shift)
        joined = block_diag(np.eye(n_params), matrix), _joined(np.zeros(n_params), shift)[None]
        outcome_network = AdamState.start(
            with_inputs(weights, *(each.astype("f4") for each in joined))
        )
        return FactoredModel(
            outcome_network, towers_with_contexts(self.score_network, matrix, shift)
        )

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.outcome_network and self.score_network
        x, u = x.astype(np.float32), u.astype(np.float32)
        outcomes, outcome_backward = forward(self.outcome_network.weights, _joined(x, u))
        results = _joined(outcomes, np.broadcast_to(x, (MEMBERS, *x.shape)))
        scores, score_backward = tower_scores(self.score_network.weights, results, u)
        upstream = score_backward(np.ones_like(scores), to_layers=False)[1]
        through, direct = np.split(upstream, [outcomes.shape[-1]], axis=-1)
        slopes = (
            outcome_backward(through, to_layers=False)[1][..., : x.shape[1]]
            + MINOR_INPUT_SCALE * direct
        )
        return scores.mean(axis=0, dtype=float), slopes.mean(axis=0, dtype=float)


def _joined(main: Array, minor: Array) -> Array:
    return np.concatenate([main, MINOR_INPUT_SCALE * minor], axis=-1)
