"""Learn the few directions through which a wide context acts, from the trials' results.

This is C-MORE's low-rank reward model, in Bayesian form and for any outcome. `evidence.py` gives
weights on the context for each outcome and multiplier. Their leading singular vectors are the
directions, as far as they help to predict results that were held out.

A lone reward with a peak is far from linear in the context. So a process is then fitted to it on
those directions, and they take Gauss-Newton steps through that process. It sees only features that
each trial's own result has not moved, or a direction that is mere noise would confirm itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.process import GaussianProcess
from cmore.models.wide.evidence import (
    Block,
    Evidence,
    Group,
    base_kernels,
    dense_blocks,
    sparse_block,
)
from cmore.models.wide.projection import Projection, Spread
from cmore.models.wide.selection import chosen_values

MAX_DIRECTIONS = 8  # as many as a Gaussian process can take beside the parameters
MIN_GAIN = 1.5  # nats by which a direction must improve the predictions of held-out results
MIN_SHARE = 0.02  # of the first direction's variance, under which another is left out
FIRST_STEPS, STEPS = 20, 3  # of Rprop, at first and in each later fit
REFINEMENTS = 3  # Gauss-Newton steps for a lone reward
LINK_STEPS = 5  # of Rprop, for the process through which they go
LINK_TUNING = 150  # trials, to which its hyperparameters are fitted
MIN_NEW = 0.5  # of a feature's standard deviation, that others must leave for it to be tried too
SMOOTH_CHANGE = 0.5  # of the weights' squares: smooth ones differ from their neighbours by less

# Priors on the variance of the context's effect on the slopes in x, and on the levels, relative to
# the first term's. The context moves a peak, but it mostly shifts a measurement.
_MOVES_PEAK, _SHIFTS, _ALREADY_SEEN = (2.0, 1.0), (0.003, 2.0), (0.1, 1.5)


class Results(NamedTuple):
    """Trials: the standardised wide `values`, scaled `params` and other `contexts`, and `y`.

    `y` has a standardised column for each outcome or reward, with NaN for a missing one. It
    `has_peak` if one of them is to be maximised or minimised.
    """

    values: Array
    params: Array
    contexts: Array
    y: Array
    has_peak: bool


class _Fit(NamedTuple):
    """The `blocks` with their `variances`, and what `_directions` gives under them.

    `progress` has the log variances and Rprop's next steps as its two rows.
    """

    blocks: list[Block]
    variances: Array
    chosen: Array
    duals: Array
    held_out: Array
    progress: Array


def learned(spread: Spread, results: Results, last: Projection | None) -> Projection:
    """The projection for these results, whose fit goes on from the `last` one's."""
    values, x, n = results.values, _standardised(results.params), len(results.y)
    blocks, rows = dense_blocks(spread, values), np.hstack([x, results.contexts])
    kernels = np.array([*(b.features @ b.features.T for b in blocks), np.zeros((n, n))])
    terms, prior = (
        [np.ones((n, 1)), x / math.sqrt(x.shape[1])],
        [_MOVES_PEAK if results.has_peak else _SHIFTS],
    )
    evidence = Evidence(base_kernels(rows), kernels, terms, prior, results.y)
    linear, refined = last.progress if last else (np.empty(0), np.empty(0))
    fit = _fitted(evidence, blocks, values, linear, STEPS)
    linear, features = fit.progress, fit.held_out
    if last and last.weights.size:  # once trials follow the context, the linear stage sees little
        features = values @ last.weights
        features = np.hstack([features, _new_parts(fit.held_out, features)])
    for _ in range(REFINEMENTS * (results.has_peak and results.y.shape[1] == 1)):
        if not features.size:
            break
        slopes, y = _linearised(rows, features, results.y[:, 0])
        step = evidence._replace(terms=[slopes, *terms], term_prior=[_ALREADY_SEEN] * 2, y=y)
        if not (found := _fitted(step, blocks, values, refined, 1)).duals.size:
            break
        fit, refined, features = found, found.progress, found.held_out

    duals, held_out = fit.duals, fit.held_out
    if last and last.weights.shape[1] == duals.shape[1] > 0:
        # The rotation that keeps the features nearest to the last, so that a model's fit goes on.
        left, _, right = np.linalg.svd((held_out - held_out.mean(axis=0)).T @ values @ last.weights)
        duals, held_out = duals @ left @ right, held_out @ left @ right
    parts = [v * block.weights(duals) for v, block in zip(fit.variances, fit.blocks, strict=True)]
    features = values @ (weights := np.sum(parts, axis=0))
    is_smooth = np.sum(np.diff(weights, axis=0) ** 2) < SMOOTH_CHANGE * np.sum(weights**2)
    is_sparse = np.vdot(values @ parts[-1], features) > np.vdot(features, features) / 2
    kind = (
        "none" if not duals.size else "sparse" if is_sparse else "smooth" if is_smooth else "dense"
    )
    blur = np.sqrt(np.mean((held_out - features) ** 2, axis=0))
    return Projection(spread, weights, blur, fit.chosen, kind, (linear, refined))


