"""What all plots share: their look, and how they become a file or a part of a page."""

import io
import threading
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmore._util.warning_filters import ignore_warnings

COLOURS = {"blue": "#1f6fb2", "orange": "#d9711a", "green": "#2a8a4a", "red": "#c43030"}
BLUE, ORANGE, GREEN, RED = COLOURS.values()
# In inches. Each keeps its tick labels readable when it is scaled to its column, or to a phone.
FULL_SIZE = (5.0, 2.7)
HALF_SIZE = (4.2, 2.2)
SQUARE_SIZE = (3.4, 2.8)
SMALL_SIZE = (2.4, 1.7)
_RASTER_DPI = 170  # of the parts of an SVG that are pixels: pictures, and crowds of dots
_SETTINGS_LOCK = threading.Lock()  # Matplotlib's settings are global


class LegendEntry(NamedTuple):
    """A `symbol` in one of `COLOURS`, by name, and what it stands for."""

    colour: str
    symbol: str
    text: str


class Point(NamedTuple):
    """Where a trial is drawn, in percent of its plot from the top left, and the words for it."""

    x: float
    y: float
    trial: int
    text: str


class Plot(NamedTuple):
    """A plot for a page. Users' names go in the words, as Matplotlib's font lacks many scripts."""

    svg: bytes
    title: str
    x_label: str = ""
    legend: Sequence[LegendEntry] = ()
    points: Sequence[Point] = ()


def new_figure(size: tuple[float, float]) -> tuple[Figure, Axes]:
    """A figure with one pair of axes."""
    figure = Figure(size, layout="constrained")
    axes = styled(figure.subplots())
    axes.ticklabel_format(useOffset=False)  # 1550.3, and not 0.3 with +1.55e3 in a corner
    return figure, axes


def styled(axes: Axes, x_label: str = "", y_label: str = "") -> Axes:
    """`axes` with labels, a faint grid and no box."""
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def png(figure: Figure, dpi: int = 130) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def svg(figure: Figure) -> bytes:
    """The figure as an SVG file whose text the browser draws."""
    buffer, no_metadata = io.BytesIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    # Text stays text, and the salt makes ids, and so the file, repeatable.
    with (
        _SETTINGS_LOCK,
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cmore"}),
        ignore_warnings("Glyph .* missing|Matplotlib currently does not support"),
    ):
        figure.savefig(buffer, format="svg", dpi=_RASTER_DPI, metadata=no_metadata)
    return buffer.getvalue()
