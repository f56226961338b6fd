"""The plots that go with a study's answers, in the user's units and sign."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from cmore._util.checks import Array
from cmore.answers.learning import Learning
from cmore.answers.outcomes import Measurements
from cmore.answers.scores import Score
from cmore.answers.settings import Table
from cmore.answers.study_view import StudyView
from cmore.answers.wording import label, reading_text, units_of, verbatim
from cmore.problem import Problem
from cmore.problem.outcomes import Outcome
from cmore.report import plots
from cmore.report.chart import Chart, marks_of, usual_range
from cmore.report.plots import BLUE, COLOURS, ORANGE, Plot

_MAX_MEANS = 25  # points on the running mean
_TRIALS_PER_MEAN = 6  # at least, so that the running mean is smoother than the dots
_LOG_SCORE_RATIO = 10.0  # of the largest cost to the median, from which the scale is logarithmic
_LOG_PARAMETER_RATIO = 5.0  # of a log-scale parameter's ends; under it, a log axis has no ticks
_MAX_PARAMETER_PLOTS = 5  # for each table, so that they fit two rows
_TRIALS = "trials, in the order told"


def score_curve(view: StudyView, learning: Learning | None) -> Plot:
    """Every trial's score, their running mean, and the levels with no exploration."""
    scores, failed, score = view.scores, np.isnan(view.rewards), view.score
    x, known = np.arange(1, len(scores) + 1), np.isfinite(scores)
    levels = [each for each in (learning.start, learning.now) if each] if learning else []
    low, high = usual_range(scores, [level.value for level in levels])
    chart = _over_trials(plots.FULL_SIZE, len(x))
    is_wide = low > 0 and high > _LOG_SCORE_RATIO * np.median(scores[known])
    chart.span("y", low, high, log=bool(is_wide))
    chart.trials(view.numbers[known], x[known], scores[known], _texts(scores[known], score.unit))

    usual = np.column_stack([x, scores])[(scores >= low) & (scores <= high)]
    groups = np.array_split(usual, min(_MAX_MEANS, 1 + len(usual) // _TRIALS_PER_MEAN))
    chart.axes.plot(*np.transpose([group.mean(axis=0) for group in groups]), color=BLUE)
    chart.explain("blue", "━", "mean of the trials")
    if levels:
        errors = [[e.value - e.low for e in levels], [e.high - e.value for e in levels]]
        ends, values = [0, 1.02 * len(x)][-len(levels) :], [e.value for e in levels]
        chart.axes.errorbar(ends, values, errors, fmt="o", color=ORANGE, capsize=3)
        at = "the start and of " * (len(levels) > 1)
        chart.explain("orange", "●", f"expected of {at}the best settings")
    top, texts = np.full(failed.sum(), np.inf), ["failed"] * failed.sum()
    chart.trials(view.numbers[failed], x[failed], top, texts, "x", "red", "failed")
    return chart.plot(f"Each trial's {label(score.name, score.unit)}", _TRIALS)


def outcome_curves(problem: Problem, measured: Measurements) -> Iterator[Plot]:
    """Each outcome that has been measured, against its target and limits.

    Where the context gives the target, the miss is drawn, and the limits get a plot of their own.
    A goal that stands alone is left to `score_curve`.
    """
    for j, spec in enumerate(problem.outcome_specs):
        values, violations = measured.values[:, j], measured.violations[:, j]
        if np.isnan(values).all():
            continue
        if isinstance(spec.target, str):
            miss = Outcome(f"{spec.name} − {spec.target}", 0.0, spec.tolerance, unit=spec.unit)
            misses, none = values - measured.targets[:, j], np.zeros_like(violations)
            yield _outcome_curve(miss, measured.numbers, misses, none)
            spec = spec._replace(target=None)
        if spec.is_limited or (spec.is_scored and j != Score.of(problem).outcome):
            yield _outcome_curve(spec, measured.numbers, values, violations)


def setting_curves(table: Table, view: StudyView) -> Iterator[Plot]:
    """The first few parameters that vary along a table's number, and then the expected score."""
    variable, score = str(table.variable), view.score
    groups = groupby(table.rows, lambda row: row.context.get(table.split or ""))
    lines = {choice: list(rows) for choice, rows in groups}
    along = [[row.context[variable] for row in rows] for rows in lines.values()]
    x_label = label(variable, units_of(view.problem).get(variable))

    def new_chart() -> Chart:
        chart = Chart(plots.SMALL_SIZE)
        for colour, choice in zip(COLOURS, lines if table.split else (), strict=False):
            chart.explain(colour, "━", verbatim(choice))
        return chart

    varying = [p for p in view.problem.free if len({r.params[p.name] for r in table.rows}) > 1]
    for parameter in varying[:_MAX_PARAMETER_PLOTS]:
        chart, values = new_chart(), [row.params[parameter.name] for row in table.rows]
        words = list(dict.fromkeys(values))
        style = "steps-mid" if parameter.integer or parameter.step else "default"
        for x, rows, colour in zip(along, lines.values(), COLOURS.values(), strict=False):
            y = [row.params[parameter.name] for row in rows]
            if parameter.choices:  # no line, as nothing lies between two choices
                chart.axes.plot(x, list(map(words.index, y)), "o", color=colour, alpha=0.7)
            else:
                chart.axes.plot(x, y, ".-", color=colour, drawstyle=style)
        if parameter.choices:
            chart.list_choices(words)
        elif parameter.log and max(values) > _LOG_PARAMETER_RATIO * min(values):
            chart.span("y", min(values), max(values), log=True)
        elif parameter.integer:
            chart.count("y")
        yield chart.plot(label(parameter.name, parameter.unit), x_label)

    if table.rows[0].reward is not None and not table.rows[0].outcomes:
        chart = new_chart()
        for x, rows, colour in zip(along, lines.values(), COLOURS.values(), strict=False):
            estimates = [row.reward for row in rows if row.reward]
            value, low, high = np.transpose([(e.value, e.low, e.high) for e in estimates])
            chart.axes.plot(x, value, ".-", color=colour)
            chart.axes.fill_between(x, low, high, color=colour, alpha=0.15, lw=0)
        yield chart.plot(f"expected {label(score.name, score.unit)}", x_label)


def _outcome_curve(spec: Outcome, numbers: Array, values: Array, violations: Array) -> Plot:
    chart, x = _over_trials(plots.HALF_SIZE, len(values)), np.arange(1, len(values) + 1)
    chart.span("y", *usual_range(values, marks_of(spec)))
    chart.goal(spec)
    for rows, *style in (
        (np.isfinite(values) & ~violations, "o", "blue", ""),
        (np.isfinite(values) & violations, "D", "red", "past the limit"),
        (np.isinf(values), "x", "red", "over range"),
    ):
        chart.trials(numbers[rows], x[rows], values[rows], _texts(values[rows], spec.unit), *style)
    return chart.plot(label(spec.name, spec.unit), _TRIALS)


def _over_trials(size: tuple[float, float], n: int) -> Chart:
    chart = Chart(size)
    chart.axes.set_xlim(-0.04 * n, 1.05 * n + 0.5)
    chart.count("x")
    return chart


def _texts(values: Array, unit: str | None) -> list[str]:
    return [reading_text(value, unit) for value in values.tolist()]
