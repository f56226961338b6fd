"""JSON Schemas of the requests and replies, in one study's own names."""

import math
from collections.abc import Iterable
from typing import Any

from cmore.problem import Problem
from cmore.problem.variables import Parameter, Sensor
from cmore.server.fields import goal_text

Schema = dict[str, Any]

NUMBER = {"type": "number"}
TEXT = {"type": "string"}
FLAG = {"type": "boolean"}
COUNT = {"type": "integer", "minimum": 0}
TRIAL = {"type": "integer", "minimum": 1, "description": "The number that ask gave."}
REQUEST_ID = {
    "type": "string",
    "minLength": 1,
    "maxLength": 200,
    "description": "Unique to this ask. Repeating it gets the same trial, also after a restart.",
}
_ID = {"description": "Any value. It comes back in the reply."}
_MEASURED = {"type": ["number", "null"]}
_TIME = {"type": ["string", "null"], "description": "UTC, in ISO 8601."}
_STATUS = {"enum": ["pending", "completed", "failed", "dropped"]}


def request(properties: dict[str, Schema], required: Iterable[str] = ()) -> Schema:
    """A request's body, which may have no other field."""
    return closed(properties | {"id": _ID}, required)


def reply(properties: dict[str, Schema], optional: Iterable[str] = ()) -> Schema:
    """A reply, to which a later release may add fields."""
    required = [name for name in properties if name not in optional]
    extras = {"id": _ID, "warnings": array(TEXT)}
    return {"type": "object", "properties": properties | extras, "required": required}


def closed(properties: dict[str, Schema], required: Iterable[str] = ()) -> Schema:
    """An object with no other keys."""
    return {
        "type": "object",
        "properties": properties,
        "required": list(required),
        "additionalProperties": False,
    }


def array(items: Schema, length: int | None = None) -> Schema:
    """A list, of a fixed length if one is given."""
    limits = {} if length is None else {"minItems": length, "maxItems": length}
    return {"type": "array", "items": items, **limits}


def context(problem: Problem) -> Schema:
    """A context in JSON, with its frame inline if it has one."""
    if problem.is_plain and problem.context_names:
        return closed(dict.fromkeys(problem.context_names, NUMBER), problem.context_names)
    if problem.is_plain:
        return _array_or_file(problem)
    frame = {problem.frame: _array_or_file(problem)} if problem.frame else {}
    return closed(frame | sensors(problem), [*frame, *problem.context_names])


def sensors(problem: Problem) -> dict[str, Schema]:
    """Each sensor's reading."""
    return {sensor.name: _sensor(sensor) for sensor in problem.sensors}


def settings(problem: Problem) -> dict[str, Schema]:
    """The fields of a reply that give parameters."""
    order = {"description": f"In the order {', '.join(problem.names)}."}
    fields = {"params": array(NUMBER, len(problem.names)) | order}
    named = closed({p.name: _parameter(p) for p in problem.parameters}, problem.names)
    return fields if problem.is_plain else fields | {"named": named}


def result(problem: Problem) -> dict[str, Schema]:
    """The fields of a tell, which an amend has too."""
    fields: dict[str, Schema] = {"trial": TRIAL}
    if problem.has_reward:
        better = "Lower" if problem.minimize else "Higher"
        fields["reward"] = NUMBER | {"description": f"{better} is better. Needed unless failed."}
    fields["failed"] = FLAG | {"description": "The rollout gave no result."}
    if problem.is_plain:
        fields["outcomes"] = array(_MEASURED)
    elif problem.outcome_specs:
        goals = {each.name: goal_text(each, {}) for each in problem.outcome_specs}
        fields["outcomes"] = closed({n: _MEASURED | {"description": g} for n, g in goals.items()})
    ran = {"description": "What was really run, where it differed from what was asked."}
    return fields | {"params": closed(dict.fromkeys(problem.names, NUMBER)) | ran}


def trial(problem: Problem) -> Schema:
    """A stored trial. What was run may lie outside the ranges, and a log may have had gaps."""
    return reply(
        {
            "trial": TRIAL,
            "status": _STATUS,
            "asked_at": _TIME,
            "told_at": _TIME,
            "context": {"type": "object", "properties": sensors(problem)},
            "params": array(_MEASURED, len(problem.names)),
            "named": closed(dict.fromkeys(problem.names, _MEASURED)),
            "reward": _MEASURED,
            "outcomes": {"type": "object", "additionalProperties": _MEASURED},
            "cost": _MEASURED | {"description": "Root mean square of the misses, in tolerances."},
            "violations": array(TEXT) | {"description": "The outcomes that broke their limit."},
        },
        optional=["named"],
    )


def _sensor(sensor: Sensor) -> Schema:
    if sensor.choices:
        return {"enum": [*sensor.choices, None]}
    return NUMBER if sensor.required else _MEASURED | {"description": "null if it was not read."}


def _parameter(parameter: Parameter) -> Schema:
    """No range is promised: a repeated ask may predate a `configure`."""
    if parameter.value is not None:
        return NUMBER | {"description": f"Held at {parameter.value}."}
    step = f", in steps of {parameter.step}" if parameter.step else ""
    kind = {"type": "integer"} if parameter.integer else NUMBER
    return kind | {"description": f"From {parameter.low} to {parameter.high}{step}."}


def _array_or_file(problem: Problem) -> Schema:
    shape = list(problem.array_shape)
    values = NUMBER
    for length in reversed(shape):
        values = array(values, length)
    if not problem.picture_shape:
        return values if len(shape) == 1 else {"anyOf": [values, array(NUMBER, math.prod(shape))]}
    file = {
        "type": "string",
        "pattern": "^data:[^,]*;base64,",
        "description": f"A picture's file as a data: URL, of any size. It is scaled to {shape}.",
    }
    return {"anyOf": [file, values]}
