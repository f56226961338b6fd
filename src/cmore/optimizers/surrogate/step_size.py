"""How far to step and how widely to explore, from what new rollouts say about the model.

A rollout's advantage is its score less the model's for the policy's mean in the same context. So it
holds the effect of exploring, as well as noise and the model's errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array

FORGET = 0.2  # of the held-out errors, at each update
LINK_HORIZON = 60  # rollouts over which a rank correlation means something
# η over the held-out error, for `USUAL_PARAMS` or more. The KL adds up over the parameters, and
# with few of them the model is a Gaussian process, whose mean already allows for its doubt.
TEMPERATURE, USUAL_PARAMS = 1.3, 32
LEAST_ETA = 0.02  # with no trust: where every recent reward is the same, the error is 0 as well
KL_BOUND = 0.5  # per parameter: a step of one standard deviation
# At its usual pace the variance falls as 1/n, like a mean's uncertainty. It starts to after this
# many rollouts and so many more per parameter, and stops slowing at `PACE_HORIZON` times that.
PATIENCE, PATIENCE_EACH, PACE_HORIZON = 5.0, 0.5, 200
LINK_NEEDED, LINK_USUAL = 0.04, 0.2  # the links at which exploration holds, and narrows as usual
TRUSTED = 0.7  # past this trust it narrows as usual, whatever the link
FASTEST = 0.65  # times the usual pace
GROWTH, USUAL_TRAVEL = 0.5, 0.3  # σ's logarithm grows by this share of the travel beyond the usual
EXACT, EXACT_NARROWING = 0.99, 0.2  # past this trust, σ's logarithm falls by this at each update
IDLE = 0.05  # the sway under which the parameters seem to do nothing, as when σ is far too small
WIDER = 2.0  # times the pace, more, at which σ then widens
# Under this error the rewards are no noise, and σ's logarithm grows by up to so much at an update.
EXPLAINED, MOST_WIDENING = 0.3, 0.3
# After so many times the patience, a link and a trust both under the second number mean that noise
# drowns the exploration. σ's logarithm then grows by up to the third with each rollout.
SETTLED, DROWNED, SURFACING = 50, 0.12, 0.002
NOISE_GROWTH, IDLE_GROWTH = 4.0, 100.0  # times the first σ, where each kind of widening ends
LEAST_SKILL = 0.03  # the share of the KL bound for a model that has predicted nothing
LEAN = 0.5  # the share of a narrowing that falls on the directions that matter, not on all alike
LEAST_NOVELTY, PROVEN = 0.05, 20  # the least that counts, once this many rollouts have explored
FIRST_BATCH, LAST_BATCH = 4, 50
BATCH_SHARE = 1 / 14  # of the exploring rollouts so far, which is what a batch adds to them
LOG_SHARE = 1 / 60  # of all rollouts, so that a long log is not learned four at a time
OWN = 2.5  # standard deviations, past which a rollout says nothing of the policy's exploration
MOST_BATCHES = 4.0  # of the size that would suit, whose steps one larger batch makes up for


@dataclass(frozen=True)
class StepBounds:
    """A `bound` on the mean's KL, and `eta`, the score that a nat of it is worth.

    The step stands for so many `batches`. `sound` and `error` are as in
    `StepSizeControl.stride` and `StepSizeControl`.
    """

    bound: float
    eta: float
    batches: float
    sound: float
    error: float


@stored
@dataclass(frozen=True)
class StepSizeControl:
    """Running means over rollouts that the model had not yet seen.

    `error` and `effect` are the mean squares of its errors and of the advantages. `link` is the
    rank correlation between a draw's distance from the mean and the size of its advantage: it needs
    no model, and is 0 where exploring is lost in the noise. `explored` counts the rollouts
    that explored around the policy.
    """

    explored: float = 0.0
    error: float = 1.0
    effect: float = 1.0
    link: float = LINK_USUAL

    @property
    def trust(self) -> float:
        """The share of the advantages' variance that the model foresaw."""
        return max(0.0, 1 - self.error / self.effect)

    def batch_size(self, rollouts: int) -> int:
        """The batch that suits this much exploring, among so many `rollouts` in all."""
        size = max(FIRST_BATCH, BATCH_SHARE * self.explored, LOG_SHARE * rollouts)
        return min(LAST_BATCH, int(size))

    def observed(
        self, z: Array, errors: Array, advantages: Array, novelty: float
    ) -> StepSizeControl:
        """The pace after draws `z`, in standard deviations from the mean."""
        n, link = len(z), self.link
        if n > 1:
            far, large = (
                np.argsort(np.argsort(sizes)) - (n - 1) / 2
                for sizes in (np.linalg.norm(z, axis=1), np.abs(advantages))
            )
            link += novelty * n / (n + LINK_HORIZON) * (float(far @ large / (far @ far)) - link)
        share = max(FORGET * min(1.0, n / FIRST_BATCH), n / (n + self.explored + PROVEN) * novelty)
        error, effect = (
            old ** (1 - share) * (float(np.mean(new**2)) + 1e-30) ** share
            for old, new in ((self.error, errors), (self.effect, advantages))
        )
        own = int(np.sum(np.mean(z**2, axis=1) < OWN**2))
        return StepSizeControl(self.explored + novelty * own, error, effect, link)

    def stride(self, n: int, n_params: int, novelty: float, sound: float) -> StepBounds:
        """The step after `n` rollouts. Its bound opens as the model proves itself on novel ones,
        and with the share of attempts that are `sound`: the others say only where not to go."""
        novelty = max(novelty, LEAST_NOVELTY * (self.explored > PROVEN))
        skill = max(LEAST_SKILL, 1 - self.error) * max(LEAST_SKILL, sound**3)
        unforeseen = max(0.1, 1 - self.trust)  # an exact model is followed as far as the bound
        eta = TEMPERATURE * unforeseen * math.sqrt(self.error * min(1, n_params / USUAL_PARAMS))
        eta = max(eta, LEAST_ETA * (1 - self.trust))
        batches = min(MOST_BATCHES, max(1.0, n / self.batch_size(0)))
        return StepBounds(
            KL_BOUND * n_params * novelty * skill, eta / batches, batches, sound, self.error
        )

    def widening(self, n: float, n_params: int, travel: float, grown: float, sway: float) -> float:
        """The change in σ's logarithm after `n` novel rollouts, when it has `grown` so many times.

        `travel` is the mean's step, in squared standard deviations per parameter, and `sway` is
        the share of the scores' variance that the model puts down to the parameters.
        """
        if self.trust > EXACT and travel < USUAL_TRAVEL:
            return -EXACT_NARROWING * min(1.0, n / FIRST_BATCH)
        patience, idle = PATIENCE + PATIENCE_EACH * n_params, max(0.0, 1 - sway / IDLE)
        pace = min((self.link - LINK_NEEDED * idle) / LINK_USUAL, FASTEST)
        if self.trust > TRUSTED:
            pace = 1.0
        elif pace < 0:  # lost in the noise, which takes a while to tell
            is_sure = self.explored > LINK_HORIZON + 4 * patience and grown < NOISE_GROWTH
            pace *= is_sure * (1 + WIDER * idle)
        change = -pace * n / 2 / (patience + max(n, min(self.explored, PACE_HORIZON * patience)))
        if self.error < EXPLAINED and grown < IDLE_GROWTH:  # the contexts alone explain the rewards
            change += idle * min(MOST_WIDENING, n / 2 / patience)
        if self.explored > SETTLED * patience and grown < NOISE_GROWTH:
            faint = np.clip(1 - np.array([self.link, self.trust]) / DROWNED, 0, 1)
            change += SURFACING * min(n, LAST_BATCH) * float(faint.prod())
        return change + GROWTH * self.trust**2 * max(0.0, travel - USUAL_TRAVEL)


def reshaping(slopes: Array, widening: float) -> Array:
    """What to multiply the factor by, for `widening` and the score's `slopes` at some draws."""
    power, axes = np.linalg.eigh(slopes.T @ slopes)
    stiffness = np.sqrt(np.maximum(power, 0)) + 1e-150
    lean = LEAN * (widening < 0) * (np.minimum(stiffness / stiffness.mean(), 3) - 1)
    return (axes * np.exp(widening * (1 + lean))) @ axes.T
