"""The report: one HTML file that needs nothing else."""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from cmore._util.contexts import featurize
from cmore.answers import text
from cmore.answers.study_view import single_sensors
from cmore.answers.wording import among, printed_params, verbatim, with_unit
from cmore.policy.base import LinearGaussianPolicy
from cmore.problem.variables import Sensor
from cmore.report import advice, history_plots, sensitivity
from cmore.report.frames import Viewer
from cmore.report.plots import Plot, svg
from cmore.report.sources import RankedTrial, Source
from cmore.report.templating import environment
from cmore.study.store.amendments import Amendment

_MAX_VALUES = 6  # of a trial's context or parameters, which then fit half a page
_MAX_AMENDMENTS = 50  # the latest


class _TrialRow(NamedTuple):
    number: int
    score: str
    context: str
    params: str
    violations: tuple[str, ...]


def render(source: Source) -> str:
    """The report's HTML: the answers first, and the optimiser's diagnostics last."""
    history, policy, is_study = source.history, source.policy, source.watch is not None
    batch_curve = None
    if not is_study and any(record.reward is not None for record in history):
        figure = history_plots.learning_curve(history, source.scores)
        batch_curve = Plot(svg(figure), "Reward by batch, and its spread")
    notes = advice.advise(history, policy, is_study)
    directions, shares = _sensitivity(source)
    template = environment().get_template("report.html")
    return template.render(
        text=text,
        source=source,
        progress=None
        if is_study
        else advice.progress(history, source.scores, source.with_outcomes),
        batch_curve=batch_curve,
        notes=[*notes, *source.notes],
        viewer=Viewer.of(policy, source.problem),
        directions=directions,
        shares=shares,
        best=[_trial_row(trial, source) for trial in source.best],
        worst=[_trial_row(trial, source) for trial in source.worst],
        amendments=list(map(_amendment_row, source.amendments[-_MAX_AMENDMENTS:])),
        diagnostics=list(history_plots.diagnostics(history)),
    ).lstrip()


def _sensitivity(source: Source) -> tuple[Plot | None, dict[str, float]]:
    """For a linear policy: its strongest directions in a frame, or each variable's share."""
    policy, problem = source.policy, source.problem
    if not isinstance(policy, LinearGaussianPolicy):
        return None, {}
    if figure := sensitivity.pixel_directions(policy, problem.picture_shape):
        title = "What moves the parameters most. Red and blue pull opposite ways"
        return Plot(svg(figure), title), {}
    rows = np.empty((0, 0))
    if len(source.contexts):
        rows = featurize(problem.encode_contexts(np.array(source.contexts, float)), policy.features)
    names = list(problem.input_names[: problem.n_varied_inputs])
    for sensor in problem.sensors:
        names += [f"{sensor.name} = {c}" for c in sensor.choices] or [sensor.name] * sensor.width
    return None, sensitivity.variable_shares(policy, rows, names)


def _trial_row(trial: RankedTrial, source: Source) -> _TrialRow:
    problem, ranked = source.problem, [*source.best, *source.worst]
    sensors, readings = single_sensors(problem, source.policy), {}
    if problem.has_bare_context and not sensors and trial.number not in source.frames:
        sensors = {j: Sensor(f"c{j}") for j in range(min(problem.array_size, _MAX_VALUES + 1))}
    for j, sensor in islice(sensors.items(), _MAX_VALUES + 1):
        value = sensor.shown(np.ravel(trial.context)[j])
        others = np.array([np.ravel(other.context)[j] for other in ranked], dtype=float)
        is_number = value is not None and not sensor.choices
        shown = among(value, others) if is_number else verbatim(value)
        readings[sensor.name] = with_unit(shown, None if value is None else sensor.unit)
    readings |= {s.name: f"({s.size:,} values)" for s in problem.sensors if s.size}
    score = among(trial.score, np.array([other.score for other in ranked]))
    params = printed_params(problem, source.policy, np.asarray(trial.params))
    params = {p.name: with_unit(params[p.name], p.unit) for p in problem.parameters}
    return _TrialRow(trial.number, score, _listing(readings), _listing(params), trial.violations)


def _listing(values: Mapping[str, str]) -> str:
    words = [f"{name} {text}".replace(" ", "\xa0") for name, text in values.items()]
    return ", ".join(words[:_MAX_VALUES] + ["…"] * (len(words) > _MAX_VALUES))


def _amendment_row(amendment: Amendment) -> list[str]:
    results = (amendment.old_status, amendment.old_reward), (amendment.status, amendment.reward)
    versions = []
    for side, (status, reward) in enumerate(results):
        changed = (f"{name} {verbatim(pair[side])}" for name, pair in amendment.changes.items())
        versions.append(", ".join([status if reward is None else verbatim(reward), *changed]))
    return [str(amendment.trial), *versions, amendment.time[:16].replace("T", " ")]
