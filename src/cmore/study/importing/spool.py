"""Logged rollouts, checked and set aside in a temporary file until the study can take them."""

import hashlib
import marshal
import math
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore._util.warning_filters import ignore_warnings
from cmore.problem import Problem
from cmore.problem.outcomes import OutcomeGoals
from cmore.readers.images import to_context
from cmore.readers.logs import Log, Origin, Rollout
from cmore.study.importing.summaries import Summaries
from cmore.study.store import results, trials
from cmore.study.store.blobs import pack, unpack

MEMORY_BYTES = 2**24  # of a log stay in memory, and the rest goes to a file beside the study


class PackedRow(NamedTuple):
    """A rollout as the study stores it, but for `resized_contexts`.

    Those are its context as it would read today, had it been stored at each earlier frame size.
    """

    params: bytes
    context: bytes
    sensors: bytes | None
    failed: bool
    reward: float | None
    outcomes: bytes | None
    is_blank: bool
    resized_contexts: list[bytes]

    @property
    def flat_context(self) -> Array:
        """The frame's values and then the sensors'."""
        return np.concatenate([unpack(b) for b in (self.context, self.sensors) if b], dtype=float)

    @property
    def result(self) -> results.Result:
        """What came of it."""
        outcomes = None if self.outcomes is None else unpack(self.outcomes).astype(float)
        return results.Result(self.failed, self.reward, outcomes)


class WholeRow(NamedTuple):
    """A row's parameters, each form in which its context may be stored, and their frames' sums."""

    params: Array
    contexts: list[Array]
    frame_sums: list[float]


class Spool:
    """Reads all of `rollouts` into `file`. Only their `summaries` and `origins` stay in memory.

    `digest` is the same whenever the same table is read again.
    """

    def __init__(
        self,
        file: IO[bytes],
        rollouts: Iterable[Any],
        problem: Problem,
        goals: OutcomeGoals | None,
        earlier_shapes: Collection[tuple[Shape, ...]],
    ) -> None:
        self._file, self._problem, self._goals, self._offsets = file, problem, goals, [0]
        self.summaries = Summaries(problem)
        self.origins: list[Origin] = []
        self._context_hashes: list[int] = []
        self._whole: tuple[int, WholeRow] | None = None
        log = rollouts if isinstance(rollouts, Log) else None
        digest = hashlib.blake2b(ascii(log and log.name).encode(), digest_size=8)
        for i, given in enumerate(rollouts):
            rollout = _as_rollout(given)
            origin = log.origins[i] if log else Origin(i, {})
            resized = []
            for shapes in earlier_shapes if rollout.context is not None else ():
                with suppress(ValueError), ignore_warnings():  # it never fitted that size
                    context = log.rollout(i, shapes).context if log else rollout.context
                    resized.append(pack(_read_via(shapes, problem, context)))
            row = self._append(rollout, origin, resized)
            digest.update(row.context)
            digest.update(ascii((row._replace(context=b"", resized_contexts=[]), origin)).encode())
        self.digest = digest.hexdigest()
        self._context_counts = Counter(self._context_hashes)

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, i: int) -> PackedRow:
        self._file.seek(self._offsets[i])
        return PackedRow(*marshal.loads(self._file.read(self._offsets[i + 1] - self._offsets[i])))

    def whole(self, i: int) -> WholeRow:
        """All of a row's values. The last row that was asked for is kept."""
        if self._whole is None or self._whole[0] != i:
            row, bulk = self[i], trials.bulk_size(self._problem)
            resized = (unpack(blob).astype(float) for blob in row.resized_contexts)
            contexts = [row.flat_context, *resized]
            sums = [float(np.nansum(np.abs(context[:bulk]))) for context in contexts]
            self._whole = i, WholeRow(unpack(row.params).astype(float), contexts, sums)
        return self._whole[1]

    def has_own_frame(self, i: int) -> bool:
        """Whether a row has a frame that is not blank, and that no other row has."""
        if not self._context_hashes or self._context_counts[self._context_hashes[i]] > 1:
            return False
        return bool(np.ptp(unpack(self[i].context)) > 0)

    def _append(self, rollout: Rollout, origin: Origin, resized: list[bytes]) -> PackedRow:
        problem, bulk = self._problem, trials.bulk_size(self._problem)
        result = results.checked(problem, rollout.reward, rollout.outcomes)
        outcomes = results.stored_outcomes(problem, self._goals, result.outcomes)
        result = result._replace(outcomes=outcomes)
        if result.failed and rollout.params is None:  # a logged failure may lack either
            params = np.full(len(problem.names), math.nan)
        else:
            params = problem.params(rollout.params, logged=True)
        if result.failed and rollout.context is None:
            context = np.full(problem.stored_shape, math.nan)
        else:
            context = problem.context(rollout.context, to_context)
        lacks_target = rollout.context is None and any(s.required for s in problem.sensors)
        row = PackedRow(
            pack(params),
            *trials.packed_context(problem, context),
            result.failed,
            result.reward,
            None if result.outcomes is None else pack(result.outcomes),
            result.failed and (lacks_target or trials.is_blank(problem, params, context)),
            resized,
        )
        self._offsets.append(self._offsets[-1] + self._file.write(marshal.dumps(tuple(row))))
        self.origins.append(origin)
        readings = context.ravel()[bulk:]
        self.summaries.append(origin.line, origin.label, origin.told_at, result, params, readings)
        if bulk:
            self._context_hashes.append(hash(row.context))
        return row


def _as_rollout(given: Any) -> Rollout:
    items = tuple(given) if isinstance(given, Iterable) else ()
    if len(items) not in (3, 4):
        raise ValueError(
            "rollouts: expected each to be (context, params, reward), with or without outcomes "
            f"after them, got {given!r:.60}"
        )
    return Rollout(*items)


def _read_via(earlier: tuple[Shape, ...], problem: Problem, given: Any) -> Array:
    """A flat stored context, by way of its frames' being stored in the `earlier` shapes."""
    then = problem.with_frames(dict(zip(problem.frames, earlier, strict=True)))
    stored = then.context(given, to_context).ravel()
    frames = map(trials.resized, then.arrays(stored), problem.array_shapes)
    return np.concatenate([*map(np.ravel, frames), stored[then.frame_size :]])
