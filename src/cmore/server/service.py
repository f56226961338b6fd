"""The study behind the routes: one thread for its quick calls, and processes for its slow ones."""

import asyncio
import contextvars
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cmore.problem import Problem
from cmore.protocol import replies, requests
from cmore.protocol.errors import describe
from cmore.server import jobs, notices
from cmore.server.limits import MAX_WAIT_SECONDS
from cmore.server.processes import ChildProcess
from cmore.server.proportions import Proportions
from cmore.server.threads import DaemonThread
from cmore.study.served import ServedStudy

Result = TypeVar("Result")

_POLL_SECONDS = 2.0  # between looks for updates that no request of this server made due
_MAX_RETRY_SECONDS = 60.0  # the pause after a failure of the updates' process doubles up to this
_OTHER_THREADS = 2  # each may hold a picture of hundreds of megabytes
_STOPPED = "results are stored, but learning has stopped: {}"


class _Cached(NamedTuple):
    began: float
    version: object
    result: Any


class Service:
    """All lasting state is in the study's file, so the server can be killed at any moment.

    Quick calls take turns on one thread. SQLite has one writer anyway, and threads that queue for
    its lock would sleep between tries and be served in no order.
    """

    def __init__(self, path: Path) -> None:
        self.study = ServedStudy(path)
        _ = self.study.policy  # one that needs the user's own code is refused now, not at each ask
        self.proportions = Proportions()
        self.stall: str | None = None  # the warning, for as long as the system prevents updates
        self._study_thread = DaemonThread("study", ServedStudy.keep_connections)
        self._other_threads = ThreadPoolExecutor(_OTHER_THREADS, "compute")
        self._updates = ChildProcess("updates")
        self._status = ChildProcess("status")
        self._answers = ChildProcess("answers")
        self._operator_jobs = ChildProcess("corrections and downloads")
        self._update_wanted = asyncio.Event()
        self._cache: dict[object, _Cached] = {}
        self._cache_locks: dict[object, asyncio.Lock] = defaultdict(asyncio.Lock)

    @asynccontextmanager
    async def running(self, app: object) -> AsyncIterator[None]:
        """The application's lifespan, during which updates are made."""
        updating = asyncio.create_task(self._keep_updating())
        try:
            with suppress(asyncio.CancelledError):  # from a second Ctrl-C, which is no fault
                yield
        finally:
            updating.cancel()
            for process in (self._updates, self._status, self._answers, self._operator_jobs):
                process.close()

    async def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The result of `function(study, *arguments)`, which must be quick."""
        try:
            async with asyncio.timeout(MAX_WAIT_SECONDS):
                return await _in_thread(self._study_thread, function, self.study, *arguments)
        except TimeoutError:
            message = "the study is busy, or another program has locked it: repeat the request"
            raise OSError(message) from None

    async def problem(self) -> Problem:
        """The study's problem, as it is now."""
        return await self.call(lambda study: study.problem)

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a function that needs no study, such as one that decodes a picture."""
        return await _in_thread(self._other_threads, function, *arguments)

    async def tell(self, request: requests.Request) -> replies.Reply:
        """Store a result. The update that this may make due runs after the reply."""
        reply = await self.call(requests.answer, "tell", request)
        self._update_wanted.set()
        return reply

    async def revise(self, job: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a job that may learn all trials again. Other requests go on meanwhile."""
        reply = await self.write_out(job, *arguments)
        self._update_wanted.set()
        return reply

    async def write_out(self, job: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a job that makes a download."""
        return await self._operator_jobs.run(job, self.study.path, *arguments)

    async def search(self, job: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a job that takes too long for `call`, but draws nothing."""
        return await self._status.run(job, self.study.path, *arguments)

    async def draw(self, job: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a job that draws plots, for which one process has loaded the libraries."""
        return await self._answers.run(job, self.study.path, *arguments)

    async def status(self, answers: bool = False) -> replies.Reply:
        """The counts as they are now, and whatever else takes reading every result."""
        details: replies.Reply = {}
        if answers:
            details = await self._cached(jobs.status_with_answers, self._answers)
        elif (await self.problem()).goals:
            details = await self._cached(jobs.status, self._status)
        return details | await self.call(ServedStudy.status)

    async def trouble(self) -> str | None:
        """That learning has stopped and why, whether the system or a trial is the cause."""
        failure = await self.call(ServedStudy.update_failure)
        return self.stall or (failure and _STOPPED.format(failure))

    async def view(self, job: Callable[[Path], str]) -> str:
        """The same for a view of the whole study, which is drawn again only if that has changed."""
        return await self._cached(job, self._answers)

    async def _cached(self, job: Callable[[Path], Result], process: ChildProcess) -> Result:
        """The result of a job that reads the results, shared by all who ask until those change."""
        arrived = time.monotonic()
        async with self._cache_locks[job]:
            began, version = time.monotonic(), await self.call(_results_version)
            known = self._cache.get(job)
            if known is None or (known.version != version and known.began < arrived):
                result = await process.run(job, self.study.path)
                known = self._cache[job] = _Cached(began, version, result)
            return known.result

    async def _keep_updating(self) -> None:
        pause = 0.0
        while True:
            self._update_wanted.clear()
            try:
                if await self._updates.run(jobs.update, self.study.path):
                    await self.call(lambda study: study.policy)  # or the next ask would load it
            except Exception as error:  # machines go on from the stored policy
                cause = describe(error)[0]
                self.stall = _STOPPED.format(cause)
                notices.add(f"the update has to wait: {cause}")
                await asyncio.sleep(pause)
                pause = min(max(2 * pause, _POLL_SECONDS), _MAX_RETRY_SECONDS)
                continue
            pause, self.stall = 0.0, None
            with suppress(TimeoutError):
                await asyncio.wait_for(self._update_wanted.wait(), _POLL_SECONDS)


def _results_version(study: ServedStudy) -> object:
    """Changes with a result, an update or a revision, but not with an `ask`."""
    return study.revision(), study.status() | {"pending": None}


async def _in_thread(pool: Executor, function: Callable[..., Result], *arguments: Any) -> Result:
    """Run in the request's context, so that warnings reach its reply."""
    context = contextvars.copy_context()
    return await asyncio.wrap_future(pool.submit(context.run, function, *arguments))
