"""Step-size control: how far the mean may move, and how widely to explore.

Both follow from rollouts that the models had not yet seen. A rollout's advantage is its score less
the ensemble's for the policy's mean in the same context, so it holds the effect of exploring as
well as noise and the ensemble's errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from cmore._storage import stored
from cmore._util.checks import Array

MIN_BATCH = 4  # rollouts; fewer say too little about the models' errors
MAX_BATCH = 50  # rollouts; past this, fewer updates save little time
BATCH_SHARE = 1 / 14  # of the exploring rollouts so far, which is what a batch adds to them
GOALS_BATCH_SHARE = 1 / 40  # of the rollouts, by which a batch with targets or limits exceeds 1
LOG_BATCH_SHARE = 1 / 60  # of all rollouts, so that a long log is not learned four at a time
MAX_BATCHES_PER_STEP = 4.0  # of the size that would suit, whose steps one larger batch makes up for

EARLY_ROLLOUTS = 400  # up to which a Gaussian process holds about all that has been explored
MAX_PLANNED_PARAMS = 16  # with more, it is uncertain everywhere, and cannot choose among draws

FORGETTING = 0.2  # the weight of one batch in the running errors
CORRELATION_HORIZON = 60  # rollouts over which a rank correlation means something
ON_POLICY_STDS = 2.5  # a rollout further from the mean says nothing of the policy's exploration
FIRST_ROLLOUTS = 20  # that must have explored before a batch with no novelty moves the policy
MIN_NOVELTY = 0.05  # that a batch counts as having from then on

KL_PER_PARAMETER = 0.5  # the largest bound: a step of one standard deviation
MIN_KL_SHARE = 0.03  # of that bound, for a model that has predicted nothing
TEMPERATURE = 1.3  # η over the held-out error
FULL_TEMPERATURE_PARAMS = 32  # with fewer η is lower, as the GP's mean then leads, and is cautious
MIN_ETA = 0.02  # where every recent reward is the same, the error is 0 and would give η = 0

# The variance falls as 1/(n + delay), like the uncertainty of a mean, times a rate of about 1.
DELAY = 5.0  # rollouts
DELAY_PER_PARAMETER = 0.5  # rollouts more
MAX_DELAYS = 200  # times the delay, from where the variance falls exponentially
USUAL_CORRELATION = 0.2  # at which the rate would be 1
MAX_RATE = 0.65  # while the models are not trusted, as narrowing too soon ends the search
TRUSTED = 0.7  # explained share past which the rate is 1, whatever the correlation
LATE_EXPLAINED = 0.5  # under it that late narrowing fades, or the models would lose the slopes
USUAL_TRAVEL = 0.3  # the mean's step in an update, in squared standard deviations per parameter
TRAVEL_WIDENING = 0.5  # of log σ per unit of travel beyond that, as the optimum is then far off
ANISOTROPY = 0.5  # the share of a narrowing that falls on the steep directions, not on all alike

MIN_SENSITIVITY = 0.05  # under this the parameters seem to do nothing, as when σ is far too small
MIN_CORRELATION = 0.04  # under this, σ then widens
INSENSITIVE_RATE = 2.0  # by this much more than the usual rate
MAX_NOISE_ERROR = 0.3  # under this held-out error, the rewards are not mere noise
MAX_WIDENING = 0.3  # of log σ in one update
MAX_INSENSITIVE_GROWTH = 100.0  # times the first σ, where that widening ends

NOISE_DELAYS = 50  # times the delay, before noise can be told from a slow start
MIN_SIGNAL = 0.12  # with the correlation and the explained share under this, noise hides exploring
NOISE_WIDENING = 0.002  # of log σ per rollout, while it does
MAX_NOISE_GROWTH = 4.0  # times the first σ, where that widening ends


@dataclass(frozen=True)
class StepBounds:
    """A bound on the mean's `kl`, and `eta`, the score that a nat of it is worth.

    The step stands for so many `batches`. `survival` is the share of attempts that exploring does
    not lose.
    """

    kl: float
    eta: float
    batches: float
    survival: float


@stored
@dataclass(frozen=True)
class StepSizeControl:
    """Running means over rollouts that the ensemble had not yet seen.

    `explored` counts those that explored around the policy. `error` and `advantage` are the mean
    squares of the ensemble's errors and of the advantages. `correlation` is Spearman's, between a
    draw's distance from the mean and the size of its advantage: it needs no model, and is 0 where
    noise hides the effect of exploring.
    """

    explored: float = 0.0
    error: float = 1.0
    advantage: float = 1.0
    correlation: float = USUAL_CORRELATION

    @property
    def explained(self) -> float:
        """The share of the advantages' variance that the ensemble predicted."""
        return max(0.0, 1 - self.error / self.advantage)

    def batch_size(self, rollouts: int) -> int:
        """The batch that suits this much exploring, among so many `rollouts` in all."""
        return max(batch_size(self.explored), min(MAX_BATCH, int(LOG_BATCH_SHARE * rollouts)))

    def observed(
        self, z: Array, errors: Array, advantages: Array, novelty: float
    ) -> StepSizeControl:
        """The control after draws `z`, in standard deviations from the mean."""
        n, correlation = len(z), self.correlation
        if n > 1:
            sizes = np.stack([np.linalg.norm(z, axis=1), np.abs(advantages)])
            far, large = rankdata(sizes, "ordinal", axis=1) - (n + 1) / 2
            rate = novelty * n / (n + CORRELATION_HORIZON)
            correlation += rate * (float(far @ large / (far @ far)) - correlation)
        rate = max(
            FORGETTING * min(1.0, n / MIN_BATCH), n / (n + self.explored + FIRST_ROLLOUTS) * novelty
        )
        error, advantage = (
            old ** (1 - rate) * (float(np.mean(new**2)) + 1e-30) ** rate
            for old, new in ((self.error, errors), (self.advantage, advantages))
        )
        on_policy = int(np.sum(np.mean(z**2, axis=1) < ON_POLICY_STDS**2))
        return StepSizeControl(self.explored + novelty * on_policy, error, advantage, correlation)

    def bounds(self, n: int, n_params: int, novelty: float, survival: float) -> StepBounds:
        """For the step after `n` rollouts.

        The KL bound opens as the ensemble predicts novel rollouts, and with the share of attempts
        that survive: the others say only where not to go.
        """
        novelty = max(novelty, MIN_NOVELTY * (self.explored > FIRST_ROLLOUTS))
        share = max(MIN_KL_SHARE, 1 - self.error) * max(MIN_KL_SHARE, survival**3)
        unexplained = max(0.1, 1 - self.explained)  # an exact model is followed as far as the bound
        error = self.error * min(1, n_params / FULL_TEMPERATURE_PARAMS)
        eta = max(TEMPERATURE * unexplained * math.sqrt(error), MIN_ETA * (1 - self.explained))
        batches = min(MAX_BATCHES_PER_STEP, max(1.0, n / self.batch_size(0)))
        kl = KL_PER_PARAMETER * n_params * novelty * share
        return StepBounds(kl, eta / batches, batches, survival)

    def log_sigma_change(
        self, n: float, n_params: int, travel: float, growth: float, sensitivity: float
    ) -> float:
        """The change in log σ after `n` novel rollouts, when σ is `growth` times the first.

        `travel` is the mean's step, in squared standard deviations per parameter. `sensitivity` is
        the share of the scores' variance that the ensemble puts down to the parameters.
        """
        delay = DELAY + DELAY_PER_PARAMETER * n_params
        insensitive = max(0.0, 1 - sensitivity / MIN_SENSITIVITY)
        rate = min((self.correlation - MIN_CORRELATION * insensitive) / USUAL_CORRELATION, MAX_RATE)
        if self.explained > TRUSTED:
            rate = 1.0
        elif rate < 0:  # noise hides the effect of exploring, which takes a while to tell
            is_sure = self.explored > CORRELATION_HORIZON + 4 * delay and growth < MAX_NOISE_GROWTH
            rate *= is_sure * (1 + INSENSITIVE_RATE * insensitive)
        elif self.explored > MAX_DELAYS * delay:
            rate *= min(1.0, self.explained / LATE_EXPLAINED) ** 2
        change = -rate * n / 2 / (delay + max(n, min(self.explored, MAX_DELAYS * delay)))
        change += widening(n, n_params, growth, sensitivity, self.error)
        if self.explored > NOISE_DELAYS * delay and growth < MAX_NOISE_GROWTH:
            hidden = np.clip(1 - np.array([self.correlation, self.explained]) / MIN_SIGNAL, 0, 1)
            change += NOISE_WIDENING * min(n, MAX_BATCH) * float(hidden.prod())
        excess_travel = max(0.0, travel - USUAL_TRAVEL) * min(1.0, n / MIN_BATCH)
        return change + TRAVEL_WIDENING * self.explained**2 * excess_travel


