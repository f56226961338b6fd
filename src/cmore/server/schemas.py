"""Pydantic models of the requests and replies, in one study's own names.

They describe the preferred form of each request. `protocol.requests` does the checking, as the pipe
shares it, and also accepts looser forms such as a number in quotes. To add a field, give it a
keyword in `models`: a type if it is required, and `_optional(type)` if it is not.
"""

import math
from collections.abc import Collection
from functools import reduce
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, NonNegativeInt, conlist, create_model

from cmore._util.checks import MAX_MAGNITUDE
from cmore.problem import Problem
from cmore.problem.variables import Parameter, Sensor
from cmore.server.fields import goal_text

Model = type[BaseModel]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
TrialNumber = Annotated[int, Field(ge=1, description="The number that ask gave.")]
Time = Annotated[str | None, Field(description="UTC, in ISO 8601.")]
Id = Annotated[Any, Field(description="Any value. It comes back in the reply.")]
Told = Literal["completed", "failed", "dropped"]
Basis = Literal["start", "exploring", "learned", "given", None]
OverRange = Literal["inf", "-inf"]
RequestId = Annotated[
    str,
    Field(min_length=1, max_length=200, pattern="^[ -~]+$"),
    Field(description="Unique to an ask. Repeating it gets the same trial, also after a restart."),
]


class Closed(BaseModel, extra="forbid"):
    pass


class Request(Closed):
    id: Id = None


class Reply(BaseModel, extra="allow"):  # a later release may add fields
    id: Id = None
    warnings: list[str] = []


class Error(Reply):
    error: str
    code: Literal[2, 3, 4]


class StatusReply(Reply):
    completed: NonNegativeInt
    pending: NonNegativeInt
    failed: NonNegativeInt
    updates: NonNegativeInt
    answers: dict | None = None
    outcomes: dict = {}
    violations: NonNegativeInt = 0
    cost: float | OverRange | None = None
    unsafe_start: list[str] = []
    text: str = ""


class Expected(BaseModel):
    """The next reading, which lies from low to high nine times in ten."""

    mean: float
    low: float
    high: float


_GROUNDS: dict[str, Any] = {
    "basis": Basis,
    "reason": Annotated[str | None, Field(description="What there is to know about the setting.")],
    "expected": Annotated[dict[str, Expected], Field(description="By outcome, and the reward.")],
    "is_safe": Annotated[bool | None, Field(description="Whether the limits should all hold.")],
}


def models(problem: Problem) -> dict[str, Model]:
    """The body and the reply of each call, such as "Ask" and "AskReply"."""
    context = _context(problem) if math.prod(problem.stored_shape) else _optional(_context(problem))
    settings, result = _settings(problem) | _GROUNDS, _result(problem)
    given = _noted(_params_by_name(problem), "Forecast for these, in place of the best known.")
    score = "reward" if problem.has_reward else "outcomes"
    drop = _optional(_noted(bool, "Learn nothing from this trial."))
    found: list[Model] = [
        _model("Ask", Request, context=context, request_id=_optional(RequestId)),
        _model("AskReply", Reply, trial=TrialNumber, **settings),
        _model("Predict", Request, context=context, params=_optional(given)),
        _model("PredictReply", Reply, **settings),
        _model("Tell", _needing(score, "failed"), trial=TrialNumber, **result),
        _model("TellReply", Reply, trial=TrialNumber, status=Told),
        _model("Amend", _needing(*result, "drop"), trial=TrialNumber, **result, drop=drop),
        _model("AmendReply", Reply, trial=TrialNumber, amendment=dict | None),
        StatusReply,
        _model("TrialsReply", Reply, trials=conlist(_trial(problem))),
    ]
    if problem.frame or problem.picture_shape:
        sensors, needed = _sensors(problem) if problem.frame else ({}, [])
        frame = Annotated[str, Field(json_schema_extra={"format": "binary"})]
        readings = (_named("Readings", sensors, needed), ... if needed else None)
        form = _model("Form", Closed, frame=frame, context=readings)
        found.append(_model("PredictForm", form, params=(given, None)))
        found.append(_model("AskForm", form, request_id=(RequestId, None)))
    return {model.__name__: model for model in found}


def _context(problem: Problem) -> Any:
    """A context in JSON, with its frame inline if it has one."""
    sensors, needed = _sensors(problem)
    if problem.frame:
        sensors, needed = {problem.frame: _array(problem)} | sensors, [problem.frame, *needed]
    elif problem.is_plain and not sensors:
        return _array(problem)
    least: dict[str, Any] = {"minProperties": int(bool(problem.sensors))}
    return Annotated[_named("Context", sensors, needed), Field(json_schema_extra=least)]


def _sensors(problem: Problem) -> tuple[dict[str, Any], list[str]]:
    """Each sensor's type, and the names that are needed. Leaving out another gets a warning."""
    sensors = [s._replace(required=s.required or problem.is_plain) for s in problem.sensors]
    needed = [sensor.name for sensor in sensors if sensor.choices or sensor.required]
    return {sensor.name: _reading(sensor) for sensor in sensors}, needed


