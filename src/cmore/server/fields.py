"""The inputs of the page's forms, and the settings that it shows, as the problem gives them."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array
from cmore.answers.wording import with_unit
from cmore.policy.base import spreads
from cmore.policy.forecast import Forecast
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.outcomes import Outcome
from cmore.problem.printing import decimals, format_exact, format_number
from cmore.study import Study, Trial

_MAX_SEPARATE_VALUES = 40  # a plain context with more is pasted into one box
_SPAN_SIGMAS = 4  # a default range is as many of its sigmas wide
_RANGE_SPANS = 100  # a forecast is rounded as if its range were this many times as wide
_SLIDER_SPANS = 10  # and a slider's step likewise, which gives it 100 to 1,000 of them
_TYPED_DIGITS = 12  # the most significant digits that a person types; more are a program's
_SMALLEST_DECIMAL = 1e-7  # a smaller number is easier to read with an exponent


class Field(NamedTuple):
    """One input. `group` is the field of the request that it goes into.

    `low` and `high` are an outcome's limits, or a parameter's range. A vector has a `size`.
    """

    group: str
    name: str
    value: str = ""
    hint: str = ""
    choices: tuple[str, ...] = ()
    low: float | None = None
    high: float | None = None
    unit: str | None = None
    size: int = 0
    step: float | None = None


class ContextForm(NamedTuple):
    """`files` label the frames' uploads, each of which is that name's value if it `is_named`.

    `n_pasted` counts the values of a context with no names that go into one box.
    """

    fields: list[Field]
    files: tuple[str, ...] = ()
    n_pasted: int = 0
    is_named: bool = False


class Setting(NamedTuple):
    """A parameter's value as the operator reads it."""

    name: str
    text: str
    is_fixed: bool
    unit: str | None = None
    is_word: bool = False


class Reading(NamedTuple):
    """What to expect of an outcome or the reward, beside its `goal`, as the operator reads it."""

    name: str
    mean: str
    low: str
    high: str
    goal: str
    unit: str | None


def expected(problem: Problem, found: Forecast, readings: dict[str, object]) -> list[Reading]:
    """A forecast's readings, in a context with these sensor `readings`."""
    goals = {spec.name: goal_text(spec, readings) for spec in problem.outcome_specs}
    units = {spec.name: spec.unit for spec in problem.outcome_specs}
    named = found.outcomes | ({reward_name(problem): found.reward} if found.reward else {})
    shown = []
    for name, each in named.items():
        mean, low, high = (range_end(x, each.low, each.high) for x in each)
        shown.append(Reading(name, mean, low, high, goals.get(name, ""), units.get(name)))
    return shown


def range_end(value: float, low: float, high: float) -> str:
    """A value of an uncertain range, with no more digits than that range supports."""
    return format_number(value, _RANGE_SPANS * (high - low))


def context_form(problem: Problem, stored: Mapping[str, object] | None = None) -> ContextForm:
    """What the operator enters to describe a situation, filled in with any `stored` readings."""
    texts = {name: value_text(x) for name, x in (stored or {}).items() if x is not None}
    if not problem.is_plain:
        fields = [
            Field(
                "context",
                s.name,
                texts.get(s.name, ""),
                "",
                _words(s.choices),
                unit=s.unit,
                size=s.size,
            )
            for s in problem.sensors
        ]
        return ContextForm(fields, tuple(problem.frames), is_named=True)
    size = math.prod(problem.array_shape)
    if problem.picture_shape:
        return ContextForm([], ("frame",))
    if size > _MAX_SEPARATE_VALUES:
        return ContextForm([], n_pasted=size)
    names = problem.context_names or numbered("c", size)
    return ContextForm([Field("context", name, texts.get(name, "")) for name in names])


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
            unit=outcome.unit,
        )
        for outcome in outcomes
    ]
    if problem.has_reward:
        hint = f"{'lower' if problem.minimize else 'higher'} is better"
        fields.append(Field("reward", reward_name(problem), _text(trial.reward), hint))
    return fields


def param_fields(problem: Problem, shown: list[Setting]) -> list[Field]:
    """The settings, for an operator who ran others than were asked."""
    return [
        Field("params", p.name, setting.text, choices=_words(p.choices), unit=p.unit)
        for p, setting in zip(problem.parameters, shown, strict=True)
    ]


def tuned_fields(problem: Problem, group: str, shown: Iterable[Setting] = ()) -> list[Field]:
    """The tuned parameters with their ranges, to hold or to vary, from any settings `shown`."""
    texts, fields = {setting.name: setting.text for setting in shown}, []
    for p in problem.free:
        field = Field(group, p.name, texts.get(p.name, ""), choices=_words(p.offered), unit=p.unit)
        if not p.choices and math.isfinite(p.high - p.low):
            step = p.step or (
                1 if p.integer else 10.0 ** -decimals(p.high, _SLIDER_SPANS * (p.high - p.low))
            )
            hint = f"{exact_text(p.low)} to {exact_text(p.high)}"
            field = field._replace(hint=hint, low=p.low, high=p.high, step=step)
        fields.append(field)
    return fields


def settings(
    problem: Problem, params: Array, spans: ArrayLike, *, were_run: bool = False
) -> list[Setting]:
    """The parameters, rounded so that they still meet the ranges, steps and constraints.

    Among those that `were_run`, any that a person could have typed is given in full.
    """
    texts, shown = problem.printed(params, spans), []
    for p, value in zip(problem.parameters, np.asarray(params).tolist(), strict=True):
        if math.isnan(value):  # a logged failure may have none
            text = ""
        elif p.choices:
            text = choice_text(p.shown(value))
        else:
            text = exact_text(
                value if were_run and _could_be_typed(value) else float(texts[p.name])
            )
        shown.append(Setting(p.name, text, p.value is not None, p.unit, bool(p.choices)))
    return shown


def spans_of(study: Study) -> ArrayLike:
    """What decides a parameter's digits where there is no problem file to give it a range."""
    return _SPAN_SIGMAS * spreads(study.policy) if study.problem.is_plain else 0.0


def reward_name(problem: Problem) -> str:
    """What to call the number that is told."""
    return "cost" if problem.minimize else "reward"


def goal_text(outcome: Outcome, readings: dict[str, object]) -> str:
    """Such as "target 6 ± 0.5, at most 9". A target from the context is given by its reading."""
    parts, better = [], {"maximize": "higher is better", "minimize": "lower is better"}
    if isinstance(outcome.target, tuple):
        parts.append(f"target {range_text(*outcome.target).replace(',', ' and')}")
    elif outcome.target is not None:
        target = readings.get(outcome.target) if isinstance(outcome.target, str) else outcome.target
        shown = exact_text(target) if isinstance(target, int | float) else outcome.target
        parts.append(f"target {shown} ± {_text(outcome.tolerance)}")
    parts = [with_unit(x, outcome.unit) for x in (*parts, range_text(outcome.min, outcome.max))]
    return ", ".join(filter(None, [better.get(outcome.goal or ""), *parts]))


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


def _words(choices: Iterable[object]) -> tuple[str, ...]:
    return tuple(map(choice_text, choices))


def _could_be_typed(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") == value


def _text(value: float | None) -> str:
    return "" if value is None else exact_text(value)
