"""Run trials in parallel, and keep each finished one on disk so that it is never run twice."""

import hashlib
import json
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path

from cmore import __version__
from cmore._storage import write_file
from cmore._util.threads import one_thread
from cmore._util.warning_filters import ignore_warnings
from cmore.experiments.methods import TASKS, Method, make_task
from cmore.tasks import Arm6

Curve = list[dict[str, float | None]]
_SCORES_PER_TRIAL = 20  # besides the first; enough for a smooth curve


@dataclass(frozen=True)
class Job:
    """One trial: `iterations` batches of the task's size."""

    task: str
    method: Method
    seed: int
    iterations: int

    def path(self, folder: Path) -> Path:
        """The file of its result, whose name changes with any of its settings."""
        digest = hashlib.sha256(f"{__version__} {self!r}".encode()).hexdigest()[:12]
        return folder / f"{self.task}-{self.seed}-{digest}.json"

    def run(self) -> Curve:
        """The task's scores, and the model's rank, at evenly spaced iterations."""
        options = {"threads": 1} if TASKS[self.task] is Arm6 else {}
        task = make_task(self.task, self.seed, **options)
        every, curve = max(1, self.iterations // _SCORES_PER_TRIAL), []
        # The paper's raw numbers are ill-scaled, and a baseline may wreck the arm.
        with one_thread(), ignore_warnings("NuclearNorm stopped|a reward is NaN"):
            optimizer = self.method.build(task)
            for iteration in range(self.iterations + 1):
                if iteration:
                    task.practise(optimizer, rollouts=task.batch_size)
                if iteration % every == 0 or iteration == self.iterations:
                    rank = optimizer.history[-1].rank if optimizer.history else None
                    curve.append(
                        {"iteration": iteration, **task.score(optimizer.predict), "rank": rank}
                    )
        return curve

    def result(self, folder: Path) -> Curve:
        """The curve that `run_missing` stored."""
        return json.loads(self.path(folder).read_text(encoding="utf-8"))["curve"]


def missing(jobs: Iterable[Job], folder: Path) -> list[Job]:
    """The distinct jobs that have no result in `folder` yet."""
    return [job for path, job in {j.path(folder): j for j in jobs}.items() if not path.exists()]


def run_missing(jobs: Iterable[Job], folder: Path, workers: int) -> Iterator[Job]:
    """Run the `missing` jobs on `workers` processes, and yield each as it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (todo := missing(jobs, folder)):
        return
    spawn = get_context("spawn")
    parent_pipe, own_end = spawn.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(workers, len(todo)), spawn, _exit_with_parent, (parent_pipe,))
    try:
        for done in as_completed([pool.submit(_run_and_store, job, folder) for job in todo]):
            yield done.result()
    except BrokenExecutor as error:
        raise ChildProcessError(
            "a worker was killed, perhaps for lack of memory. Finished trials are kept: run the "
            "same command again to continue, with fewer --jobs if need be"
        ) from error
    except BaseException:
        own_end.close()  # or the trials that are running would be waited for
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        own_end.close()
        parent_pipe.close()


def _exit_with_parent(parent_pipe: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit once it closes its end of `parent_pipe`, or dies."""

    def exit_when_closed() -> None:
        parent_pipe.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_closed, daemon=True).start()


def _run_and_store(job: Job, folder: Path) -> Job:
    write_file(job.path(folder), json.dumps({"job": repr(job), "curve": job.run()}).encode())
    return job
