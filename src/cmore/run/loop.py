"""The rollout loop: budget, callbacks and progress."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmore import optimizers
from cmore._util.checks import Array, count
from cmore._util.streams import stream
from cmore.optimizers.base import Optimizer, stream_seed
from cmore.optimizers.history import Record
from cmore.policy.base import Policy
from cmore.problem.goals import Goals
from cmore.run import sampling
from cmore.run.attempts import Attempt
from cmore.run.batch import Batch
from cmore.run.remote_call import Reward

if TYPE_CHECKING:
    from cmore.study import Study

_MAX_FAILURES_IN_A_ROW = 20  # or a batch, if that is more: the rollout is then taken to be broken
_GLOBAL_OPTIONS = ("outcomes", "steps", "constraints", "choices", "vectors")  # only GlobalCMORE's


@dataclass(frozen=True)
class Result:
    """What `maximize` has learned.

    Attributes:
        optimizer: It can be saved, or run further.
    """

    optimizer: Optimizer[Any]
    _named: Study | None = None  # the study, if it has a problem file

    @property
    def policy(self) -> Policy:
        """The learned policy."""
        return self.optimizer.policy

    @property
    def history(self) -> list[Record]:
        """One record per update."""
        return self.optimizer.history

    def predict(self, contexts: Any) -> Array:
        """The best known parameters for one context, or for each of a batch.

        Args:
            contexts: One or a batch. A study that was made from a problem file takes only one.

        Returns:
            The parameters, which for such a study are in the user's units.

        Raises:
            ValueError: If a context does not fit.
        """
        return (self._named or self.optimizer).predict(contexts)


def maximize(
    reward: Reward,
    sample_contexts: Callable[..., Any],
    mean: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    *,
    budget: float = 5000,
    executor: Executor | None = None,
    callbacks: Sequence[Callable[[Result], object]] = (),
    progress: bool | None = None,
    optimizer: Optimizer[Any] | None = None,
    study: Study | None = None,
    **options: Any,
) -> Result:
    """Learn a policy that maximises `reward(params, context)`.

    A rollout that raises, or returns NaN or infinity, has failed. When a whole batch of them (or
    20, if that is more) fails in a row, the run stops with a `RuntimeError` that shows the first
    error. A fault of the executor ends it at once, and rollouts that never ran do not count. Any
    exception that ends a run, Ctrl-C included, carries the `Result` so far as `result`, with every
    rollout that had finished.

    Args:
        reward: Runs one rollout and returns its score, or a tuple (score, outcomes). With
            targets or goals it may return the outcomes alone.
        sample_contexts: `sample_contexts(n)` gives a batch of `n` contexts. If it has a parameter
            named `rng`, it also gets a generator that follows from the optimiser's seed.
        mean, sigma, options: Passed to `CMORE`; or to `GlobalCMORE` if there are `outcomes`,
            `steps`, `constraints`, `choices` or `vectors`, or if the contexts are dicts.
        budget: The number of rollouts to reach, counting any that are already in.
        executor: Runs each batch's rollouts in parallel, with the same result as a serial run.
        callbacks: Each is called with the `Result` after every batch; returning True ends the run.
        progress: Whether to show a progress bar; by default, when standard error is a terminal.
        optimizer: Continue with this optimiser, in place of `mean` and `sigma`.
        study: Continue with this study instead, and store each rollout in it as it finishes. If it
            was made from a problem file, `reward` gets the parameters by name and returns the
            problem's goal, and the contexts may be dicts or the rows of a table.

    Returns:
        The optimiser, with its policy and history.

    Raises:
        ValueError: If the arguments do not fit together, or `reward` leaves out needed outcomes.
        RuntimeError: If too many rollouts fail in a row, or the executor fails.

    Example:
        >>> result = maximize(
        ...     lambda params, context: -((params[0] - 2 * context[0]) ** 2),
        ...     lambda n, rng: rng.uniform(-1, 1, (n, 1)),
        ...     mean=[0], sigma=1, budget=200, seed=0,
        ... )
        >>> result.predict([0.5]).round(1)
        array([1.])
    """
    budget = count("budget", budget)
    fresh = mean is not None or sigma is not None or bool(options)
    if fresh + (optimizer is not None) + (study is not None) != 1:
        raise ValueError("expected exactly one of: mean and sigma (with options), optimizer, study")
    if study is not None:
        optimizer = study.optimizer()
    elif optimizer is None:
        optimizer = _new_optimizer(sample_contexts, mean, sigma, options)

    named = study if study and study.problem.names_params else None
    goals = study.problem.goals if study and named else optimizer._options().get("outcomes")
    sign = study.problem.sign if study else 1.0
    failures = _FailureStreak(max(_MAX_FAILURES_IN_A_ROW, optimizer.batch_size))
    try:
        with _progress_bar(budget, sys.stderr.isatty() if progress is None else progress) as show:
            while (done := optimizer.rollouts) < budget:
                n = min(budget - done, optimizer.due)
                sample = sampling.sample(
                    sample_contexts, n, stream(stream_seed(optimizer), "contexts", done)
                )
                last = next((r.reward for r in reversed(optimizer.history)), None)
                batch = Batch(goals, partial(show, done, _score_text(last, sign, goals)))
                if study is None:
                    batch.run_with_optimizer(optimizer, reward, sample, executor)
                else:
                    try:
                        batch.run_with_study(study, reward, sample, executor)
                    finally:
                        optimizer = study.optimizer()
                failures.check(batch.in_order(), finished=optimizer.rollouts >= budget)
                answers = [callback(Result(optimizer, named)) for callback in callbacks]
                if any(isinstance(answer, bool | np.bool_) and answer for answer in answers):
                    break
    except BaseException as error:
        error.result = Result(optimizer, named)  # type: ignore[attr-defined]
        raise
    return Result(optimizer, named)


def _new_optimizer(
    sample_contexts: Callable[..., Any],
    mean: ArrayLike | None,
    sigma: ArrayLike | None,
    options: dict[str, Any],
) -> Optimizer[Any]:
    if mean is None or sigma is None:
        raise ValueError("mean and sigma: expected both, got None for one")
    if (shape := options.pop("context_shape", None)) is None:
        probe = sampling.sample(sample_contexts, 2, np.random.default_rng(0))
        shape = sampling.context_shape(probe)
    options = {k: v for k, v in options.items() if v is not None or k not in _GLOBAL_OPTIONS}
    needs_global = isinstance(shape, Mapping) or any(key in options for key in _GLOBAL_OPTIONS)
    kind = optimizers.GlobalCMORE if needs_global else optimizers.CMORE
    return kind(mean, sigma, shape, **options)


class _FailureStreak:
    """Warns of the first rollout that raises, and ends a run in which too many fail in a row."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._streak = 0
        self._first: Exception | None = None
        self._worked = self._warned = False

    def check(self, attempts: Sequence[Attempt], finished: bool) -> None:
        for attempt in attempts:
            if not attempt.failed:
                self._streak, self._first, self._worked = 0, None, True
                continue
            self._streak += 1
            self._first = self._first or attempt.error
            if attempt.error is not None and not self._warned:
                self._warned = True
                message = (
                    f"a rollout raised {attempt.error!r}: it counts as failed (this is said once)"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self._streak >= self._limit or (finished and not self._worked):
            cause = f"raised {self._first!r}" if self._first else "returned NaN or infinity"
            message = f"{self._streak} rollouts in a row failed; the first {cause}"
            raise RuntimeError(message) from self._first


def _score_text(reward: float | None, sign: float, goals: Goals | None) -> str:
    """The last batch's mean score. With goals on outcomes it is in no unit that the user knows."""
    if reward is None or (goals is not None and goals.aimed.any()):
        return "learning"
    return f"reward {sign * reward:.4g}"


@contextmanager
def _progress_bar(budget: int, shown: bool) -> Iterator[Callable[[int, str, int], None]]:
    if not shown:
        yield lambda before, text, finished: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        row = bar.add_task("learning", total=budget)

        def show(before: int, text: str, finished: int) -> None:
            bar.update(row, completed=before + finished, description=text)

        yield show
