"""The problem file: its keys, and what each may hold."""

import codecs
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cmore._util.contexts import Shape, image_axes
from cmore.problem.entries import choices, mistake, table, unit
from cmore.problem.linear import Constraint
from cmore.problem.names import RESERVED
from cmore.problem.outcomes import Outcome, check_goals, parse_goal
from cmore.problem.parameters import parse_parameter
from cmore.problem.readings import header_key
from cmore.problem.units import is_same_unit
from cmore.problem.variables import Sensor

MAX_BYTES = 1_000_000  # a larger file is something else, such as a log
# That a file may state. 2 added steps, targets, limits and constraints; 3 added choices as
# parameters, goals on outcomes, ranges as targets, vectors, several frames and units.
VERSIONS = (1, 2, 3)
MAX_VECTOR_SIZE = 100_000  # values: a context of more is a frame
_SECTIONS = ("params", "context", "outcomes", "constraints")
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
    except UnicodeDecodeError as error:
        bad_line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"expected UTF-8 text, but line {bad_line} is not: save the file as UTF-8"
        ) from None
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
    table("", tables, ("goal", *_SECTIONS, "version"))
    if tables.get("version", VERSIONS[-1]) not in VERSIONS:
        expected = f"a number up to {VERSIONS[-1]} with no quotes (a later one needs a newer cmore)"
        raise mistake("version", expected, tables["version"])
    params, context, outcomes, constraints = (table(key, tables.get(key, {})) for key in _SECTIONS)
    _check_names(params=params, context=context, outcomes=outcomes)
    parameters = tuple(parse_parameter(name, entry) for name, entry in params.items())
    if all(parameter.value is not None for parameter in parameters):
        raise ValueError(
            "params: expected at least one parameter to tune, such as "
            "speed = { low = 0, high = 1 }, got none"
        )
    sensors, frames = _context(context)
    frame, shape = next(iter(frames.items()), (None, ()))
    specs = tuple(_outcome(name, entry, sensors) for name, entry in outcomes.items())
    targets = {spec.target for spec in specs} - {None}
    aimed = [spec for spec in specs if spec.goal]
    if aimed and "goal" in tables:
        raise ValueError(
            f"goal: expected none at the top of the file, as {aimed[0].name} has its own. To "
            "pursue both, make the reward an outcome with a goal too"
        )
    check_goals(specs)
    has_reward = "goal" in tables or not (targets or aimed)
    goal = tables.get("goal", "maximize" if has_reward else "minimize")
    return {
        "parameters": parameters,
        "sensors": tuple(sensor._replace(required=sensor.name in targets) for sensor in sensors),
        "frame": frame,
        "array_shape": shape,
        "more_frames": tuple(frames.items())[1:],
        "outcome_specs": specs,
        "minimize": parse_goal("goal", goal) == "minimize",
        "has_reward": has_reward,
        "constraints": tuple(Constraint.parse(*item, list(params)) for item in constraints.items()),
    }


def _check_names(**sections: Mapping[str, Any]) -> None:
    taken = {name: f"the column {name!r} of every table" for name in RESERVED}
    for section, entries in sections.items():
        for name, entry in entries.items():
            key = f"{section}.{name}"
            usable = isinstance(name, str) and name.isprintable() and header_key(name)
            if not usable or set(name) & set(",="):
                raise mistake(key, "a printable name with no comma or equals sign", name)
            is_frame = isinstance(entry, Mapping) and "shape" in entry and not _is_vector(entry)
            if header_key(name) in taken and not (is_frame and header_key(name) == "image"):
                other = taken[header_key(name)]
                raise mistake(key, f"a name that differs, in any letter case, from {other}", name)
            taken[header_key(name)] = key
    vectors = {header_key(name) for name, entry in sections["context"].items() if _is_vector(entry)}
    for name, key in taken.items():
        stem, _, index = name.rpartition("_")
        if stem in vectors and index.isdecimal():
            raise mistake(key, f"a name that differs from the columns of {taken[stem]}", name)


def _is_vector(entry: Any) -> bool:
    shape = entry.get("shape") if isinstance(entry, Mapping) else None
    return isinstance(shape, list | tuple) and len(shape) == 1


def _context(entries: Mapping[str, Any]) -> tuple[list[Sensor], dict[str, Shape]]:
    """The sensors, and the frames' shapes."""
    sensors, frames = [], {}
    for name, entry in entries.items():
        key = f"context.{name}"
        if {"choices", "shape"} <= set(table(key, entry, ("choices", "shape", "unit"))):
            raise mistake(key, "choices or a shape, not both", entry)
        sensor = Sensor(name, unit=unit(key, entry))
        if "choices" in entry:
            sensors.append(sensor._replace(choices=choices(key, entry["choices"])))
        elif "shape" not in entry:
            sensors.append(sensor)
        elif _is_vector(entry):
            sensors.append(sensor._replace(size=_size(key, entry["shape"])))
        elif sensor.unit:
            raise mistake(f"{key}.unit", "none for a frame", sensor.unit)
        else:
            frames[name] = _shape(key, entry["shape"])
    return sensors, frames


def _outcome(name: str, entry: Any, sensors: Sequence[Sensor]) -> Outcome:
    outcome, key = Outcome.parse(name, entry), f"outcomes.{name}.target"
    if not isinstance(outcome.target, str):
        return outcome
    sensor = {header_key(sensor.name): sensor for sensor in sensors}.get(header_key(outcome.target))
    if sensor is None:
        numbers = ", ".join(s.name for s in sensors if not (s.choices or s.size)) or "it has none"
        expected = f"a number with no quotes, or the name of a number under [context] ({numbers})"
        raise mistake(key, expected, outcome.target)
    if sensor.choices or sensor.size:
        kind = "vector" if sensor.size else "choice"
        raise ValueError(
            f"{key}: expected a context variable that is a number, got the {kind} {sensor.name!r}. "
            "Give the wanted value as a variable of its own, such as wanted = {}"
        )
    if outcome.unit and sensor.unit and not is_same_unit(sensor.unit, outcome.unit):
        raise ValueError(
            f"{key}: expected a context variable in {outcome.unit}, got {sensor.name!r} in "
            f"{sensor.unit}: units are not converted"
        )
    return outcome._replace(target=sensor.name)


def _size(key: str, shape: Sequence[Any]) -> int:
    if type(shape[0]) is not int or not 0 < shape[0] <= MAX_VECTOR_SIZE:
        raise mistake(f"{key}.shape", f"a vector's length from 1 to {MAX_VECTOR_SIZE:,}", shape)
    return shape[0]


def _shape(key: str, shape: Any) -> Shape:
    sizes = tuple(shape) if isinstance(shape, list | tuple) else ()
    whole = all(type(size) is int and size > 0 for size in sizes)
    if not (whole and len(sizes) in (2, 3) and image_axes(sizes) == (0, 1) and sizes[2:] < (5,)):
        expected = (
            "[length] for a vector, or for a frame [height, width] or [height, width, channels], "
            "with sides of at least 6"
        )
        raise mistake(f"{key}.shape", f"{expected} and up to 4 channels", shape)
    return sizes
