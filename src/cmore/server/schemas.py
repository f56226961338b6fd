"""Pydantic models of the requests and replies, in one study's own names.

They describe the preferred form of each request. `protocol.requests` does the checking, as the pipe
shares it, and also accepts looser forms such as a number in quotes. To add a field, give it a
keyword in `models`: a type if it is required, and `_optional(type)` if it is not.
"""

import math
from collections.abc import Collection
from functools import reduce
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, NonNegativeInt, RootModel, conlist, create_model

from cmore._util.checks import MAX_MAGNITUDE
from cmore._util.contexts import Shape, image_axes
from cmore.answers.scores import has_front
from cmore.problem import Problem
from cmore.problem.variables import Parameter, Sensor
from cmore.server.fields import goal_text
from cmore.study.asking import MAX_TRIALS

Model = type[BaseModel]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
TrialNumber = Annotated[int, Field(ge=1, description="The number that ask gave.")]
BatchSize = Annotated[int, Field(ge=1, le=MAX_TRIALS)]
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


class ImportReply(Reply):
    """How many rows met each fate. The last three are left out if none did."""

    imported: NonNegativeInt
    already_present: NonNegativeInt
    remarks: list[str]
    completed: NonNegativeInt = 0
    corrected: NonNegativeInt = 0
    waiting: NonNegativeInt = 0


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
    whole = _context(problem)
    context = whole if math.prod(problem.stored_shape) else _optional(whole)
    settings, result = _settings(problem) | _GROUNDS, _result(problem)
    given = _noted(_params_by_name(problem), "Forecast for these, in place of the best known.")
    score = "reward" if problem.has_reward else "outcomes"
    drop = _optional(_noted(bool, "Learn nothing from this trial."))
    hold = _noted(_params_by_name(problem), "Keep these values, and choose the others.")
    name: Any = Literal[problem.names]
    batch = {
        "count": _noted(BatchSize, "Start so many trials in each context, chosen together."),
        "shared": _noted(conlist(name), "These get one value for the batch."),
    }
    asking = {key: _optional(kind) for key, kind in (batch | {"hold": hold}).items()}
    contexts = _noted(
        conlist(whole, min_length=1, max_length=MAX_TRIALS), "One for each trial of a batch."
    )
    asked = _model("Asked", Reply, trial=TrialNumber, **settings)
    corrections = {
        "context": _optional(
            _noted(_context(problem, is_whole=False), "The values that were wrong.")
        ),
        "note": _optional(_noted(str, "Any remark on the trial. An empty one removes it.")),
    }
    found: list[Model] = [
        _model(
            "Ask",
            _with_context(problem),
            context=_optional(whole),
            contexts=_optional(contexts),
            **asking,
            request_id=_optional(RequestId),
        ),
        _model("AskReply", RootModel, root=asked | _model("Batch", Reply, trials=conlist(asked))),
        _model("Predict", Request, context=context, params=_optional(given), hold=_optional(hold)),
        _model("PredictReply", Reply, **settings),
        _model("Tell", _needing(score, "failed"), trial=TrialNumber, **result),
        _model("TellReply", Reply, trial=TrialNumber, status=Told),
        _model(
            "Amend",
            _needing(*result, *corrections, "drop"),
            trial=TrialNumber,
            **result,
            **corrections,
            drop=drop,
        ),
        _model("AmendReply", Reply, trial=TrialNumber, amendment=dict | None),
        StatusReply,
        ImportReply,
        _model("TrialsReply", Reply, trials=conlist(_trial(problem))),
    ]
    if has_front(problem):
        found.append(_model("Front", Request, context=context, hold=_optional(hold)))
        points = conlist(_model("FrontPoint", Reply, **settings))
        found.append(_model("FrontReply", Reply, front=points))
    if form := _form(problem):
        held = _model("HeldForm", form, hold=(hold, None))
        found.append(_model("PredictForm", held, params=(given, None)))
        found += [_model("FrontForm", held)] * has_front(problem)
        optional = {key: (kind, None) for key, kind in batch.items()}
        found.append(_model("AskForm", held, **optional, request_id=(RequestId, None)))
    return {model.__name__: model for model in found}


def _form(problem: Problem) -> Model | None:
    """An upload of the frame and the vectors, if there are any, with the rest of the context."""
    vectors = [sensor.name for sensor in problem.sensors if sensor.size]
    frames = [*problem.frames] if problem.more_frames else ["frame"] * bool(problem.picture_shape)
    files = frames + vectors
    if not files:
        return None
    sensors, needed = ({}, []) if problem.is_plain else _sensors(problem)
    readings = _named(
        "Readings", {n: kind for n, kind in sensors.items() if n not in vectors}, needed
    )
    file = Annotated[str, Field(json_schema_extra={"format": "binary"})]
    return _named(
        "Form",
        dict.fromkeys(files, file) | {"context": readings},
        files + ["context"] * bool(needed),
    )


def _with_context(problem: Problem) -> Model:
    """A request that has a context or contexts, unless the problem has no context."""
    ways = {"oneOf": [{"required": [name]} for name in ("context", "contexts")]}
    config: Any = {"json_schema_extra": ways if math.prod(problem.stored_shape) else {}}
    return create_model("WithContext", __base__=Request, __config__=config)


