"""Names, counts and values, worded for people."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import Policy, spreads
from cmore.problem import Problem
from cmore.problem.printing import format_exact, format_number

SPAN_STDS = 30  # of exploration; as a span, this prints a parameter to a thirtieth of one or better
MIN_RELATIVE_SPAN = 1e-6  # of a value, so that collapsed exploration does not print 17 digits


def listed(names: Iterable[str], most: int = 6, last: str = "and") -> str:
    """The first few of `names`, as a phrase with the word `last` before its end."""
    *first, final = words = list(names)
    if len(words) > most:
        return f"{', '.join(first[: most - 1])} {last} {len(words) - most + 1} more"
    return f"{', '.join(first)} {last} {final}" if first else final


def counted(n: int, thing: str) -> str:
    """Such as "1 trial" and "1,200 trials"."""
    return f"{n:,} {thing}{'s' * (n != 1)}"


def assignments(values: Mapping[str, Any], units: Mapping[str, str]) -> str:
    """Such as "material = abs and heat = 26.2 °C". Numbers are not rounded."""
    return listed(
        f"{name} = {with_unit(verbatim(value), None if value is None else units.get(name))}"
        for name, value in values.items()
    )


def verbatim(value: Any) -> str:
    """A choice, a number that needs no rounding, or None for a missing reading."""
    if value is None:
        return "missing"
    return format_exact(value) if isinstance(value, float) else str(value)


def among(value: float, others: Array) -> str:
    """A number, with digits enough both for its own size and to tell it from `others`."""
    finite = others[np.isfinite(others)]
    span = float(np.ptp(finite) if finite.size else 0) or MIN_RELATIVE_SPAN * abs(value)
    return format_number(value, min(span, abs(value)))


def printed_params(problem: Problem, policy: Policy, params: Array) -> dict[str, str]:
    """Stored parameters by name, with digits enough for their ranges and for what is explored."""
    problem = problem.with_policy_bounds(policy.bounds)
    stds, spans = dict(zip(problem.free, spreads(policy), strict=True)), []
    for parameter, size in zip(problem.parameters, np.abs(params), strict=True):
        std = stds.get(parameter, 0.0) * (size if parameter.log else 1)
        spans.append(max(SPAN_STDS * std, MIN_RELATIVE_SPAN * size))
    return problem.printed(params, spans)


def units_of(problem: Problem) -> dict[str, str]:
    """The unit of each variable that has one, by name."""
    variables: tuple[Any, ...] = (*problem.parameters, *problem.sensors, *problem.outcome_specs)
    return {each.name: each.unit for each in variables if each.unit}


def with_unit(text: str, unit: str | None) -> str:
    """A value and its unit, such as "3 mm"."""
    return f"{text} {unit}" if unit and text else text


def reading_text(value: float, unit: str | None) -> str:
    """A measured value to six digits at most, with its unit."""
    if math.isinf(value):
        return "over range"
    return with_unit(format_number(value, abs(value) / 100), unit)


def label(name: str, unit: str | None) -> str:
    """The heading of a column or an axis, such as "depth (mm)"."""
    return f"{name} ({unit})" if unit else name
