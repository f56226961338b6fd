"""A worker thread that does not keep the process alive."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from typing import Any


class DaemonThread(Executor):
    """Runs one call at a time, in order, after `prepare`.

    Python waits for a `ThreadPoolExecutor` at exit, even if its call is waiting for a locked study.
    """

    def __init__(self, name: str, prepare: Callable[[], object] = lambda: None) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        threading.Thread(target=self._work, args=(prepare,), name=name, daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Queue a call. It is not made if its future is cancelled before its turn."""
        future: Future[Any] = Future()
        self._calls.put((future, lambda: function(*args, **kwargs)))
        return future

    def _work(self, prepare: Callable[[], object]) -> None:
        prepare()
        while True:
            _settle(*self._calls.get())


def _settle(future: Future[Any], call: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)
