"""The paper's figures, redrawn from finished trials with the paper's own curves beside them."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmore._storage import write_file
from cmore._util.checks import Array
from cmore.experiments.protocols import LABELS, Experiment, Line
from cmore.experiments.trials import Curve
from cmore.report.outputs import csv_bytes
from cmore.report.plots import png, styled

_NAMES = {"log_reward": "log-reward", "reward": "reward", "hits": "hit rate", "rank": "rank of B"}
_TITLES = {"stated": "ours, with the paper's settings", "tuned": "ours, with tuned baselines"}


@dataclass(frozen=True)
class _Result:
    line: Line
    curves: list[Curve]

    def values(self, metric: str) -> Array:
        """One row per trial; NaN where there is no value."""
        return np.array([[point.get(metric) for point in c] for c in self.curves], dtype=float)


def write_experiment(
    name: str, experiment: Experiment, store: Path, out: Path
) -> tuple[list[str], list[Path]]:
    """Write an experiment's table and figures. Returns a summary, and the paths."""
    results = [
        _Result(line, [job.result(store) for job in experiment.jobs(line)])
        for line in experiment.lines
    ]
    rows = (
        {"group": result.line.group, "method": result.line.label, "trial": trial, **point}
        for result in results
        for trial, curve in enumerate(result.curves)
        for point in curve
    )
    written = [write_file(out / f"{name}.csv", csv_bytes(rows))]
    for suffix, figure in _figures(name, experiment.metric, results):
        written.append(write_file(out / f"{name}{suffix}.png", png(figure, 100)))
    return [_summary(result, experiment.metric) for result in results], written


def _figures(name: str, metric: str, results: list[_Result]) -> Iterator[tuple[str, Figure]]:
    groups: dict[str, list[_Result]] = {}
    for result in results:
        groups.setdefault(result.line.group, []).append(result)
    main = {key: groups.pop(key) for key in _TITLES if key in groups}

    paper_figure = name.removesuffix("-side")  # which this one is compared with
    titles = ["the paper", *map(_TITLES.get, main)]
    figure, panels = _panels(titles, _NAMES[metric], paper_figure != "arm6")
    for label, (x, mean, spread) in _paper_curves(paper_figure).items():
        _band(panels[0], x, mean, spread, label)
    for panel, shown in zip(panels[1:], main.values(), strict=True):
        _draw(panel, shown, metric)
    if name == "quadratic-pca":  # let the default leave the frame, or the rest would be one line
        panels[0].set_ylim(-15, -5)
    yield "", _with_legend(figure)

    if name not in ("quadratic-pca", "arm6-side"):
        figure, panels = _panels(list(map(_TITLES.get, main)), _NAMES["rank"], False)
        for panel, shown in zip(panels, main.values(), strict=True):
            _draw(panel, shown, "rank")
        yield "-rank", _with_legend(figure)
    if groups:
        figure, panels = _panels([f"C-REPS PCA, {key}" for key in groups], _NAMES[metric], True)
        for panel, shown in zip(panels, groups.values(), strict=True):
            _draw(panel, shown, metric)
        yield "-creps", _with_legend(figure)
    if name == "arm6":
        n = len(results[0].curves)
        for each in ("reward", "hits"):
            figure, panels = _panels([f"trial {i + 1}" for i in range(n)], _NAMES[each], True)
            for i, panel in enumerate(panels):
                _draw(panel, [_Result(r.line, [r.curves[i]]) for r in main["tuned"]], each)
            yield f"-trials-{each}", _with_legend(figure)


def _panels(titles: Sequence[str | None], ylabel: str, shared: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure((0.8 + 3.6 * max(2, len(titles)), 4.0), layout="constrained")
    panels = list(figure.subplots(1, len(titles), sharey=shared, squeeze=False)[0])
    for i, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        styled(panel, "iteration", "" if i else ylabel).set_title(title or "", fontsize=11)
    return figure, panels


def _draw(panel: Axes, results: list[_Result], metric: str) -> None:
    for result in results:
        values = result.values(metric)
        if not np.isnan(values).all():
            x = result.values("iteration")[0]
            _band(panel, x, values.mean(axis=0), values.std(axis=0), result.line.label)


def _band(panel: Axes, x: Array, mean: Array, spread: Array, label: str) -> None:
    """A mean with one standard deviation, in the colour that the label has in the whole figure."""
    labels = [line.get_label() for axes in panel.figure.axes for line in axes.lines]
    order = (
        [*LABELS.values()] if label in LABELS.values() or "Nuc" in label else [LABELS["default"]]
    )
    index = list(dict.fromkeys([*order, *labels, label])).index(label)
    colour = f"C{index - 1}" if index else "black"
    panel.plot(x, mean, color=colour, label=label, lw=1.5 if index else 2.2)
    panel.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.15, lw=0)


def _with_legend(figure: Figure) -> Figure:
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(
        list(lines.values()), list(lines), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _paper_curves(name: str) -> dict[str, Array]:
    """Iterations, means and spreads by method, from the figures of Tangkaratt et al. (2017)."""
    text = (files("cmore.experiments") / "data" / "paper_curves.csv").read_text(encoding="utf-8")
    points: dict[str, list[list[float]]] = {}
    for row in csv.DictReader(text.splitlines()):
        if row["figure"] == name:
            point = [float(row[key]) for key in ("iteration", "mean", "std")]
            points.setdefault(row["method"], []).append(point)
    return {label: np.array(curve).T for label, curve in points.items()}


def _summary(result: _Result, metric: str) -> str:
    final = result.values(metric)[:, -1]
    text = f"{result.line.group:<8}{result.line.label:<22}{final.mean():7.2f} ± {final.std():.2f}"
    text += f"  ({len(final)} × {result.values('iteration')[0, -1]:.0f} iterations)"
    for key, form in (("hits", ".0%"), ("unseen_hits", ".0%"), ("rank", ".0f")):
        if np.isfinite(value := result.values(key)[:, -1].mean()):
            text += f"  {key.replace('_', ' ')} {value:{form}}"
    return text
