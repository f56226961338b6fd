"""Networks that reach the reward through the measured outcomes.

One learns what parameters do in a context, and another what that is worth there, so a miss still
teaches where its parameters lead. See Pinsler et al., Factored Contextual Policy Search with
Bayesian Optimization (2019).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.networks.mlp import AdamState, Layers, forward, random_layers
from cmore.models.networks.two_tower import MEMBERS, WIDTH, match, minibatch, random_matching
from cmore.models.networks.two_tower import trained as descended

# An input that may not matter enters at this share of its size, so weight decay drops it sooner:
# the context for the outcomes, and the parameters for the reward.
ASIDE = 0.2
LEAST = 4  # rollouts with outcomes


@stored
@dataclass(frozen=True, eq=False)
class FactoredModel:
    """`effect` maps parameters and contexts to outcomes, and `worth` matches those to contexts."""

    effect: AdamState | None = None
    worth: AdamState | None = None

    def ready(self) -> bool:
        return self.effect is not None

    def fitted(self, evidence: TrainingData, rng: np.random.Generator) -> FactoredModel:
        known = np.isfinite(evidence.outcomes)
        measured = np.flatnonzero(known.any(axis=1))
        if len(measured) < LEAST:
            return FactoredModel()
        x, u, y = (each.astype(np.float32) for each in (evidence.x, evidence.u, evidence.y))
        outcomes, causes = np.nan_to_num(evidence.outcomes).astype(np.float32), _joined(x, u)
        sizes = [causes.shape[1], WIDTH, WIDTH, WIDTH, outcomes.shape[1]]
        effect = self.effect or AdamState.start(random_layers(sizes, 0.3, rng, (MEMBERS,)))
        worth = self.worth or AdamState.start(
            random_matching(outcomes.shape[1] + x.shape[1], u.shape[1], rng)
        )

        def effect_gradient(weights: Layers) -> Layers:
            rows = measured[minibatch(len(measured), rng)]
            guesses, backward = forward(weights, causes[rows])
            errors = np.clip(guesses - outcomes[rows], -1, 1) * known[rows]
            return backward(errors / rows.shape[1], to_x=False)[0]

        effect = descended(effect, effect_gradient, evidence.fresh)
        if len(gaps := np.flatnonzero(~known.all(axis=1))):
            guesses = forward(effect.weights, causes[gaps])[0].mean(axis=0)
            outcomes[gaps] = np.where(known[gaps], outcomes[gaps], guesses)
        results = _joined(outcomes, x)

        def worth_gradient(weights: Layers) -> Layers:
            rows = minibatch(len(y), rng)
            scores, backward = match(weights, results[rows], u[rows])
            return backward((scores - y[rows]) / rows.shape[1])[0]

        return FactoredModel(effect, descended(worth, worth_gradient, evidence.fresh))

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.effect and self.worth
        x, u = x.astype(np.float32), u.astype(np.float32)
        outcomes, effect_backward = forward(self.effect.weights, _joined(x, u))
        results = _joined(outcomes, np.broadcast_to(x, (MEMBERS, *x.shape)))
        scores, worth_backward = match(self.worth.weights, results, u)
        top = worth_backward(np.ones_like(scores), to_layers=False)[1]
        through, direct = np.split(top, [outcomes.shape[-1]], axis=-1)
        slopes = effect_backward(through, to_layers=False)[1][..., : x.shape[1]] + ASIDE * direct
        return scores.mean(axis=0, dtype=float), slopes.mean(axis=0, dtype=float)


def _joined(main: Array, aside: Array) -> Array:
    return np.concatenate([main, ASIDE * aside], axis=-1)
