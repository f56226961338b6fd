"""Rollouts as optimisers hold them, and the checks on what a caller tells."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, moderate, real_array, with_gaps


@stored
@dataclass(frozen=True, eq=False)
class Rollouts:
    """Rollouts, oldest first. `contexts` holds one row each, as the optimiser's `_rows` made it.

    `outcomes` has a row each too, with NaN for what is missing, and no columns if there are none.
    """

    contexts: Array
    params: Array
    rewards: Array
    outcomes: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        if not self.outcomes.shape[1]:
            assign(self, outcomes=np.empty((len(self), 0)))

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: slice | Array) -> Rollouts:
        return Rollouts(
            self.contexts[index], self.params[index], self.rewards[index], self.outcomes[index]
        )

    def __add__(self, newer: Rollouts) -> Rollouts:
        width = max(self.outcomes.shape[1], newer.outcomes.shape[1])
        parts = [part for part in (self, newer) if len(part)] or [
            newer
        ]  # an empty one has any widths
        return Rollouts(
            _concatenate([part.contexts for part in parts]),
            np.concatenate([part.params for part in parts]),
            np.concatenate([part.rewards for part in parts]),
            np.concatenate([part._outcomes(width) for part in parts]),
        )

    @staticmethod
    def none() -> Rollouts:
        """No rollouts, to which those of any widths and types can be added."""
        return Rollouts(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))

    def _outcomes(self, width: int) -> Array:
        return self.outcomes if self.outcomes.shape[1] else np.full((len(self), width), np.nan)


def _concatenate(parts: list[Array]) -> Array:
    """`np.concatenate`, also for records whose array fields differ in type, as frames may.

    NumPy (2.0 to 2.4 at least) gives the promoted field its old size, and writes past its end.
    """
    first = parts[0]
    if not first.dtype.names:
        return np.concatenate(parts)
    fields = [
        (name, np.result_type(*(part[name] for part in parts)), first[name].shape[1:])
        for name in first.dtype.names
    ]
    return np.concatenate(parts, dtype=np.dtype(fields))


def check_params(params: ArrayLike, n: int, n_params: int) -> Array:
    """A row of parameters for each of `n` rollouts."""
    tried = real_array("params", params)
    if tried.shape != (n, n_params) and (n, tried.shape) != (1, (n_params,)):
        raise ValueError(
            f"params: expected shape {(n, n_params)} for {n} context(s), got shape {tried.shape}"
        )
    return moderate("params", tried).reshape(n, n_params)


def check_rewards(rewards: ArrayLike, n: int) -> Array:
    """A reward for each of `n` rollouts, from a vector or a column."""
    scores = real_array("rewards", rewards, finite=False)
    if scores.shape not in ((n,), (n, 1)) and (n, scores.shape) != (1, ()):
        raise ValueError(
            f"rewards: expected shape {(n,)} for {n} context(s), got shape {scores.shape}"
        )
    return scores.reshape(n)


def check_outcomes(outcomes: Any, n: int, width: int = 0) -> Array:
    """A row of outcomes for each of `n` rollouts, `width` wide if that is already known.

    None, for a value, a row or all of them, is missing, as is NaN. Infinity is kept, as a reading
    that is over its instrument's range may break a limit.
    """
    if outcomes is None:
        return np.empty((n, 0))
    if isinstance(outcomes, list | tuple):
        if len(outcomes) == n and all(row is None for row in outcomes):
            return np.empty((n, 0))
        if rows := [list(row) for row in outcomes if np.iterable(row)]:
            outcomes = [[None] * len(rows[0]) if row is None else row for row in outcomes]
    values = with_gaps("outcomes", outcomes)
    given = values.shape
    if values.ndim < 2:  # the row of one rollout, or one outcome of each
        values = values.reshape((1, values.size) if n == 1 else (values.size, 1))
    if values.ndim > 2 or len(values) != n or (width and values.shape[1] not in (0, width)):
        expected = f"({n}, {width}), as wide as the first that were told," if width else f"({n}, k)"
        raise ValueError(
            f"outcomes: expected shape {expected} for {n} context(s), got shape {given}. "
            "Give NaN or None for one that is missing"
        )
    moderate("outcomes", values[np.isfinite(values)])
    return values


def mean_and_std(rewards: Array) -> tuple[float, float]:
    """The mean and standard deviation of rewards of any finite size."""
    peak = float(np.abs(rewards).max()) or 1.0
    return peak * float(np.mean(rewards / peak)), peak * float(np.std(rewards / peak))
