"""Contexts, parameters and outcomes as people give them, checked and put in the problem's order."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.arrays import eight_bit_scale, one_context
from cmore._util.checks import Array, moderate, shaped
from cmore.problem.names import numbered
from cmore.problem.variables import Parameter, all_of, by_name, in_order, reading, split_context

if TYPE_CHECKING:
    from cmore.problem.problem import Problem

Reader = Callable[..., Array]  # as `readers.images.to_context`


def context(problem: Problem, given: Any, read: Reader | None) -> Array:
    """See `Problem.context`."""
    if problem.is_plain:
        given = in_order(
            "context", given, problem.context_names, "c", math.prod(problem.array_shape)
        )
        return _array(problem, given, read)
    frame, readings = split_context(given, problem.frame, problem.sensors)
    if problem.frame is None:
        return readings
    pixels = _array(problem, frame, read)
    return np.concatenate([pixels.ravel(), readings]) if problem.sensors else pixels


def params(problem: Problem, given: Any, base: ArrayLike | None) -> Array:
    """See `Problem.params`."""
    names = problem.names
    if problem.is_plain and not isinstance(given, Mapping):
        own = () if names == numbered("p", len(names)) else names
        given = in_order("params", given, own, "p", len(names))
        return moderate("params", shaped("params", given, (len(names),)))
    known: dict[str, Any] = {p.name: p.value for p in problem.parameters if p.value is not None}
    if base is not None:
        known |= zip(names, np.asarray(base).tolist(), strict=True)
    values = all_of("params", known | by_name("params", given, names), names)
    for parameter, value in zip(problem.parameters, values, strict=True):
        if cause := unusable(parameter, value):
            raise ValueError(f"params {parameter.name!r}: {cause}")
        if parameter.value not in (None, value):
            message = (
                f"{parameter.name} is held at {parameter.value:g}, but was run at another value: "
                "that is stored, and its effect is not learned"
            )
            warnings.warn(message, stacklevel=4)
    return np.array(values)


def unusable(parameter: Parameter, value: float) -> str | None:
    """Why a value cannot have been run, if so. One outside the range can."""
    if parameter.value is not None:  # the optimiser never sees it
        return None
    if parameter.log and value <= 0:
        return f"expected a number above 0, as the scale is log, got {value:g}"
    if parameter.integer and value != round(value):
        return f"expected a whole number, got {value!r}"
    return None


def outcomes(problem: Problem, given: Any) -> Array:
    """See `Problem.outcomes`. A plain problem takes any number of them, by position."""
    names = problem.outcome_names
    if given is None:
        return np.full(len(names), math.nan)
    if problem.is_plain:
        size = len(given) if isinstance(given, Mapping) else np.size(np.array(given, dtype=object))
        names = numbered("outcome", size)
        given = given if isinstance(given, Mapping) else np.array(given, dtype=object)
    elif not names and np.size(given) and given != {}:
        raise ValueError("outcomes: expected none, as the problem file has no [outcomes]")
    found = by_name("outcomes", given, names)
    measured = (found.get(name) for name in names)
    infinite = (math.inf, -math.inf)  # a measurement that failed, like such a reward
    return np.array(
        [
            math.nan if isinstance(v, Real) and v in infinite else reading(f"outcomes {n!r}", v)
            for n, v in zip(names, measured, strict=True)
        ]
    )


def _array(problem: Problem, given: Any, read: Reader | None) -> Array:
    if read is not None:
        array = read(given, problem.array_shape, eight_bit=problem.eight_bit)
    else:
        array = eight_bit_scale(given) if problem.eight_bit else given
        array = one_context(array, problem.array_shape)
    return array if array.dtype == np.uint8 else moderate("context", array)
