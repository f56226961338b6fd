"""Each outcome against its target and limits. These are counts, so they need no model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore._util.checks import Array
from cmore.answers.scores import Score
from cmore.answers.wording import among, counted, label, listed, verbatim
from cmore.problem import Problem
from cmore.problem.goals import miss_cost
from cmore.problem.outcomes import Outcome, OutcomeGoals

RECENT = 10  # trials: few enough to show the present in a study of 25
OVER_RANGE_MARGIN = 0.1  # of an outcome's range: clearly outside it, yet no outlier to a model


@dataclass(frozen=True)
class Measurements:
    """A row for each result, in the order told, with NaN for what is not known.

    `values` and `targets` have a column for each outcome. A range stands in `targets` as one of its
    ends. `costs` are `Goals.cost`. `unsafe_start` indexes the outcomes whose limits the start
    breaks. A value that was over range is infinite. Costs and models use its `finite_values`.
    """

    goals: OutcomeGoals
    numbers: Array
    failed: Array
    values: Array
    targets: Array
    costs: Array
    unsafe_start: tuple[int, ...]

    @staticmethod
    def of(
        problem: Problem,
        numbers: Array,
        failed: Array,
        readings: Array,
        values: Array,
        unsafe_start: tuple[int, ...] = (),
    ) -> Measurements:
        """From the sensors' stored `readings`. The problem must have targets or limits."""
        goals = problem.goals
        assert goals
        # A target's column counts from the context's end, so no frame is needed.
        contexts = readings[:, :0]
        if goals.target_column.any():
            contexts = problem.encode_readings(readings)
        targets = goals.targets(contexts)
        targets = np.where(np.isinf(targets), goals.target_high, targets)
        costs = np.where(failed, math.nan, goals.cost(_finite(values, targets, goals), contexts))
        return Measurements(goals, numbers, failed, values, targets, costs, unsafe_start)

    @cached_property
    def finite_values(self) -> Array:
        """The values, with a stand-in for each that was over range."""
        return _finite(self.values, self.targets, self.goals)

    @cached_property
    def zones(self) -> Array:
        """For each outcome, how far under and over `targets` a value may lie with no miss."""
        goals = self.goals
        anchor = np.where(np.isinf(goals.target), goals.target_high, goals.target)
        return np.where(goals.ranged, [goals.target - anchor, goals.target_high - anchor], 0).T

    def misses(self, values: Array) -> Array:
        """`values` less their targets, in their own units. Within a range that is 0."""
        offsets = values - self.targets
        nearest = offsets.clip(*self.zones.T)
        return np.subtract(offsets, nearest, out=np.zeros_like(offsets), where=offsets != nearest)

    @cached_property
    def violations(self) -> Array:
        """Which values are outside their limits, those of failed trials included."""
        return self.goals.violations(self.values)

    @cached_property
    def missing(self) -> Array:
        """Which values completed trials lack."""
        return np.isnan(self.values) & ~self.failed[:, None]

    @property
    def is_safe(self) -> Array:
        """Which rows are known to have kept every limit."""
        broken_or_unknown = (self.violations | self.missing)[:, self.goals.limited]
        return ~self.failed & ~broken_or_unknown.any(axis=1)


@dataclass(frozen=True)
class OutcomeStatus:
    """One outcome: what is declared of it, with None for what is not, and what was measured.

    `recent` are its last few values. `misses` are those less their targets, and `on_target` counts
    the ones within the tolerance, or inside a range. `violations` and `missing` count over the
    whole study.
    """

    target: float | tuple[float, float] | str | None
    tolerance: float | None
    min: float | None
    max: float | None
    recent: tuple[float, ...]
    misses: tuple[float, ...] | None
    on_target: int | None
    violations: int
    last_violation: int | None
    missing: int
    goal: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class OutcomeReport:
    """`violations` counts the trials that broke any limit, and `cost` is the recent ones' mean.

    That is the cost of missed targets alone. `unsafe_start` names the outcomes whose limits the
    start breaks.
    """

    violations: int
    cost: float | None
    unsafe_start: tuple[str, ...]
    outcomes: dict[str, OutcomeStatus]
    text: str
    warnings: tuple[str, ...]

    @property
    def cells(self) -> list[list[str]]:
        """A heading and a row for each outcome, without the columns that would be empty."""
        rows = [["outcome", "goal", f"last {RECENT}", "on target", "violations"]]
        rows += [[label(name, each.unit), *_cells(each)] for name, each in self.outcomes.items()]
        columns = (column for column in zip(*rows, strict=True) if any(column[1:]))
        return list(map(list, zip(*columns, strict=True)))


