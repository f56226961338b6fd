"""What an ask may be given, and the trials that a repeated one has made before."""

import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._storage import PathLike, atomic_write
from cmore._util.checks import Array
from cmore.policy.request import Request
from cmore.problem import Problem
from cmore.study.store import amendments, trials
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import Snapshot
from cmore.study.trial import Trial

MAX_TRIALS = 384  # of one ask, which locks the study while it chooses them: a large plate
MAX_VALUES = 100_000_000  # of their contexts in all, such as 96 frames of 480 × 640 × 3
MAX_REQUEST_ID = 200  # characters, which is several times a UUID
SHEET_SUFFIXES = (".xlsx", ".csv")

Delivery = Callable[[Snapshot, list[Trial]], None]

# The later trials of a batch have its id, a line feed and their place. No caller's id has one.
_OF_REQUEST = """WHERE id IN (
    SELECT trial FROM provenance WHERE request_id >= :id AND request_id < :id || char(11)
) ORDER BY id"""


def rows_of(contexts: Any, problem: Problem) -> list[Any]:
    """The contexts of a batch, one by one."""
    if hasattr(contexts, "iterrows"):
        contexts = [contexts.iloc[[i]] for i in range(len(contexts))]
    is_single = isinstance(contexts, str | bytes | Mapping) or hasattr(contexts, "_fields")
    if is_single or not np.iterable(contexts):
        raise ValueError(
            "contexts: expected a list with a context for each trial, such as [context] * 8, got "
            f"{contexts!r:.60}"
        )
    rows = list(contexts)
    check_count("contexts", len(rows), problem)
    return rows


def check_count(name: str, count: int, problem: Problem) -> None:
    """Refuse a batch that is empty, or too large to choose at once."""
    most = min(MAX_TRIALS, MAX_VALUES // max(1, math.prod(problem.stored_shape)))
    if not 1 <= count <= most:
        raise ValueError(f"{name}: expected 1 to {most} trials in one batch, got {count:,}")


def stored_ids(request_id: Any, count: int) -> list[str | None]:
    """The id under which each trial of a request is stored."""
    if request_id is None:
        return [None] * count
    is_text = isinstance(request_id, str) and request_id.isprintable()
    if not (is_text and 0 < len(request_id) <= MAX_REQUEST_ID):
        raise ValueError(
            f"request_id: expected printable text of 1 to {MAX_REQUEST_ID} characters, got "
            f"{request_id!r:.60}"
        )
    return [request_id, *(f"{request_id}\n{place}" for place in range(1, count))]


def repeated(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    request_id: str,
    contexts: Sequence[Array],
    request: Request,
) -> list[Trial]:
    """The trials that this request has made before, if any, with the parameters that they got."""
    found = [
        trial if trial.asked is None else replace(trial, params=trial.asked, asked=None)
        for trial in trials.select(db, snapshot, _OF_REQUEST, {"id": request_id})
    ]
    if found and (difference := _difference(db, snapshot, found, contexts, request)):
        raise ConflictError(
            f"request_id {request_id!r} made {difference}: give each ask an id of its own"
        )
    return found


def keeps_held(request: Request, params: Array) -> bool:
    """Whether encoded parameters have every value that is to be held."""
    hold = request.hold
    return hold is None or bool(
        (np.isclose(params, hold, rtol=1e-9, atol=1e-12) | np.isnan(hold)).all()
    )


@contextmanager
def run_sheet(out: PathLike | None) -> Iterator[Delivery | None]:
    """A function that writes the run sheet of some trials, which appears at `out` on leaving.

    The name is taken first and the sheet is written before its trials are committed, so a fault of
    either leaves neither.
    """
    if out is None:
        yield None
        return
    from cmore.readers.run_sheet import sheet_bytes

    path = Path(out)
    if (suffix := path.suffix.lower()) not in SHEET_SUFFIXES:
        raise ValueError(f"out: expected a name that ends in .xlsx or .csv, got {str(out)!r}")
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise FileExistsError(
            f"{path} exists and may hold results, so it is never overwritten: give another name"
        ) from None
    try:
        with atomic_write(path) as file:

            def write(snapshot: Snapshot, asked: list[Trial]) -> None:
                file.write(sheet_bytes(snapshot.problem, asked, suffix, snapshot.n_outcomes))
                file.flush()

            yield write
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _difference(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    found: list[Trial],
    contexts: Sequence[Array],
    request: Request,
) -> str | None:
    """How the trials that were `found` fail to be what is asked for now, if they do."""
    if len(found) != len(contexts):
        return f"{len(found)} trial(s) from trial {found[0].id} on, and not {len(contexts)}"
    for trial, context in zip(found, contexts, strict=True):
        versions = [trial, *amendments.earlier_versions(db, snapshot, trial)]
        if not any(np.array_equal(each.context, context, equal_nan=True) for each in versions):
            return f"trial {trial.id}, which has another context"
    params = snapshot.problem.encode_params(np.array([trial.params for trial in found]))
    if not keeps_held(request, params):
        return f"trial {found[0].id}, which does not have the values to hold"
    if request.shared is not None and np.ptp(params[:, request.shared], axis=0).any():
        return f"trials from {found[0].id} on, which do not share those parameters"
    return None
