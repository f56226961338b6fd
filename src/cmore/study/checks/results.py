"""Warn of a result that broke a limit, is empty, or whose parameters look mistyped."""

import math
from collections.abc import Iterable, Iterator

from cmore.problem import Problem
from cmore.problem.printing import format_exact
from cmore.problem.variables import Parameter
from cmore.study.checks.warn import warn
from cmore.study.trial import Trial

_FAR_RATIO = 10.0  # on a log scale, between a value and the range: the smallest change of unit
_ROUNDING = 0.02  # of a constraint's terms, by which values that were written down may miss it


def warn_of_results(problem: Problem, trials: Iterable[Trial], *, params: bool) -> None:
    """One warning of each kind, for all of `trials`.

    Without `params`, the parameters are the study's own, and are not checked.
    """
    slips, violations, empty = _Findings(), _Findings(), _Findings()
    for trial in trials:
        if trial.status != "dropped":
            if params:
                far = _far_values(problem.parameters, trial)
                slips.add(trial, [*far, *_broken_constraints(problem, trial)])
            if trial.status == "completed" and not problem.has_reward and trial.outcomes is None:
                empty.add(trial, ["no outcome was measured"])
            violations.add(trial, _broken_limits(problem, trial))
    if violations.first:
        warn(f"{violations.first}{violations.others('broke a limit')}")
    if empty.first:
        warn(
            f"{empty.first}{empty.others('have none')}, so it teaches nothing. Give its outcomes, "
            "or say that it failed, with `cmore amend`",
            UserWarning,
        )
    if slips.first:
        warn(
            f"{slips.first}{slips.others('ran such a value')}. That is stored and learned from: if "
            "it is mistyped or in another unit, correct it with `cmore amend --params`"
        )


class _Findings:
    """What was found in the first trial that had anything, and how many trials had."""

    def __init__(self) -> None:
        self.first, self._count = "", 0

    def add(self, trial: Trial, findings: Iterable[str]) -> None:
        if text := "; ".join(findings):
            self.first = self.first or f"trial {trial.id}: {text}"
            self._count += 1

    def others(self, did: str) -> str:
        return f" (and {self._count - 1:,} more trial(s) {did})" if self._count > 1 else ""


def _far_values(parameters: tuple[Parameter, ...], trial: Trial) -> Iterator[str]:
    for parameter, value in zip(parameters, trial.params.tolist(), strict=True):
        if parameter.value is None and not parameter.choices and _is_far(parameter, value):
            low, high, ran = map(format_exact, (parameter.low, parameter.high, value))
            ran, high = (_with_unit(text, parameter.unit) for text in (ran, high))
            yield f"{parameter.name} was run at {ran}, far outside its range of {low} to {high}"


def _broken_constraints(problem: Problem, trial: Trial) -> Iterator[str]:
    """Only where other values were run than those asked for: a log may predate a constraint."""
    for constraint in problem.constraints if trial.asked is not None else ():
        if constraint.is_broken(dict(zip(problem.names, trial.params, strict=True)), _ROUNDING):
            yield f"the values that were run break {constraint.name} ({constraint})"


def _is_far(parameter: Parameter, value: float) -> bool:
    """Outside the range by more than its width. Nearer values may predate a narrowing."""
    low, high = parameter.low, parameter.high
    if parameter.log and (value * _FAR_RATIO < low or value > _FAR_RATIO * high):
        return True
    edge = min(max(value, low), high)
    width = high - low if math.isfinite(high - low) else max(abs(edge), parameter.sigma or 0)
    return abs(value - edge) > width


def _broken_limits(problem: Problem, trial: Trial) -> Iterator[str]:
    broken = trial.violations
    for spec in problem.outcome_specs if broken else ():
        if spec.name in broken and (value := trial.named_outcomes[spec.name]) is not None:
            is_above = value > spec.max
            side, limit = ("above its max", spec.max) if is_above else ("below its min", spec.min)
            was, bound = (_with_unit(format_exact(each), spec.unit) for each in (value, limit))
            yield f"{spec.name} was {was}, {side} of {bound}"


def _with_unit(number: str, unit: str | None) -> str:
    return f"{number} {unit}" if unit else number
