"""Plots of an optimiser's history: the reward of each batch, and each update's diagnostics."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmore._util.checks import Array
from cmore.optimizers.history import Record
from cmore.report.plots import BLUE, FULL_SIZE, HALF_SIZE, ORANGE, Plot, new_figure, styled, svg

_DIAGNOSTICS = {
    "kl": "Step size: how far each update moved the policy (KL, in nats)",
    "entropy": "Exploration, which falls as trials improve (entropy, in nats)",
    "rank": "Context directions in the reward model (rank of B)",
    "model_error": "Share of a new batch's variance that the model missed",
}
_MAX_POINTS = 200  # on a curve; more would not show
_MAX_MARKED_POINTS = 14  # a curve with more is drawn without markers
# The ratios of largest to smallest from which a linear axis would flatten the end of a curve:
_LOG_REWARD_RATIO = 300
_LOG_DIAGNOSTIC_RATIO = 50


def learning_curve(history: Sequence[Record], scores: Sequence[dict[str, float]] = ()) -> Figure:
    """The reward of each batch with its spread, and the policy's `scores` without exploration."""
    figure, axes = new_figure(FULL_SIZE)
    styled(axes, "trials", "reward")
    x, mean = _series(history, "reward")
    spread = _series(history, "reward_std")[1]
    high = mean + spread
    if len(mean) and mean.max() < 0 and mean.min() < _LOG_REWARD_RATIO * np.median(mean[-5:]):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-mean.max())))
        high = np.minimum(high, mean / 10)
    axes.fill_between(x, mean - spread, high, color=BLUE, alpha=0.2, lw=0, label="± one s.d.")
    axes.plot(x, mean, color=BLUE, marker=_marker(x), label="mean while exploring")
    if scores:
        points = [[score[key] for score in scores] for key in ("rollouts", "reward")]
        axes.plot(*points, color=ORANGE, label="score without exploring")
    figure.legend(frameon=False, fontsize=8, loc="outside upper center", ncols=3, columnspacing=1)
    return figure


def diagnostics(history: Sequence[Record]) -> Iterator[Plot]:
    """A plot of each diagnostic that the optimiser records."""
    for field, title in _DIAGNOSTICS.items():
        x, y = _series(history, field)
        if not y.any() or (field == "entropy" and not np.ptp(y)):  # as the planner never changes it
            continue
        figure, axes = new_figure(HALF_SIZE)
        axes.plot(x, y, color=BLUE, marker=_marker(x))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if field == "rank":
            axes.set_ylim(0, y.max() + 1)
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        elif field != "entropy" and y.max() > _LOG_DIAGNOSTIC_RATIO * y.min() > 0:
            axes.set_yscale("log")
        if field == "model_error":
            axes.axhline(1, color="grey", ls="--", lw=1)
        yield Plot(svg(figure), title, "trials")


def _series(history: Sequence[Record], field: str) -> tuple[Array, Array]:
    """(trials, values) of a field, with the medians of neighbouring updates if there are many."""
    pairs = [(r.rollouts, getattr(r, field)) for r in history if getattr(r, field) is not None]
    if not pairs:
        return np.empty(0), np.empty(0)
    groups = np.array_split(np.array(pairs, dtype=float), min(_MAX_POINTS, len(pairs)))
    x, y = np.array([np.median(group, axis=0) for group in groups]).T
    return x, np.clip(y, -1e100, 1e100)


def _marker(x: Array) -> str:
    return "." if len(x) <= _MAX_MARKED_POINTS else ""
