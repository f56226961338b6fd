"""See the machine: what the model has learned of each outcome, for the report and the page."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from cmore._util.checks import Array
from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.answers.accuracy import Accuracy, accuracy
from cmore.answers.responses import Quantity, Response, Responses
from cmore.answers.sample import MIN_COMPLETED, take_sample
from cmore.answers.study_view import StudyView
from cmore.answers.wording import assignments, counted, listed, printed_params, units_of, with_unit
from cmore.problem.outcomes import Outcome
from cmore.report import machine_plots
from cmore.report.directions import directions_html
from cmore.report.plots import LegendEntry, Plot
from cmore.report.templating import environment, leading_shares
from cmore.report.trials import newest_first
from cmore.study import Study
from cmore.study.view import consult

_MAX_OUTCOMES = 12  # that are shown, those with a goal, a target or a limit first


class _Section(NamedTuple):
    """All that is shown of one outcome. The `slices` share one `legend`."""

    name: str
    accuracy_text: str
    accuracy: Plot | None
    shares: dict[str, float]
    slices: list[Plot]
    legend: list[LegendEntry]


def render_machine(study: Study) -> Markup:
    """One `<div>` that needs `templating.stylesheet()`, and has no script, style or link."""
    return consult(study.path, None, lambda view: machine_html(study, view))


def machine_html(study: Study, view: StudyView) -> Markup:
    """`render_machine`, for a study that has been read."""
    found, rng = list(_quantities(study, view)), stream(0, "machine")
    sample, responses, sections = None, None, []
    with one_thread():
        if np.isfinite(view.scores).sum() >= MIN_COMPLETED:
            sample = take_sample(view, rng)
            responses = Responses(view, sample, rng)
        for quantity, stored in islice(found, _MAX_OUTCOMES):
            checked = accuracy(quantity, stored, sample)
            response = responses.of(quantity) if responses else None
            if checked or response:
                sections.append(_section(view, quantity.spec, checked, response))
    left_out = [quantity.spec.name for quantity, _ in found[_MAX_OUTCOMES:]]
    template = environment().get_template("machine.html")
    return Markup(
        template.render(
            sections=sections,
            directions=directions_html(view.wide),
            where=responses and _where(view, responses),
            least=MIN_COMPLETED,
            left_out=left_out and listed(left_out),
            n_params=len(view.problem.free),
        )
    )


def _quantities(study: Study, view: StudyView) -> Iterator[tuple[Quantity, Array]]:
    """Each outcome and the reward, with the forecast that each of the view's rows got of it."""
    problem, row_of = view.problem, {number: i for i, number in enumerate(view.numbers.tolist())}
    specs = problem.outcome_specs or [Outcome(f"outcome{j}") for j in range(study.n_outcomes)]
    values = np.full((len(row_of), len(specs) + 1), np.nan)
    stored = np.full((*values.shape, 3), np.nan)
    for trial in newest_first(study.path):
        if trial.status == "completed" and (row := row_of.get(trial.id)) is not None:
            measured = trial.named_outcomes
            values[row] = [*(measured.get(spec.name) for spec in specs), trial.reward]
            if (
                trial.asked is None
                and not trial.has_corrected_context
                and (forecast := trial.forecast)
            ):
                expected = [*(forecast.outcomes.get(spec.name) for spec in specs), forecast.reward]
                stored[row] = [each or (np.nan,) * 3 for each in expected]
    if problem.has_reward:
        name, goal = ("cost", "minimize") if problem.minimize else ("reward", "maximize")
        yield Quantity(Outcome(name, goal=goal), None, values[:, -1]), stored[:, -1]
    for j in sorted(
        range(len(specs)), key=lambda j: not (specs[j].is_scored or specs[j].is_limited)
    ):
        yield Quantity(specs[j], j, values[:, j]), stored[:, j]


def _section(
    view: StudyView, spec: Outcome, checked: Accuracy | None, response: Response | None
) -> _Section:
    slices = list(machine_plots.slice_plots(response)) if response else []
    return _Section(
        spec.name,
        _accuracy_text(spec, checked) if checked else "",
        checked and machine_plots.accuracy_plot(spec, checked, view.numbers),
        leading_shares(response.shares) if response else {},
        [each._replace(legend=()) for each in slices],
        list(slices[0].legend) if slices else [],
    )


def _accuracy_text(spec: Outcome, found: Accuracy) -> str:
    trials = counted(len(found.rows), "trial")
    source = f"The forecasts of the last {trials} were made before they ran."
    if not found.was_stored:
        source = f"Few trials have a forecast, so a model of the others predicted {trials}."
    error = with_unit(f"{float(f'{found.typical_error:.2g}'):g}", spec.unit)
    if spec.target is not None and found.band[:, 0].std() < found.typical_error / 2:
        source += " All are alike, as each setting was chosen to meet the target."
    return (
        f"{source} They were typically off by {error}, and {found.is_inside.sum()} of the readings "
        "fell inside the range that should hold nine in ten."
    )


def _where(view: StudyView, responses: Responses) -> str:
    """The setting and the context through which the slices go."""
    problem, units = view.problem, units_of(view.problem)
    printed = printed_params(problem, view.policy, problem.decode_params(responses.params[0]))
    setting = assignments({p.name: printed[p.name] for p in problem.free}, units)
    context = responses.probe.typical_text()
    return f"the best known setting{f' for {context}' if context else ''}, which is {setting}"
