"""Find out whether a task has stages, in which a later outcome needs an earlier one to be met.

After a grip that missed, the object stays where it was, whatever the parameters of the carry. A
model of all trials then finds no slope in them. So trials are sorted by their miss in the outcomes
that are easy to predict, and a later outcome is fitted to the best of them alone. Bayesian linear
regression decides how many those are, and whether there are stages at all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from cmore._util.checks import Array
from cmore.problem.goals import miss_cost

MIN_ERROR_RATIO = 2.0  # of a later outcome's held-out error, to that of every earlier one
MIN_LATER_ERROR = 1.0  # tolerances; an outcome that is predicted better needs no stages
MIN_LOST = 5  # trials in which the earlier stage failed; fewer are outliers and no more
MIN_EVIDENCE = 8.0  # nats by which two stages must explain the outcomes better than one
NOISE_SHARES = (1e-3, 3e-2, 0.5)  # of an input's effect, over which a regression is averaged
REWEIGHTINGS = 5  # of a robust regression, after which its weights hardly change
MIN_NOISE = 0.2  # tolerances, so that a few trials that agree exactly are not taken as proof


class Stages(NamedTuple):
    """Which outcomes are `later`, and in which trials the stage before them `worked`.

    `reach` is the largest miss of the earlier outcomes, in tolerances, at which that happened.
    """

    later: Array
    worked: Array
    reach: float


def find_stages(x: Array, u: Array, misses: Array) -> Stages | None:
    """For trials of scaled parameters `x` in contexts `u`, with a column of `misses` a target."""
    known = np.flatnonzero(np.isfinite(misses).all(axis=1))
    if misses.shape[1] < 2 or len(known) <= MIN_LOST + u.shape[1] + 1:
        return None
    contexts, y = np.column_stack([u[known], np.ones(len(known))]), misses[known]
    points = np.hstack([x[known] - x[known].mean(axis=0), contexts])
    errors = np.maximum(_held_out_errors(points, y), MIN_NOISE)
    levels = np.sort(errors)
    ratios = levels[1:] / levels[:-1] * (levels[1:] > MIN_LATER_ERROR)
    if ratios.max() < MIN_ERROR_RATIO:
        return None
    later = errors > levels[ratios.argmax()]
    earlier = miss_cost(y[:, ~later])
    order = np.argsort(earlier, kind="stable")

    # Entry i of each is for the i best trials as those that worked, and the rest as those lost.
    y = y[order][:, later] - np.median(y[:, later], axis=0)
    worked = _evidence(points[order], y)
    lost, lost_by_params = (
        _evidence(each[order[::-1]], y[::-1])[::-1] for each in (contexts, points)
    )
    n = 1 + int((worked + lost)[1:-MIN_LOST].argmax())
    if worked[n] + lost[n] < worked[-1] + MIN_EVIDENCE or lost_by_params[n] > lost[n]:
        return None
    count = np.zeros(len(misses), bool)
    count[known[order[:n]]] = ~_looks_lost(contexts[order], y, n)
    if not count.any():
        return None
    return Stages(later, count, float(earlier[order[n - 1 : n + 1]].mean()))


def _looks_lost(contexts: Array, y: Array, n: int) -> Array:
    """Which of the first `n` rows have the outcomes that the rest would have in those contexts.

    Near the edge of its reach, a stage works only at times. Errors are taken as Cauchy's, and the
    regression is by reweighted least squares, as a failed attempt may also disturb the object.
    """
    rest, densities = contexts[n:], np.zeros(n)
    ridge = NOISE_SHARES[0] * np.eye(rest.shape[1])
    for values in y.T:
        weights = np.ones(len(rest))
        for _ in range(REWEIGHTINGS):
            weighted = rest.T * weights
            fit = np.linalg.solve(weighted @ rest + ridge, weighted @ values[n:])
            errors = values - contexts @ fit
            scale = max(MIN_NOISE, float(np.median(np.abs(errors[n:]))))
            weights = 1 / (1 + (errors[n:] / scale) ** 2)
        wide = max(scale, float(np.median(np.abs(errors[:n]))), float(values.std()))
        densities += stats.cauchy.logpdf(errors[:n], 0, scale)
        densities -= stats.cauchy.logpdf(errors[:n], 0, wide)
    return densities > 0


def _held_out_errors(points: Array, y: Array) -> Array:
    """For each column, the root mean square of a ridge regression's leave-one-out errors."""
    inverse = np.linalg.inv(points @ points.T + NOISE_SHARES[0] * np.eye(len(points)))
    return miss_cost((inverse @ (y - y.mean(axis=0))).T / inverse.diagonal())


def _evidence(points: Array, y: Array) -> Array:
    """The log marginal likelihood of the first 0, 1, 2 and so on rows, summed over the columns.

    A Cholesky factor gives it for all of them at once. The noise's variance is integrated out.
    """
    n, logs = np.arange(len(y) + 1)[:, None], []
    for share in NOISE_SHARES:
        factor = linalg.cholesky(points @ points.T / share + np.eye(len(y)), lower=True)
        squares = np.cumsum(linalg.solve_triangular(factor, y, lower=True) ** 2, axis=0)
        squares = np.vstack([np.zeros(y.shape[1]), squares]) / MIN_NOISE**2
        volume = np.append(0, np.cumsum(np.log(factor.diagonal())))[:, None]
        logs.append(special.gammaln((n + 1) / 2) - (n + 1) / 2 * np.log(1 + n + squares) - volume)
    return special.logsumexp(logs, axis=0).sum(axis=1)