def _reading(sensor: Sensor) -> Any:
    if sensor.choices:
        return Literal[(*sensor.choices, None)]
    return Number if sensor.required else _noted(Number | None, "null if it was not read.")


def _array(problem: Problem) -> Any:
    """Nested lists of numbers. A picture may also be a file, and any other array a flat list."""
    shape = list(problem.array_shape)
    nested = reduce(_list, reversed(shape), Number)
    if not problem.picture_shape:
        return nested | _list(Number, math.prod(shape))
    note = f"A picture's file as a data: URL, of any size. It is scaled to {shape}."
    return Annotated[str, Field(pattern="^data:[^,]*;base64,", description=note)] | nested


def _settings(problem: Problem) -> dict[str, Any]:
    """A reply's parameters. No range is promised, as a repeated ask may predate a `configure`."""
    order = f"In the order {', '.join(problem.names)}."
    fields = {"params": _noted(_list(Number, len(problem.names)), order)}
    types = {p.name: _setting(p) for p in problem.parameters}
    return fields if problem.is_plain else fields | {"named": _named("Settings", types, types)}


def _setting(parameter: Parameter) -> Any:
    if parameter.value is not None:
        return _noted(Number, f"Held at {parameter.value}.")
    step = f", in steps of {parameter.step}" if parameter.step else ""
    return _noted(_runnable(parameter), f"From {parameter.low} to {parameter.high}{step}.")


def _runnable(parameter: Parameter) -> Any:
    """Any value that the parameter's scale has room for, also outside its range."""
    kind, above = int if parameter.integer else float, 0 if parameter.log else None
    largest = kind(MAX_MAGNITUDE)
    return Annotated[kind, Field(ge=-largest, gt=above, le=largest)]


def _result(problem: Problem) -> dict[str, Any]:
    """The fields that a tell and an amend share."""
    better = f"{'Lower' if problem.minimize else 'Higher'} is better. Needed unless failed."
    types = {"reward": _noted(Number, better)} if problem.has_reward else {}
    types["failed"] = _noted(bool, "The trial gave no result.")
    goals = {o.name: _noted(Number | None, goal_text(o, {})) for o in problem.outcome_specs}
    if goals or problem.is_plain:
        types["outcomes"] = _named("Outcomes", goals) if goals else list[Number | None]
    ran = "What was really run, where it differed from what was asked."
    types["params"] = _noted(_params_by_name(problem), ran)
    return {name: _optional(kind) for name, kind in types.items()}


def _params_by_name(problem: Problem) -> Model:
    return _named("SettingsRun", {p.name: _runnable(p) for p in problem.parameters})


def _needing(*names: str) -> Model:
    """A request that needs one of these fields, and at most one of reward, failed and drop."""
    unset = {name: {"enum": [None, False]} for name in ("reward", "failed", "drop")}
    given = {"reward": {"type": "number"}, "failed": {"const": True}, "drop": {"const": True}}
    ways: list[Any] = [
        {"required": [n], "properties": unset | {n: given.get(n, {"not": {"type": "null"}})}}
        for n in names
    ]
    return create_model(
        "Needing", __base__=Request, __config__={"json_schema_extra": {"anyOf": ways}}
    )


def _trial(problem: Problem) -> Model:
    """A stored trial. What was run may lie outside the ranges, and a log may have had gaps."""
    readings = {sensor.name: _reading(sensor) for sensor in problem.sensors}
    return _model(
        "Trial",
        Reply,
        trial=TrialNumber,
        status=Literal["pending", Told],
        basis=Basis,
        asked_at=Time,
        told_at=Time,
        context=_named("TrialContext", readings, base=BaseModel),
        params=_list(Number | None, len(problem.names)),
        named=(_named("TrialSettings", dict.fromkeys(problem.names, Number | None)), None),
        reward=float | None,
        outcomes=dict[str, Number | OverRange | None],
        cost=_noted(float | OverRange | None, "Root mean square of the misses, in tolerances."),
        violations=_noted(list[str], "The outcomes that broke their limit."),
    )


def _named(
    title: str, types: dict[str, Any], needed: Collection[str] = (), base: Model = Closed
) -> Model:
    """An object with the user's names as keys. They are aliases, as Pydantic reserves some."""
    fields = {
        f"field{i}": (kind, Field(... if name in needed else None, alias=name))
        for i, (name, kind) in enumerate(types.items())
    }
    return _model(title, base, **fields)


def _model(title: str, base: Model, **fields: Any) -> Model:
    return create_model(title, __base__=base, **fields)


def _list(item: Any, length: int) -> Any:
    return conlist(item, min_length=length, max_length=length)


def _noted(kind: Any, description: str) -> Any:
    return Annotated[kind, Field(description=description)]


def _optional(kind: Any) -> Any:
    return kind | None, None
