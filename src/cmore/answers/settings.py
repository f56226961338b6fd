"""What should I set? The policy's parameters along each context variable that moves them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.answers.estimate import Estimate
from cmore.answers.policy_value import PolicyValue
from cmore.answers.probe import MAX_CHOICES, TAIL, Change, Probe
from cmore.answers.sample import Sample
from cmore.answers.score_model import ScoreModel
from cmore.answers.study_view import StudyView
from cmore.answers.wording import assignments, listed, printed_params, units_of, verbatim, with_unit

# A variable gets a table if it moves some parameter by at least both of these:
MIN_SENSITIVITY = 0.2  # times that parameter's spread over all trials; less is lost in the noise
MIN_RELATIVE_SENSITIVITY = 0.15  # times what the strongest variable does
MAX_TABLES = 4  # for the strongest variables
MAX_SPLITS = 4  # choices, for each of which a table is repeated; a plot has a colour for each
MAX_SPLIT_ROWS = 12  # of a table of choices that is repeated so, which then still fits a screen
MAX_VIOLATION_CHANCE = 0.25  # a setting with more is not shown
MAX_EXPLORED = 7  # parameters whose ranges are listed, in about two lines
MAX_EXPLORED_CHOICES = 4  # of one parameter among them


@dataclass(frozen=True)
class Setting:
    """The learned `params` and their expected `reward`, with the rest of the context typical.

    `printed` has the tuned parameters as a person would type them. `outcomes` has what to expect
    of each outcome with a goal, where the score adds up several parts.
    """

    context: dict[str, Any]
    params: dict[str, Any]
    reward: Estimate | None
    printed: dict[str, str]
    outcomes: dict[str, Estimate] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no `printed` or `outcomes`."""
        exact = {name: verbatim(value) for name, value in state["params"].items()}
        self.__dict__.update({"printed": exact, "outcomes": {}} | state)


@dataclass(frozen=True)
class Table:
    """Settings along one `variable`, again for each choice of `split` if there is one.

    Its `kind` is "number", "choice", "none" or "trials". The last is for a frame or a vector, which
    cannot be varied: the rows are for real ones, and their context is {"trial": number}.
    """

    kind: str
    variable: str | None
    split: str | None
    rows: tuple[Setting, ...]


@dataclass(frozen=True)
class Settings:
    """A table for each context variable that matters, the strongest first, or one of one row.

    `exploring` is the range of most of the next draws of each parameter in the `typical` context,
    or the choices among them, and `exploring_text` says it. There is none under limits or
    constraints, which a combination of values from such ranges may break.
    """

    text: str
    tables: tuple[Table, ...] = ()
    typical: dict[str, Any] | None = None
    exploring: dict[str, tuple[Any, ...]] | None = None
    exploring_text: str = ""


def recommend_settings(
    view: StudyView,
    sample: Sample,
    model: ScoreModel,
    value: PolicyValue | None,
    learning: str,
    rng: np.random.Generator,
) -> Settings:
    """`learning` is the verdict on that question."""
    if not model.knows_limits:
        return Settings("Too few trials have measured the limited outcomes to recommend anything.")
    probe, problem = Probe(view, sample), view.problem
    typical = probe.named_typical
    moving, frame_matters = _moving_variables(view, probe)
    tables, unsafe = [], []
    for table, labels, contexts in _layouts(view, probe, moving, frame_matters):
        settings, is_safe = _settings(view, sample, model, value, labels, contexts, rng)
        rows = tuple(row for row, keep in zip(settings, is_safe, strict=True) if keep)
        tables += [replace(table, rows=rows)] * bool(rows)
        unsafe += [label for label, keep in zip(labels, is_safe, strict=True) if not keep]
    if not tables:
        return Settings("Nothing yet: the best known settings are likely to break a limit.")

    expected = listed(tables[0].rows[0].outcomes or [view.score.name])
    expectation = f", with the {expected} to expect" if value else ""
    text = [f"These are the best known settings, as `cmore predict` gives them{expectation}."]
    if view.seeks_front:
        text.append("They balance the goals; the Pareto front has the other trade-offs.")
    if learning != "better":
        text.append("They have not been shown to beat the start.")
    if unsafe:
        places = listed((f"({assignments(label, units_of(problem))})" for label in unsafe), most=3)
        text.append(f"They are likely to break a limit at {places}, so those are left out.")
    text += _remarks(view, tables, typical, moving, frame_matters)
    if problem.constraints or (problem.goals and problem.goals.limited.any()):
        return Settings(" ".join(text), tuple(tables), typical)
    ranges = _exploring(view, tables, typical, probe.exploring(rng))
    return Settings(" ".join(text), tuple(tables), typical, *ranges)


def _moving_variables(view: StudyView, probe: Probe) -> tuple[list[int], bool]:
    """The sensors that move the parameters, the strongest first, and whether the frame does."""
    moves = [
        probe.sensitivity(probe.varied({j: x} for x in grid)) for j, grid in enumerate(probe.grids)
    ]
    by_frame = probe.sensitivity(probe.framed()) if view.wholes else 0.0
    least = max(MIN_SENSITIVITY, MIN_RELATIVE_SENSITIVITY * max([*moves, by_frame]))
    strongest_first = sorted(range(len(moves)), key=lambda j: -moves[j])
    return [j for j in strongest_first if moves[j] >= least], by_frame >= least


