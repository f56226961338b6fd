"""An optimiser and all its trials in one SQLite file, from which no crash can take a trial."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore import _storage
from cmore._util.checks import Array, count
from cmore._util.contexts import Features
from cmore.policy.base import Policy
from cmore.policy.forecast import Forecast
from cmore.problem import Problem
from cmore.study import asking
from cmore.study.store import amendments, trials
from cmore.study.store.amendments import Amendment
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.trial import Trial
from cmore.study.worker import Worker, warn_of_failure

# What only some calls need is imported in them, so that a shell `ask` starts fast.
if TYPE_CHECKING:
    from cmore.answers import Answers
    from cmore.optimizers.base import Optimizer
    from cmore.study.importing.steps import Imported
    from cmore.study.learning.learner import Progress


class Study:
    """A study in a file. Any number of threads and processes can share one.

    A context is given as values by name or in order, or as one array. A frame may be an array, a
    Pillow image or a picture's path, and a vector a list, an array or a `.npy` or `.csv` file.

    Args:
        path: The file that `Study.create` or `cmore init` made.
        features: The callable of your own that the study was created with, if there was one.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is not a study, or is of a newer format. Any call raises `OSError` if the
            file cannot be used, and then leaves it as it was.

    Example:
        >>> import cmore
        >>> problem = cmore.Problem.from_dict({
        ...     "params": {"speed": {"low": 0, "high": 10}},
        ...     "context": {"distance": {}},
        ...     "outcomes": {"landed": {"target": "distance", "tolerance": 0.1}},
        ... })
        >>> study = cmore.Study.create("throw.db", problem, seed=0)
        >>> for distance in [2, 6, 4, 3, 5, 2, 6, 4]:
        ...     trial = study.ask({"distance": distance})
        ...     status = study.tell(trial, outcomes={"landed": 0.8 * trial.named["speed"]})
        >>> round(study.forecast({"distance": 4}).named["speed"])
        5
        >>> study.amend(trial, note="a gust of wind").changes
        {'note': [None, 'a gust of wind']}
    """

    _UPDATES = True  # whether its calls make the updates that fall due

    def __init__(self, path: _storage.PathLike, *, features: Features | None = None) -> None:
        self.path = Path(path).absolute()
        self._features = features
        self._worker = Worker(self.path, features, self._UPDATES)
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

        Args:
            path: The new file.
            optimizer: The problem, or an optimiser for other options than those below.
            names: The parameters' names, if there is no problem.
            context_names: The context values' names, likewise.
            problem: The problem that a given optimiser was made for.
            method: "global" (`GlobalCMORE`, the default) or "local" (`CMORE`), for a problem alone.
            batch_size: Trials per update, likewise. By default the method chooses.
            seed: Makes the study repeatable, likewise.

        Returns:
            The study, which has no trials yet.

        Raises:
            FileExistsError: If there is a file at `path`.
            ValueError: If the arguments do not fit together, the problem is too large, or the
                local method is given limits, choices to make, or goals with no tolerances.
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
        return len(snapshot.problem.outcome_names) or snapshot.n_outcomes

    @property
    def policy(self) -> Policy:
        """The current policy, in the optimiser's terms. `predict` speaks the problem's."""
        return self._worker.current(self._worker.snapshot())[1]

    def ask(self, context: Any, *, hold: Any = None, request_id: str | None = None) -> Trial:
        """Store a new trial for one context, and return it with the parameters to try.

        The draw allows for the trials that wait for their results, whichever process asked them.

        Args:
            context: What was observed, in any form that the class describes.
            hold: Values by name that this trial must have. The other parameters are chosen to suit.
            request_id: Asking again with the same one gives the same trial, so a lost reply costs
                nothing.

        Returns:
            The pending trial, which is on disk.

        Raises:
            ValueError: If the context or `hold` does not fit the problem.
            ConflictError: If `request_id` was used for a different ask.
        """
        return self._worker.ask([context], request_id, hold)[0]

    def ask_batch(
        self,
        contexts: Any,
        hold: Any = None,
        shared: Iterable[str] = (),
        *,
        request_id: str | None = None,
        out: _storage.PathLike | None = None,
    ) -> list[Trial]:
        """Store a trial for each context, chosen together: all of them, or none.

        Args:
            contexts: A list, an array or a DataFrame of up to 384. For a plate in one context,
                repeat it.
            hold: Values by name that every trial must have.
            shared: The names of the parameters that get one value for all the trials.
            request_id: As for `ask`.
            out: A new `.xlsx` or `.csv` file for the run sheet, which has empty columns for the
                results. Importing it completes the trials.

        Returns:
            The pending trials, in the order of their contexts.

        Raises:
            ValueError: If a context, `hold` or `shared` does not fit the problem.
            ConflictError: If `request_id` was used for a different ask.
            OSError: If `out` exists or cannot be written. No trial is then stored.

        Example:
            >>> import cmore
            >>> params = {"ligand": {"choices": ["XPhos", "SPhos"]}}
            >>> params["heat"] = {"low": 60, "high": 120}
            >>> study = cmore.Study.create("lab.db", cmore.Problem.from_dict({"params": params}))
            >>> plate = study.ask_batch([{}] * 4, hold={"heat": 80})
            >>> sorted({tuple(trial.named.values()) for trial in plate})
            [('SPhos', 80.0), ('XPhos', 80.0)]
        """
        rows = asking.rows_of(contexts, self.problem)
        shared = list(shared) if np.iterable(shared) and not isinstance(shared, str) else shared
        with asking.run_sheet(out) as write:
            return self._worker.ask(rows, request_id, hold, shared, before_commit=write)

    def tell(
        self,
        trial: int | Trial,
        reward: float | None = None,
        outcomes: Any = None,
        params: Any = None,
        *,
        failed: bool = False,
        in_order: bool = False,
    ) -> str:
        """Store a trial's result, and update if that completes a batch. Repeating it is harmless.

        It warns of a broken limit, and of a result that is far from its forecast.

        Args:
            trial: The trial, or its id.
            reward: Its score, unless the outcomes' targets or goals score it. NaN or infinity is a
                failure.
            outcomes: What was measured, by name or in order, with None or NaN for what was not.
            params: Those that were really run, if they differed: all, or some by name.
            failed: Whether it gave no result.
            in_order: Whether its batch is learned in the order asked, and not in the order told.
                That is for programs such as `maximize`, whose results are not checked for typing
                errors.

        Returns:
            The trial's status: "completed" or "failed".

        Raises:
            ValueError: If a value does not fit the problem, or a needed one is missing.
            ConflictError: If there is no such trial, or it already has a different result.
        """
        return self._worker.tell(_number(trial), reward, outcomes, params, failed, in_order)

    def predict(self, context: Any, *, hold: Any = None) -> Array:
        """The best known parameters for one context. Nothing is stored.

        Args:
            context: As for `ask`.
            hold: Values by name that the setting must have. The rest are the best that go with
                them.

        Returns:
            Every parameter in order, with a choice as its position. `problem.named` gives them by
            name, and `forecast` says what they rest on.

        Raises:
            ValueError: If the context or `hold` does not fit the problem.
        """
        return self.forecast(context, hold=hold).params

    def forecast(self, context: Any, params: Any = None, *, hold: Any = None) -> Forecast:
        """What to expect of `predict`'s setting, or of another. Nothing is stored.

        Args:
            context: As for `ask`.
            params: All of the parameters, or some by name. The rest stay as `predict` has them.
            hold: As for `predict`, which chooses the rest anew.

        Returns:
            The setting, what it rests on, and a range for the next reading of each outcome.

        Raises:
            ValueError: If the context, `params` or `hold` does not fit the problem.
        """
        return self._worker.forecast(context, params, hold)

    def front(self, context: Any, *, hold: Any = None) -> list[Forecast]:
        """The settings at which no goal can be improved but at another's cost. Nothing is stored.

        Args:
            context: As for `ask`.
            hold: As for `predict`.

        Returns:
            Forecasts along the Pareto front, in the order of the first goal. While nothing has been
            learned, there is only that of the start.

        Raises:
            ValueError: If fewer than two outcomes have a goal, or an argument does not fit.

        Example:
            >>> import cmore
            >>> goals = {"output": {"goal": "maximize"}, "wear": {"goal": "minimize"}}
            >>> tables = {"params": {"speed": {"low": 0, "high": 9}}, "outcomes": goals}
            >>> problem = cmore.Problem.from_dict(tables)
            >>> study = cmore.Study.create("mill.db", problem, batch_size=10, seed=0)
            >>> study.add(({}, [speed], None, [speed, speed**2]) for speed in range(10))
            10
            >>> fastest, *_, gentlest = study.front({})
            >>> fastest.named["speed"] > 8, gentlest.named["speed"] < 1
            (True, True)
        """
        return self._worker.front(context, hold)

    def add(
        self,
        rollouts: Iterable[Any] | _storage.PathLike,
        *,
        context_names: Sequence[str] | None = None,
        progress: Progress | None = None,
        force: bool = False,
    ) -> int:
        """Store the trials of a log or the results on a run sheet, and learn from them.

        Rows that the study already holds are left out, so adding a table twice, or again after it
        has grown, doubles nothing. A result that was filled in or corrected since reaches its
        trial, with a warning. A table's date and id columns tell equal rows apart.

        Args:
            rollouts: A DataFrame, the path of a table, or a (context, params, reward) for each
                trial, with or without outcomes after. Where outcomes alone are told, the reward is
                None, or NaN for a failure.
            context_names: Names for context values that have none yet.
            progress: Is called with how many results have been learned, and of how many.
            force: Whether to add, as new trials, the rows that a warning took for copies or that
                would correct a log's earlier row.

        Returns:
            How many trials were added, or got their first result from a run sheet.

        Raises:
            ValueError: If a row does not fit the problem, or the sheet is another study's. Nothing
                is stored then.
            ConflictError: If the study is configured during the import.
        """
        done = self._import(rollouts, context_names=context_names, progress=progress, force=force)
        return len(done.added) + len(done.completed)

    def _import(
        self,
        rollouts: Any,
        *,
        context_names: Sequence[str] | None = None,
        progress: Progress | None = None,
        force: bool = False,
    ) -> Imported:
        """`add`, with the record that the shell and the page report."""
        from cmore.study.importing.add import add_rollouts

        before = self._worker.snapshot()
        done = add_rollouts(self.path, self._features, rollouts, context_names, force, progress)
        with transaction(self.path) as db:
            now, numbers = read_snapshot(db), sorted({*done.completed, *done.corrected})
            told = [trials.one(db, now, number, self.path) for number in numbers]
        added = islice(self._trials(done.added.start - 1, bulk=False), len(done.added))
        self._worker.check_results(before.problem, chain(told, added), params=True)
        shown = progress and (lambda n, total: progress(n - before.used, total - before.used))
        warn_of_failure(self._worker.update_now(shown))
        return done

    def amend(
        self,
        trial: int | Trial,
        reward: float | None = None,
        *,
        failed: bool = False,
        drop: bool = False,
        params: Any = None,
        outcomes: Any = None,
        context: Any = None,
        note: str | None = None,
        progress: Progress | None = None,
    ) -> Amendment | None:
        """Correct a trial, drop it or give it a note, and learn the corrected data.

        A pending trial can be dropped, and take a context or a note. A note alone relearns nothing.

        Args:
            trial: The trial, or its id.
            reward: The right reward, which also brings back a failed or dropped trial.
            failed: Whether it gave no result after all.
            drop: Whether to learn nothing from it. It stays in the file.
            params: Those that were really run: all, or some by name.
            outcomes: The right measurements: all, or some by name.
            context: The right context as `ask` takes it, or some of its values in a dict.
            note: Text to keep with the trial, in place of any before. An empty one removes it.
            progress: Is called with how many results have been learned again, and of how many.

        Returns:
            The record of the change, or None if the trial was already so.

        Raises:
            ValueError: If nothing is given, or a value does not fit the problem.
            ConflictError: If there is no such trial, or it has no result to correct.
        """
        from cmore.study.revising.amend import Change, amend_all

        number = _number(trial)
        change = Change(reward, failed, drop, params, outcomes, context, note)
        made = next(iter(amend_all(self.path, self._features, {number: change}, progress)), None)
        snapshot = self._finish_revision(progress)
        if made and any(each is not None for each in (reward, params, outcomes)):
            corrected = next(self._trials(number - 1, bulk=False))
            self._worker.check_results(snapshot.problem, [corrected], params=params is not None)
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
    ) -> list[str]:
        """Change the problem, the method, the bounds or the batch size, and learn the trials again.

        Args:
            problem: The whole new problem. Its variables and choices are matched by name.
            method: "global" or "local".
            bounds: A low and a high for each tuned parameter in order, or for some by name.
            batch_size: Trials per update, or "auto" for the global method.
            past: The old name of each variable or choice that is renamed, and for each variable
                that is added, its value in the trials so far.
            progress: Is called with how many results have been learned again, and of how many.

        Returns:
            A line for each thing that has changed.

        Raises:
            ValueError: If nothing is given, or a past trial cannot be read under the new problem.
                The message says what would help, and the study stays as it was.
        """
        from cmore.study.revising.configure import Change, configure

        change = Change(problem, method, bounds, batch_size, {} if past is None else past)
        changes = configure(self.path, self._features, change, progress)
        self._finish_revision(progress)
        return changes

    def status(self) -> dict[str, int]:
        """Count the trials.

        Returns:
            How many are `completed`, `pending` and `failed`, and how many `updates` were made.
        """
        snapshot = self._worker.snapshot()
        return {
            "completed": snapshot.told - snapshot.failed - snapshot.dropped,
            "pending": snapshot.asked - snapshot.told,
            "failed": snapshot.failed,
            "updates": snapshot.updates,
        }

    def answers(self) -> Answers | None:
        """Is it learning, what should I set, and should I stop?

        Returns:
            The answers, which `print` shows as text. None before 20 results.
        """
        from cmore.answers import answer
        from cmore.study.view import consult

        return consult(self.path, self._features, answer)

    def trials(self) -> Iterator[Trial]:
        """Read the trials, a few at a time.

        Returns:
            Every trial, in the order in which they were asked or added.
        """
        return self._trials(0, bulk=True)

    def amendments(self) -> list[Amendment]:
        """Read the corrections.

        Returns:
            Each of them, oldest first, with the values that it replaced.
        """
        with transaction(self.path) as db:
            return amendments.read(db, read_snapshot(db))

    def optimizer(self) -> Optimizer[Any]:
        """Copy the optimiser. What is done with the copy does not change the study.

        Returns:
            One that has been told every result so far, with its `history`.

        Raises:
            ValueError: If a stored trial cannot be learned from. The message names it.
        """
        from cmore.study.learning.learner import Learner, RevisedError

        self._worker.update_if_due(self._worker.snapshot())
        while True:
            learner = Learner.load(self.path, self._features, history=True)
            with suppress(RevisedError):
                while learner.learn_batch(self.path, learner.snapshot.told, partly=True):
                    pass
                return learner.optimizer

    def export_policy(self, path: _storage.PathLike) -> None:
        """Write the policy with the problem's names and units.

        Args:
            path: A `.py` file for a module that needs NumPy alone, or a `.npz` file of arrays.

        Raises:
            ValueError: If a `.npz` file could not give the problem's own values.
            OSError: If the file cannot be written.
        """
        from cmore.policy.export import export_policy

        snapshot, policy = self._worker.current(self._worker.snapshot())
        export_policy(path, policy, snapshot.problem)
        warn_of_failure(snapshot)

    def _trials(self, after: int, *, bulk: bool) -> Iterator[Trial]:
        """Each page is read in a transaction of its own, so that a slow caller holds no lock."""
        while True:
            with transaction(self.path) as db:
                snapshot = read_snapshot(db)
                size = trials.page_size(snapshot.problem) if bulk else trials.PAGE_TRIALS
                where = "WHERE id > ? ORDER BY id LIMIT ?"
                page = list(trials.select(db, snapshot, where, (after, size), bulk=bulk))
            if not page:
                return
            yield from page
            after = page[-1].id

    def _finish_revision(self, progress: Progress | None) -> Snapshot:
        """Learn the results that a revision left to the ordinary update."""
        snapshot = self._worker.update_if_due(self._worker.snapshot(), progress)
        if progress:
            progress(snapshot.told, snapshot.told)
        warn_of_failure(snapshot)
        return snapshot


def _number(trial: int | Trial) -> int:
    return count("trial", trial.id if isinstance(trial, Trial) else trial, 0)
