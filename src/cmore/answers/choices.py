"""Parameters that are choices. Their encoded values are positions, which have no order."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem


def is_choice(problem: Problem) -> Array:
    """Which of the tuned parameters are choices."""
    return np.array([bool(parameter.choices) for parameter in problem.free])


def coordinates(problem: Problem, params: Array, scale: Array | float = 1.0) -> Array:
    """Rows between which distances have a meaning: a number over its `scale`, a choice one-hot."""
    columns = zip(problem.free, params.T, (params / scale).T, strict=True)
    return np.column_stack(
        [
            np.rint(own)[:, None] == np.arange(len(p.choices)) if p.choices else scaled
            for p, own, scaled in columns
        ]
    ).astype(float)


def varied(
    problem: Problem,
    params: Array,
    distances: Array | float,
    scale: Array,
    rng: np.random.Generator,
) -> Array:
    """Random neighbours of `params`, whose last axis is the parameters.

    A number moves by about `distances` times its `scale`. A choice is drawn anew with that chance.
    """
    moved = params + distances * scale * rng.standard_normal(params.shape)
    if not (chosen := is_choice(problem)).any():
        return moved
    others = rng.integers([len(p.offered) or 1 for p in problem.free], size=params.shape)
    return np.where(chosen, np.where(rng.random(params.shape) < distances, others, params), moved)
