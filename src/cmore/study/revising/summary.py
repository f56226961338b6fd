"""What a `configure` has changed, in words."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmore.optimizers.base import Optimizer
from cmore.problem import Problem
from cmore.problem.printing import format_exact, format_param
from cmore.problem.variables import Parameter, Sensor
from cmore.study.learning.methods import batch_size_of
from cmore.study.revising.matching import Matching
from cmore.study.revising.rereading import variables_of
from cmore.study.store.snapshot import Snapshot
from cmore.study.store.variables import FRAME, OUTCOME, PARAM, SENSOR, Variables, kind_of

_KINDS = (PARAM, SENSOR, OUTCOME, FRAME)

Declaration = dict[str, str]  # a key of the problem file: its value, as text
_WITHDRAWN = {"offered": "false"}  # that of a choice which is kept only for its past trials
_IN_UNITS = ("range", "start", "value", "step", "target", "tolerance", "min", "max")
_MAX_LISTED = 300  # characters of a list of names


def of_problems(before: Snapshot, after: Snapshot, matching: Matching) -> list[str]:
    """A line for each difference between two problems of one study."""
    old, new, lines = variables_of(before, after.problem), after.variables, []
    was, now = _declarations(before.problem, old), _declarations(after.problem, new)
    for id_ in was:
        if id_ in matching.merged:
            lines.append(f"{_label(old, id_)}: merged into {new.name(matching.merged[id_])}")
        elif id_ not in now:
            lines.append(f"{_label(old, id_)}: taken out; its past values are kept")
    for id_, declaration in now.items():
        label = _label(new, id_)
        if id_ not in was:
            news = "back, with its past values" if id_ in old.names else "added"
            lines.append(f"{label}: {news}")
            continue
        if old.name(id_) != new.name(id_):
            lines.append(f"{label}: renamed from {old.name(id_)}")
        if id_ in matching.values and any(id_ in layout.past for layout in old.earlier):
            lines.append(f"{label}: {matching.values[id_]} in the trials from before it was added")
        if _WITHDRAWN in (was[id_], declaration) and was[id_] != declaration:
            news = (
                "withdrawn; its past trials are still learned from"
                if declaration
                else "offered again"
            )
            lines.append(f"{label}: {news}")
        elif (id_ in old.current.params) != (id_ in new.current.params):
            role = "a parameter" if id_ in new.current.params else "a sensor"
            lines.append(f"{label}: now {role}, with its past values")
        else:
            lines += _differences(label, was[id_], declaration)
    old_lists = _lists(old, was)
    for key, ids in _lists(new, now).items():
        earlier = old_lists.get(key, [])
        if [id_ for id_ in earlier if id_ in ids] != [id_ for id_ in ids if id_ in earlier]:
            listed = ", ".join(str(new.name(id_)) for id_ in ids)[:_MAX_LISTED]
            lines.append(f"{new.name(key) if key in now else key}: now in the order {listed}")
    return lines + _differences("problem", _whole(before.problem), _whole(after.problem))


def of_optimizers(old: Optimizer[Any], new: Optimizer[Any], problem: Problem) -> list[str]:
    """A line for each option that differs between two starting optimisers."""
    was, now = ({"method": type(o).__name__, "batch size": batch_size_of(o)} for o in (old, new))
    lines = [f"{key}: {was[key]} -> {now[key]}" for key in was if was[key] != now[key]]
    for pair in zip(*(problem.with_policy_bounds(o.bounds).free for o in (old, new)), strict=True):
        lines += _differences(pair[0].name, *({"range": _range(p.low, p.high)} for p in pair))
    return lines


def caveats(before: Snapshot, after: Snapshot, matching: Matching) -> Iterator[str]:
    """Where past trials will mean something else than they did."""
    old, new, variables = before.problem, after.problem, variables_of(before, after.problem)
    if matching.numbered:
        pairs = ", ".join(f"{number} is {name}" for name, number in matching.numbered.items())
        yield f"in past trials, by their order, {pairs[:_MAX_LISTED]}"
    if old.has_reward and not new.has_reward:
        aims = (
            "goals on outcomes" if any(s.goal for s in new.outcome_specs) else "targets and no goal"
        )
        yield f"past rewards are kept but no longer count, as the problem has {aims}"
    elif old.has_reward and old.minimize != new.minimize:
        better = "lower" if new.minimize else "higher"
        yield f"past rewards stay as told, and {better} is now better"
    held = dict(zip(variables.current.params, map(_held_at, old.parameters), strict=True))
    for id_, parameter in zip(after.variables.current.params, new.parameters, strict=True):
        is_ignored = parameter.value is not None and parameter.name not in after.problem.once_varied
        if is_ignored and held.get(id_, _held_at(parameter)) != _held_at(parameter):
            yield (
                f"{parameter.name} is now held at {_held_at(parameter)}: past trials, which ran "
                "other values, are learned from as if it made no difference"
            )
    for id_, spec in zip(after.variables.current.outcomes, new.outcome_specs, strict=True):
        if id_ not in variables.names and _declared(spec._replace(unit=None)):
            yield (
                f"past trials did not measure {spec.name}, so they cannot show what meets its "
                "target, goal or limit. `cmore amend --outcomes` can add the measurements"
            )
    was = _declarations(old, variables)
    for id_, declaration in _declarations(new, after.variables).items():
        units = was.get(id_, {}).get("unit"), declaration.get("unit")
        if all(units) and units[0] != units[1]:
            yield (
                f"past values of {after.variables.name(id_)} were told in {units[0]} and are not "
                f"converted: they now read as {units[1]}"
            )


def _declarations(problem: Problem, variables: Variables) -> dict[str, Declaration]:
    """By id, what the problem says of each variable and choice."""
    layout = variables.current
    choices = [choice for ids in layout.choices.values() for choice in ids]
    found: dict[str, Declaration] = {id_: {} for id_ in layout.ids + choices}
    for id_, parameter in zip(layout.params, problem.parameters, strict=True):
        found[id_] = _of_parameter(parameter)
        found |= dict.fromkeys(layout.choices.get(id_, [])[len(parameter.offered) :], _WITHDRAWN)
    for id_, sensor in zip(layout.sensors, problem.separate_sensors, strict=False):
        found[id_] = _declared(Sensor(sensor.name, unit=sensor.unit))
    for id_, spec in zip(layout.outcomes, problem.outcome_specs, strict=False):
        found[id_] = _declared(spec)
    for id_, shape in layout.frames.items():
        found[id_] = {"shape": str(list(shape))}
    return found


def _lists(variables: Variables, declared: dict[str, Declaration]) -> dict[str, list[str]]:
    """The ids whose order a problem file gives. A variable's choices are under its id."""
    layout = variables.current
    lists = {"parameters": layout.params, "sensors": layout.sensors, "outcomes": layout.outcomes}
    return {
        key: [id_ for id_ in ids if declared[id_] != _WITHDRAWN]
        for key, ids in (lists | layout.choices).items()
    }


