"""Fit a Gaussian process to an outcome, to the reward, to a limit or to failures.

Outcomes are smooth and often nearly linear in parameters and contexts together, so both are the
kernel's x, and the priors favour its linear term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.prior import REWARD_PRIOR, LogNormal, Prior
from cmore.models.gp.process import GaussianProcess
from cmore.models.outcomes.model import OUTCOME, REWARD, OutcomeModel, Process
from cmore.models.outcomes.outliers import is_wild, outliers
from cmore.models.warp import RewardWarp

FIT_STEPS = 2  # on the hyperparameters in an update; the next one goes on from there
FIRST_FIT_STEPS = 10  # at most, for a process that starts with many trials
MIN_GROUP = 25  # trials of each choice on which the hyperparameters are fitted, if it has them
BALANCED_STEPS = 12  # on so few trials, which is enough to find that a log does not apply
FEW_TRIALS = 6  # a limit's posterior is wider by this over the trials, as few mislead it
NORMAL_WIDTH = 1.645  # standard deviations that hold nine normal values of ten
SCORE_WIDTH = 2.2  # the same for a warped reward at first, whose errors have heavier tails
MAX_FAILURE_RATE = 0.25  # at its upper bound; a smooth model of an edge gives few settings less
FAILURE_MARGIN = 0.15  # is allowed over the least such bound, where all settings fail at times
FAILURE_STDS = 2.0  # in that bound: fewer than a limit's, as noise of 0 or 1 leaves it wide
LOWEST_REWARD = 3.0  # times the spread of the ordinary rewards, under which a penalty is cut
BLURRED_ROWS = 24  # over which the effect of an error in the contexts is averaged
MIN_FAILURES = 3  # that can show a pattern

_OFF = LogNormal(1e-6, 0.1)  # a term of the kernel that is not used

OUTCOME_PRIOR = Prior(
    length=LogNormal(2.0, 0.7),
    time_length=LogNormal(3000.0, 1.5),  # in rollouts
    variances={
        "matern": LogNormal(0.3, 1.5),
        "slope": LogNormal(4.0, 1.5),
        "slope by context": _OFF,
        "level by context": LogNormal(1.0, 0.1),  # with no context kernel, this is a constant
        "isotropic": _OFF,
        "diagonal": LogNormal(0.5, 1.5),
        "full": LogNormal(0.5, 1.5),
    },
    noise=LogNormal(0.003, 2.0),
    standardize=False,
    choice_length=LogNormal(6.0, 1.0),  # two choices then correlate by about 0.9
)

# For a limit's excess, in units of the start's distance from it. With no constant term the mean
# returns to the limit away from the data, and the Matérn's variance cannot fall far under 1. So
# what is unknown is never safe.
LIMIT_PRIOR = replace(
    OUTCOME_PRIOR,
    length=LogNormal(1.2, 0.5),
    time_length=LogNormal(1000.0, 1.5),
    choice_length=LogNormal(2.5, 0.7),
    variances=OUTCOME_PRIOR.variances
    | {
        "matern": LogNormal(1.0, 0.7),
        "slope": LogNormal(1.0, 1.5),
        "level by context": _OFF,
        "diagonal": LogNormal(0.1, 1.5),
        "full": LogNormal(0.1, 1.5),
    },
)

# For whether a rollout failed. Without a floor on the noise, that step is fitted as short ripples.
FAILURE_PRIOR = replace(OUTCOME_PRIOR, noise=LogNormal(0.3, 0.1))

# For a goal, or a reward with nothing else declared, which has a peak in each context.
PEAK_PRIOR = replace(REWARD_PRIOR, has_peak=True)


@dataclass(frozen=True)
class Fitter:
    """Fits processes at rows of `x` and `u`, each by some `steps` from the `last` model's.

    Its methods take a value for each row, which is NaN if it is missing. The last `n_choices`
    columns of `u` mark choices. `variables` are those of a `Prior`. Each row of `blur` is
    an error that `u` will have in new contexts and has not in these, and so adds to the noise.
    """

    x: Array
    u: Array
    last: OutcomeModel | None = None
    steps: int = FIT_STEPS
    n_choices: int = 0
    variables: tuple[int, ...] = ()
    blur: Array | None = None

    def outcome(
        self, index: int, values: Array, tolerance: float | None, counts: Array | bool = True
    ) -> Process | None:
        """The process of an outcome, less any readings that the others cannot explain.

        With a `tolerance`, those include attempts that went wrong, such as a grip that let go. A
        fit to the mean of all attempts would make the others overshoot to make up for them.
        Only the rows that `counts` marks are fitted, but all show how much the outcome can vary.
        """
        if not (is_known := np.isfinite(values)).any():
            return None
        distances = np.abs(values[is_known] - np.median(values[is_known]))
        unit = tolerance or float(np.median(distances) or distances.max()) or 1.0
        values = np.where(is_known & ~is_wild(values / unit), values / unit, np.nan)
        least = max(1.0 if tolerance else 1e-9, 0.0 if np.all(counts) else float(np.nanstd(values)))
        if np.isnan(values := np.where(counts, values, np.nan)).all():
            return None
        process = self._standardized(OUTCOME, index, values, least)
        rows = np.flatnonzero(np.isfinite(values))
        if tolerance and (far := outliers(process.posterior, self._groups(rows))).any():
            values[rows[far]] = np.nan
            process = self._standardized(OUTCOME, index, values, least)
        return replace(process, unit=unit)

    def goal(self, index: int, values: Array, direction: int, tolerance: float) -> Process | None:
        """The process of an outcome to maximise or, with a `direction` of −1, to minimise.

        Its unit is the `tolerance`, or if that is NaN the standard deviation of the values.
        """
        if not (is_known := np.isfinite(values)).any():
            return None
        gains = np.full(len(values), np.nan)
        gains[is_known] = without_penalties(direction * values[is_known])
        unit = (float(np.nanstd(gains)) or 1.0) if math.isnan(tolerance) else tolerance
        process = self._standardized(OUTCOME, index, gains / unit, 1e-9, PEAK_PRIOR)
        return replace(process, posterior=_rescaled(process.posterior, 0, direction), unit=unit)

    def reward(self, rewards: Array) -> Process:
        """The process of rewards in their own units, as a cost is added to them."""
        return self._standardized(REWARD, None, without_penalties(rewards), 1e-100)

    def score(self, rewards: Array, prior: Prior) -> Process:
        """The process of rewards that stand alone, and so can be warped."""
        warp = RewardWarp.of(rewards)
        return replace(self._fit(REWARD, None, warp(rewards), prior), warp=warp)

    def limit(
        self, role: str, index: int, excess: Array, stretch: Array, noise_stds: float = 0.0
    ) -> Process:
        """The process of a limit's `excess`, with its mean raised by some deviations of the noise.

        Past the limit the excess saturates, or a cliff would be taken for noise.
        """
        excess = np.where(is_wild(excess) & (excess < 0), np.nan, excess)
        excess = np.where(excess > 0, np.tanh(excess), excess)
        stretch = np.append(stretch, np.ones(self.u.shape[1] - self.n_choices))
        process = self._fit(role, index, excess, LIMIT_PRIOR, stretch)
        level, scale = noise_stds * process.noise, 1 + FEW_TRIALS / len(process.posterior.points)
        posterior = replace(process.posterior, level=level, scale=scale)
        return replace(process, posterior=posterior, width=None)

    def rate(self, role: str, happened: Array, safety_stds: float, most: float) -> Process | None:
        """The process of how often something `happened`, as a limit whose unit is the rate allowed.

        There is none if it leaves more than the share `most` of the variance unexplained, held out,
        as the events then look random. Its bound is made to lie `FAILURE_STDS` up, where a limit's
        lies `safety_stds` up.
        """
        if not MIN_FAILURES <= happened.sum() < len(happened):
            return None
        process = self._standardized(role, None, happened.astype(float), 0, FAILURE_PRIOR)
        if unexplained(posterior := process.posterior) > most:
            return None
        mean, std = posterior.mean_and_std(*posterior.split(np.hstack([self.x, self.u])))
        allowed = max(MAX_FAILURE_RATE, float(np.min(mean + FAILURE_STDS * std)) + FAILURE_MARGIN)
        posterior = _rescaled(posterior, -1, 1 / allowed)
        posterior = replace(posterior, scale=posterior.scale * FAILURE_STDS / safety_stds)
        return replace(process, posterior=posterior, unit=allowed, width=None)

    def _blurred(self, posterior: Posterior) -> float:
        """By how much the `blur` moves the posterior's mean, at the latest rows."""
        if self.blur is None or not len(self.blur):
            return 0.0
        rows = np.hstack([self.x, self.u])[-BLURRED_ROWS:]
        moves = np.pad(self.blur, [(1, 0), (self.x.shape[1], 0)])
        means = posterior.predict(*posterior.split(np.vstack([rows + move for move in moves])))[0]
        changes = means[len(rows) :].reshape(-1, len(rows)) - means[: len(rows)]
        return math.sqrt(np.sum(changes**2) / len(rows))

    def _groups(self, rows: Array) -> Array:
        """For each of these rows, a number that is the same where the choices are."""
        if not self.n_choices:
            return np.zeros(len(rows), int)
        return np.unique(self.u[rows, -self.n_choices :], axis=0, return_inverse=True)[1].ravel()

    def _standardized(
        self,
        role: str,
        index: int | None,
        values: Array,
        min_scale: float,
        prior: Prior = OUTCOME_PRIOR,
    ) -> Process:
        level, scale = float(np.nanmean(values)), max(float(np.nanstd(values)), min_scale)
        process = self._fit(role, index, (values - level) / scale, prior)
        posterior = _rescaled(process.posterior, level, scale)
        return replace(process, posterior=posterior, noise=scale * process.noise)

    def _fit(
        self, role: str, index: int | None, values: Array, prior: Prior, stretch: Array | float = 1
    ) -> Process:
        rows = np.flatnonzero(np.isfinite(values))
        prior = replace(prior, variables=self.variables)
        x, u, last = self.x[rows], self.u[rows], self.last and self.last.find(role, index)
        if not prior.concavity:  # the kernel's linear and quadratic terms are in x alone
            x, u = np.split(np.hstack([x, u]), [x.shape[1] + u.shape[1] - self.n_choices], axis=1)
        start, steps = GaussianProcess(), min(FIRST_FIT_STEPS, math.isqrt(len(rows)))
        if last and len(last.hyperparameters):
            start, steps = GaussianProcess(last.hyperparameters, last.next_steps), self.steps
        if (balanced := _balanced(self._groups(rows))) is not None:
            steps = BALANCED_STEPS
        fitted, _ = start.fit(x, u, values[rows], steps, prior, rows - rows[-1], stretch, balanced)
        assert fitted.posterior
        return Process(
            role=role,
            outcome=index,
            posterior=fitted.posterior,
            unit=1.0,
            warp=None,
            noise=fitted.noise + self._blurred(fitted.posterior),
            width=(last and last.width) or (SCORE_WIDTH if prior.concavity else NORMAL_WIDTH),
            hyperparameters=fitted.hyperparameters,
            next_steps=fitted.next_steps,
        )


