"""JSON Schemas of the requests and replies, in one study's own names."""

import math
from collections.abc import Collection, Iterable
from typing import Any

from cmore._util.checks import MAX_MAGNITUDE
from cmore.problem import Problem
from cmore.problem.variables import Parameter, Sensor
from cmore.server.fields import goal_text

Schema = dict[str, Any]

NUMBER: Schema = {"type": "number", "minimum": -MAX_MAGNITUDE, "maximum": MAX_MAGNITUDE}
TEXT = {"type": "string"}
FLAG = {"type": "boolean"}
COUNT = {"type": "integer", "minimum": 0}
TRIAL = {"type": "integer", "minimum": 1, "description": "The number that ask gave."}
REQUEST_ID = {
    "type": "string",
    "minLength": 1,
    "maxLength": 200,
    "pattern": "^[ -~]+$",
    "description": "Unique to this ask. Repeating it gets the same trial, also after a restart.",
}
_ID = {"description": "Any value. It comes back in the reply."}
_MEASURED = NUMBER | {"type": ["number", "null"]}
_ANY_NUMBER = {"type": ["number", "null"]}
_UNSET = {"enum": [None, False]}
_TIME = {"type": ["string", "null"], "description": "UTC, in ISO 8601."}
_STATUS = {"enum": ["pending", "completed", "failed", "dropped"]}


def request(properties: dict[str, Schema], required: Collection[str] = ()) -> Schema:
    """A request's body, which may have no other field. An optional one may also be null."""
    optional = {
        name: schema | {"type": [schema["type"], "null"]}
        for name, schema in properties.items()
        if name not in required and "type" in schema
    }
    return closed(properties | optional | {"id": _ID}, required)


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
    least = int(bool(problem.sensors))
    return closed(frame | sensors(problem), [*frame, *needed(problem)]) | {"minProperties": least}


def needed(problem: Problem) -> list[str]:
    """The sensors that cannot be left out. Leaving out another gets a warning."""
    return [sensor.name for sensor in problem.sensors if sensor.choices or sensor.required]


def sensors(problem: Problem) -> dict[str, Schema]:
    """Each sensor's reading."""
    return {sensor.name: _sensor(sensor) for sensor in problem.sensors}


def settings(problem: Problem) -> dict[str, Schema]:
    """The fields of a reply that give parameters."""
    order = {"description": f"In the order {', '.join(problem.names)}."}
    fields = {"params": array(NUMBER, len(problem.names)) | order}
    named = closed({p.name: _parameter(p) for p in problem.parameters}, problem.names)
    return fields if problem.is_plain else fields | {"named": named}


def tell(problem: Problem) -> Schema:
    """A reward or a failure; with targets and no goal, outcomes in place of the reward."""
    score = {"reward": NUMBER} if problem.has_reward else {"outcomes": {"type": "object"}}
    ways = [_given(score, "failed"), _given({"failed": {"const": True}}, "reward")]
    return request(_result(problem), ["trial"]) | {"anyOf": ways}


def amend(problem: Problem) -> Schema:
    """At most one of a reward, a failure and dropping it, and at least one correction."""
    fields = _result(problem) | {"drop": FLAG | {"description": "Learn nothing from this trial."}}
    exclusive = {"reward": NUMBER, "failed": {"const": True}, "drop": {"const": True}}
    corrections = exclusive | {name: {"not": {"type": "null"}} for name in ("outcomes", "params")}
    ways = [
        _given({name: schema}, *(other for other in exclusive if other != name))
        for name, schema in corrections.items()
        if name in fields
    ]
    return request(fields, ["trial"]) | {"anyOf": ways}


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
            "reward": _ANY_NUMBER,
            "outcomes": {"type": "object", "additionalProperties": _MEASURED},
            "cost": _ANY_NUMBER | {"description": "Root mean square of the misses, in tolerances."},
            "violations": array(TEXT) | {"description": "The outcomes that broke their limit."},
        },
        optional=["named"],
    )


def _given(field: dict[str, Schema], *unset: str) -> Schema:
    return {"required": list(field), "properties": dict.fromkeys(unset, _UNSET) | field}


def _result(problem: Problem) -> dict[str, Schema]:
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
    return fields | {"params": closed({p.name: _runnable(p) for p in problem.parameters}) | ran}


def _sensor(sensor: Sensor) -> Schema:
    if sensor.choices:
        return {"enum": [*sensor.choices, None]}
    return NUMBER if sensor.required else _MEASURED | {"description": "null if it was not read."}


def _parameter(parameter: Parameter) -> Schema:
    """No range is promised: a repeated ask may predate a `configure`."""
    if parameter.value is not None:
        return NUMBER | {"description": f"Held at {parameter.value}."}
    step = f", in steps of {parameter.step}" if parameter.step else ""
    return _runnable(parameter) | {
        "description": f"From {parameter.low} to {parameter.high}{step}."
    }


def _runnable(parameter: Parameter) -> Schema:
    """Any value that the parameter's scale has room for, also outside its range."""
    kind = NUMBER | {"type": "integer"} if parameter.integer else NUMBER
    return kind | {"exclusiveMinimum": 0} if parameter.log else kind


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
