"""The plots of "See the machine": predicted against measured, and slices of each outcome."""

from collections.abc import Iterator

import numpy as np

from cmore._util.checks import Array
from cmore.answers.accuracy import Accuracy
from cmore.answers.responses import Response, Slice
from cmore.answers.wording import among, label, reading_text
from cmore.problem.outcomes import Outcome
from cmore.report import plots
from cmore.report.chart import Chart, marks_of, usual_range
from cmore.report.plots import BLUE, ORANGE, Plot

_MAX_BARS = 60  # ranges of forecasts; more would cover the dots
_MAX_CHOICES = 24  # rows of a slice, which then fits a screen
_ROW_INCHES = 0.2  # for each of them
_BAND_REACH = 1.0  # of the range of the means and marks, beyond which a band is cut off
_LOG_RATIO = 5.0  # of a log-scale parameter's ends; under it, a log axis has no ticks


def accuracy_plot(spec: Outcome, found: Accuracy, numbers: Array) -> Plot:
    """Each trial's reading over its prediction. `numbers` are those of the view's rows."""
    chart, (mean, low, high) = Chart(plots.SQUARE_SIZE), found.band.T
    ends = usual_range(found.measured, usual_range(mean))
    for axis in "xy":
        chart.span(axis, *ends)
    chart.axes.axline((ends[0], ends[0]), slope=1, color="grey", lw=1)
    if len(mean) <= _MAX_BARS:
        chart.axes.vlines(mean, low, high, color=BLUE, alpha=0.2, lw=2)
        chart.explain("blue", "│", "its forecast's range")
    for rows, *style in (
        (found.is_inside, "o", "blue", "a trial"),
        (~found.is_inside, "D", "orange", "outside that range"),
    ):
        pairs = zip(found.measured[rows].tolist(), mean[rows].tolist(), strict=True)
        texts = [f"{reading_text(y, spec.unit)}, expected {among(x, mean)}" for y, x in pairs]
        chart.trials(numbers[found.rows[rows]], mean[rows], found.measured[rows], texts, *style)
    name = label(spec.name, spec.unit)
    return chart.plot(f"Measured {name}", f"predicted {name}")


def slice_plots(response: Response) -> Iterator[Plot]:
    """They share one scale, so that a parameter that does little looks flat."""
    spec, bands = response.spec, np.vstack([each.band for each in response.slices])
    shown = np.append(bands[:, 0], marks_of(spec))
    reach = max(_BAND_REACH * np.ptp(shown), np.ptp(bands, axis=1).min())
    ends = np.append(shown, bands.clip(shown.min() - reach, shown.max() + reach))
    for each in response.slices:
        draw = _along_choices if each.parameter.choices else _along_number
        yield draw(spec, each, (ends.min(), ends.max()))


def _along_number(spec: Outcome, found: Slice, ends: tuple[float, float]) -> Plot:
    chart, parameter, x = Chart(plots.SMALL_SIZE), found.parameter, found.values
    chart.span("y", *ends)
    if parameter.log and x[-1] > _LOG_RATIO * x[0]:
        chart.span("x", x[0], x[-1], log=True)
    elif parameter.integer:
        chart.count("x")
    chart.goal(spec)
    chart.axes.fill_between(x, *found.band.T[1:], color=BLUE, alpha=0.2, lw=0)
    chart.axes.plot(x, found.band[:, 0], color=BLUE)
    chart.axes.axvline(found.best, color=ORANGE, lw=1.2)
    return chart.plot(label(spec.name, spec.unit), label(parameter.name, parameter.unit))


def _along_choices(spec: Outcome, found: Slice, ends: tuple[float, float]) -> Plot:
    """A row for each choice, in the order of their means. Of many, the best known and the ends."""
    order = np.argsort(found.band[:, 0] * (1 if spec.goal == "minimize" else -1), kind="stable")
    is_best = np.array([found.values[i] == found.best for i in order])
    ranks, half = np.arange(len(order)), _MAX_CHOICES // 2
    kept = is_best | (ranks < half) | (ranks >= len(order) - half)
    order, is_best, rows = order[kept], is_best[kept], np.arange(kept.sum())
    width, height = plots.SMALL_SIZE
    chart = Chart((width, max(height, _ROW_INCHES * (len(rows) + 2))))
    chart.span("x", *ends)
    chart.list_choices([found.values[i] for i in order])
    chart.goal(spec, "x")
    mean, low, high = found.band[order].T
    chart.axes.hlines(rows, low, high, color=BLUE, alpha=0.25, lw=5)
    chart.axes.scatter(mean, rows, 18, [ORANGE if best else BLUE for best in is_best], zorder=3)
    some = f", {len(rows)} of {len(kept)}" * (not kept.all())
    return chart.plot(f"By {found.parameter.name}{some}", label(spec.name, spec.unit))