def report_outcomes(problem: Problem, measured: Measurements) -> OutcomeReport:
    """The state of a study's targets and limits, for any number of results."""
    specs = problem.outcome_specs
    statuses = {spec.name: _status(spec, measured, j) for j, spec in enumerate(specs)}
    unsafe_start = tuple(specs[j].name for j in measured.unsafe_start)
    n, violations = len(measured.numbers), int(measured.violations.any(axis=1).sum())
    goals = measured.goals
    costs = miss_cost(
        (measured.misses(measured.finite_values) / goals.tolerance)[:, goals.targeted]
    )
    costs = costs[~np.isnan(costs) & ~measured.failed & goals.targeted.any()]
    cost = float(costs[-RECENT:].mean()) if len(costs) else None

    text = ["Nothing has been measured yet."] if np.isnan(measured.values).all() else []
    if n and measured.goals.limited.any():
        text.append(f"{violations:,} of {counted(n, 'trial')} broke a limit.")
    if cost is not None:
        since = f", and averaged {cost:.2f} in the last {len(costs[-RECENT:])}" * (len(costs) > 1)
        text.append(
            f"The {'cost' if Score.of(problem).is_bounded else 'miss'}, which is the typical "
            f"distance from the targets in tolerances, was {costs[0]:.2f} at first{since}."
        )
    elif not text and goals.targeted.any():
        text.append("No trial has a cost yet.")
    if goals.aimed.any() and Score.of(problem).outcome is None:
        text.append(_score_text(specs, goals))
    elif not text:
        text.append(f"Trials are judged by their {Score.of(problem).name}.")
    warnings = _warnings(specs, measured, unsafe_start)
    return OutcomeReport(violations, cost, unsafe_start, statuses, " ".join(text), warnings)


def goal_text(spec: Outcome | OutcomeStatus) -> str:
    """What is wanted of an outcome, without its limits: "6 ± 0.5", "98 or more", "maximise"."""
    if spec.target is None:
        return (spec.goal or "").replace("ize", "ise")
    if not isinstance(spec.target, tuple):
        return f"{verbatim(spec.target)} ± {verbatim(spec.tolerance)}"
    low, high = map(verbatim, spec.target)
    if math.isinf(spec.target[0]):
        return f"{high} or less"
    return f"{low} or more" if math.isinf(spec.target[1]) else f"{low} to {high}"


def _score_text(specs: tuple[Outcome, ...], goals: OutcomeGoals) -> str:
    aimed = [spec for spec in specs if spec.goal]
    wanted = listed(f"{'more' if s.goal == 'maximize' else 'less'} {s.name}" for s in aimed)
    unit = "its spread over the trials" if aimed[0].tolerance is None else "its tolerance"
    text = f"The score rises with {wanted}, {'each ' * (len(aimed) > 1)}measured against {unit}"
    return text + ", and falls with the miss" * bool(goals.targeted.any()) + "."


def _finite(values: Array, targets: Array, goals: OutcomeGoals) -> Array:
    """Each infinity replaced by a number just beyond its outcome's values, targets and limits."""
    finite, marks = values.copy(), np.vstack([targets, goals.target_high, goals.low, goals.high])
    for j in np.flatnonzero(np.isinf(values).any(axis=0)):
        known = np.append(values[:, j], marks[:, j])
        known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
        low, high = known.min(), known.max()
        margin = OVER_RANGE_MARGIN * (high - low or abs(high) or 1.0)
        finite[:, j] = values[:, j].clip(low - margin, high + margin)
    return finite


