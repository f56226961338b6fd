"""Find a start that meets every constraint, or say which of them are in conflict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.problem.constraints.projector import Projector

_TIME_LIMIT = 5.0  # seconds for one integer program; those of real machines take milliseconds
_INFEASIBLE = 2  # the status that `milp` then gives


def feasible_start(wanted: Projector, given: Array, names: Sequence[str]) -> Array:
    """The feasible point near `wanted.start` that keeps the values which are marked as `given`.

    `names` are those of the constraints. In the user's units.
    """
    low, high = (np.where(given, wanted.start, end) for end in (wanted.low, wanted.high))
    held = replace(wanted, low=low, high=high)
    if (point := _any_point(held)) is not None:
        found = replace(held, start=point)
        return found.nearest_values(wanted.start[None], stepped=True)[0]
    if given.any() and _any_point(wanted) is not None:
        listed = _listed(names, _conflict(held))
        raise ValueError(
            f"constraints: expected a start that meets {listed}. Change the start, which is the "
            "first setting to be run"
        )
    rows = _conflict(wanted)
    unstepped = replace(_only(wanted, rows), step=np.zeros_like(wanted.step))
    cause = "ranges" if _any_point(unstepped) is None else "ranges and steps"
    raise ValueError(
        f"constraints: expected some that can be met, but no setting within the parameters' "
        f"{cause} meets {_listed(names, rows)}"
    )


def _listed(names: Sequence[str], rows: list[int]) -> str:
    return " together with ".join(names[i] for i in rows)


def _conflict(impossible: Projector) -> list[int]:
    """Constraints that cannot be met together, but can without any one: a deletion filter."""
    rows = list(range(len(impossible.weights)))
    for row in tuple(rows):
        rest = [other for other in rows if other != row]
        if _any_point(_only(impossible, rest)) is None:
            rows = rest
    return rows


def _only(whole: Projector, rows: list[int]) -> Projector:
    return replace(
        whole, weights=whole.weights[rows], lower=whole.lower[rows], upper=whole.upper[rows]
    )


def _any_point(space: Projector) -> Array | None:
    """A feasible point, or None if there is none."""
    base = space.snapped(space.start)
    if (point := _completed(space, base)) is not None:
        return point

    from scipy.optimize import milp

    # The variables are the moves from `base`, in steps or scales. Each row's smallest weight is 1,
    # so that the solver's tolerance is far below the effect of one step.
    unit = np.where(space.step, space.step, space.scale)
    room = (np.array([space.low, space.high]) - base) / unit
    matrix, sums = space.weights * unit, space.weights @ base
    norms = np.abs(matrix).min(axis=1, where=matrix != 0, initial=np.abs(matrix).max() or 1.0)
    limits = (np.array([space.lower, space.upper]) - sums) / norms
    result = milp(
        np.zeros(len(base)),
        constraints=(matrix / norms[:, None], *limits),
        integrality=space.step > 0,
        bounds=tuple(np.where(space.step, np.rint(room), room)),
        # With presolve, HiGHS now and then fails, and prints to standard output.
        options={"time_limit": _TIME_LIMIT, "presolve": False},
    )
    if result.status == _INFEASIBLE:
        return None
    if result.x is None:
        raise ValueError(
            "constraints: found no setting that meets them all in time. Give each parameter a "
            "start that does"
        )
    return _completed(space, space.snapped(base + result.x * unit))


def _completed(space: Projector, values: Array) -> Array | None:
    """A feasible point that has these values where there are steps, if there is one."""
    point = space.completed(values[None], space.step > 0)[0]
    return None if np.isnan(point).any() else point
