"""What a `configure` has changed, in words."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmore.optimizers.base import Optimizer
from cmore.problem import Problem
from cmore.problem.printing import format_exact
from cmore.study.learning.methods import batch_size_of
from cmore.study.revising.matching import Matching
from cmore.study.revising.rereading import variables_of
from cmore.study.store.snapshot import Snapshot
from cmore.study.store.variables import FRAME, OUTCOME, PARAM, SENSOR, Variables, kind_of

_KINDS = {PARAM: "parameter", SENSOR: "sensor", OUTCOME: "outcome", FRAME: "frame"}

Declaration = dict[str, str]  # a key of the problem file: its value, as text


def of_problems(before: Snapshot, after: Snapshot, matching: Matching) -> list[str]:
    """A line for each difference between two problems of one study."""
    old, new, lines = variables_of(before), after.variables, []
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
        lines += _differences(label, was[id_], declaration)
    for kind in (PARAM, SENSOR, OUTCOME):
        kept = [id_ for id_ in was if id_ in now and kind_of(id_) == kind]
        if kept != [id_ for id_ in now if id_ in was and kind_of(id_) == kind]:
            listed = ", ".join(new.name(id_) for id_ in now if kind_of(id_) == kind)
            lines.append(f"{_KINDS[kind]}s: now in the order {listed}")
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
    old, new, variables = before.problem, after.problem, variables_of(before)
    if matching.numbered:
        pairs = ", ".join(f"{number} is {name}" for name, number in matching.numbered.items())
        yield f"in past trials, by their order, {pairs:.300}"
    if old.has_reward and not new.has_reward:
        yield "past rewards are kept but no longer count, as the problem has targets and no goal"
    elif old.has_reward and old.minimize != new.minimize:
        better = "lower" if new.minimize else "higher"
        yield f"past rewards stay as told, and {better} is now better"
    held = {i: p.value for i, p in zip(variables.current.params, old.parameters, strict=True)}
    for id_, parameter in zip(after.variables.current.params, new.parameters, strict=True):
        is_ignored = parameter.value is not None and parameter.name not in after.problem.once_varied
        if is_ignored and held.get(id_, parameter.value) != parameter.value:
            yield (
                f"{parameter.name} is now held at {parameter.value:g}: past trials, which ran "
                "other values, are learned from as if it made no difference"
            )
    for id_, spec in zip(after.variables.current.outcomes, new.outcome_specs, strict=True):
        if id_ not in variables.names and _declared(spec):
            yield (
                f"past trials did not measure {spec.name}, so they cannot show what meets its "
                "target or limit. `cmore amend --outcomes` can add the measurements"
            )


def _declarations(problem: Problem, variables: Variables) -> dict[str, Declaration]:
    """By id, what the problem says of each variable and choice."""
    layout = variables.current
    choices = [choice for ids in layout.choices.values() for choice in ids]
    found: dict[str, Declaration] = {id_: {} for id_ in layout.ids + choices}
    for id_, parameter in zip(layout.params, problem.parameters, strict=True):
        others = _declared(parameter._replace(low=-np.inf, high=np.inf))
        found[id_] = {"range": _range(parameter.low, parameter.high)} | others
    for id_, spec in zip(layout.outcomes, problem.outcome_specs, strict=False):
        found[id_] = _declared(spec)
    if layout.frame:
        found[layout.frame] = {"shape": str(layout.frame_shape)}
    return found


def _declared(entry: Any) -> Declaration:
    """The fields of a parameter or an outcome that differ from their defaults."""
    fields = entry._asdict()
    default = type(entry)(fields.pop("name"))
    return {key: _text(value) for key, value in fields.items() if value != getattr(default, key)}


def _whole(problem: Problem) -> Declaration:
    goal = "minimize" if problem.minimize else "maximize"
    constraints = {f"constraint {each.name}": str(each) for each in problem.constraints}
    return ({"goal": goal} if problem.has_reward else {}) | constraints


def _differences(label: str, old: Declaration, new: Declaration) -> list[str]:
    keys = (key for key in old | new if old.get(key) != new.get(key))
    return [f"{label}: {key} {old.get(key, 'none')} -> {new.get(key, 'none')}" for key in keys]


def _label(variables: Variables, id_: str) -> str:
    kind, name = kind_of(id_), variables.name(id_)
    return str(name) if kind in _KINDS else f"{variables.name(kind)}.{name}"


def _range(low: float, high: float) -> str:
    return f"{format_exact(low)} to {format_exact(high)}"


def _text(value: Any) -> str:
    return format_exact(value) if isinstance(value, float) else json.dumps(value)
