"""The inputs of the page's forms, and the settings that it shows, as the problem gives them."""

import math
from typing import NamedTuple

from numpy.typing import ArrayLike

from cmore._util.checks import Array
from cmore.policy.base import spreads
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.outcomes import Outcome
from cmore.problem.printing import format_exact
from cmore.study import Study, Trial

_MAX_SEPARATE_VALUES = 40  # a plain context with more is pasted into one box
_SPAN_SIGMAS = 4  # a default range is as many of its sigmas wide


class Field(NamedTuple):
    """One input. `group` is the field of the request that it goes into."""

    group: str
    name: str
    value: str = ""
    hint: str = ""
    choices: tuple[str, ...] = ()
    low: float | None = None
    high: float | None = None


class ContextForm(NamedTuple):
    """`file` labels an upload, and `n_pasted` counts the values that go into one box."""

    fields: list[Field]
    file: str | None = None
    is_picture: bool = False
    n_pasted: int = 0


class Setting(NamedTuple):
    """A parameter's value as the operator reads it."""

    name: str
    text: str
    is_fixed: bool


def context_form(problem: Problem) -> ContextForm:
    """What the operator enters to describe a situation."""
    is_picture = problem.picture_shape is not None
    if not problem.is_plain:
        fields = [
            Field("context", sensor.name, choices=tuple(map(str, sensor.choices)))
            for sensor in problem.sensors
        ]
        return ContextForm(fields, problem.frame, is_picture)
    size = math.prod(problem.array_shape)
    if is_picture:
        return ContextForm([], "frame", is_picture)
    if size > _MAX_SEPARATE_VALUES:
        return ContextForm([], n_pasted=size)
    names = problem.context_names or numbered("c", size)
    return ContextForm([Field("context", name) for name in names])


def result_fields(problem: Problem, trial: Trial, n_outcomes: int) -> list[Field]:
    """The outcomes and the reward, filled in with what the trial has."""
    outcomes = problem.outcome_specs or map(Outcome, numbered("outcome", n_outcomes))
    measured, readings = trial.named_outcomes, trial.named_context
    fields = [
        Field(
            "outcomes",
            outcome.name,
            _text(measured.get(outcome.name)),
            goal_text(outcome, readings),
            low=outcome.min if math.isfinite(outcome.min) else None,
            high=outcome.max if math.isfinite(outcome.max) else None,
        )
        for outcome in outcomes
    ]
    if problem.has_reward:
        hint = f"{'lower' if problem.minimize else 'higher'} is better"
        fields.append(Field("reward", reward_name(problem), _text(trial.reward), hint))
    return fields


def param_fields(shown: list[Setting]) -> list[Field]:
    """The settings, for an operator who ran others than were asked."""
    return [Field("params", setting.name, setting.text) for setting in shown]


def settings(problem: Problem, params: Array, spans: ArrayLike) -> list[Setting]:
    """The parameters, rounded so that they still meet the ranges, steps and constraints."""
    texts = problem.printed(params, spans)
    return [Setting(p.name, texts[p.name], p.value is not None) for p in problem.parameters]


def spans_of(study: Study) -> ArrayLike:
    """What decides a parameter's digits where there is no problem file to give it a range."""
    return _SPAN_SIGMAS * spreads(study.policy) if study.problem.is_plain else 0.0


def reward_name(problem: Problem) -> str:
    """What to call the number that is told."""
    return "cost" if problem.minimize else "reward"


def goal_text(outcome: Outcome, readings: dict[str, object]) -> str:
    """Such as "target 6 ± 0.5, at most 9". A target from the context is given by its reading."""
    parts = []
    if outcome.target is not None:
        target = readings.get(outcome.target) if isinstance(outcome.target, str) else outcome.target
        shown = format_exact(target) if isinstance(target, int | float) else outcome.target
        parts.append(f"target {shown} ± {_text(outcome.tolerance)}")
    for words, limit in (("at least", outcome.min), ("at most", outcome.max)):
        if math.isfinite(limit):
            parts.append(f"{words} {format_exact(limit)}")
    return ", ".join(parts)


def _text(value: float | None) -> str:
    return "" if value is None else format_exact(value)
