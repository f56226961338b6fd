"""Parameters and outcomes as people give them, checked and put in the problem's order."""

import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, moderate, shaped
from cmore.problem import grids
from cmore.problem.labels import by_name, in_order, labelled
from cmore.problem.names import numbered
from cmore.problem.outcomes import Outcome
from cmore.problem.printing import format_exact, format_param
from cmore.problem.readings import find_choice, reading
from cmore.problem.variables import Parameter

BOUND = re.compile(r"([<>]=?|[≤≥＜＞])\s*(?=[+−-]?[.,]?\d)")  # as in a laboratory's "<0.05"
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def plain_params(names: Sequence[str], given: Any) -> Array:
    """A plain problem's parameters, from an array or a row of a table."""
    own = () if names == numbered("p", len(names)) else names
    given = in_order("params", given, own, "p", len(names))
    return moderate("params", shaped("params", given, (len(names),)))


def params(
    parameters: Sequence[Parameter],
    given: Any,
    base: ArrayLike | None,
    logged: bool,
    unlearned: Collection[str] = (),
) -> Array:
    """Parameters by name or in order. Those that are not named are fixed, or taken from `base`.

    A warning names each of the `unlearned` that is not at its fixed value.
    """
    names = [parameter.name for parameter in parameters]
    known: dict[str, Any] = {p.name: p.value for p in parameters if p.value is not None}
    if base is not None:
        known |= zip(names, np.asarray(base).tolist(), strict=True)
    found, is_named = by_name("params", given, names), labelled(given) is not None
    for parameter in (each for each in parameters if each.name in found):
        entry = found[parameter.name]
        if parameter.choices and not is_named and isinstance(entry, Real):
            known[parameter.name] = _position(parameter, entry, isinstance(given, np.ndarray))
        else:
            known[parameter.name] = parameter.read(entry)
    values = [known.get(name, math.nan) for name in names]
    for parameter, value in zip(parameters, values, strict=True):
        if math.isnan(value):
            kind = "choice" if parameter.choices else "number"
            raise ValueError(f"params: expected a {kind} for {parameter.name!r}, got none")
        if cause := unusable(parameter, value, logged):
            raise ValueError(f"params {parameter.name!r}: {cause}")
        if parameter.name in unlearned and parameter.value not in (None, value):
            message = (
                f"{parameter.name} is held at {format_param(parameter, parameter.value or 0)}, but "
                "was run at another value: that is stored, and its effect is not learned"
            )
            warnings.warn(message, stacklevel=4)
    return np.array(values)


def _position(parameter: Parameter, number: Any, is_array: bool) -> float:
    """A choice that is a number with no name: its position, as an array of parameters has it.

    In a list it may be the choice itself instead, and is refused if it could be either.
    """
    what, choices = f"params {parameter.name!r}", parameter.choices
    is_position = not isinstance(number, bool) and number in range(len(choices))
    own = None if is_array else find_choice(choices, number)
    if is_position and own not in (None, number):
        raise ValueError(
            f"{what}: {number:g} could be that choice, or the position of the choice "
            f"{choices[int(number)]!r}: give the parameters by name"
        )
    if own is None and not is_position:
        raise ValueError(
            f"{what}: expected a choice's position from 0 to {len(choices) - 1}, got {number:g}. "
            "To give the choice itself, give the parameters by name"
        )
    return float(number if own is None else own)


def held(parameters: Sequence[Parameter], given: Any) -> dict[str, float]:
    """The stored values that one ask is to keep to, by name. Each must be one it could give."""
    if labelled(given) is None:
        raise ValueError(f"hold: expected values by their parameters' names, got {given!r:.60}")
    found, values = by_name("hold", given, [parameter.name for parameter in parameters]), {}
    for parameter in (each for each in parameters if each.name in found):
        what, entry = f"hold {parameter.name!r}", found[parameter.name]
        values[parameter.name] = value = parameter.read(entry, "hold")
        if parameter.value not in (None, value):
            fixed = format_param(parameter, parameter.value or 0)
            raise ValueError(f"{what}: expected {fixed}, as the problem fixes it, got {entry!r}")
        check_offered("hold", parameter, value)
        if not parameter.low <= value <= parameter.high:
            low, high = format_exact(parameter.low), format_exact(parameter.high)
            raise ValueError(f"{what}: expected a number from {low} to {high}, got {entry!r}")
        if cause := unusable(parameter, value):
            raise ValueError(f"{what}: {cause}")
        if parameter.value is None:
            grids.check_value(what, parameter, value)
    return values


def check_offered(what: str, parameter: Parameter, value: float) -> None:
    """Refuse a choice that is missing, or that has been withdrawn."""
    if parameter.choices and not value <= parameter.high:
        word = parameter.shown(value)
        listed = ", ".join(map(repr, parameter.offered))
        got = "none" if word is None else f"{word!r}, which has been withdrawn"
        raise ValueError(f"{what} {parameter.name!r}: expected one of {listed:.300}, got {got}")


def unusable(parameter: Parameter, value: float, logged: bool = False) -> str | None:
    """Why a value cannot have been run, if so. One outside the range can.

    A `logged` value may be from before the parameter was made an integer.
    """
    if parameter.value is not None:  # the optimiser never sees it
        return None
    if parameter.log and value <= 0:
        return f"expected a number above 0, as the scale is log, got {value:g}"
    if parameter.integer and value != round(value) and not logged:
        return f"expected a whole number, got {value!r}"
    return None


def outcomes(specs: Sequence[Outcome], given: Any, are_numbered: bool) -> Array:
    """Outcomes with NaN for each that is missing. Any number may be given if `are_numbered`."""
    declared = {spec.name: spec for spec in specs}
    names = tuple(declared)
    if given is None:
        return np.full(len(names), math.nan)
    if are_numbered:
        size = len(given) if isinstance(given, Mapping) else np.size(np.array(given, dtype=object))
        names = numbered("outcome", size)
        given = given if isinstance(given, Mapping) else np.array(given, dtype=object)
    elif not names and np.size(given) and given != {}:
        raise ValueError("outcomes: expected none, as the problem file has no [outcomes]")
    found = by_name("outcomes", given, names)
    return np.array([_measurement(declared.get(n) or Outcome(n), found.get(n)) for n in names])


def bound_value(sign: str, number: float, spec: Outcome | None) -> float:
    """What is stored for a bound such as ">0.5": its number, unless that would hide a violation.

    A bound that lies on a limit and points beyond it is a reading over range.
    """
    is_above = sign[0] in ">≥＞"
    if spec and number == (spec.max if is_above else spec.min):
        return math.inf if is_above else -math.inf
    return number


def _measurement(spec: Outcome, given: Any) -> float:
    """A reading, which is infinite if it was over the instrument's range."""
    name, unit = spec.name, spec.unit
    what, text = f"outcomes {name!r}", str(given).strip()
    if _INFINITY.fullmatch(text):
        return float(text)
    if not (bound := BOUND.match(text)):
        return reading(what, given, unit)
    value = bound_value(text, reading(what, text[bound.end() :], unit), spec)
    warnings.warn(f"{name} is the bound {text}: it is stored as {value:g}", stacklevel=5)
    return value
