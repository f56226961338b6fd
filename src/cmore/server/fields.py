"""The inputs of the page's forms, and the settings that it shows, as the problem gives them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array
from cmore.policy.base import spreads
from cmore.policy.forecast import Forecast
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.outcomes import Outcome
from cmore.problem.printing import format_exact, format_number
from cmore.study import Study, Trial

_MAX_SEPARATE_VALUES = 40  # a plain context with more is pasted into one box
_SPAN_SIGMAS = 4  # a default range is as many of its sigmas wide
_RANGE_SPANS = 100  # a forecast is rounded as if its range were this many times as wide
_TYPED_DIGITS = 12  # the most significant digits that a person types; more are a program's
_SMALLEST_DECIMAL = 1e-7  # a smaller number is easier to read with an exponent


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


class Reading(NamedTuple):
    """What to expect of an outcome or the reward, beside its `goal`, as the operator reads it."""

    name: str
    mean: str
    low: str
    high: str
    goal: str


def expected(problem: Problem, found: Forecast, readings: dict[str, object]) -> list[Reading]:
    """A forecast's readings, in a context with these sensor `readings`."""
    goals = {spec.name: goal_text(spec, readings) for spec in problem.outcome_specs}
    named = found.outcomes | ({reward_name(problem): found.reward} if found.reward else {})
    shown = []
    for name, each in named.items():
        mean, low, high = (format_number(x, _RANGE_SPANS * (each.high - each.low)) for x in each)
        shown.append(Reading(name, mean, low, high, goals.get(name, "")))
    return shown


def context_form(problem: Problem) -> ContextForm:
    """What the operator enters to describe a situation."""
    is_picture = problem.picture_shape is not None
    if not problem.is_plain:
        fields = [
            Field("context", sensor.name, choices=tuple(map(choice_text, sensor.choices)))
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


def settings(
    problem: Problem, params: Array, spans: ArrayLike, *, were_run: bool = False
) -> list[Setting]:
    """The parameters, rounded so that they still meet the ranges, steps and constraints.

    Among those that `were_run`, any that a person could have typed is given in full.
    """
    texts, shown = problem.printed(params, spans), []
    for p, value in zip(problem.parameters, np.asarray(params).tolist(), strict=True):
        number = value if were_run and _could_be_typed(value) else float(texts[p.name])
        text = "" if math.isnan(value) else exact_text(number)  # a logged failure may have none
        shown.append(Setting(p.name, text, p.value is not None))
    return shown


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
        shown = exact_text(target) if isinstance(target, int | float) else outcome.target
        parts.append(f"target {shown} ± {_text(outcome.tolerance)}")
    return ", ".join(filter(None, [*parts, range_text(outcome.min, outcome.max)]))


def range_text(low: float, high: float) -> str:
    """Such as "at least 2, at most 9". An open end is left out."""
    ends = {"at least": low, "at most": high}
    return ", ".join(f"{words} {exact_text(x)}" for words, x in ends.items() if math.isfinite(x))


def value_text(value: object) -> str:
    """A reading or a result: in full if a person could have typed it, else to six digits."""
    if value is None:
        return "–"
    if not isinstance(value, float):
        return choice_text(value)
    short = value if _could_be_typed(value) else float(format_number(value, abs(value) / 100))
    return exact_text(short)


def choice_text(choice: object) -> str:
    """A choice as a problem file spells it."""
    if isinstance(choice, bool):
        return str(choice).lower()
    return exact_text(choice) if isinstance(choice, float) else str(choice)


def exact_text(value: float) -> str:
    """A number with all of its digits, as a person writes it: 0.00005, and not 5e-05."""
    is_small = _SMALLEST_DECIMAL <= abs(value) < 1
    return np.format_float_positional(value) if is_small else format_exact(value)


def _could_be_typed(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") == value


def _text(value: float | None) -> str:
    return "" if value is None else exact_text(value)
