"""Find how a new view's features relate to a former view's, from the results in the new one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from cmore._util.checks import Array
from cmore.models.outcomes.model import OUTCOME, Process
from cmore.models.outcomes.processes import unexplained
from cmore.optimizers.surrogate.buffer import ReplayBuffer, told_results
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.forecast import predictive
from cmore.policy.network import NetworkPolicy

MAX_ROLLOUTS = 100  # the latest in the new view, by which a map is judged
MIN_RESULTS = 4  # for each number that is fitted
MAX_PAIRS = 4  # of features; the first guess tries each new pair for each old one
ANGLES = 12  # at which a new pair is laid over an old one, each also mirrored
SWEEPS = 2  # over the old pairs, as the best guess for one depends on the others'
MAX_EVALUATIONS = 15  # of the Jacobian
MAX_ERROR = 0.25  # of each result's spread, that most of its predictions must stay under
MAX_NOISY_ERROR = 0.4  # or up to this, if the new view's own model does no better held out
USUAL_SHARE = 0.7  # which is that "most"; the other rollouts may have failed at an earlier stage


def feature_map(
    old: SurrogateState, policy: NetworkPolicy, now: SurrogateState
) -> tuple[Array, Array] | None:
    """The matrix and offset that take the features `now` to the old, if the results bear it out.

    The objects are taken to vary as they did, so the first guess matches each pair's mean and
    covariance, and tries its rotations. Robust least squares then fits the whole map.
    """
    before, new = old.buffer.encoded, now.buffer[-MAX_ROLLOUTS:]
    sizes = before.shape[1], new.encoded.shape[1]
    if not (old.scales and 0 < min(sizes) <= max(sizes) <= 2 * MAX_PAIRS):
        return None
    errors = _errors(old, policy, new)
    if errors(np.zeros((len(new), sizes[0]))).size < MIN_RESULTS * sizes[0] * (sizes[1] + 1):
        return None
    whitening = np.linalg.pinv(_roots(new.encoded))
    white, roots = (new.encoded - new.encoded.mean(axis=0)) @ whitening, _roots(before)
    design = np.column_stack([white, np.ones(len(white))])

    def misses(weights: Array) -> Array:
        return errors(design @ weights.reshape(-1, sizes[0]) @ roots + before.mean(axis=0))

    weights = least_squares(
        lambda flat: misses(flat).ravel(),
        _first_guess(misses, *sizes).ravel(),
        loss="cauchy",
        f_scale=MAX_ERROR,
        diff_step=1e-3,
        max_nfev=MAX_EVALUATIONS,
    ).x.reshape(-1, sizes[0])
    own = [now.model and now.model.find(OUTCOME, p.outcome) for p in _processes(old, policy)]
    held_out = np.sqrt([unexplained(p.posterior) if p else 0 for p in own] or [0])
    allowed = np.clip(held_out, MAX_ERROR, MAX_NOISY_ERROR)
    if (np.quantile(np.abs(misses(weights)), USUAL_SHARE, axis=0) > allowed).any():
        return None
    matrix = whitening @ weights[:-1] @ roots
    return matrix, before.mean(axis=0) + weights[-1] @ roots - new.encoded.mean(axis=0) @ matrix


def _errors(
    old: SurrogateState, policy: NetworkPolicy, new: ReplayBuffer
) -> Callable[[Array], Array]:
    """For old features of the `new` rollouts: the old models' errors, over the results' spreads.

    They are of the outcomes if those have targets or limits, and otherwise of the reward's score.
    """
    model, scales, params = old.model, old.scales, new.rollouts.params
    assert scales
    outcomes = told_results(new, policy.goals)[1]
    if processes := _processes(old, policy):
        results = outcomes[:, [each.outcome or 0 for each in processes]]
    else:
        results = scales.warp(new.rollouts.rewards)[:, None]
    results = np.where(np.isfinite(results), results, np.nan)
    spreads = np.ma.masked_invalid(results).std(axis=0).filled(0) + 1e-12

    def errors(features: Array) -> Array:
        inputs = np.hstack([features, new.sensors])
        if model and processes:
            rows = np.hstack([model.params(params), model.contexts(inputs)])
            means = [each.readings(predictive(each, rows)[0]) for each in processes]
        else:
            means = [old.ensemble.predict(scales.params(params), scales.contexts(inputs))[0]]
        return np.nan_to_num((np.column_stack(means) - results) / spreads)

    return errors


def _processes(old: SurrogateState, policy: NetworkPolicy) -> list[Process]:
    processes = old.model.processes if old.model and policy.goals else ()
    return [each for each in processes if each.role == OUTCOME]


def _roots(features: Array) -> Array:
    """The block diagonal matrix of the square roots of each pair's covariance."""
    roots = np.zeros((features.shape[1],) * 2)
    for pair in (slice(i, i + 2) for i in range(0, len(roots), 2)):
        variances, axes = np.linalg.eigh(np.cov(features[:, pair].T))
        roots[pair, pair] = axes * np.sqrt(variances.clip(0)) @ axes.T
    return roots


def _first_guess(misses: Callable[[Array], Array], n_old: int, n_new: int) -> Array:
    """Weights that give each old pair as one new pair, turned and perhaps mirrored."""
    angles = np.linspace(0, 2 * np.pi, ANGLES, endpoint=False)
    turns = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).T
    weights = np.zeros((n_new + 1, n_old))
    for j in [*range(0, n_old, 2)] * SWEEPS:
        tries = []
        for i in range(0, n_new, 2):
            for turn in (*turns, *turns * [1, -1]):
                tries.append(tried := weights.copy())
                tried[:, j : j + 2] = 0
                tried[i : i + 2, j : j + 2] = turn
        weights = min(tries, key=lambda each: np.log1p((misses(each) / MAX_ERROR) ** 2).sum())
    return weights
