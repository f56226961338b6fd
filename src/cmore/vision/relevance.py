"""Which of many pairs of features, measured in frames, say something about the rollouts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from cmore._util.checks import Array

MIN_LOG_ODDS = 5.0  # by which a pair's evidence must beat the best that chance gives
MIN_GAIN_PER_ROLLOUT = 0.008  # of log evidence besides, which keeps out what is real but slight
MIN_OUTCOME_SHARE = 0.3  # of an outcome's unexplained variance, that a pair must explain
MAX_FALSE_RATE = 0.003  # the chance that any pair passes the F-test on any outcome by luck
MAX_RESIDUAL = 3.0  # median residuals of an outcome, beyond which one counts no further
MIN_SPARE_ROLLOUTS = 6  # beyond a regression's coefficients, for its F-test to have any power
MAX_PRODUCTS = 60  # of two columns in a block; with more, only the squares are used
_PRIOR_VARIANCES = np.logspace(-2.5, 1.5, 9)  # of a candidate's block, over the noise's
_BASE_VARIANCE = 3.0  # the same for what is already known
_NULL_DRAWS = 8  # sets of residuals with random signs, which show what chance alone would gain
_RBF_CENTRES = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 4)] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Supervision:
    """What is known of recent rollouts besides their frames, on scales of about 1.

    Attributes:
        params, outcomes, sensors: A row per rollout; the last two may have no columns.
        scores: The warped rewards.
        expected: The reward model's predictions of them, from before it saw them.
        errors: The reward model's errors, had the encoder given these features.
    """

    params: Array
    outcomes: Array
    sensors: Array
    scores: Array
    expected: Array
    errors: Callable[[Array], Array]


def best_for_reward(
    candidates: Sequence[Array], known: Sequence[Array], told: Supervision, rng: np.random.Generator
) -> int | None:
    """The candidate pair that explains the scores best beyond the `known` pairs, if any does.

    Each is judged by the evidence of a Bayesian linear model, in which it sets the score's level
    and its slope in the parameters and the outcomes.
    """
    actions = [standardised(block) for block in (told.params, told.outcomes) if block.size]
    groups = [*known, told.sensors] if told.sensors.size else known
    base = [100 * np.ones((len(told.scores), 1)), 3 * standardised(told.expected[:, None])]
    base += [_unit(each) for block in actions for each in (block, _products(block))]
    base += [block for group in groups for block in _blocks(group, actions)]
    evidence = _Evidence(np.hstack(base), told.scores, rng)
    table = np.array([sum(map(evidence.gains, _blocks(pair, actions))) for pair in candidates])
    gains = table[:, 0] - table[:, 1:].max(axis=0).mean()
    needed = MIN_LOG_ODDS + MIN_GAIN_PER_ROLLOUT * len(told.scores)
    return int(np.argmax(gains)) if gains.max() > needed else None


def best_for_outcomes(
    candidates: Sequence[Array], known: Sequence[Array], told: Supervision
) -> int | None:
    """The candidate pair that best explains an outcome linearly, if any does by a partial F-test.

    An offset from an object is the parameters less its position, so a dozen rollouts can do.
    """
    if not told.outcomes.size:
        return None
    basis = _outcome_basis(known, told)
    if (spare := len(basis) - basis.shape[1] - 2) < MIN_SPARE_ROLLOUTS:
        return None
    left = told.outcomes - basis @ (basis.T @ told.outcomes)
    limits = MAX_RESIDUAL * np.median(np.abs(left), axis=0)
    outcomes = left.clip(-limits, limits)  # or a pair that jumps in one odd rollout would pass
    shares = np.array([_explained(basis, pair, outcomes) for pair in candidates])
    p_values = fdtrc(2, spare, shares / (1 - shares) * spare / 2)
    passed = (shares > MIN_OUTCOME_SHARE) & (p_values * shares.size < MAX_FALSE_RATE)
    return int(np.sum(-np.log1p(-shares) * passed, axis=1).argmax()) if passed.any() else None


def position_likelihood(features: Array, index: int, told: Supervision) -> Callable[[Array], Array]:
    """Each rollout's log likelihood as a function of pair `index` of `features` (n, pairs, 2).

    It counts the reward model's errors, and the residuals of any outcomes that are linear in that
    pair. Each has Student's t distribution, so that no one rollout decides.
    """
    present, others = features[:, index], list(np.delete(features, index, axis=1).swapaxes(0, 1))
    basis = _outcome_basis(others, told)
    outcomes = told.outcomes[:, _explained(basis, present, told.outcomes) > MIN_OUTCOME_SHARE]
    design, weights = np.hstack([present, basis]), np.ones((len(basis), 1))
    for _ in range(3):  # reweighted, as the present positions are wrong in some frames
        fit = np.linalg.lstsq(weights * design, weights * outcomes)[0]
        squares = np.sum((outcomes - design @ fit) ** 2, axis=1, keepdims=True)
        weights = 1 / np.sqrt(1 + squares / (np.median(squares) + 1e-12))

    def errors(positions: Array) -> Array:
        varied = features.copy()
        varied[:, index] = positions
        residuals = outcomes - np.hstack([positions, basis]) @ fit
        return np.column_stack([told.errors(varied.reshape(len(varied), -1)), residuals])

    variances = np.mean(errors(present) ** 2, axis=0) + 1e-12
    return lambda positions: -2.5 * np.log1p(errors(positions) ** 2 / (2 * variances)).sum(axis=1)


def standardised(columns: Array) -> Array:
    """Columns with mean 0 and deviation 1, or 0 throughout, and none far out."""
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0) + 1e-9 * np.abs(columns).max(axis=0) + 1e-300
    return np.clip(centred / spread, -4, 4)


def _outcome_basis(known: Sequence[Array], told: Supervision) -> Array:
    """An orthonormal basis of what is known, with products where the rollouts are enough."""
    linear = standardised(np.hstack([told.params, told.sensors, *known]))
    columns = [np.ones((len(linear), 1)), linear, _products(linear)]
    is_plenty = len(linear) > 4 * sum(block.shape[1] for block in columns)
    return np.linalg.qr(np.hstack(columns if is_plenty else columns[:2]))[0]


def _explained(basis: Array, pair: Array, outcomes: Array) -> Array:
    """The share that `pair` explains of what `basis` leaves of each outcome's variance."""
    pair, left = (each - basis @ (basis.T @ each) for each in (standardised(pair), outcomes))
    floor = 1e-4 * len(pair)  # variance so small is rounding, or not worth a feature
    fitted = pair @ np.linalg.solve(pair.T @ pair + floor * np.eye(2), pair.T @ left)
    return np.sum(fitted * left, axis=0).clip(0) / (np.sum(left**2, axis=0) + floor)


