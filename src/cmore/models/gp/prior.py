"""What is assumed of a Gaussian process before any data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.kernel import TERMS

MARK_LENGTH = 0.8  # of the usual length scale, for the columns that mark a variable's choices
MARK_LOG_STD = 0.5  # of that length scale


class LogNormal(NamedTuple):
    """A prior on a positive number: its median, and the standard deviation of its logarithm."""

    median: float
    log_std: float


@dataclass(frozen=True)
class Prior:
    """Priors on the hyperparameters, for inputs and values of about unit variance.

    `length` is per √input, as distances grow with the root of the inputs' number. `variances` has
    an entry for each of the kernel's `TERMS`. `concavity` is how many standard deviations the prior
    mean falls from the centre of the parameters tried to their usual distance from it. Without
    `standardize`, the parameters and the values keep their units, and the prior mean is 0. With
    `has_peak`, the centre moves with the context, and is fitted together with the concavity. With a
    `choice_length`, u holds choices, which have that length scale and multiply the whole kernel.

    `variables` numbers the columns of [x, u], if some parameters are choices. The columns that
    mark one variable's choices have the same number, and share a length scale.
    """

    length: LogNormal
    time_length: LogNormal
    variances: dict[str, LogNormal]
    noise: LogNormal
    concavity: float = 0.0
    standardize: bool = True
    has_peak: bool = False
    choice_length: LogNormal | None = None
    variables: tuple[int, ...] = ()

    def ties(self, size: int) -> Array:
        """For `size` columns of [x, u], which pairs of them are of one variable."""
        variables = self.variables or range(size)
        return np.equal.outer(variables, variables).reshape(size, size)

    def moments(self, n: int, width: int) -> tuple[Array, Array]:
        """The means and standard deviations of the log hyperparameters, for x and u this wide."""
        sizes, own = self.ties(n + width).sum(axis=1), n + width * (not self.choice_length)
        median = self.length.median * math.sqrt(np.sum(1 / sizes[:own]))
        lengths = [
            (median * MARK_LENGTH, MARK_LOG_STD) if size > 1 else (median, self.length.log_std)
            for size in sizes[:own]
        ]
        lengths += [self.choice_length or self.length] * (n + width - own)
        terms = [self.variances[term] for term in TERMS]
        medians, log_stds = np.array([*lengths, self.time_length, *terms, self.noise]).T
        return np.log(medians), log_stds


REWARD_PRIOR = Prior(
    length=LogNormal(0.8, 0.7),
    time_length=LogNormal(10_000.0, 1.5),  # in rollouts: most machines hardly drift
    variances={
        "matern": LogNormal(0.5, 1.5),
        "slope": LogNormal(0.3, 1.5),
        "slope by context": LogNormal(0.5, 1.5),
        "level by context": LogNormal(0.3, 1.5),
        "isotropic": LogNormal(1.0, 1.5),
        "diagonal": LogNormal(0.5, 2.0),
        "full": LogNormal(0.1, 2.0),  # small at first, as it has the most coefficients
    },
    noise=LogNormal(0.02, 2.5),
    concavity=0.25,  # so that the mean does not lead away from all that has been tried
)
