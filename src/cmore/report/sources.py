"""What a report shows, gathered from a study or from a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.answers import Answers, StudyView, answer
from cmore.experiments.single import CHECKPOINT, EXTREMES, Run
from cmore.optimizers.history import Record
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.report.frames import Viewer
from cmore.study import Study
from cmore.study.store.trials import Amendment
from cmore.study.view import consult, history

FRAMES = 8  # of the latest, on which the report shows what the policy sees
_RECENT, _RECENT_VALUES = 200, 2_000_000  # the most contexts, and values, that give their ranges


@dataclass(frozen=True)
class Source:
    """Trials and rewards are in the user's units and sign; the policy and history are not.

    `ranked` holds the worst and best trials, worst first, and `recent` some of the latest contexts.
    `pictures` are JPEG files by trial number, and `gallery` the numbers of those to show together.
    Only a study has `rewards`, one for each rollout, and so `answers`. Only a run has `scores`.
    """

    title: str
    problem: Problem
    policy: Policy
    history: Sequence[Record]
    counts: dict[str, int]
    ranked: Sequence[dict[str, Any]]
    recent: Sequence[Array]
    pictures: dict[int, bytes] = field(default_factory=dict)
    gallery: Sequence[int] = ()
    rewards: Array | None = None
    answers: Answers | None = None
    amendments: Sequence[Amendment] = ()
    scores: Sequence[dict[str, float]] = ()
    with_outcomes: bool = False

    @property
    def best(self) -> Sequence[dict[str, Any]]:
        return self.ranked[::-1][:EXTREMES]

    @property
    def worst(self) -> Sequence[dict[str, Any]]:
        return self.ranked[:EXTREMES]


def read_source(path: Path) -> Source:
    """A study file, a checkpoint, or the folder of a `cmore run`."""
    file = path / CHECKPOINT if path.is_dir() else path
    with file.open("rb") as opened:
        is_checkpoint = opened.read(2) == b"PK"
    return (
        from_run(Run.load(file), path.resolve().name) if is_checkpoint else from_study(Study(file))
    )


def from_study(study: Study) -> Source:
    """Reads a few hundred trials, however many there are, and keeps few."""
    records = history(study.path, None)
    return consult(study.path, None, lambda ledger: _from_ledger(study, ledger, records))


def from_run(run: Run, title: str) -> Source:
    """A checkpoint has only the trials that `cmore run` kept in it."""
    optimizer, policy = run.optimizer, run.optimizer.policy
    problem = Problem.plain(policy.n_params, policy.context_shape)
    completed, updates = optimizer.rollouts - optimizer.failed, len(optimizer.history)
    viewer = Viewer.of(policy, problem)
    pictures = {t["id"]: viewer.jpeg(t["context"]) for t in run.extremes} if viewer else {}
    return Source(
        title,
        problem,
        policy,
        optimizer.history,
        {"completed": completed, "failed": optimizer.failed, "updates": updates},
        run.extremes,
        [trial["context"] for trial in run.extremes],
        pictures,
        sorted(pictures)[-FRAMES:],
        scores=run.scores,
        with_outcomes=bool(run.recipe.get("outcomes")),
    )


def _from_ledger(study: Study, ledger: StudyView, records: Sequence[Record]) -> Source:
    problem, numbers, answers = ledger.problem, ledger.numbers, answer(ledger)
    completed = np.flatnonzero(np.isfinite(ledger.rewards))
    order = completed[np.argsort(problem.sign * ledger.rewards[completed], kind="stable")].tolist()
    del order[EXTREMES:-EXTREMES]
    ranked = []
    for row in order:
        context, params = ledger.read(row)
        trial = {"id": int(numbers[row]), "reward": ledger.rewards[row], "params": params}
        ranked.append(trial | {"context": context})
    room = min(_RECENT, 2 + _RECENT_VALUES // (1 + math.prod(problem.stored_shape)))
    recent = [ledger.read(row)[0] for row in completed[-room:]]

    pictures, latest = {}, completed[-FRAMES:].tolist()
    if viewer := Viewer.of(ledger.policy, problem):
        tables = answers.settings.tables if answers else ()
        listed = [row.context.get("trial", 0) for table in tables for row in table.rows]
        for row in {*order, *latest, *np.flatnonzero(np.isin(numbers, listed)).tolist()}:
            pictures[int(numbers[row])] = viewer.jpeg(problem.encode_contexts(ledger.read(row)[0]))
    return Source(
        study.path.name,
        problem,
        ledger.policy,
        records,
        study.status(),
        ranked,
        recent,
        pictures,
        numbers[latest].tolist() if viewer else (),
        ledger.rewards,
        answers,
        study.amendments(),
    )