def _fitted(
    evidence: Evidence, dense: list[Block], values: Array, progress: Array, steps: int
) -> _Fit:
    """After choosing single values anew, and so many `steps` from any `progress` so far."""
    if not progress.size:
        progress, steps = evidence.prior()[0] * [[1], [0]], FIRST_STEPS
    evidence.blocks[-1] = 0
    chosen = chosen_values(evidence.groups(progress[0]), values, evidence.multipliers(progress[0]))
    sparse = sparse_block(values, chosen)
    evidence.blocks[-1] = sparse.features @ sparse.features.T
    logs, moves = evidence.fitted(progress[0], progress[1], steps)
    variances = evidence.variances(logs)[1]
    kernel = np.tensordot(variances, evidence.blocks, 1)
    found = _directions(evidence.groups(logs), kernel, evidence.multipliers(logs))
    return _Fit([*dense, sparse], variances, chosen, *found, np.array([logs, moves]))


def _new_parts(features: Array, known: Array) -> Array:
    """Those of the `features` that the `known` ones do not explain, less what they do."""
    both = np.column_stack([known, np.ones(len(known))])
    left = features - both @ np.linalg.lstsq(both, features)[0]
    return left[:, left.std(axis=0) > MIN_NEW]


def _linearised(rows: Array, features: Array, y: Array) -> tuple[Array, Array]:
    """The slopes in the `features` of a process of `y`, and the column that they should explain.

    The slopes are whitened, so that a direction's weights are as large as its effect.
    """
    points, known = np.hstack([features, rows]), np.flatnonzero(np.isfinite(y))
    tuning = np.linspace(0, len(known) - 1, min(len(known), LINK_TUNING)).astype(int)
    own, none = points[known], np.empty((len(y), 0))
    link = GaussianProcess().fit(own, none[known], y[known], LINK_STEPS, tuning_rows=tuning)[0]
    means, slopes = link.predict(points, none)
    slopes = slopes[:, : features.shape[1]]
    left = y - means + np.sum(slopes * features, axis=1)
    whitened = np.linalg.qr(slopes)[0] * math.sqrt(len(y) / slopes.shape[1])
    return whitened, left[:, None] / (np.nanstd(left) + 1e-12)


def _standardised(rows: Array) -> Array:
    return (rows - rows.mean(axis=0)) / (math.sqrt(rows.var(axis=0).mean()) + 1e-12)


def _directions(groups: list[Group], kernel: Array, multipliers: Array) -> tuple[Array, Array]:
    """For each direction, a coefficient of each trial's context, and its held-out feature."""
    n, q = multipliers.shape
    duals, held_out, errors, counts = [], [], [], []
    for group in groups:
        (rows, y, inverse), own = group, multipliers[group.rows]
        # Leaving a trial out changes the coefficients by its error times a column of the inverse.
        influence = np.zeros((n, q))
        influence[rows] = (kernel[np.ix_(rows, rows)] * inverse) @ own
        for alpha in (inverse @ y).T:
            dual, error = np.zeros((n, q)), np.full(n, np.nan)
            dual[rows], error[rows] = alpha[:, None] * own, alpha / inverse.diagonal()
            duals.append(dual)
            held_out.append(kernel @ dual - influence * np.nan_to_num(error)[:, None])
            errors.append(error)
        counts += [group.independence * len(rows)] * y.shape[1]
    centred = (features := np.hstack(held_out)) - features.mean(axis=0)
    sizes, axes = np.linalg.svd(centred, full_matrices=False)[1:]
    axes = axes[sizes**2 > max(MIN_SHARE * sizes[0] ** 2, 1e-20)][:MAX_DIRECTIONS]
    # What each direction adds to each outcome's prediction, and how much that lowers its error.
    loadings = axes.reshape(len(axes), len(errors), q)
    added = np.einsum("nk,kmq,nq->kmn", centred @ axes.T, loadings, multipliers)
    without, with_it = (
        np.nansum((errors + added) ** 2, axis=2),
        np.nansum(np.square(errors), axis=1),
    )
    axes = axes[np.log((without + 1e-12) / (with_it + 1e-12)) @ counts / 2 > MIN_GAIN].T
    axes /= (features @ axes).std(axis=0)
    return np.hstack(duals) @ axes, features @ axes
