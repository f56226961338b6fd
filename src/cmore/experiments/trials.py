"""Run trials in parallel, and keep each finished one on disk so that it is never run twice."""

import hashlib
import json
import signal
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from cmore import __version__
from cmore._storage import write_file
from cmore._threads import one_thread
from cmore.experiments.methods import TASKS, Method
from cmore.tasks import Arm6

Curve = list[dict[str, float | None]]
_POINTS = 20  # scores per trial, besides the first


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
        task = Arm6(self.seed, threads=1) if self.task == "arm6" else TASKS[self.task](self.seed)
        every, curve = max(1, self.iterations // _POINTS), []
        with one_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "NuclearNorm stopped")  # raw numbers are ill-scaled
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
    if todo := [(job, folder) for job in missing(jobs, folder)]:
        deaf = (signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent, which ends the pool
        with get_context("spawn").Pool(min(workers, len(todo)), signal.signal, deaf) as pool:
            yield from pool.imap_unordered(_run_and_store, todo)


def _run_and_store(order: tuple[Job, Path]) -> Job:
    job, folder = order
    write_file(job.path(folder), json.dumps({"job": repr(job), "curve": job.run()}).encode())
    return job
