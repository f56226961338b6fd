"""How far to step and how widely to explore, from what new rollouts say about the model.

A rollout's advantage is its score less the model's for the policy's mean in the same context. So it
holds the effect of exploring, as well as noise and the model's errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cmore._checks import Array
from cmore._storage import stored

FORGET = 0.2  # of the held-out errors, at each update
LINK_HORIZON = 60  # rollouts over which a rank correlation means something
# η over the held-out error, for `USUAL_PARAMS` or more. The KL adds up over the parameters, and with
# few of them the model is a Gaussian process, whose mean already allows for its doubt.
TEMPERATURE, USUAL_PARAMS = 1.3, 32
KL_BOUND = 0.5  # per parameter: a step of one standard deviation
# At its usual pace the variance falls as 1/n, like a mean's uncertainty. It starts to after this
# many rollouts and so many more per parameter, and the pace stops slowing at `PACE_HORIZON` times that.
PATIENCE, PATIENCE_EACH, PACE_HORIZON = 5.0, 0.5, 200
LINK_NEEDED, LINK_USUAL = 0.0, 0.2  # the links at which exploration holds, and narrows as usual
TRUSTED = 0.7  # past this trust it narrows as usual, whatever the link
FASTEST = 0.55  # times the usual pace
GROWTH, USUAL_TRAVEL = 0.5, 0.3  # σ's logarithm grows by this share of the travel beyond the usual
EXACT, EXACT_NARROWING = 0.99, 0.2  # past this trust, σ's logarithm falls by this at each update
LEAN = 0.5  # the share of a narrowing that falls on the directions that matter, not on all alike
USUAL_NOVELTY = 0.1  # the least median square by which two draws of the policy's own differ


@stored
@dataclass(frozen=True)
class Pace:
    """Running means over rollouts that the model had not yet seen.

    `error` and `effect` are the mean squares of its errors and of the advantages. `link` is the
    rank correlation between a draw's distance from the mean and the size of its advantage: it needs
    no model, and is 0 where exploring is lost in the noise. `explored` counts rollouts by novelty.
    """

    explored: float = 0.0
    error: float = 1.0
    effect: float = 1.0
    link: float = LINK_USUAL

    @property
    def trust(self) -> float:
        """The share of the advantages' variance that the model foresaw."""
        return max(0.0, 1 - self.error / self.effect)

    def observed(self, z: Array, errors: Array, advantages: Array, novelty: float) -> Pace:
        """The pace after draws `z`, in standard deviations from the mean."""
        n, link = len(z), self.link
        if n > 1:
            far, large = (
                np.argsort(np.argsort(sizes)) - (n - 1) / 2
                for sizes in (np.linalg.norm(z, axis=1), np.abs(advantages))
            )
            link += novelty * n / (n + LINK_HORIZON) * (float(far @ large / (far @ far)) - link)
        error, effect = (
            old ** (1 - FORGET) * (float(np.mean(new**2)) + 1e-30) ** FORGET
            for old, new in ((self.error, errors), (self.effect, advantages))
        )
        return replace(
            self, explored=self.explored + novelty * n, error=error, effect=effect, link=link
        )

    def eta(self, n_params: int) -> float:
        """The score that a nat of KL is worth: an exact model is followed as far as the bound."""
        return TEMPERATURE * max(0.1, 1 - self.trust) * math.sqrt(self.error * min(1, n_params / USUAL_PARAMS))

    def widening(self, explored: float, n_params: int, travel: float) -> float:
        """The change in σ's logarithm after a batch that `explored` so much.

        `travel` is the mean's step, in squared standard deviations per parameter.
        """
        if self.trust > EXACT and travel < USUAL_TRAVEL:
            return -EXACT_NARROWING * min(1.0, explored)
        patience = PATIENCE + PATIENCE_EACH * n_params
        usual = explored / 2 / (patience + min(self.explored, PACE_HORIZON * patience))
        pace = np.clip((self.link - LINK_NEEDED) / (LINK_USUAL - LINK_NEEDED), -1, FASTEST)
        pace = max(pace, 1.0) if self.trust > TRUSTED else pace
        return GROWTH * self.trust**2 * max(0.0, travel - USUAL_TRAVEL) - usual * float(pace)


def novelty(z: Array, u: Array, n: int) -> float:
    """How much the last `n` draws `z` differ from those in the nearest other contexts, from 0 to 1.

    It is 1 for the policy's own draws, and near 0 for the log of a controller that did not explore.
    """
    distances = np.sum(u**2, axis=1) - 2 * u[-n:] @ u.T
    distances[np.arange(n), np.arange(len(u) - n, len(u))] = np.inf
    squares = np.mean((z[-n:] - z[distances.argmin(axis=1)]) ** 2, axis=1)
    return min(1.0, float(np.median(squares)) / USUAL_NOVELTY)


def reshaping(slopes: Array, widening: float) -> Array:
    """What to multiply the factor by, for `widening` and the score's `slopes` at some draws."""
    power, axes = np.linalg.eigh(slopes.T @ slopes)
    stiffness = np.sqrt(np.maximum(power, 0)) + 1e-150
    lean = LEAN * (widening < 0) * (np.minimum(stiffness / stiffness.mean(), 3) - 1)
    return (axes * np.exp(widening * (1 + lean))) @ axes.T
