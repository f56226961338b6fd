"""Store logged rollouts: all or none, none twice, and never all in memory."""

import marshal
import math
import sqlite3
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.readers.images import to_context
from cmore.study.importing.duplicates import StoredTrials
from cmore.study.ranges import Ranges
from cmore.study.store import trials
from cmore.study.store.blobs import pack, unpack
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.snapshot import Snapshot, mark_revised, read_snapshot

_SPOOL_BYTES = 2**24  # of a log that stay in memory

Row = tuple[bytes, bytes, bytes | None, float | None, bytes | None]


def add(
    path: Path, problem: Problem, rollouts: Iterable[Any], context_names: Sequence[str] | None
) -> int:
    """See `Study.add`. The log is checked into a file first, as a slow one must hold no lock."""
    if hasattr(rollouts, "columns"):
        from cmore.readers.logs import read_log

        rollouts = log = read_log(rollouts, problem, rewards=True)
        context_names = context_names or log.context_names
        for note in log.notes:
            warnings.warn(note, stacklevel=3)
    named = _named(problem, context_names)
    low, high = math.inf, -math.inf
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(path.parent)) as spool:
        for rollout in rollouts:
            row = _packed(named, rollout)
            if (reward := row[3]) is not None:
                low, high = min(low, reward), max(high, reward)
            spool.write(len(data := marshal.dumps(row)).to_bytes(8) + data)
        spool.seek(0)
        with transaction(path, write=True) as db:
            head = read_snapshot(db)
            if head.problem not in (problem, named):
                raise ConflictError(f"{path.name} was configured during the import: import again")
            if named != head.problem:
                db.execute("UPDATE settings SET problem = ?", (named.to_json(),))
                mark_revised(db)
            held = StoredTrials(db, head, low, high)
            new = _store(db, head._replace(problem=named), held, _rows(spool))
    if held.doubtful:
        warnings.warn(
            f"{len(held.doubtful)} row(s) look like stored trials, such as trial "
            f"{held.doubtful[0]}, but have too few digits to be sure: they are among the new "
            f"trials {head.asked + 1} to {head.asked + new}. Drop copies with `cmore amend --drop`",
            stacklevel=3,
        )
    return new


def _named(problem: Problem, context_names: Sequence[str] | None) -> Problem:
    if not context_names or tuple(context_names) == problem.context_names:
        return problem
    if not problem.is_plain or problem.context_names:
        raise ValueError(f"context_names: expected the study's own, {problem.context_names}")
    named = Problem.plain(len(problem.names), problem.array_shape, problem.names, context_names)
    return replace(problem, sensors=named.sensors)


def _packed(problem: Problem, rollout: Any) -> Row:
    given = tuple(rollout) if isinstance(rollout, Iterable) else ()
    if len(given) not in (3, 4):
        raise ValueError(
            "rollouts: expected each to be (context, params, reward), with or without outcomes "
            f"after them, got {rollout!r:.60}"
        )
    context, params, reward, outcomes = (*given, None)[:4]
    reward = trials.stored_reward(reward)
    if reward is None and params is None:  # a logged failure may lack either
        params = np.full(len(problem.names), math.nan)
    else:
        params = problem.params(params)
    if reward is None and context is None:
        context = np.full(problem.stored_shape, math.nan)
    else:
        context = problem.context(context, to_context)
    outcomes = trials.stored_outcomes(problem, outcomes)
    measured = None if outcomes is None else pack(outcomes)
    return pack(params), *trials.packed_context(problem, context), reward, measured


def _rows(spool: IO[bytes]) -> Iterator[Row]:
    while size := int.from_bytes(spool.read(8)):
        yield marshal.loads(spool.read(size))


def _store(db: sqlite3.Connection, head: Snapshot, held: StoredTrials, rows: Iterable[Row]) -> int:
    ranges, size, new = Ranges(db, head), trials.page_size(head.problem), 0
    page: list[Array] = []
    for params, first, sensors, reward, outcomes in rows:
        context = np.concatenate([unpack(blob) for blob in (first, sensors) if blob], dtype=float)
        if held.take(unpack(params), context, reward):
            continue
        number = trials.insert(db, params, first, sensors)
        blank = reward is None and trials.is_blank(head.problem, unpack(params), context)
        trials.record(
            db, number, reward, None if outcomes is None else unpack(outcomes), blank=blank
        )
        new += 1
        page.append(context)
        if len(page) == size:
            ranges.check(page)
            page = []
    if new:
        ranges.check(page)
        ranges.save(db)
    return new
