"""Plots of one run or study."""

import io
import math
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmore._util.checks import Array
from cmore._util.contexts import Shape, image_axes
from cmore.optimizers.history import Record
from cmore.policy.base import LinearGaussianPolicy, spreads
from cmore.vision.encoder import Encoder

BLUE, ORANGE = "#1f6fb2", "#d9711a"
_DIRECTIONS, _BARS = 6, 15


def png(figure: Figure, dpi: int = 130) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # a name that the font cannot spell is in the caption too
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def styled(axes: Axes, xlabel: str, ylabel: str) -> Axes:
    """`axes` with labels, a faint grid and no box."""
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel, parse_math=False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def learning_curve(history: Sequence[Record], scores: Sequence[dict[str, float]] = ()) -> Figure:
    """The reward of each batch with its spread, and the policy's `scores` without exploration."""
    figure = Figure((5.6, 3.3), layout="constrained")
    axes = styled(figure.subplots(), "rollouts", "reward")
    x, mean = series(history, "reward")
    spread = series(history, "reward_std")[1]
    high = mean + spread
    if len(mean) and mean.max() < 0 and mean.min() < 300 * np.median(mean[-5:]):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-mean.max())))
        high = np.minimum(high, mean / 10)
    axes.fill_between(x, mean - spread, high, color=BLUE, alpha=0.2, lw=0, label="± one s.d.")
    axes.plot(x, mean, color=BLUE, marker=_marker(x), label="mean while exploring")
    if scores:
        points = [[score[key] for score in scores] for key in ("rollouts", "reward")]
        axes.plot(*points, color=ORANGE, label="score without exploring")
    figure.legend(frameon=False, fontsize=8.5, loc="outside upper center", ncols=3, columnspacing=1)
    return figure


def diagnostic(history: Sequence[Record], field: str, label: str) -> Figure | None:
    """One field of the history, if the optimiser records it."""
    x, y = series(history, field)
    if not len(x):
        return None
    figure = Figure((4.2, 2.5), layout="constrained")
    axes = styled(figure.subplots(), "rollouts", label)
    axes.plot(x, y, color=BLUE, marker=_marker(x))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if field == "rank":
        axes.set_ylim(0, y.max() + 1)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    elif field != "entropy" and y.min() > 0 and y.max() > 50 * y.min():
        axes.set_yscale("log")
    if field == "model_error":
        axes.axhline(1, color="grey", ls="--", lw=1)
    return figure


def attention(
    policy: LinearGaussianPolicy,
    contexts: Array,
    names: Sequence[str] | None = None,
    frame: Shape | None = None,
) -> Figure | None:
    """What the policy looks at: its strongest context directions as images, or named bars.

    `contexts` is a sample, one row of features each, that gives the variables' ranges. `frame` is
    the shape of a picture with which flat contexts start.
    """
    if not policy.gain.any():
        return None
    shape = frame or policy.context_shape
    if policy.features is None and image_axes(shape):
        return _directions(policy.gain[:, : math.prod(shape)], spreads(policy), shape)
    gain = policy.gain / spreads(policy)[:, None]
    if policy.features is not None or names is None:
        names = [f"{'feature ' if policy.features else 'c'}{i}" for i in range(gain.shape[1])]
    pull = np.linalg.norm(gain, axis=0) * (contexts.std(axis=0) if len(contexts) > 1 else 1)
    shown = np.argsort(-pull, kind="stable")[:_BARS][::-1]
    figure = Figure((5.6, 1.0 + 0.24 * len(shown)), layout="constrained")
    axes = styled(figure.subplots(), "share of the context's effect on the parameters (%)", "")
    axes.barh(range(len(shown)), 100 * pull[shown] / (pull.sum() or 1), color=BLUE)
    axes.set_yticks(range(len(shown)), [names[i][:30] for i in shown], parse_math=False)
    return figure


def series(history: Sequence[Record], field: str, points: int = 200) -> tuple[Array, Array]:
    """(rollouts, values) of a field, with the medians of neighbouring updates if there are many."""
    pairs = [(r.rollouts, getattr(r, field)) for r in history if getattr(r, field) is not None]
    if not pairs:
        return np.empty(0), np.empty(0)
    groups = np.array_split(np.array(pairs, dtype=float), min(points, len(pairs)))
    x, y = np.array([np.median(group, axis=0) for group in groups]).T
    return x, np.clip(y, -1e100, 1e100)


def _marker(x: Array) -> str:
    return "." if len(x) < 15 else ""


def _directions(gain: Array, units: Array, shape: Shape) -> Figure:
    """The singular vectors of `gain` over its rows' `units`, with no copy of a large one."""
    mixtures, power, _ = np.linalg.svd(gain @ gain.T / np.outer(units, units), hermitian=True)
    n, layout = min(_DIRECTIONS, len(power)), Encoder(shape)
    columns = min(n, 3)
    rows = -(-n // columns)
    height = np.clip(layout.layout[1] / layout.layout[2], 0.3, 1.5) * 5.6 / 3
    figure = Figure((5.6, rows * (height + 0.35)), layout="constrained")
    for i in range(n):
        pixels = layout.pictures((mixtures[:, i] / units @ gain)[None])[0]
        if pixels.shape[2] > 1:  # the channels' strongest mixture, as one signed map
            pixels = pixels @ np.linalg.svd(pixels.reshape(-1, pixels.shape[2]), False)[2][:1].T
        axes = figure.add_subplot(rows, columns, i + 1)
        limit = np.abs(pixels).max()
        axes.imshow(pixels[..., 0], cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set_title(f"{i + 1}: {power[i] / (power.sum() or 1):.0%}", fontsize=10)
        axes.set(xticks=[], yticks=[])
    return figure
