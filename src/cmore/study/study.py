"""An optimiser and all its rollouts in one SQLite file, which no crash can take a rollout from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmore import _storage
from cmore._util.checks import Array, count
from cmore._util.contexts import Features
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.study.store import trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import read_snapshot
from cmore.study.store.trials import Amendment, Trial
from cmore.study.worker import Worker

# What only some calls need is imported in them, so that a shell `ask` starts fast.
if TYPE_CHECKING:
    from cmore.answers import Answers
    from cmore.optimizers.base import Optimizer
    from cmore.study.learning.learner import Progress


class Study:
    """The study in the file at `path`. Any number of threads and processes can share one.

    A context is an array, values by name, a Pillow image, or the path of a picture or an `.npy`
    file. Pass `features` again if the study was created with a callable of your own.
    """

    def __init__(self, path: _storage.PathLike, *, features: Features | None = None) -> None:
        self.path = Path(path).absolute()
        self._features = features
        self._worker = Worker(self.path, features)
        self._worker.snapshot()

    @staticmethod
    def create(
        path: _storage.PathLike,
        optimizer: Optimizer[Any] | Problem | None = None,
        *,
        names: Sequence[str] | None = None,
        context_names: Sequence[str] | None = None,
        problem: Problem | None = None,
        method: str | None = None,
        batch_size: int | None = None,
        seed: int | None = None,
    ) -> Study:
        """Start a study from a `Problem` or a copy of any optimiser. Nothing is ever overwritten.

        A problem is learned by the `method` "global" unless that is "local". For other options,
        give an optimiser that is made for the problem, and the problem as `problem`.
        """
        from cmore.study.creating import create

        choices = {"method": method, "batch_size": batch_size, "seed": seed}
        start = create(Path(path), optimizer, problem, names, context_names, **choices)
        features = start.policy.features
        return Study(path, features=None if _storage.is_stored(features) else features)

    @property
    def problem(self) -> Problem:
        """The names, ranges and goal. A study made from an optimiser has a plain one."""
        return self._worker.snapshot().problem

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.problem.names

    @property
    def n_outcomes(self) -> int:
        """How many outcomes a trial has. With no problem file, the first that are told fix it."""
        snapshot = self._worker.snapshot()
        return len(snapshot.problem.outcome_names) or snapshot.outcomes

    @property
    def policy(self) -> Policy:
        """The current policy, in the optimiser's terms. `predict` speaks the problem's."""
        return self._worker.current(self._worker.snapshot())[1]

    def ask(self, context: Any) -> Trial:
        """Store a new trial for one context, and return it with the parameters to try."""
        return self._worker.ask(context)

    def tell(
        self,
        trial: int | Trial,
        reward: float,
        outcomes: Any = None,
        params: Any = None,
        *,
        in_order: bool = False,
    ) -> None:
        """Store a trial's reward, and then update if that completes a batch.

        NaN or infinity marks the trial as failed. `params` are those that were really run, if they
        differed: all of them, or some by name. Telling the same again is harmless; telling
        something else, or an unknown trial, raises `ConflictError`. A batch is learned in the order
        told, or with `in_order` in the order asked, whichever of its rollouts finished first.
        """
        self._worker.tell(_number(trial), reward, outcomes, params, in_order)

    def predict(self, context: Any) -> Array:
        """The best known parameters for one context. Nothing is stored."""
        return self._worker.predict(context)

    def add(
        self,
        rollouts: Iterable[Any],
        *,
        context_names: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> int:
        """Store logged rollouts, all or none, learn from them, and return how many were new.

        They are a DataFrame, or each is (context, params, reward), with or without outcomes after.
        Those that the study already holds are passed over, so adding a log twice, or again after it
        has grown, doubles nothing. `context_names` names context values that have no names yet.
        """
        from cmore.study.importing.add import add

        new = add(self.path, self.problem, rollouts, context_names)
        self._worker.update_now(progress)
        return new

    def amend(
        self,
        trial: int | Trial,
        reward: float | None = None,
        *,
        failed: bool = False,
        drop: bool = False,
        progress: Progress | None = None,
    ) -> Amendment | None:
        """Correct a trial's reward, mark it failed or drop it, and learn the corrected data.

        Returns the record of that, or None if the trial was already so. `progress` is called with
        how many results have been learned again, and of how many.
        """
        from cmore.study.revising.revise import amend

        if (given := (reward is not None) + bool(failed) + bool(drop)) != 1:
            raise ValueError(f"expected one of a reward, failed and drop, got {given or 'none'}")
        told = None if reward is None else trials.stored_reward(reward)
        status = "dropped" if drop else trials.status_of(told)
        made = amend(self.path, self._features, _number(trial), status, told, progress)
        self._worker.update_if_due(self._worker.snapshot())
        return made

    def configure(
        self,
        problem: Problem | None = None,
        *,
        method: str | None = None,
        bounds: Any = None,
        batch_size: int | str | None = None,
        past: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Change the problem, the method, the bounds or the batch size, and learn the trials again.

        `bounds` are pairs in order, or some by name. `past` gives, for each variable that the
        problem adds, its value in the trials so far, or its old name.
        """
        from cmore.study.revising.revise import configure

        changes = (problem, method, bounds, batch_size, past or {})
        configure(self.path, self._features, *changes, progress)
        self._worker.update_if_due(self._worker.snapshot())

    def status(self) -> dict[str, int]:
        """How many trials are `completed`, `pending` and `failed`, and how many `updates` made."""
        snapshot = self._worker.snapshot()
        return {
            "completed": snapshot.told - snapshot.failed - snapshot.dropped,
            "pending": snapshot.asked - snapshot.told,
            "failed": snapshot.failed,
            "updates": snapshot.updates,
        }

    def answers(self) -> Answers | None:
        """Is it learning, what should I set, and should I stop? None before 20 rollouts."""
        from cmore.answers import answer
        from cmore.study.view import consult

        return consult(self.path, self._features, answer)

    def trials(self) -> Iterator[Trial]:
        """Every trial, in the order in which they were asked or added."""
        last = 0
        while True:
            with transaction(self.path) as db:
                snapshot = read_snapshot(db)
                values = (last, trials.page_size(snapshot.problem))
                page = list(trials.select(db, snapshot, "WHERE id > ? ORDER BY id LIMIT ?", values))
            if not page:
                return
            yield from page
            last = page[-1].id

    def amendments(self) -> list[Amendment]:
        """Every correction, oldest first, with the result that it replaced."""
        with transaction(self.path) as db:
            return trials.amendments(db)

    def optimizer(self) -> Optimizer[Any]:
        """A copy of the optimiser that has been told every result so far, with its `history`."""
        from cmore.study.learning.learner import Learner, RevisedError

        self._worker.update_if_due(self._worker.snapshot())
        while True:
            learner = Learner.load(self.path, self._features, history=True)
            with suppress(RevisedError):
                while learner.learn_batch(self.path, learner.snapshot.told, partly=True):
                    pass
                return learner.optimizer

    def export_policy(self, path: _storage.PathLike) -> None:
        """Write the policy with the problem's names and units, as `.py` or `.npz`."""
        from cmore.policy.export import export_policy

        snapshot, policy = self._worker.current(self._worker.snapshot())
        export_policy(path, policy, snapshot.problem)


def _number(trial: int | Trial) -> int:
    return count("trial", trial.id if isinstance(trial, Trial) else trial, 0)
