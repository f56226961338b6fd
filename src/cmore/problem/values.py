"""Parameters and outcomes as people give them, checked and put in the problem's order."""

import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, moderate, shaped
from cmore.problem.labels import all_of, by_name, in_order
from cmore.problem.names import numbered
from cmore.problem.printing import format_exact
from cmore.problem.readings import reading
from cmore.problem.variables import Parameter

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
    values = all_of("params", known | by_name("params", given, names), names)
    for parameter, value in zip(parameters, values, strict=True):
        if cause := unusable(parameter, value, logged):
            raise ValueError(f"params {parameter.name!r}: {cause}")
        if parameter.name in unlearned and parameter.value not in (None, value):
            message = (
                f"{parameter.name} is held at {format_exact(parameter.value or 0)}, but was run at "
                "another value: that is stored, and its effect is not learned"
            )
            warnings.warn(message, stacklevel=4)
    return np.array(values)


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


def outcomes(names: Sequence[str], given: Any, are_numbered: bool) -> Array:
    """Outcomes with NaN for each that is missing. Any number may be given if `are_numbered`."""
    if given is None:
        return np.full(len(names), math.nan)
    if are_numbered:
        size = len(given) if isinstance(given, Mapping) else np.size(np.array(given, dtype=object))
        names = numbered("outcome", size)
        given = given if isinstance(given, Mapping) else np.array(given, dtype=object)
    elif not names and np.size(given) and given != {}:
        raise ValueError("outcomes: expected none, as the problem file has no [outcomes]")
    found = by_name("outcomes", given, names)
    return np.array([_measurement(name, found.get(name)) for name in names])


def _measurement(name: str, given: Any) -> float:
    """A reading, which is infinite if it was over the instrument's range."""
    text = str(given).strip()
    return float(text) if _INFINITY.fullmatch(text) else reading(f"outcomes {name!r}", given)
