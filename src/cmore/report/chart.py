"""A plot in the making, with what several kinds share: trials as dots, targets and limits."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from cmore._util.checks import Array
from cmore.answers.sample import LARGEST
from cmore.answers.wording import verbatim
from cmore.problem.outcomes import Outcome
from cmore.report.plots import COLOURS, GREEN, RED, LegendEntry, Plot, Point, new_figure, svg

_MAX_DOTS = 500  # of one kind; more would hide one another, and each adds its name to the page
_MAX_LARGE_DOTS = 200  # more are drawn small and as pixels, which keeps the page small
_TRIALS_PER_WILD = 20  # at each end, one value in so many may be wild, and one in any case
_WILD_WIDTHS = 2.0  # of the other values' range: further out than this, a value is off the scale
_MARGIN = 0.08  # of an axis, at each end; what is off the scale is drawn in the middle of it
_MAX_LETTERS = 18  # of a choice beside an axis
_NARROW_INCHES = 3.0  # under which Matplotlib's own choice can leave an axis with one tick
_MAX_TICKS = 4  # intervals on such a plot
_SYMBOLS = {"o": "●", "D": "◆", "x": "×"}


def usual_range(values: Array, marks: Iterable[float] = ()) -> tuple[float, float]:
    """The least and the greatest of `marks` and `values`, but for values far beyond the rest."""
    values = np.sort(values[np.isfinite(values)].clip(-LARGEST, LARGEST))
    known = [mark for mark in marks if math.isfinite(mark)]
    wild = 1 + len(values) // _TRIALS_PER_WILD if len(values) > 3 else 0
    if len(bulk := np.append(values[wild : len(values) - wild], known)) == 0:
        return 0.0, 1.0
    reach = _WILD_WIDTHS * np.ptp(bulk) or np.inf
    kept = np.append(values[(values >= bulk.min() - reach) & (values <= bulk.max() + reach)], known)
    return float(kept.min()), float(kept.max())


def marks_of(spec: Outcome) -> list[float]:
    """The ends of an outcome's fixed target, and its limits."""
    return [x for x in (*_target_band(spec), spec.min, spec.max) if math.isfinite(x)]


class Chart:
    """One pair of `axes`, the legend, and the trials that have been drawn."""

    def __init__(self, size: tuple[float, float]) -> None:
        self._figure, self.axes = new_figure(size)
        self.axes.locator_params(nbins=_MAX_TICKS if size[0] < _NARROW_INCHES else "auto")
        self._legend: list[LegendEntry] = []
        self._points: list[tuple[float, float, int, str]] = []
        self._edges = dict.fromkeys("xy", (-math.inf, math.inf))

    def explain(self, colour: str, symbol: str, text: str) -> None:
        """Add an entry to the legend, unless it has that one."""
        if (entry := LegendEntry(colour, symbol, text)) not in self._legend:
            self._legend.append(entry)

    def span(self, name: str, low: float, high: float, *, log: bool = False) -> None:
        """Fix the axis "x" or "y" to show this range. Dots beyond it are drawn at its edge."""
        ends = np.log([low, high]) if log else np.array([low, high])
        margin = _MARGIN * (np.ptp(ends) or abs(ends[0]) or 1.0) * np.array([-1, 1])
        limits, edges = (np.exp(e) if log else e for e in (ends + margin, ends + margin / 2))
        self.axes.set(**{f"{name}scale": "log"} if log else {}, **{f"{name}lim": limits})
        self._edges[name] = tuple(edges)
        if log:
            axis = self._axis(name)
            axis.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())

    def count(self, name: str) -> None:
        """Give an axis whole numbers alone."""
        self._axis(name).set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))

    def list_choices(self, choices: Sequence[object]) -> None:
        """Give the y axis a row for each choice, from the top down."""
        words = [verbatim(choice) for choice in choices]
        short = [
            w if len(w) <= _MAX_LETTERS else f"{w[: _MAX_LETTERS - 7]}…{w[-6:]}" for w in words
        ]
        self.axes.set_yticks(range(len(words)), short, parse_math=False)
        self.axes.locator_params("x", nbins=2)  # as the words take much of the width
        self.axes.set_ylim(len(words) - 0.5, -0.5)

    def goal(self, spec: Outcome, name: str = "y") -> None:
        """Draw an outcome's fixed target and its limits, on an axis whose `span` is set."""
        axes = self.axes
        line, band = (axes.axhline, axes.axhspan) if name == "y" else (axes.axvline, axes.axvspan)
        if ends := _target_band(spec):
            band(
                *np.clip(ends, *self._axis(name).get_view_interval()), color=GREEN, alpha=0.15, lw=0
            )
            self.explain("green", "■", "on target")
        if isinstance(spec.target, float):
            line(spec.target, color=GREEN, lw=1)
        for limit in filter(math.isfinite, (spec.min, spec.max)):
            line(limit, color=RED, ls="--", lw=1.2)
            self.explain("red", "╍", "limit")

    def trials(
        self,
        numbers: Array,
        x: Array,
        y: Array,
        texts: Sequence[str],
        marker: str = "o",
        colour: str = "blue",
        meaning: str = "",
    ) -> None:
        """A dot for each trial, which shows its number and its text when it is pointed at."""
        shown_x, shown_y = np.clip(x, *self._edges["x"]), np.clip(y, *self._edges["y"])
        is_off = ((shown_x != x) | (shown_y != y)) & np.isfinite(y)
        for is_wanted, style in ((~is_off, {"marker": marker}), (is_off, {"mfc": "none"})):
            rows = np.flatnonzero(is_wanted)
            if not len(rows):
                continue
            step = -(-len(rows) // _MAX_DOTS)
            words = [meaning, "" if "marker" in style else "off the scale"]
            words += [f"one trial in {step} is drawn"] * (step > 1)
            if text := ", ".join(filter(None, words)):
                self.explain(colour, _SYMBOLS[marker] if "marker" in style else "□", text)
            rows, is_crowded = rows[::step], len(rows) > _MAX_LARGE_DOTS
            (dots,) = self.axes.plot(shown_x[rows], shown_y[rows], "s", color=COLOURS[colour])
            dots.set(markersize=3 if is_crowded else 5, rasterized=is_crowded, **style)
            if marker == "o" and "marker" in style:
                dots.set(alpha=0.55, mew=0)
            self._points += [
                (shown_x[i], shown_y[i], int(numbers[i]), texts[i]) for i in rows.tolist()
            ]

    def plot(self, title: str, x_label: str = "") -> Plot:
        """The finished plot."""
        drawn = svg(self._figure)  # which also settles the layout
        to_figure = self.axes.transData + self._figure.transFigure.inverted()
        places = 100 * to_figure.transform(np.reshape([p[:2] for p in self._points], (-1, 2)))
        points = [
            Point(round(x, 1), round(100 - y, 1), *point[2:])
            for (x, y), point in zip(places.tolist(), self._points, strict=True)
        ]
        return Plot(drawn, title, x_label, self._legend, points)

    def _axis(self, name: str) -> Axis:
        return self.axes.xaxis if name == "x" else self.axes.yaxis


def _target_band(spec: Outcome) -> tuple[float, ...]:
    if isinstance(spec.target, float) and spec.tolerance:
        return spec.target - spec.tolerance, spec.target + spec.tolerance
    return spec.target if isinstance(spec.target, tuple) else ()
