"""Run rollouts, here or on an executor, and tell a rollout's failure from the executor's."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias

from cmore._util.checks import real_array
from cmore.run import remote_call as errand

Reward: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Attempt:
    """What came of a rollout that ran. If it raised `error`, its reward is NaN."""

    reward: float
    outcomes: Any = None
    error: Exception | None = None

    @staticmethod
    def of(result: Any, error: Exception | None) -> Attempt:
        """From what an `errand` returned."""
        if error is not None:
            return Attempt(math.nan, error=error)
        is_pair = isinstance(result, tuple) and len(result) == 2
        score, outcomes = result if is_pair else (result, None)
        try:
            value = real_array("reward(params, context)", score, finite=False)
            if value.size != 1:
                raise ValueError(
                    "reward(params, context): expected one number, or a tuple (reward, outcomes), "
                    f"got shape {value.shape}"
                )
        except Exception as mistake:
            return Attempt(math.nan, error=mistake)
        return Attempt(value.item(), outcomes)


class RemoteCall:
    """`errand.errand`, which is unpickled as `errand.abroad`, with no import of this package."""

    def __call__(self, reward: Reward, params: Any, context: Any) -> tuple[Any, Exception | None]:
        return errand.errand(reward, params, context)

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, ("exec(source, globals()) or abroad", {"source": inspect.getsource(errand)})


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
            keep(i, Attempt.of(*errand.errand(reward, *job)))
        return
    unkept: dict[Future[Any], int] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        for i, job in enumerate(jobs):
            with _executors_fault():
                future = executor.submit(RemoteCall(), reward, *job)
            unkept[future] = i
            future.add_done_callback(finished.put)
        while unkept:
            future = finished.get()
            with _executors_fault():
                result = future.result()
            keep(unkept[future], Attempt.of(*result))
            del unkept[future]
    finally:
        for future in unkept:
            future.cancel()
        with ExitStack() as each:  # which goes on to the next if one raises
            for future, i in reversed(unkept.items()):
                if future.done() and not future.cancelled() and future.exception() is None:
                    each.callback(keep, i, Attempt.of(*future.result()))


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
