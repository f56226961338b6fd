"""A parameter from its table in a problem file."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from cmore.problem import grids
from cmore.problem.entries import choices, mistake, number, table, unit
from cmore.problem.printing import format_exact
from cmore.problem.readings import choice_key
from cmore.problem.variables import Parameter

_OPEN_ENDS = {"low": -math.inf, "high": math.inf}
_NUMBER_KEYS = ("low", "high", "log", "integer", "value", "start", "sigma", "step", "unit")


def bounded(parameter: Parameter, low: float, high: float) -> Parameter:
    """The parameter with another range, on the same grid, and its start moved in if need be."""
    if (low, high) == (parameter.low, parameter.high):
        return parameter
    if parameter.choices:
        raise ValueError(
            f"bounds {parameter.name!r}: expected none, as it has choices. To withdraw one, take "
            "it out of the problem file"
        )
    entry = {key: value for key, value in parameter._asdict().items() if value not in (None, ())}
    entry |= {"low": grids.snap(parameter, low, math.ceil), "high": high}
    if parameter.start is not None:
        top = grids.snap(parameter, high, math.floor)
        entry["start"] = min(max(parameter.start, entry["low"]), top)
    if parameter.log and low == parameter.low == 0:  # which stands for no `low`
        del entry["low"]
    return parse_parameter(entry.pop("name"), entry)


def parse_parameter(name: str, entry: Any) -> Parameter:
    """The parameter, or an error that names the key at fault."""
    key = f"params.{name}"
    if isinstance(entry, Mapping) and "choices" in entry:
        return _choice_parameter(name, entry)
    example = "{ low = 0, high = 1 } or { value = 0.4 }"
    fields = _parameter_fields(key, table(key, entry, _NUMBER_KEYS, example))
    if fields.get("log"):
        fields.setdefault("low", 1.0 if fields.get("integer") and "step" not in fields else 0.0)
    parameter = Parameter(name, **fields)
    low, high = format_exact(parameter.low), format_exact(parameter.high)
    if not parameter.low < parameter.high:
        expected = f"a number above low = {low} (to hold it fixed, write value = {low})"
        raise mistake(f"{key}.high", expected, entry["high"])
    for field in ("start", "value"):
        if field in fields and not parameter.low <= fields[field] <= parameter.high:
            raise mistake(f"{key}.{field}", f"a number from {low} to {high}", entry[field])
    if parameter.value is not None:
        if "low" in entry:
            grids.check_value(f"{key}.value", parameter, parameter.value)
        whole = "log" not in fields and isinstance(entry["value"], Integral)
        return parameter._replace(integer=fields.get("integer", whole))
    absent = [end for end in _OPEN_ENDS if not math.isfinite(entry.get(end, math.inf))]
    if absent and not {"start", "sigma"} <= fields.keys():
        raise ValueError(
            f"{key}.{absent[0]}: expected low and high, or else both start and sigma, or a fixed "
            f"value, got {', '.join(entry) or 'no keys'}"
        )
    grids.check_step(f"{key}.step", parameter)
    if parameter.start is not None:
        grids.check_value(f"{key}.start", parameter, parameter.start)
    return parameter


def _choice_parameter(name: str, entry: Mapping[str, Any]) -> Parameter:
    key = f"params.{name}"
    listed = choices(key, table(key, entry, ("choices", "start", "value", "unit"))["choices"])
    keys, given = list(map(choice_key, listed)), dict[str, Any](unit=unit(key, entry))
    for field in {"start", "value"} & set(entry):
        if choice_key(entry[field]) not in keys:
            raise mistake(f"{key}.{field}", f"one of {', '.join(map(repr, listed))}", entry[field])
        given[field] = float(keys.index(choice_key(entry[field])))
    if len(listed) == 1:
        given["value"] = 0.0
    return Parameter(name, 0.0, len(listed) - 1.0, integer=True, choices=listed, **given)


def _parameter_fields(key: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter's keys, each checked on its own."""
    fields = {**entry, "unit": unit(key, entry)}
    for field, value in entry.items():
        where = f"{key}.{field}"
        if field == "unit":
            continue
        if field in ("log", "integer"):
            if not isinstance(value, bool):
                raise mistake(where, "true or false", value)
            continue
        fields[field] = number(where, value, _OPEN_ENDS.get(field))
        if field in ("sigma", "step") and value <= 0:
            raise mistake(where, "a number above 0", value)
        if entry.get("log") is True and value <= 0:
            raise mistake(where, "a number above 0, as the scale is log", value)
        if entry.get("integer") is True and field != "sigma" and fields[field] % 1 > 0:
            raise mistake(where, "a whole number, as integer is true", value)
    return fields
