"""Find the wide part of a context, and keep its projection up to date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmore import _storage
from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.models.warp import RewardWarp
from cmore.models.wide.directions import Results, learned
from cmore.models.wide.projection import Projection, Spread
from cmore.models.wide.spread import spread_of
from cmore.optimizers.surrogate.buffer import told_results
from cmore.optimizers.surrogate.scales import context_scale, param_scale, standard_outcomes
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step_size import MAX_PLANNED_PARAMS
from cmore.policy.network import NetworkPolicy
from cmore.problem.entries import mistake

MAX_NARROW = 32  # sensors, up to which each is an input of the models
MAX_NARROW_VECTORS = 16  # values of declared vectors, up to which they count as sensors
MIN_RESULTS = 10  # before which no direction can be told from chance
LATEST_RESULTS = 400  # that teach the projection, whose time grows with the cube of all that do
FIRST_RESULTS = 200  # that teach it too, as they explored most widely
MAX_SEEN = 1000  # the latest contexts that give their spread
SPREAD_GROWTH = 1.1  # times as many contexts as the spread was taken from, when it is taken anew


def vector_columns(vectors: Any, n_sensors: int) -> Array:
    """The negative indices of the sensors in an optimiser's `vectors`."""
    is_vector = np.zeros(n_sensors, bool)
    for span in vectors if isinstance(vectors, Sequence) else [vectors] * (vectors is not None):
        ends = np.ravel(span)
        if ends.dtype.kind != "i" or ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= n_sensors:
            expected = f"pairs of a start and a stop among {n_sensors} values, such as [(0, 700)]"
            raise mistake("vectors", expected, vectors)
        is_vector[ends[0] : ends[1]] = True
    return np.flatnonzero(is_vector) - n_sensors


def wide_columns(state: SurrogateState, policy: NetworkPolicy, sensors: Array) -> Array:
    """The negative indices of the columns to project, judging by some rows of `sensors`.

    Those are long vectors, and all other numbers if they are many. Marks of choices are not
    among them, nor are the values that give targets. With many parameters and a reward alone, only
    vectors are: each parameter may need a direction of its own, which the single peak gives it.
    """
    is_wide = np.zeros(sensors.shape[1], bool)
    if state.vectors is not None and not _storage.is_stored(policy.features):
        is_wide[state.vectors] = len(state.vectors) > MAX_NARROW_VECTORS
        others = ~is_wide & ((sensors != 0) & (sensors != 1)).any(axis=0)
        is_low_rank = policy.n_params <= MAX_PLANNED_PARAMS or policy.goals is not None
        is_wide |= others & (is_low_rank and others.sum() > MAX_NARROW)
    if goals := policy.goals:
        is_wide[goals.target_column[goals.target_column < 0]] = False
    return np.flatnonzero(is_wide) - len(is_wide)


def with_projection(state: SurrogateState, policy: NetworkPolicy) -> SurrogateState:
    """The state whose projection has learned from the rollouts in its buffer, if it needs one."""
    if (spread := _spread(state, policy)) is None:
        return replace(state, projection=None)
    last, used = state.projection, state.buffer
    if len(used) > FIRST_RESULTS + LATEST_RESULTS:
        used = used[np.r_[:FIRST_RESULTS, -LATEST_RESULTS:0]]
    if last and not np.array_equal(last.spread.columns, spread.columns):
        last = None
    rewards, outcomes = told_results(used, goals := policy.goals)
    y = standard_outcomes(outcomes)
    if has_reward := bool(rewards.min() < rewards.max()):
        y = np.column_stack([y, RewardWarp.of(rewards)(rewards)])
    y = y[:, np.isfinite(y).sum(axis=0) >= MIN_RESULTS]
    if not y.size:
        return replace(state, projection=Projection.blank(spread))
    params, others = used.rollouts.params, np.delete(used.inputs, spread.columns, axis=1)
    results = Results(
        values=spread.read(used.inputs).values,
        params=param_scale(policy, params.mean(axis=0), state.first_sigma)(params),
        contexts=context_scale(others)(others),
        y=y,
        has_peak=has_reward or bool(goals and goals.aimed.any()),
    )
    return replace(state, projection=learned(spread, results, last))


def _spread(state: SurrogateState, policy: NetworkPolicy) -> Spread | None:
    """Of every context seen: also those of rollouts that failed, wait, or were never told."""
    buffer, last, pending = state.buffer, state.projection, state.pending
    failed, _, met = state.attempts.columns(policy.n_params)
    untold = [] if policy.features else [flatten(pending.contexts), pending.lost]
    parts = [part for part in (met[failed], *untold) if part.size]
    seen = len(buffer) + sum(map(len, parts))
    if last and last.spread.seen <= seen < min(
        SPREAD_GROWTH * last.spread.seen, last.spread.seen + MAX_SEEN
    ):
        return last.spread
    if not len(columns := wide_columns(state, policy, buffer.sensors[-MAX_SEEN:])):
        return None
    rows = np.vstack([part[-MAX_SEEN:, columns] for part in (*parts, buffer.sensors)])
    return replace(spread_of(rows[-MAX_SEEN:], columns), seen=seen)
