"""The plots that go with a study's answers, in the user's units and sign."""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from cmore._util.checks import Array
from cmore.answers.effects import clip_outliers
from cmore.answers.learning import Learning
from cmore.answers.outcomes import Measurements
from cmore.answers.settings import Table
from cmore.answers.study_view import StudyView
from cmore.answers.wording import score_name
from cmore.problem import Problem
from cmore.problem.outcomes import Outcome
from cmore.report import plots
from cmore.report.plots import BLUE, COLOURS, GREEN, ORANGE, RED, LegendEntry, Plot, new_figure, svg

_MAX_DOTS = 2000  # of one kind; more would hide one another
_MAX_VECTOR_DOTS = 200  # more are drawn small and as pixels, which keeps the page small
_MAX_MEANS = 25  # points on the running mean
_ROLLOUTS_PER_MEAN = 6  # at least, so that the running mean is smoother than the dots
_LOG_SCORE_RATIO = 10.0  # of the largest cost to the median, from which the scale is logarithmic
_LOG_PARAMETER_RATIO = 5.0  # of a log-scale parameter's ends; under it, a log axis has no ticks
_MAX_PARAMETER_PLOTS = 5  # for each table, so that they fit two rows
_ROLLOUTS = "rollouts, in the order told"


def score_curve(view: StudyView, learning: Learning | None) -> Plot:
    """Every rollout's score, their running mean, and the levels with no exploration."""
    figure, axes = new_figure(plots.FULL_SIZE)
    scores, failed = view.scores, np.isnan(view.rewards)
    x, completed = np.arange(1, len(scores) + 1), np.isfinite(scores)
    shown = clip_outliers(scores[completed])
    is_clipped = shown != scores[completed]
    _dots(axes, x[completed][~is_clipped], shown[~is_clipped], "o", BLUE, alpha=0.4)
    n_means = min(_MAX_MEANS, 1 + len(shown) // _ROLLOUTS_PER_MEAN)
    groups = np.array_split(np.column_stack([x[completed], shown]), n_means)
    axes.plot(*np.transpose([group.mean(axis=0) for group in groups]), color=BLUE)
    legend = [LegendEntry("blue", "━", "mean, exploring")]
    if learning and learning.now:
        levels = [level for level in (learning.start, learning.now) if level]
        errors = [[e.value - e.low for e in levels], [e.high - e.value for e in levels]]
        ends = [0, 1.02 * len(scores)][-len(levels) :]
        axes.errorbar(ends, [e.value for e in levels], errors, fmt="o", color=ORANGE, capsize=3)
        legend.append(LegendEntry("orange", "●", "expected, not exploring"))
    if is_clipped.any():
        _dots(axes, x[completed][is_clipped], shown[is_clipped], "D", BLUE)
        legend.append(LegendEntry("blue", "◆", "off the scale"))
    if failed.any():
        _marks_at_edge(axes, x[failed])
        legend.append(LegendEntry("red", "×", "failed"))
    if shown.min() > 0 and shown.max() > _LOG_SCORE_RATIO * np.median(shown):
        _log_scale(axes)
    _count_rollouts(axes, len(x))
    return Plot(svg(figure), f"Each rollout's {score_name(view.problem)}", _ROLLOUTS, legend)


def outcome_curves(problem: Problem, measured: Measurements) -> Iterator[Plot]:
    """Each outcome that has been measured, against its target and limits.

    Where the context gives the target, the miss is drawn, and the limits get a plot of their own.
    """
    for j, spec in enumerate(problem.outcome_specs):
        values, violations = measured.values[:, j], measured.violations[:, j]
        if np.isnan(values).all():
            continue
        if isinstance(spec.target, str):
            miss = Outcome(f"{spec.name} − {spec.target}", 0.0, spec.tolerance)
            yield _outcome_curve(miss, values - measured.targets[:, j], np.zeros_like(violations))
            if spec.is_limited:
                yield _outcome_curve(spec._replace(target=None), values, violations)
        elif spec.is_limited or spec.target is not None:
            yield _outcome_curve(spec, values, violations)


def setting_curves(table: Table, problem: Problem, score: str) -> Iterator[Plot]:
    """The first few parameters that vary along a table's number, and then the expected score."""
    variable = str(table.variable)
    groups = groupby(table.rows, lambda row: row.context.get(table.split or ""))
    lines = {choice: list(rows) for choice, rows in groups}
    along = [[row.context[variable] for row in rows] for rows in lines.values()]
    keyed = zip(COLOURS, lines if table.split else (), strict=False)
    legend = [LegendEntry(colour, "━", str(choice)) for colour, choice in keyed]

    varying = [p for p in problem.free if len({row.params[p.name] for row in table.rows}) > 1]
    for parameter in varying[:_MAX_PARAMETER_PLOTS]:
        figure, axes = new_figure(plots.SMALL_SIZE)
        style = "steps-mid" if parameter.integer or parameter.step else "default"
        for x, rows, colour in zip(along, lines.values(), COLOURS.values(), strict=False):
            y = [row.params[parameter.name] for row in rows]
            axes.plot(x, y, ".-", color=colour, drawstyle=style)
        if parameter.log and axes.dataLim.y1 > _LOG_PARAMETER_RATIO * axes.dataLim.y0:
            _log_scale(axes)
        elif parameter.integer:
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        yield Plot(svg(figure), parameter.name, variable, legend)

    if table.rows[0].reward is not None:
        figure, axes = new_figure(plots.SMALL_SIZE)
        for x, rows, colour in zip(along, lines.values(), COLOURS.values(), strict=False):
            estimates = [row.reward for row in rows if row.reward]
            value, low, high = np.transpose([(e.value, e.low, e.high) for e in estimates])
            axes.plot(x, value, ".-", color=colour)
            axes.fill_between(x, low, high, color=colour, alpha=0.15, lw=0)
        yield Plot(svg(figure), f"expected {score}", variable, legend)


def _outcome_curve(spec: Outcome, values: Array, violations: Array) -> Plot:
    figure, axes = new_figure(plots.HALF_SIZE)
    x, legend = np.arange(1, len(values) + 1), []
    if isinstance(spec.target, float) and spec.tolerance:
        band = spec.target - spec.tolerance, spec.target + spec.tolerance
        axes.axhspan(*band, color=GREEN, alpha=0.15, lw=0)
        axes.axhline(spec.target, color=GREEN, lw=1)
        legend.append(LegendEntry("green", "━", "target, with its tolerance"))
    if spec.is_limited:
        for limit in filter(math.isfinite, (spec.min, spec.max)):
            axes.axhline(limit, color=RED, ls="--", lw=1.2)
        legend.append(LegendEntry("red", "╍", "limit"))
    is_inside, violations = np.isfinite(values) & ~violations, np.isfinite(values) & violations
    _dots(axes, x[is_inside], values[is_inside], "o", BLUE, alpha=0.6)
    if violations.any():
        _dots(axes, x[violations], values[violations], "D", RED)
        legend.append(LegendEntry("red", "◆", "violation"))
    if np.isinf(values).any():
        _marks_at_edge(axes, x[values == np.inf])
        _marks_at_edge(axes, x[values == -np.inf], is_top=False)
        legend.append(LegendEntry("red", "×", "over range"))
    _count_rollouts(axes, len(x))
    return Plot(svg(figure), spec.name, _ROLLOUTS, legend)


def _count_rollouts(axes: Axes, n: int) -> None:
    axes.set_xlim(-0.04 * n, 1.05 * n + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _dots(axes: Axes, x: Array, y: Array, marker: str, colour: str, alpha: float = 1.0) -> None:
    step, is_crowded = 1 + len(x) // _MAX_DOTS, len(x) > _MAX_VECTOR_DOTS
    (dots,) = axes.plot(x[::step], y[::step], marker, color=colour, alpha=alpha, mew=0)
    dots.set(markersize=2.5 if is_crowded else 4.5, rasterized=is_crowded)


def _marks_at_edge(axes: Axes, x: Array, is_top: bool = True) -> None:
    """Crosses along the top or bottom edge, for rollouts that have no value to draw."""
    x = x[:: 1 + len(x) // _MAX_VECTOR_DOTS]
    y = np.full(len(x), 0.97 if is_top else 0.03)
    axes.plot(x, y, "x", color=RED, ms=5, transform=axes.get_xaxis_transform())


def _log_scale(axes: Axes) -> None:
    low, high = axes.dataLim.minposy, axes.dataLim.y1
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
