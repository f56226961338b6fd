"""Put parameters, contexts, rewards and outcomes of any units on a scale of about 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.base import TrainingData
from cmore.models.params import ParamScale
from cmore.models.warp import RewardWarp
from cmore.models.wide.projection import Projection
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.network import NetworkPolicy, region

MAX_STDS = 4.0  # a column with values further out is scaled by its extremes
MIN_WHITENED = 9  # columns; fewer keep their own axes, so that each gets its own length scale
MAX_WHITENED = 100  # columns; the covariance of more cannot be estimated from the rollouts
MIN_SHRINKAGE = 1e-3  # of the correlation matrix towards I, which limits any direction's gain


@stored
@dataclass(frozen=True, eq=False)
class Scales:
    """The maps under which the models were last fitted."""

    params: Affine
    contexts: Affine
    warp: RewardWarp

    @staticmethod
    def of(
        rollouts: Rollouts, inputs: Array, first_sigma: Array, projection: Projection | None = None
    ) -> Scales:
        """Scales for `rollouts`, whose contexts are `inputs`."""
        # The parameters keep the proportions of the first σ, which the user chose as comparable.
        centre = rollouts.params.mean(axis=0)
        size = math.sqrt(np.mean(((rollouts.params - centre) / first_sigma) ** 2))
        spread = first_sigma * (size if size > 1e-9 else 1.0)
        params = Affine(centre, 1 / spread, spread)
        return Scales(
            params, input_scale(rollouts, inputs, projection), RewardWarp.of(rollouts.rewards)
        )

    def training_data(self, rollouts: Rollouts, inputs: Array, n_new: int) -> TrainingData:
        """`rollouts` as the models take them."""
        x, rewards, warp = self.params(rollouts.params), rollouts.rewards, self.warp
        outcomes = standard_outcomes(rollouts.outcomes)
        return TrainingData(x, self.contexts(inputs), warp(rewards), rewards, outcomes, warp, n_new)


def param_scale(policy: NetworkPolicy, origin: Array, sigma: Array) -> ParamScale:
    """The map of parameters to x, in which each number is in its `sigma` from the `origin`."""
    return ParamScale(Affine(origin, 1 / sigma, sigma), region(policy).choices)


def input_scale(rollouts: Rollouts, inputs: Array, projection: Projection | None = None) -> Affine:
    """The scale of the `rollouts`' `inputs`."""
    return linear_scale(inputs, projection, inputs.shape[1] > rollouts.contexts.shape[1])


def linear_scale(inputs: Array, projection: Projection | None, from_frame: bool = False) -> Affine:
    """The `context_scale` after any `projection`, as one map that a network can take in."""
    if projection is None:
        return context_scale(inputs, from_frame)
    narrow = context_scale(projection.narrowed(inputs), from_frame)
    return projection.linear(narrow, inputs.shape[1])


def choice_scale(inputs: Array, from_frame: bool) -> tuple[Affine, int]:
    """The same with the columns of 0 and 1 put last, and their number. They mark choices.

    Their scale is fixed, so how unlike two choices are depends neither on how rare one is, nor on
    whether it has come yet.
    """
    size, is_choice = inputs.shape[1], ((inputs == 0) | (inputs == 1)).all(axis=0)
    if not is_choice.any() or size > MAX_WHITENED:
        return context_scale(inputs, from_frame), 0
    others = context_scale(inputs[:, ~is_choice], from_frame)
    order, n = np.argsort(is_choice, kind="stable"), int(is_choice.sum())
    matrix, inverse = np.zeros((2, size, size))
    matrix[order] = block_diag(others.linear(np.eye(size - n)), np.eye(n))
    inverse[:, order] = block_diag(others.undo(np.eye(size - n)) - others.centre, np.eye(n))
    return Affine(inputs.mean(axis=0), matrix, inverse), n


def context_scale(rows: Array, from_frame: bool = False) -> Affine:
    """The map that standardises each column of `rows`, and whitens a moderate number.

    Features `from_frame` are whitened however few: an oblique camera mixes the scene's axes.
    """
    n, size = rows.shape
    centre = rows.mean(axis=0)
    centred = rows - centre
    spread = np.maximum(centred.std(axis=0), np.abs(centred).max(axis=0) / MAX_STDS)
    spread[spread <= 1e-12 * np.abs(centre)] = 0  # rounding, not variation
    weights = np.divide(1, spread, out=np.zeros(size), where=spread > 0)
    if size > MAX_WHITENED or (size < MIN_WHITENED and not from_frame):
        return Affine(centre, weights, spread)
    # ZCA whitening, which changes each column least. Few rollouts shrink it towards none.
    eigenvalues, axes = np.linalg.eigh((centred * weights).T @ (centred * weights) / n)
    shrinkage = min(1.0, (size / n) ** 2 + MIN_SHRINKAGE)
    root = np.sqrt((1 - shrinkage) * np.maximum(eigenvalues, 0) + shrinkage)
    return Affine(
        centre, weights[:, None] * (axes / root) @ axes.T, (axes * root) @ axes.T * spread
    )


def standard_outcomes(outcomes: Array) -> Array:
    """Each column over its spread between quantiles, with wild readings pulled in."""
    scaled = np.where(np.isfinite(outcomes), outcomes, np.nan)
    for column in scaled.T:
        if len(known := column[np.isfinite(column)]):
            low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
            column[:] = (column - middle) / ((high - low) / 2.5 or np.ptp(known) or 1.0)
    return np.clip(scaled, -2 * MAX_STDS, 2 * MAX_STDS)
