"""Gaussian process regression: the model that learns most from a few dozen or hundred rollouts.

Time is one of its inputs, so it can discount what a drifting machine did long ago.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.gp.likelihood import log_likelihood, split
from cmore.models.gp.peak import Peak, peak_prior
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.prior import REWARD_PRIOR, Prior

WINDOW = 400  # the most rollouts that are fitted, as a fit's time grows with their cube
FLOAT32_NOISE = 1e-4  # past this share of noise, the faster float32 loses nothing in predictions
MAX_PRIOR_STDS = 6  # that a log hyperparameter may lie from its prior's mean
FIT_EFFORT = 250  # steps of Rprop times rollouts in an update: with few, steps are cheap and needed
MAX_FIT_STEPS = 4  # in an update; the next one goes on from there

FIRST_STEP = 0.2  # of Rprop, in a log hyperparameter
MAX_STEP = 0.7  # a factor of 2, so that one batch cannot overturn a fit
MIN_STEP = 0.03  # so that the hyperparameters keep following new data
MIN_CHOICE_STEP = 0.3  # for a choice's length scale, which one new trial may overturn
STEP_GROWTH = 1.3  # while the gradient keeps its sign
STEP_SHRINKAGE = 0.5  # when the sign changes


@stored
@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A `posterior`, with the log hyperparameters that gave it and Rprop's `next_steps` in them."""

    hyperparameters: Array = field(default_factory=lambda: np.empty(0))
    next_steps: Array = field(default_factory=lambda: np.empty(0))
    posterior: Posterior | None = None

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the values' units."""
        assert self.posterior
        return self.posterior.scale * math.sqrt(split(self.hyperparameters)[2])

    def ready(self) -> bool:
        return self.posterior is not None

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> GaussianProcess:
        steps, last = min(MAX_FIT_STEPS, math.ceil(FIT_EFFORT / len(data))), slice(-WINDOW, None)
        return self.fit(data.x[last], data.u[last], data.y[last], steps)[0]

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.posterior
        return self.posterior.predict(x, u)

    def fit(
        self,
        x: Array,
        u: Array,
        y: Array,
        steps: int,
        prior: Prior = REWARD_PRIOR,
        times: Array | None = None,
        stretch: Array | float = 1.0,
        tuning_rows: Array | None = None,
    ) -> tuple[GaussianProcess, float]:
        """The process of `y`, and the log posterior density of its hyperparameters.

        Those take `steps` of Rprop (Riedmiller and Braun 1993) from this process's own. `times` end
        at 0, the present; by default they count the rows. The length scales of `x` are expected to
        be `stretch` times those of the prior. The steps follow the `tuning_rows` alone, if given.
        """
        n, centre = x.shape[1], np.concatenate([x.mean(axis=0), u.mean(axis=0), [0]])
        units = np.ones(len(centre))
        ties = prior.ties(n + u.shape[1])
        numbers = np.flatnonzero(ties[:n].sum(axis=1) == 1)
        if prior.standardize and np.ptp(x[:, numbers], axis=0).max(initial=0) > 1e-14:
            units[numbers] = math.sqrt(x[:, numbers].var(axis=0).mean())
        units[:n] *= stretch
        times = np.arange(1 - len(y), 1) if times is None else times
        centred = (np.column_stack([x, u, times]) - centre) / units
        scale = max(float(y.std()), 1e-12) if prior.standardize else 1.0

        means, stds = np.hstack([peak_prior(prior, n, u.shape[1]), prior.moments(n, u.shape[1])])
        logs, moves = self.hyperparameters, self.next_steps
        if len(logs) != len(means):
            logs, moves, steps = means, np.zeros(len(means)), max(steps, MAX_FIT_STEPS)
        is_product, least = bool(prior.choice_length and u.size), np.full(len(means), MIN_STEP)
        least[n : n + u.shape[1] * is_product] = MIN_CHOICE_STEP
        lowest, highest = means - MAX_PRIOR_STDS * stds, means + MAX_PRIOR_STDS * stds
        passes: list[Array | slice] = [slice(None)] * steps
        if tuning_rows is not None:
            passes = [*[tuning_rows] * steps, slice(None)]
        for i, rows in enumerate(passes):
            logs = np.clip(logs + moves, lowest, highest) if i < steps else logs
            peak, own = Peak.split(logs, prior, n, u.shape[1])
            points = peak.moved(centred[rows])
            raised = y[rows] + scale * points[:, :n] ** 2 @ peak.concavity
            level = float(raised.mean()) if prior.standardize else 0.0
            targets = (raised - level) / scale
            value, gradient, inverse, in_points = log_likelihood(
                points, n, targets, own, is_product
            )
            gradient[: len(ties)] = ties @ gradient[: len(ties)]
            if prior.has_peak:
                gradient = np.append(peak.gradient(points, in_points, inverse @ targets), gradient)
            if i < steps:
                moves = rprop(moves, gradient - (logs - means) / stds**2, least)

        lengths, variances, noise = split(own)
        dtype = np.float32 if noise > FLOAT32_NOISE * variances.sum() else float
        shift = peak.gain[:-2] * units[:n]
        centre[:n] += peak.gain[-1] * units[:n] - centre[n:-1] @ shift
        posterior = Posterior(
            centre=centre,
            lengths=units * lengths,
            variances=variances,
            points=(points / lengths).astype(dtype),
            weights=(scale * inverse @ targets).astype(dtype),
            level=level,
            curvature=scale * lengths[:n] ** 2 * peak.concavity,
            inverse=inverse,
            scale=scale,
            shift=shift if prior.has_peak else None,
            is_product=is_product,
        )
        density = value - float(np.sum(((logs - means) / stds) ** 2)) / 2
        return GaussianProcess(logs, moves, posterior), density


def rprop(moves: Array, gradient: Array, least: Array | float) -> Array:
    """The steps that follow `moves`, each in the direction of the `gradient`."""
    sizes = np.abs(moves) * np.where(gradient * moves > 0, STEP_GROWTH, STEP_SHRINKAGE)
    sizes += FIRST_STEP * (moves == 0)
    return np.copysign(np.clip(sizes, least, MAX_STEP), gradient)
