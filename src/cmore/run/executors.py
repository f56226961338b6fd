"""Run rollouts, here or on an executor, and tell a rollout's failure from the executor's."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any

from cmore.run import remote_call
from cmore.run.remote_call import Reward


class RemoteCall:
    """`remote_call.call`, which is unpickled as `call_remotely` with no import of this package."""

    def __call__(self, reward: Reward, params: Any, context: Any) -> tuple[Any, Exception | None]:
        return remote_call.call(reward, params, context)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_pickled_by_value(),)


@cache
def _pickled_by_value() -> bytes:
    import cloudpickle

    cloudpickle.register_pickle_by_value(remote_call)
    return cloudpickle.dumps(remote_call.call_remotely)


def run_all(
    reward: Reward,
    jobs: Iterable[tuple[Any, Any]],
    executor: Executor | None,
    keep: Callable[[int, Any, Exception | None], None],
) -> None:
    """Run each (params, context), and `keep` its position, result and error as it finishes.

    Whatever ends this early, those that have finished are kept and those not begun are cancelled.
    After an interruption `keep` may see the same one twice.
    """
    if executor is None:
        for i, job in enumerate(jobs):
            keep(i, *remote_call.call(reward, *job))
        return
    outstanding: dict[Future[Any], int] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        for i, job in enumerate(jobs):
            with _executor_errors():
                future = executor.submit(RemoteCall(), reward, *job)
            outstanding[future] = i
            future.add_done_callback(finished.put)
        while outstanding:
            future = finished.get()
            with _executor_errors():
                result = future.result()
            keep(outstanding[future], *result)
            del outstanding[future]
    finally:
        for future in outstanding:
            future.cancel()
        with ExitStack() as each:  # which goes on to the next if one raises
            for future, i in reversed(outstanding.items()):
                if future.done() and not future.cancelled() and future.exception() is None:
                    each.callback(keep, i, *future.result())


@contextmanager
def _executor_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"the executor could not run a rollout: {error!r}. Those that finished are kept, and "
            "the rest do not count. A process needs a reward that can be pickled, such as a "
            "function at the top level of a module, and that does not crash it"
        ) from error
