"""The plots that go with a study's answers, in the user's units and sign."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from cmore._util.checks import Array
from cmore.answers.learning import Learning
from cmore.answers.settings import Table
from cmore.problem import Problem
from cmore.report.plots import BLUE, ORANGE, styled

_DOTS, _MEANS = 1500, 25  # the most rollouts that are drawn, and groups that are averaged
_SKEWED = 10.0  # times the median, from which the largest cost asks for a log scale
_FAR = 3.0  # widths of the rewards' middle 90%, past which one is drawn at the plot's edge


def rewards(told: Array, word: str, learning: Learning | None) -> Figure:
    """Every rollout's reward, their running mean, and the levels with no exploration."""
    figure = Figure((5.6, 3.3), layout="constrained")
    axes = styled(figure.subplots(), "rollouts", word)
    x, ran = np.arange(1, len(told) + 1), np.isfinite(told)
    values = told[ran].clip(-1e100, 1e100)
    low, high = np.quantile(values, [0.05, 0.95])
    shown = (
        values.clip(low - _FAR * (high - low), high + _FAR * (high - low)) if low < high else values
    )
    size = 9 if len(told) < 200 else 5
    step, off = 1 + len(told) // _DOTS, shown != values
    axes.plot(x[ran][~off][::step], shown[~off][::step], ".", color=BLUE, alpha=0.4, ms=size, mew=0)
    if off.any():
        axes.plot(
            x[ran][off][::step], shown[off][::step], "d", color=BLUE, ms=4, label="off the scale"
        )
    groups = np.array_split(np.column_stack([x[ran], shown]), min(_MEANS, 1 + len(shown) // 6))
    axes.plot(*np.transpose([g.mean(axis=0) for g in groups]), color=BLUE, label="mean, exploring")
    if not ran.all():
        edge, failed = axes.get_xaxis_transform(), x[~ran][::step]
        axes.plot(
            failed,
            np.full(len(failed), 0.98),
            "x",
            c="#c43030",
            ms=5,
            transform=edge,
            label="failed",
        )
    if learning and learning.start and learning.now:
        levels = learning.start, learning.now
        errors = [[e.value - e.low for e in levels], [e.high - e.value for e in levels]]
        places, label = [0, 1.02 * len(told)], "expected, not exploring"
        axes.errorbar(
            places, [e.value for e in levels], errors, fmt="o", c=ORANGE, capsize=3, label=label
        )
    if shown.min() > 0 and shown.max() > _SKEWED * np.median(shown):
        _logarithmic(axes)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    figure.legend(frameon=False, fontsize=8.5, loc="outside upper center", ncols=4, columnspacing=1)
    return figure


def settings(table: Table, problem: Problem, score: str, most: int) -> Iterator[tuple[str, Figure]]:
    """The name and plot of the first few parameters that vary along a number, and of the reward."""
    groups = groupby(table.rows, lambda row: row.context.get(table.split or ""))
    lines = [(str(choice), list(rows)) for choice, rows in groups]
    along = [[row.context[str(table.variable)] for row in rows] for _, rows in lines]
    labels = [choice for choice, _ in lines] if table.split else []
    varying = [p for p in problem.free if len({row.params[p.name] for row in table.rows}) > 1]
    for parameter in varying[:most]:
        figure, axes = _small(str(table.variable), parameter.name)
        for x, (_, rows) in zip(along, lines, strict=True):
            y = [row.params[parameter.name] for row in rows]
            axes.plot(x, y, ".-", drawstyle="steps-mid" if parameter.integer else "default")
        if parameter.log and (ends := axes.dataLim.intervaly)[1] > 5 * ends[0]:
            _logarithmic(axes)
        elif parameter.integer:
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        yield parameter.name, _keyed(figure, axes, labels)
    if table.rows[0].reward is not None:
        figure, axes = _small(str(table.variable), f"expected {score}")
        for x, (_, rows) in zip(along, lines, strict=True):
            value, low, high = np.transpose(
                [(e.value, e.low, e.high) for r in rows if (e := r.reward)]
            )
            (line,) = axes.plot(x, value, ".-")
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, lw=0)
        yield f"expected {score}", _keyed(figure, axes, labels)


def _logarithmic(axes: Axes) -> None:
    low, high = axes.dataLim.minposy, axes.dataLim.y1
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _small(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure((3.2, 2.3), layout="constrained")
    return figure, styled(figure.subplots(), xlabel[:30], ylabel[:24])


def _keyed(figure: Figure, axes: Axes, labels: list[str]) -> Figure:
    if labels:
        short = [f" {label[:14]}" for label in labels]  # a leading underscore would hide one
        key = figure.legend(
            axes.lines, short, frameon=False, fontsize=9, loc="outside upper center", ncols=2
        )
        for label in key.get_texts():
            label.set_parse_math(False)
    return figure
