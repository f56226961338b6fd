"""What a report shows, gathered from a study or from a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from cmore._util.checks import Array
from cmore.answers.notes import set_aside
from cmore.answers.study_view import StudyView
from cmore.answers.wide import WideContext
from cmore.answers.wording import label
from cmore.experiments.single import CHECKPOINT, EXTREMES, Run
from cmore.optimizers.history import Record
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.report.directions import directions_html
from cmore.report.frames import Viewer
from cmore.report.machine import machine_html
from cmore.report.watch import watch_html
from cmore.study import Study
from cmore.study.store.amendments import Amendment
from cmore.study.view import consult, history

GALLERY_FRAMES = 8  # the latest, on which the report shows what the policy sees
_MAX_CONTEXTS = 200  # the latest, which give each variable's range to within about 5%
_MAX_CONTEXT_VALUES = 2_000_000  # in all of those, which bounds the memory for frames


class RankedTrial(NamedTuple):
    """One of the best or worst trials, in the user's units and sign, and the limits it broke."""

    number: int
    score: float
    context: Array
    params: Array
    violations: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """The policy and the history are in the optimiser's units and sign, and the rest the user's.

    The `best` trials are among those known to have kept the limits. `contexts` are some of the
    latest. `frames` are JPEG files by trial number, and `gallery` the numbers of those to show
    together. Only a study has a `watch` view, and only a run has `scores`.
    """

    title: str
    problem: Problem
    policy: Policy
    history: Sequence[Record]
    counts: dict[str, int]
    best: Sequence[RankedTrial]
    worst: Sequence[RankedTrial]
    contexts: Sequence[Array]
    frames: dict[int, bytes]
    gallery: Sequence[int]
    notes: Sequence[str]
    score_name: str = "reward"
    watch: Markup | None = None
    machine: Markup | None = None
    amendments: Sequence[Amendment] = ()
    scores: Sequence[dict[str, float]] = ()
    with_outcomes: bool = False


def read_source(path: Path) -> Source:
    """A study file, a checkpoint, or the folder of a `cmore run`."""
    file = path / CHECKPOINT if path.is_dir() else path
    with file.open("rb") as opened:
        is_checkpoint = opened.read(2) == b"PK"
    if is_checkpoint:
        return from_run(Run.load(file), path.resolve().name)
    study = Study(file)
    return consult(study.path, None, lambda view: _from_study(study, view))


def from_run(run: Run, title: str) -> Source:
    """A checkpoint has only the trials that `cmore run` kept in it."""
    optimizer, policy = run.optimizer, run.optimizer.policy
    problem = Problem.plain(policy.n_params, policy.context_shape)
    completed, updates = optimizer.rollouts - optimizer.failed, len(optimizer.history)
    ranked = [RankedTrial(t["id"], t["reward"], t["context"], t["params"]) for t in run.extremes]
    viewer = Viewer.of(policy, problem)
    frames = {trial.number: viewer.jpeg(trial.context) for trial in ranked} if viewer else {}
    return Source(
        title,
        problem,
        policy,
        optimizer.history,
        counts={"completed": completed, "failed": optimizer.failed, "updates": updates},
        best=ranked[::-1][:EXTREMES],
        worst=ranked[:EXTREMES],
        contexts=[trial.context for trial in ranked],
        frames=frames,
        gallery=sorted(frames)[-GALLERY_FRAMES:],
        notes=set_aside(optimizer.history, problem, policy),
        machine=directions_html(WideContext.of(problem, policy)),
        scores=run.scores,
        with_outcomes=bool(run.recipe.get("outcomes")),
    )


def _from_study(study: Study, view: StudyView) -> Source:
    problem = view.problem
    scored = np.flatnonzero(np.isfinite(view.scores))
    worst_first = scored[np.argsort(view.score.sign * view.scores[scored], kind="stable")]
    safe = worst_first[view.measured.is_safe[worst_first]] if view.measured else worst_first
    best, worst = _ranked(view, safe[::-1][:EXTREMES]), _ranked(view, worst_first[:EXTREMES])
    room = min(_MAX_CONTEXTS, 2 + _MAX_CONTEXT_VALUES // (1 + math.prod(problem.stored_shape)))

    frames, latest = {}, []
    if viewer := Viewer.of(view.policy, problem):
        latest = _ranked(view, scored[-GALLERY_FRAMES:])
        for trial in (*best, *worst, *latest):
            frames[trial.number] = viewer.jpeg(problem.encode_contexts(trial.context))
    return Source(
        study.path.name,
        problem,
        view.policy,
        history(study.path, None),
        counts=study.status(),
        best=best,
        worst=worst,
        contexts=[context for context, _ in view.read(scored[-room:])],
        frames=frames,
        gallery=[trial.number for trial in latest],
        notes=view.notes,
        score_name=label(view.score.name, view.score.unit),
        watch=watch_html(view),
        machine=machine_html(study, view),
        amendments=study.amendments(),
    )


def _ranked(view: StudyView, rows: Array) -> list[RankedTrial]:
    trials, names = [], view.problem.outcome_names
    for row, (context, params) in zip(rows, view.read(rows), strict=True):
        broken = tuple(compress(names, view.measured.violations[row])) if view.measured else ()
        trials.append(
            RankedTrial(int(view.numbers[row]), view.scores[row], context, params, broken)
        )
    return trials