class _Evidence:
    """The gain in log marginal likelihood from adding a block of features to `base`."""

    def __init__(self, base: Array, scores: Array, rng: np.random.Generator) -> None:
        power, axes = np.linalg.eigh(_BASE_VARIANCE * base.T @ base)
        root = np.sqrt(1 + np.maximum(power, 0))
        self._basis = (base @ axes * np.sqrt(_BASE_VARIANCE / (root * (root + 1)))).astype("f4")
        real = self._whitened(scores[:, None] - scores.mean())
        null = self._whitened(self._whitened(real) * rng.choice([-1, 1], (len(real), _NULL_DRAWS)))
        null *= np.linalg.norm(real) / (np.linalg.norm(null, axis=0) + 1e-30)
        self._scores = np.hstack([real, null])

    def gains(self, block: Array) -> Array:
        """For the real scores, and then for each of the null draws."""
        block, y = self._whitened(block), self._scores
        power, axes = np.linalg.eigh((block.T @ block).astype(float))
        shrunk = 1 + _PRIOR_VARIANCES[:, None] * np.maximum(power, 0)
        explained = (y.T @ block @ axes) ** 2 @ (_PRIOR_VARIANCES / shrunk.T)
        explained /= y[:, 0] @ y[:, 0] + 1e-30
        gains = -len(y) * np.log1p(-np.minimum(explained, 0.999)) - np.log(shrunk).sum(axis=1)
        return gains.max(axis=1, initial=0.0) / 2

    def _whitened(self, columns: Array) -> Array:
        columns = columns.astype(np.float32)
        return columns - self._basis @ (self._basis.T @ columns)


def _blocks(group: Array, actions: Sequence[Array]) -> list[Array]:
    """A smooth basis of `group`, and its products with each block of `actions`."""
    group = standardised(group)
    level = np.hstack([group, _products(group)])
    if group.shape[1] == 2:
        level = np.exp(-np.sum((group[:, None] - _RBF_CENTRES) ** 2, axis=2))
    slopes = [(block[:, :, None] * group[:, None]).reshape(len(group), -1) for block in actions]
    return [_unit(block) for block in (level, *slopes)]


def _products(columns: Array) -> Array:
    """Every product of two columns, or if those are many, just the squares."""
    if (n := columns.shape[1]) * (n + 1) // 2 >= MAX_PRODUCTS:
        return columns**2
    i, j = np.triu_indices(n)
    return columns[:, i] * columns[:, j]


def _unit(block: Array) -> Array:
    centred = block - block.mean(axis=0)
    return centred / (np.sqrt(np.sum(centred**2) / len(block)) + 1e-12)