def _balanced(groups: Array) -> Array | None:
    """Rows in which no choice far outnumbers the latest one, if that leaves out most of them.

    Hyperparameters that were fitted to a long log would hold a new machine to that log's shape.
    """
    most, kept = max(MIN_GROUP, int(np.sum(groups == groups[-1]))), []
    for rows in (np.flatnonzero(groups == group) for group in range(groups.max() + 1)):
        kept += rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)].tolist()
    return np.sort(kept) if 2 * len(kept) < len(groups) else None


def without_penalties(rewards: Array) -> Array:
    """The rewards in their own units, but with no huge penalty.

    A penalty lies under the median, and far under the next better reward. Poor results that lead
    up to the good ones are kept, or a forecast could not tell how poor a setting is.
    """
    falling = np.sort(np.clip(rewards, -1e100, 1e100))[::-1]
    floors = falling - LOWEST_REWARD * (falling[0] - falling)
    is_last = np.append(falling[1:] < floors[:-1], False) & (floors < falling)
    is_last[: (len(falling) - 1) // 2] = False
    return np.clip(rewards, floors[is_last.argmax()] if is_last.any() else -1e100, 1e100)


def weighted(process: Process, weight: float) -> Process:
    """The same process in a smaller unit, so that its miss counts `weight` times as much."""
    posterior = _rescaled(process.posterior, 0, weight)
    return replace(
        process, posterior=posterior, unit=process.unit / weight, noise=process.noise * weight
    )


def unexplained(posterior: Posterior) -> float:
    """The share of its values' variance that a posterior leaves, held out."""
    return float(np.mean((posterior.leave_one_out_errors() / posterior.scale) ** 2))


def _rescaled(posterior: Posterior, offset: float, factor: float) -> Posterior:
    """The posterior of `offset` + `factor` times the values."""
    return replace(
        posterior,
        level=offset + factor * posterior.level,
        scale=abs(factor) * posterior.scale,
        curvature=factor * posterior.curvature,
        weights=factor * posterior.weights.astype(float),
    )
