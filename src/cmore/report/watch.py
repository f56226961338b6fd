"""The watch view: a study's outcomes, answers and curves, for the report and the server's page."""

from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from cmore.answers import text
from cmore.answers.outcomes import report_outcomes
from cmore.answers.settings import Table
from cmore.answers.study_view import StudyView
from cmore.answers.summary import Answers, answer
from cmore.report import curves
from cmore.report.frames import Viewer
from cmore.report.front import latest_fronts
from cmore.report.plots import Plot
from cmore.report.templating import environment
from cmore.report.verdicts import verdicts
from cmore.study import Study
from cmore.study.view import consult

_ROWS = 5  # of a table along a number; its plots show the rest
_ROWS_PER_CHOICE = 3  # of such a table that is repeated for each choice


class _ShownTable(NamedTuple):
    """A table of settings. `frames` are JPEG files, by the first cell of their rows."""

    title: str
    heading: list[str]
    rows: list[list[str]]
    frames: dict[str, bytes]
    plots: list[Plot]


def render_watch(study: Study) -> Markup:
    """One `<div>` that needs `templating.stylesheet()`, and has no script, style or link."""
    return consult(study.path, None, watch_html)


def watch_html(view: StudyView) -> Markup:
    """`render_watch`, for a study that has been read."""
    answers, curve, tables, closing = answer(view), None, [], ""
    if np.isfinite(view.scores).any():
        learning = answers.learning if answers else None
        curve = curves.score_curve(view, learning)
    if answers and answers.settings.tables:
        tables = [_shown(table, answers, view) for table in answers.settings.tables]
        closing = text.other_params(answers.settings) + answers.settings.exploring_text
    measured, template = view.measured, environment().get_template("watch.html")
    outcomes = report_outcomes(view.problem, measured) if measured else None
    html = template.render(
        text=text,
        verdicts=list(verdicts(view, answers, outcomes)),
        warnings=(answers.learning.warnings if answers else ())
        + (outcomes.warnings if outcomes else ()),
        front=latest_fronts(view, answers.settings.tables[0] if answers and tables else None),
        outcomes=outcomes,
        outcome_plots=list(curves.outcome_curves(view.problem, measured)) if measured else [],
        answers=answers,
        curve=curve,
        tables=tables,
        closing=closing,
    )
    return Markup(html)


def _shown(table: Table, answers: Answers, view: StudyView) -> _ShownTable:
    n_rows = _ROWS_PER_CHOICE if table.split else _ROWS
    heading, *rows = text.cells(table, answers.score, answers.units, n_rows)
    names = [name for name in (table.variable, table.split) if name]
    frames, plots = {}, []
    if table.kind == "trials" and (viewer := Viewer.of(view.policy, view.problem)):
        trials = [row[0] for row in rows]
        positions = np.array([np.argmax(view.numbers == int(trial)) for trial in trials])
        for trial, (context, _) in zip(trials, view.read(positions), strict=True):
            frames[trial] = viewer.jpeg(view.problem.encode_contexts(context))
    if table.kind == "number":
        plots = list(curves.setting_curves(table, view))
    return _ShownTable(f"By {' and '.join(names)}" if names else "", heading, rows, frames, plots)