def _context(problem: Problem, is_whole: bool = True) -> Any:
    """A context in JSON, or some of its values, with its frame inline if it has one."""
    sensors, needed = _sensors(problem)
    if problem.frame:
        frames = {name: _array(shape) for name, shape in problem.frames.items()}
        sensors, needed = frames | sensors, [*frames, *needed]
    elif problem.is_plain and not sensors:
        return _array(problem.array_shape)
    least: dict[str, Any] = {"minProperties": int(bool(problem.sensors))}
    named = _named("Context", sensors, needed) if is_whole else _named("ContextPart", sensors)
    return Annotated[named, Field(json_schema_extra=least)]


def _sensors(problem: Problem) -> tuple[dict[str, Any], list[str]]:
    """Each sensor's type, and the names that are needed. Leaving out another gets a warning."""
    sensors = [s._replace(required=s.required or problem.is_plain) for s in problem.sensors]
    needed = [sensor.name for sensor in sensors if sensor.choices or sensor.required]
    return {sensor.name: _reading(sensor) for sensor in sensors}, needed


def _reading(sensor: Sensor) -> Any:
    if sensor.choices:
        return Literal[(*sensor.choices, None)]
    if sensor.size:
        note = "Its numbers with null for a gap, their text, or a .npy or .csv file as a data: URL."
        return _noted(_list(Number | None, sensor.size) | str | None, note, sensor.unit)
    kind, note = (Number, "") if sensor.required else (Number | None, "null if it was not read.")
    return _noted(kind, note, sensor.unit)


def _array(sizes: Shape) -> Any:
    """Nested lists of numbers. A picture may also be a file, and any other array a flat list."""
    shape = list(sizes)
    nested = reduce(_list, reversed(shape), Number)
    if not image_axes(sizes):
        return nested | _list(Number, math.prod(shape))
    note = f"A picture's file as a data: URL, of any size. It is scaled to {shape}."
    return Annotated[str, Field(pattern="^data:[^,]*;base64,", description=note)] | nested


def _settings(problem: Problem) -> dict[str, Any]:
    """A reply's parameters. No range is promised, as a repeated ask may predate a `configure`."""
    order = f"In the order {', '.join(problem.names)}."
    fields = {"params": _noted(_list(_any_value(problem), len(problem.names)), order)}
    types = {p.name: _setting(p) for p in problem.parameters}
    return fields if problem.is_plain else fields | {"named": _named("Settings", types, types)}


def _any_value(problem: Problem) -> Any:
    """The type of an entry in a list of all parameters."""
    choices = tuple(choice for parameter in problem.parameters for choice in parameter.choices)
    return Number | Literal[choices] if choices else Number


def _setting(parameter: Parameter) -> Any:
    if parameter.choices:
        return _runnable(parameter)
    if parameter.value is not None:
        return _noted(Number, f"Held at {parameter.value}.", parameter.unit)
    step = f", in steps of {parameter.step}" if parameter.step else ""
    return _noted(
        _runnable(parameter), f"From {parameter.low} to {parameter.high}{step}.", parameter.unit
    )


def _runnable(parameter: Parameter) -> Any:
    """Any value that the parameter's scale has room for, also outside its range."""
    if parameter.choices:
        return Literal[parameter.choices]
    kind, above = int if parameter.integer else float, 0 if parameter.log else None
    largest = kind(MAX_MAGNITUDE)
    return Annotated[kind, Field(ge=-largest, gt=above, le=largest)]


def _result(problem: Problem) -> dict[str, Any]:
    """The fields that a tell and an amend share."""
    better = f"{'Lower' if problem.minimize else 'Higher'} is better. Needed unless failed."
    types = {"reward": _noted(Number, better)} if problem.has_reward else {}
    types["failed"] = _noted(bool, "The trial gave no result.")
    goals = {o.name: _noted(Number | None, goal_text(o, {}), o.unit) for o in problem.outcome_specs}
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
    readings = {sensor.name: _reading(sensor) for sensor in problem.sensors if not sensor.size}
    value = _any_value(problem) | None
    return _model(
        "Trial",
        Reply,
        trial=TrialNumber,
        status=Literal["pending", Told],
        basis=Basis,
        asked_at=Time,
        told_at=Time,
        context=_named("TrialContext", readings, base=BaseModel),
        params=_list(value, len(problem.names)),
        named=(_named("TrialSettings", dict.fromkeys(problem.names, value)), None),
        reward=float | None,
        outcomes=dict[str, Number | OverRange | None],
        cost=_noted(float | OverRange | None, "Root mean square of the misses, in tolerances."),
        violations=_noted(list[str], "The outcomes that broke their limit."),
        surprises=_noted(list[str], "The results that lie far outside the trial's forecast."),
        note=str | None,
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


def _noted(kind: Any, description: str, unit: str | None = None) -> Any:
    return Annotated[kind, Field(description=f"In {unit}. " * bool(unit) + description)]


def _optional(kind: Any) -> Any:
    return kind | None, None