def _status(spec: Outcome, measured: Measurements, j: int) -> OutcomeStatus:
    recent = np.flatnonzero(~np.isnan(measured.values[:, j]))[-RECENT:]
    values, violators = measured.values[recent, j], measured.numbers[measured.violations[:, j]]
    misses, on_target = None, None
    if spec.target is not None and spec.tolerance:
        errors = measured.misses(measured.values)[recent, j]
        misses = tuple(errors[~np.isnan(errors)].tolist())
        allowed = 0 if isinstance(spec.target, tuple) else 1  # a range says itself what is enough
        on_target = sum(round(abs(miss) / spec.tolerance, 9) <= allowed for miss in misses)
    return OutcomeStatus(
        target=spec.target,
        tolerance=spec.tolerance,
        min=spec.min if math.isfinite(spec.min) else None,
        max=spec.max if math.isfinite(spec.max) else None,
        recent=tuple(values.tolist()),
        misses=misses,
        on_target=on_target,
        violations=len(violators),
        last_violation=int(violators[-1]) if len(violators) else None,
        missing=int(measured.missing[:, j].sum()),
        goal=spec.goal,
        unit=spec.unit,
    )


def _warnings(
    specs: tuple[Outcome, ...], measured: Measurements, unsafe_start: tuple[str, ...]
) -> tuple[str, ...]:
    warnings = []
    if unsafe_start:
        warnings.append(
            f"The start breaks the limit on {listed(unsafe_start)}, so trials may break it "
            "until a way inside is found. If you know a safe setting, make that the start."
        )
    for spec in specs:
        ends = np.ravel(spec.target) if isinstance(spec.target, float | tuple) else np.empty(0)
        if len(ends) and (ends[-1] < spec.min or ends[0] > spec.max):
            warnings.append(
                f"The target of {spec.name} lies beyond its own limit. The limit comes first, so "
                "the target will not be met."
            )
    limited, targeted = measured.goals.limited, measured.goals.targeted | measured.goals.aimed
    over_range = np.isinf(measured.values) & targeted
    if len(trials := measured.numbers[over_range.any(axis=1)]):
        names = (specs[j].name for j in np.flatnonzero(over_range.any(axis=0)))
        warnings.append(
            f"Trial {listed(map(str, trials))} had {listed(names, last='or')} over range. Costs "
            "here count that as just beyond the limit and all other readings, so they may be low."
        )
    for kind, effect in (
        (limited, "count as neither safe nor unsafe"),
        (targeted & ~limited, "have no score" if measured.goals.aimed.any() else "have no cost"),
    ):
        missing = measured.missing & kind
        if len(trials := measured.numbers[missing.any(axis=1)]):
            names = (specs[j].name for j in np.flatnonzero(missing.any(axis=0)))
            warnings.append(
                f"No {listed(names, last='or')} was told for trial {listed(map(str, trials))}. "
                f"Such trials {effect}; `cmore amend --outcomes` adds a value."
            )
    return tuple(warnings)


def _cells(status: OutcomeStatus) -> list[str]:
    limits = {"≥": status.min, "≤": status.max}
    goals = [f"{sign} {verbatim(limit)}" for sign, limit in limits.items() if limit is not None]
    violations = f"{status.violations:,}" if goals else ""
    if status.last_violation is not None:
        violations += f", last in trial {status.last_violation}"
    if wanted := goal_text(status):
        goals.insert(0, wanted)
    ends = status.target if isinstance(status.target, tuple) else (status.target,)
    marks = [x for x in (*ends, status.min, status.max) if isinstance(x, float)]
    recent = _extent(status.recent, marks)
    if isinstance(status.target, str) and status.misses:
        recent = f"off by {_extent(status.misses, [0])}"
    on_target = f"{status.on_target} of {len(status.misses)}" if status.misses else ""
    return [", ".join(goals), recent, on_target, violations]


def _extent(values: tuple[float, ...], marks: list[float]) -> str:
    """From the least to the greatest, with digits enough to compare them with `marks`."""
    ends = (min(values), max(values)) if values else ()
    return " to ".join(dict.fromkeys(among(end, np.append(values, marks)) for end in ends))