def _layouts(
    view: StudyView, probe: Probe, moving: list[int], frame_matters: bool
) -> Iterator[tuple[Table, list[dict[str, Any]], Iterable[Array]]]:
    """Each table with no rows yet, and its rows' labels and stored contexts."""
    sensors, grids = view.sensors, probe.grids
    if frame_matters:
        trials = [{"trial": int(number)} for number in view.numbers[probe.frame_rows]]
        yield Table("trials", listed(view.wholes), None, ()), trials, probe.framed()
    elif not moving:
        yield Table("none", None, None, ()), [{}], probe.varied([{}])

    split = next((j for j in moving if sensors[j].choices and len(grids[j]) <= MAX_SPLITS), None)

    def split_of(j: int) -> int | None:
        if split is None or j == split:
            return None
        is_long = sensors[j].choices and len(grids[j]) * len(grids[split]) > MAX_SPLIT_ROWS
        return None if is_long else split

    splits = set(map(split_of, moving[: MAX_TABLES + 1]))
    for j in [j for j in moving if j not in splits][:MAX_TABLES]:
        by = split_of(j) if split in splits else None
        groups: list[Change] = [{}] if by is None else [{by: choice} for choice in grids[by]]
        changes = [group | {j: x} for group in groups for x in grids[j]]
        labels = [{sensors[i].name: sensors[i].shown(x) for i, x in c.items()} for c in changes]
        kind = "choice" if sensors[j].choices else "number"
        table = Table(kind, sensors[j].name, None if by is None else sensors[by].name, ())
        yield table, labels, probe.varied(changes)


def _settings(
    view: StudyView,
    sample: Sample,
    model: ScoreModel,
    value: PolicyValue | None,
    labels: list[dict[str, Any]],
    contexts: Iterable[Array],
    rng: np.random.Generator,
) -> tuple[list[Setting], Array]:
    """The policy's setting in each context, and which of them are likely to keep the limits."""
    problem = view.problem
    x, features = map(np.vstack, zip(*map(view.predict, view.batches(contexts)), strict=True))
    u, stored = sample.to_inputs(x, features), problem.decode_params(x)
    scores: list[Estimate | None] = [None] * len(x)
    if value is not None:
        scores = [Estimate.of(view.score.sign * draws) for draws in value.scores(x, u, rng).T]
    draws = model.goal_draws(x, u, rng) if value and view.score.outcome is None else {}
    goals = [{name: Estimate.of(each[:, i]) for name, each in draws.items()} for i in range(len(x))]
    printed = (printed_params(problem, view.policy, params) for params in stored)
    tuned = ({p.name: texts[p.name] for p in problem.free} for texts in printed)
    settings = list(map(Setting, labels, map(problem.named, stored), scores, tuned, goals))
    return settings, model.violation_chance(x, u, rng) <= MAX_VIOLATION_CHANCE


def _remarks(
    view: StudyView,
    tables: list[Table],
    typical: dict[str, Any],
    moving: list[int],
    frame_matters: bool,
) -> Iterator[str]:
    """What the tables leave out."""
    names, units = [view.sensors[j].name for j in moving], units_of(view.problem)
    if held := [n for n in names if any(n not in (t.variable, t.split) for t in tables)]:
        yield f"Where not shown, {assignments({name: typical[name] for name in held}, units)}."
    idle = [] if frame_matters else list(view.wholes)
    if view.wide:
        yield view.wide.describe()
    if idle := idle + [name for name in typical if name not in names]:
        so_far = " so far" * (tables[0].kind == "none")
        yield f"The parameters depend little on {listed(idle)}{so_far}."
    if fixed := {p.name: p.shown(p.value) for p in view.problem.parameters if p.value is not None}:
        yield f"Held fixed: {assignments(fixed, units)}."
    for sensor in (view.sensors[j] for j in moving[:MAX_TABLES]):
        if len(sensor.choices) - len(view.untried.get(sensor.name, ())) > MAX_CHOICES:
            yield f"Only the {MAX_CHOICES} commonest choices of {sensor.name} are listed."
    untried = [f"{name} = {choice}" for name, each in view.untried.items() for choice in each]
    if untried:
        yield f"Untried, so that `cmore predict` can only guess: {listed(untried)}."


def _exploring(
    view: StudyView, tables: list[Table], typical: dict[str, Any], draws: Array
) -> tuple[dict[str, tuple[Any, ...]], str]:
    """`Settings.exploring` and its text, from encoded `draws`."""
    problem, found, ranges = view.problem, {}, []
    ends = problem.decode_params(np.quantile(draws, [TAIL, 1 - TAIL], axis=0))
    named, runs = list(map(problem.named, ends)), problem.decode_params(draws)
    texts = [printed_params(problem, view.policy, end) for end in ends]
    for parameter in problem.free:
        name = parameter.name
        if parameter.choices:
            drawn = Counter(problem.named(run)[name] for run in runs).most_common()
            found[name] = tuple(choice for choice, _ in drawn)
            words = listed(map(verbatim, found[name]), MAX_EXPLORED_CHOICES, "or")
        else:
            found[name] = tuple(each[name] for each in named)
            words = " to ".join(dict.fromkeys(each[name] for each in texts))
        ranges.append(f"{name} = {with_unit(words, parameter.unit)}")
    shown = {n: typical[n] for t in tables for n in (t.split, t.variable) if n in typical}
    where = " in a typical context" * (tables[0].kind == "trials")
    where += f" at {assignments(shown, units_of(problem))}" if shown else ""
    text = f"Still being explored{where}: {listed(ranges, MAX_EXPLORED)}."
    return found, text
