"""The Pareto front of several goals, for the report and the server's page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import TypeVar

import numpy as np
from markupsafe import Markup

from cmore._util.checks import Array
from cmore.answers.scores import has_front
from cmore.answers.settings import Table
from cmore.answers.study_view import StudyView
from cmore.answers.wording import assignments, label, reading_text, units_of
from cmore.policy.forecast import Forecast, forecast
from cmore.policy.front import front
from cmore.problem import Problem
from cmore.problem.printing import format_number
from cmore.report import plots
from cmore.report.chart import Chart, usual_range
from cmore.report.plots import COLOURS, Plot
from cmore.report.templating import environment

Item = TypeVar("Item")

_ROWS = 7  # of a table of settings along a front
_RANGE_SPANS = 10  # a goal is rounded as if the front were this many times as long
_MAX_PLOTS = 6  # pairs of goals, which is all of them for four goals
_LINE_COLOURS = ("orange", "green", "red")  # one for each context, as blue is for the trials


def latest_fronts(view: StudyView, table: Table | None) -> Markup | None:
    """For the latest trial's context, at a few values of the variable of any `table`."""
    problem = view.problem
    if not has_front(problem) or not len(done := np.flatnonzero(~np.isnan(view.rewards))):
        return None
    ((stored, _),) = view.read(done[-1:])
    where = f"the context of trial {view.numbers[done[-1]]}" if stored.size else ""
    contexts = {f"in {where}" * bool(where): stored}
    if table and table.kind in ("number", "choice"):
        j = [sensor.name for sensor in view.sensors].index(str(table.variable))
        sensor, contexts = view.sensors[j], {}
        values = list(dict.fromkeys(row.context[sensor.name] for row in table.rows))
        for value in _spread(values, len(_LINE_COLOURS)):
            name = f"at {assignments({sensor.name: value}, units_of(problem))}"
            contexts[name] = stored.astype(float)
            contexts[name].flat[view.columns[j]] = sensor.read(value)
    fronts = {name: _front(view, context) for name, context in contexts.items()}
    rest = f"The rest is {where}. " * (len(contexts) > 1 and stored.size > 1)
    closing = f"{rest}`cmore front` gives the front for any context." * bool(where)
    return front_html(problem, fronts, view, closing)


def front_html(
    problem: Problem,
    fronts: Mapping[str, Sequence[Forecast]],
    view: StudyView | None = None,
    closing: str = "",
) -> Markup:
    """Plots and tables of `fronts`, by the words for their contexts, and of any `view`'s trials."""
    goals = [spec for spec in problem.outcome_specs if spec.goal]
    means = {
        name: np.array([[each.outcomes[goal.name].mean for goal in goals] for each in found])
        for name, found in fronts.items()
        if all(
            each.basis == "learned" and {g.name for g in goals} <= set(each.outcomes)
            for each in found
        )
    }
    heading = [f"expected {label(goal.name, goal.unit)}" for goal in goals]
    heading += [label(parameter.name, parameter.unit) for parameter in problem.free]
    tables = {name: list(_rows(problem, fronts[name], found)) for name, found in means.items()}
    pairs = islice(combinations(range(len(goals)), 2), _MAX_PLOTS * bool(means))
    drawn = [_plot(problem, means, list(pair), view) for pair in pairs]
    template = environment().get_template("front.html")
    return Markup(template.render(plots=drawn, heading=heading, tables=tables, closing=closing))


def _front(view: StudyView, stored: Array) -> list[Forecast]:
    problem, policy = view.problem, view.policy
    context = policy._batch(problem.encode_contexts(stored))[0][0]
    return [
        replace(found, params=problem.decode_params(found.params))
        for found in (
            forecast(policy, context, each, problem.outcome_names, problem.input_names)
            for each in front(policy, context)
        )
    ]


def _spread(items: Sequence[Item], most: int) -> list[Item]:
    """The first, the last, and others evenly between."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _rows(problem: Problem, found: Sequence[Forecast], means: Array) -> Iterator[list[str]]:
    spans = _RANGE_SPANS * np.ptp(means, axis=0)
    for i in _spread(range(len(found)), _ROWS):
        printed = problem.printed(found[i].params)
        yield [*map(format_number, means[i], spans), *(printed[p.name] for p in problem.free)]


def _plot(
    problem: Problem, means: dict[str, Array], pair: list[int], view: StudyView | None
) -> Plot:
    """Two of the goals. With more than two the front is a surface, so its points are not joined."""
    columns = np.flatnonzero([bool(spec.goal) for spec in problem.outcome_specs])
    across, up = specs = [problem.outcome_specs[j] for j in columns[pair]]
    chart, expected = Chart(plots.SQUARE_SIZE), np.vstack(list(means.values()))[:, pair]
    values, numbers = np.empty((0, 2)), np.empty(0)
    if view and view.measured:
        values = view.measured.values[:, columns[pair]]
        is_shown = np.isfinite(values).all(axis=1) & view.measured.is_safe
        values, numbers = values[is_shown], view.numbers[is_shown]
    for axis, measured, marks in zip("xy", values.T, expected.T, strict=True):
        chart.span(axis, *usual_range(measured, marks))
    units = [spec.unit for spec in specs]
    texts = [", ".join(map(reading_text, row, units)) for row in values.tolist()]
    chart.trials(numbers, values[:, 0], values[:, 1], texts, meaning="a trial, in its own context")
    for colour, (name, found) in zip(_LINE_COLOURS, means.items(), strict=False):
        chart.axes.plot(
            *found[:, pair].T, ".-" if len(columns) == 2 else ".", color=COLOURS[colour]
        )
        chart.explain(colour, "━", f"the front {name}".strip())
    x_label, title = (
        f"{label(spec.name, spec.unit)}: {'more' if spec.goal == 'maximize' else 'less'} is better"
        for spec in (across, up)
    )
    return chart.plot(title, x_label)
