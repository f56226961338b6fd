"""Run rollouts, here or on an executor, and tell a rollout's failure from the executor's."""

from __future__ import annotations

import copy
import math
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias

from cmore._checks import real_array

Reward: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Attempt:
    """What came of a rollout that ran. If it raised `error`, its reward is NaN."""

    reward: float
    outcomes: Any = None
    error: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave a worker with the error's traceback as text, also if the error cannot travel."""
        if (error := self.error) is not None:
            trace = "".join(traceback.format_exception(error))
            try:
                error = pickle.loads(pickle.dumps(error))
            except Exception:
                error = RuntimeError(repr(error))
            error.add_note(trace)
        return Attempt, (self.reward, self.outcomes, error)


def attempt(reward: Reward, params: Any, context: Any) -> Attempt:
    """One rollout. It catches its own errors, so any that a future raises is the executor's."""
    try:
        result = reward(params, context)
        score, outcomes = (
            result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        )
        value = real_array("reward(params, context)", score, finite=False)
        if value.size != 1:
            raise ValueError(
                "reward(params, context): expected one number, or a tuple (reward, outcomes), "
                f"got shape {value.shape}"
            )
        return Attempt(value.item(), copy.deepcopy(outcomes))  # a simulator may reuse its array
    except Exception as error:
        return Attempt(math.nan, error=error)


def run_all(
    reward: Reward,
    jobs: Iterable[tuple[Any, Any]],
    executor: Executor | None,
    keep: Callable[[int, Attempt], None],
) -> None:
    """Run each (params, context), and `keep` its position and result as soon as it finishes.

    Whatever ends this early, those that have finished are kept and those not begun are cancelled.
    After an interruption `keep` may see the same one twice.
    """
    if executor is None:
        for i, job in enumerate(jobs):
            keep(i, attempt(reward, *job))
        return
    unkept: dict[Future[Attempt], int] = {}
    finished: SimpleQueue[Future[Attempt]] = SimpleQueue()
    try:
        for i, job in enumerate(jobs):
            with _executors_fault():
                future = executor.submit(attempt, reward, *job)
            unkept[future] = i
            future.add_done_callback(finished.put)
        while unkept:
            future = finished.get()
            with _executors_fault():
                result = future.result()
            keep(unkept[future], result)
            del unkept[future]
    finally:
        for future in unkept:
            future.cancel()
        with ExitStack() as each:  # which goes on to the next if one raises
            for future, i in reversed(unkept.items()):
                if future.done() and not future.cancelled() and future.exception() is None:
                    each.callback(keep, i, future.result())


@contextmanager
def _executors_fault() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"the executor could not run a rollout: {error!r}. Those that finished are kept, and "
            "the rest do not count. A process needs a reward that can be pickled, such as a "
            "function at the top level of a module, and that does not crash it"
        ) from error