def _of_parameter(parameter: Parameter) -> Declaration:
    if not parameter.choices:
        others = _declared(parameter._replace(low=-np.inf, high=np.inf))
        return {"range": _range(parameter.low, parameter.high)} | others
    words = {key: getattr(parameter, key) for key in ("start", "value")}
    named = {key: format_param(parameter, at) for key, at in words.items() if at is not None}
    return named | _declared(Parameter(parameter.name, unit=parameter.unit))


def _held_at(parameter: Parameter) -> str | None:
    return None if parameter.value is None else format_param(parameter, parameter.value)


def _declared(entry: Any) -> Declaration:
    """The fields of a variable that differ from their defaults."""
    fields = entry._asdict()
    default = type(entry)(fields.pop("name"))
    differing = {key: value for key, value in fields.items() if value != getattr(default, key)}
    return {key: value if key == "unit" else _text(value) for key, value in differing.items()}


def _whole(problem: Problem) -> Declaration:
    goal = "minimize" if problem.minimize else "maximize"
    constraints = {f"constraint {each.name}": str(each) for each in problem.constraints}
    return ({"goal": goal} if problem.has_reward else {}) | constraints


def _differences(label: str, old: Declaration, new: Declaration) -> list[str]:
    keys = (key for key in old | new if old.get(key) != new.get(key))
    return [f"{label}: {key} {_entry(old, key)} -> {_entry(new, key)}" for key in keys]


def _entry(declaration: Declaration, key: str) -> str:
    if key in declaration and key in _IN_UNITS and "unit" in declaration:
        return f"{declaration[key]} {declaration['unit']}"
    return declaration.get(key, "none")


def _label(variables: Variables, id_: str) -> str:
    kind, name = kind_of(id_), variables.name(id_)
    return str(name) if kind in _KINDS else f"{variables.name(kind)}.{name}"


def _range(low: float, high: float) -> str:
    return f"{format_exact(low)} to {format_exact(high)}"


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return _range(*value)
    return (
        format_exact(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    )