def batch_size(rollouts: float, has_goals: bool = False) -> int:
    """The batch that follows so many rollouts. With targets or limits, each tells more."""
    size = 1 + GOALS_BATCH_SHARE * rollouts if has_goals else max(MIN_BATCH, BATCH_SHARE * rollouts)
    return min(MAX_BATCH, int(size))


def widening(n: float, n_params: int, growth: float, sensitivity: float, error: float) -> float:
    """The rise in log σ after `n` rollouts, if the contexts explain the rewards by themselves."""
    if error >= MAX_NOISE_ERROR or growth >= MAX_INSENSITIVE_GROWTH:
        return 0.0
    delay = DELAY + DELAY_PER_PARAMETER * n_params
    return max(0.0, 1 - sensitivity / MIN_SENSITIVITY) * min(MAX_WIDENING, n / 2 / delay)


def factor_change(slopes: Array, log_change: float) -> Array:
    """What to multiply the covariance's factor by, given the score's `slopes` at some draws."""
    eigenvalues, axes = np.linalg.eigh(slopes.T @ slopes)
    steepness = np.sqrt(np.maximum(eigenvalues, 0)) + 1e-150
    extra = ANISOTROPY * (log_change < 0) * (np.minimum(steepness / steepness.mean(), 3) - 1)
    return (axes * np.exp(log_change * (1 + extra))) @ axes.T
