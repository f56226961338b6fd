"""The rollout loop."""

from __future__ import annotations

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._checks import Array, count, real_array
from cmore.optimizers import CMORE
from cmore.optimizers.base import Optimizer
from cmore.optimizers.history import Record
from cmore.policy import LinearGaussianPolicy

if TYPE_CHECKING:
    from cmore.study import Study

_PATIENCE = 20  # failures in a row, or a batch of them if that is more, end the run


@dataclass(frozen=True)
class Result:
    """What `maximize` has learned. `optimizer` can be saved, or run further."""

    optimizer: Optimizer[Any]

    @property
    def policy(self) -> LinearGaussianPolicy:
        """The learned policy."""
        return self.optimizer.policy

    @property
    def history(self) -> list[Record]:
        """One record per update."""
        return self.optimizer.history

    def predict(self, contexts: ArrayLike) -> Array:
        """The best known parameters for one context, or for each of a batch."""
        return self.optimizer.predict(contexts)


def maximize(
    reward: Callable[[Array, Any], float],
    sample_contexts: Callable[..., ArrayLike],
    mean: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    *,
    budget: int = 5000,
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
    error. Any exception that ends a run, Ctrl-C included, carries the `Result` so far as `result`.

    Args:
        reward: Runs one rollout and returns its score.
        sample_contexts: `sample_contexts(n)` gives a batch of `n` contexts. If it has a parameter
            named `rng`, it also gets a generator that follows from the optimiser's seed.
        mean, sigma, options: Passed to `CMORE`.
        budget: The number of rollouts to reach, counting any that are already in.
        executor: Runs each batch's rollouts in parallel, with the same result as a serial run.
        callbacks: Each is called with the `Result` after every batch; returning True ends the run.
        progress: Whether to show a progress bar; by default, when standard error is a terminal.
        optimizer: Continue with this optimiser, in place of `mean` and `sigma`.
        study: Continue with this study instead, and store every rollout in it.
    """
    count("budget", budget)
    fresh = mean is not None or sigma is not None or bool(options)
    if fresh + (optimizer is not None) + (study is not None) != 1:
        raise ValueError("expected exactly one of: mean and sigma (with options), optimizer, study")
    if study is not None:
        optimizer = study.optimizer()
    elif optimizer is None:
        if mean is None or sigma is None:
            raise ValueError("mean and sigma: expected both, got None for one")
        shape = options.pop("context_shape", None)
        if shape is None:
            shape = _sample(sample_contexts, 2, np.random.default_rng(0)).shape[1:] or 1
        optimizer = CMORE(mean, sigma, shape, **options)

    failures = _Failures(max(_PATIENCE, optimizer.batch_size))
    try:
        with _progress_bar(budget, sys.stderr.isatty() if progress is None else progress) as show:
            while (done := optimizer.rollouts) < budget:
                n = min(budget - done, optimizer.due)
                contexts = _sample(sample_contexts, n, optimizer._stream("contexts", done))
                trials = [study.ask(context) for context in contexts] if study else []
                params = np.array([t.params for t in trials]) if study else optimizer.ask(contexts)
                scores: list[float] = []
                try:
                    with closing(_rollouts(reward, params, contexts, executor)) as outcomes:
                        for i, outcome in enumerate(outcomes):
                            scores.append(failures.score(outcome))
                            if study:
                                study.tell(trials[i].id, scores[-1])
                            show(done + len(scores), optimizer)
                finally:  # whatever ends the batch, the rollouts already paid for are kept
                    if study:
                        optimizer = study.optimizer()
                    else:
                        optimizer.tell(contexts[: len(scores)], params[: len(scores)], scores)
                failures.check(finished=optimizer.rollouts >= budget)
                answers = [callback(Result(optimizer)) for callback in callbacks]
                if any(isinstance(answer, bool | np.bool_) and answer for answer in answers):
                    break
    except BaseException as error:
        error.result = Result(optimizer)  # type: ignore[attr-defined]
        raise
    return Result(optimizer)


def _sample(sample_contexts: Callable[..., ArrayLike], n: int, rng: np.random.Generator) -> Array:
    try:
        seeded = "rng" in inspect.signature(sample_contexts).parameters
    except ValueError:  # a built-in with no signature
        seeded = False
    contexts = np.array(sample_contexts(n, rng=rng) if seeded else sample_contexts(n))
    if contexts.shape[:1] != (n,):
        raise ValueError(f"sample_contexts({n}): expected {n} contexts, got shape {contexts.shape}")
    return contexts


def _rollouts(
    reward: Callable[[Array, Any], float], params: Array, contexts: Array, executor: Executor | None
) -> Generator[object, None, None]:
    """Each rollout's result, or the exception that it raised, in order."""
    jobs = [partial(reward, p, c) for p, c in zip(params.copy(), contexts.copy(), strict=True)]
    futures = [executor.submit(job) for job in jobs] if executor else []
    waits: Sequence[Callable[[], float]] = [future.result for future in futures] or jobs
    try:
        for wait in waits:
            try:
                outcome: object = wait()
            except Exception as error:
                outcome = error
            yield outcome
    finally:
        for future in futures:
            future.cancel()


class _Failures:
    """Turns outcomes into rewards, and notices when nothing works."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._streak = 0
        self._first: Exception | None = None
        self._worked = self._warned = False

    def score(self, outcome: Any) -> float:
        if not isinstance(outcome, Exception):
            try:
                value = real_array("reward(params, context)", outcome, finite=False)
                if value.size != 1:
                    raise ValueError(
                        f"reward(params, context): expected one number, got shape {value.shape}"
                    )
                if math.isfinite(value.item()):
                    self._streak, self._first, self._worked = 0, None, True
                    return float(value.item())
            except ValueError as error:
                outcome = error
        if isinstance(outcome, Exception):
            self._first = self._first or outcome
            if not self._warned:
                self._warned = True
                message = f"a rollout raised {outcome!r}: it counts as failed (this is said once)"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        self._streak += 1
        return math.nan

    def check(self, finished: bool) -> None:
        if self._streak >= self._patience or (finished and not self._worked):
            cause = f"raised {self._first!r}" if self._first else "returned NaN or infinity"
            message = f"{self._streak} rollouts in a row failed; the first {cause}"
            raise RuntimeError(message) from self._first


@contextmanager
def _progress_bar(budget: int, shown: bool) -> Iterator[Callable[[int, Optimizer[Any]], None]]:
    if not shown:
        yield lambda done, optimizer: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        row = bar.add_task("learning", total=budget)

        def show(done: int, optimizer: Optimizer[Any]) -> None:
            last = optimizer._history[-1].reward if optimizer._history else None
            text = "learning" if last is None else f"reward {last:.4g}"
            bar.update(row, completed=done, description=text)

        yield show
