"""A child process for slow work, which in a thread would hold the GIL against every request."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from cmore.protocol.errors import BAD_INPUT, EXPECTED, REFUSED, SYSTEM, describe
from cmore.server import notices
from cmore.server.threads import DaemonThread
from cmore.study import ConflictError

Result = TypeVar("Result")

_ERROR_OF_CODE = {BAD_INPUT: ValueError, REFUSED: ConflictError, SYSTEM: OSError}
_NICENESS = 5  # where cores are few, requests get three times this process's share of one


class ChildProcess:
    """Runs one function at a time. It starts when first needed, and again if it has died.

    It ends with the server, however that ends. Its work may be cut off at any moment, which is
    safe because a study changes only in transactions. `ProcessPoolExecutor` does neither.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._queue = DaemonThread(name)
        self._running: tuple[BaseProcess, Connection] | None = None

    async def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a module's function. Its warnings and its error are raised here."""
        exchange = self._queue.submit(self._exchange, function, arguments)
        result, error, messages = await asyncio.wrap_future(exchange)
        for message in messages:
            notices.add(message)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """End the process now. Work that waits for it is dropped when its caller is cancelled."""
        if self._running:
            self._running[0].kill()

    def _exchange(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if not (self._running and self._running[0].is_alive()):
            self._running = self._start()
        process, connection = self._running
        try:
            connection.send((function, arguments))
            return connection.recv()
        except (EOFError, OSError):
            process.kill()
            process.join()
            raise OSError(f"the process for {self._name} died, perhaps out of memory") from None

    def _start(self) -> tuple[BaseProcess, Connection]:
        context = multiprocessing.get_context("spawn")  # forking a process with threads is unsafe
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs,), name=self._name, daemon=True)
        with theirs:
            process.start()
        return process, ours


def _work(connection: Connection) -> None:
    """The child's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches it too, but is the server's
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    notices.route_warnings()
    try:
        while True:
            connection.send(_outcome(*connection.recv()))
    except (EOFError, OSError):  # the server has gone
        pass


def _outcome(
    function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Any, Exception | None, list[str]]:
    with notices.collected() as messages:
        try:
            return function(*arguments), None, messages
        except Exception as error:
            if not isinstance(error, EXPECTED):  # the traceback does not cross to the server
                notices.log.exception("%s failed", function.__name__)
            message, code = describe(error)  # as not every exception can be pickled
            return None, _ERROR_OF_CODE[code](message), messages


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        os._exit(1)
