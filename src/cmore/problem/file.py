"""The problem file: its keys, and what each may hold."""

import codecs
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from cmore._util.checks import MAX_MAGNITUDE
from cmore._util.contexts import Shape, image_axes
from cmore.problem.names import RESERVED
from cmore.problem.variables import Parameter, Sensor, choice_key, header_key

MAX_BYTES = 1_000_000
VERSION = 1  # a file may say `version = 1`, and one that says nothing is version 1
_GOALS = {"maximize": False, "maximise": False, "minimize": True, "minimise": True}
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


def read(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in any encoding that an editor is likely to have used."""
    import tomllib

    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"expected a problem file of at most {MAX_BYTES:,} bytes")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8")
    except UnicodeError as error:
        raise ValueError(f"expected UTF-8 text: save the file as UTF-8 ({error})") from None
    if "\0" in text:
        raise ValueError("expected UTF-8 text, got zero bytes: save the file as UTF-8")
    text = re.sub("\r\n?", "\n", text.translate(_LOOKALIKES)).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        where = text.split("\n")[int(line[1]) - 1] if line else text.strip().rpartition("\n")[2]
        raise ValueError(
            f"expected TOML, such as speed = {{ low = 0, high = 1 }}, got {where[:80]!r}: {error}"
        ) from None


def parse(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Problem`, from the tables of its file."""
    _table("", tables, ("goal", "params", "context", "outcomes", "version"))
    if tables.get("version", VERSION) != VERSION:
        raise _mistake("version", f"{VERSION} (a later one needs a newer cmore)", tables["version"])
    goal = tables.get("goal", "maximize")
    if not isinstance(goal, str) or goal.casefold() not in _GOALS:
        raise _mistake("goal", '"minimize" or "maximize"', goal)
    params, context, outcomes = (
        _table(key, tables.get(key, {})) for key in ("params", "context", "outcomes")
    )
    _check_names(params=params, context=context, outcomes=outcomes)
    parameters = tuple(_parameter(name, entry) for name, entry in params.items())
    if all(parameter.value is not None for parameter in parameters):
        raise ValueError(
            "params: expected at least one parameter to tune, such as "
            "speed = { low = 0, high = 1 }, got none"
        )
    sensors, frame = [], None
    shape: Shape = ()
    for name, entry in context.items():
        key = f"context.{name}"
        if len(_table(key, entry, ("choices", "shape"))) > 1:
            raise _mistake(key, "choices or a shape, not both", entry)
        if "shape" not in entry:
            sensors.append(Sensor(name, _choices(key, entry["choices"]) if entry else ()))
        elif frame is not None:
            raise ValueError(f"{key}: expected one frame at most, got {frame} too")
        else:
            frame, shape = name, _shape(key, entry["shape"])
    for name, entry in outcomes.items():
        _table(f"outcomes.{name}", entry, ())
    return {
        "parameters": parameters,
        "sensors": tuple(sensors),
        "frame": frame,
        "array_shape": shape,
        "outcome_names": tuple(outcomes),
        "minimize": _GOALS[goal.casefold()],
    }


def bounded(parameter: Parameter, low: float, high: float) -> Parameter:
    """The parameter with another range, and its start moved into that if need be."""
    entry = {key: value for key, value in parameter._asdict().items() if value is not None}
    entry |= {"low": low, "high": high}
    if parameter.start is not None:
        entry["start"] = min(max(parameter.start, low), high)
    return _parameter(entry.pop("name"), entry)


def _mistake(key: str, expected: str, got: object) -> ValueError:
    return ValueError(f"{key}: expected {expected}, got {got!r:.80}")


def _table(key: str, entry: Any, known: Sequence[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(entry, Mapping):
        example = "{ low = 0, high = 1 } or { value = 0.4 }" if key.startswith("params.") else "{}"
        raise _mistake(key, f"a table such as {example}", entry)
    for name in entry:
        if known is not None and name not in known:
            expected = f"one of {', '.join(known)}" if known else "no keys, as in width = {}"
            raise ValueError(f"{key}.{name}: unknown key; expected {expected}".lstrip("."))
    return entry


def _check_names(**sections: Mapping[str, Any]) -> None:
    taken = {name: f"the column {name!r} of every table" for name in RESERVED}
    for section, entries in sections.items():
        for name, entry in entries.items():
            key = f"{section}.{name}"
            usable = isinstance(name, str) and name.isprintable() and header_key(name)
            if not usable or set(name) & set(",="):
                raise _mistake(key, "a printable name with no comma or equals sign", name)
            is_frame = isinstance(entry, Mapping) and "shape" in entry
            if header_key(name) in taken and not (is_frame and header_key(name) == "image"):
                other = taken[header_key(name)]
                raise _mistake(key, f"a name that differs, in any letter case, from {other}", name)
            taken[header_key(name)] = key


def _parameter(name: str, entry: Any) -> Parameter:
    key = f"params.{name}"
    fields = dict(_table(key, entry, Parameter._fields[1:]))
    for field, value in fields.items():
        if field in ("log", "integer"):
            if not isinstance(value, bool):
                raise _mistake(f"{key}.{field}", "true or false", value)
        elif isinstance(value, bool) or not isinstance(value, Real) or not _moderate(field, value):
            raise _mistake(f"{key}.{field}", "a finite number", value)
        elif fields.get("log") is True and value <= 0:
            raise _mistake(f"{key}.{field}", "a number above 0, as the scale is log", value)
        elif fields.get("integer") is True and field != "sigma" and float(value) % 1 > 0:
            raise _mistake(f"{key}.{field}", "a whole number, as integer is true", value)
        else:
            fields[field] = float(value)
    if fields.get("log"):
        fields.setdefault("low", 1.0 if fields.get("integer") else 0.0)
    parameter = Parameter(name, **fields)
    low, high = parameter.low, parameter.high
    if not low < high:
        expected = f"a number above low = {low:g} (to hold it fixed, write value = {low:g})"
        raise _mistake(f"{key}.high", expected, high)
    for field in ("start", "value"):
        if field in fields and not low <= fields[field] <= high:
            raise _mistake(f"{key}.{field}", f"a number from {low:g} to {high:g}", entry[field])
    if parameter.sigma is not None and parameter.sigma <= 0:
        raise _mistake(f"{key}.sigma", "a number above 0", entry["sigma"])
    if parameter.value is not None:
        whole = "log" not in fields and isinstance(entry["value"], Integral)
        return parameter._replace(integer=fields.get("integer", whole))
    absent = [end for end in ("low", "high") if not math.isfinite(entry.get(end, math.inf))]
    if absent and not {"start", "sigma"} <= fields.keys():
        raise ValueError(
            f"{key}.{absent[0]}: expected low and high, or else both start and sigma, or a fixed "
            f"value, got {', '.join(entry) or 'no keys'}"
        )
    return parameter


def _moderate(field: str, value: Any) -> bool:
    return abs(value) <= MAX_MAGNITUDE or (field, value) in (("low", -math.inf), ("high", math.inf))


def _choices(key: str, choices: Any) -> tuple[Any, ...]:
    key += ".choices"
    if not isinstance(choices, list | tuple) or not choices:
        raise _mistake(key, 'a list such as ["pla", "abs"]', choices)
    for choice in choices:
        text = isinstance(choice, str) and choice.isprintable() and header_key(choice)
        if not (text or isinstance(choice, int | float)) or str(choice).casefold() == "nan":
            raise _mistake(key, "each choice to be a word or a number", choice)
    if len(set(map(choice_key, choices))) < len(choices):
        raise _mistake(key, "choices that differ in any letter case", choices)
    return tuple(choices)


def _shape(key: str, shape: Any) -> Shape:
    sizes = tuple(shape) if isinstance(shape, list | tuple) else ()
    whole = all(type(size) is int and size > 0 for size in sizes)
    if not (whole and len(sizes) in (2, 3) and image_axes(sizes) == (0, 1) and sizes[2:] < (5,)):
        expected = "[height, width] or [height, width, channels], with sides of at least 6"
        raise _mistake(f"{key}.shape", f"{expected} and up to 4 channels", shape)
    return sizes
