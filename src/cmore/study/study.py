"""An optimiser and all its rollouts in one SQLite file, which no crash can take a rollout from."""

from __future__ import annotations

import hashlib
import math
import sqlite3
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmore import _storage
from cmore._checks import Array, count, moderate, shaped
from cmore._streams import stream
from cmore.contexts import Features
from cmore.policy import LinearGaussianPolicy, policy_content, policy_from_content
from cmore.readers.images import to_context
from cmore.study import database, ranges
from cmore.study.database import ConflictError, pack, unpack
from cmore.study.settings import Settings, check_names, check_size

if TYPE_CHECKING:  # these load SciPy, which an `ask` has no need of
    from cmore.optimizers.base import Optimizer

_PAGE = 200  # trials read per transaction, so that a long read never holds up a worker
_TRIALS = """
SELECT id, params, context, position, reward FROM trials LEFT JOIN results ON trial = id
WHERE id > ? ORDER BY id LIMIT ?
"""
_UNUSED = """
SELECT context, params, reward FROM results JOIN trials ON id = trial
WHERE position > ? ORDER BY position LIMIT ?
"""


@dataclass(frozen=True, eq=False)
class Trial:
    """One rollout. `status` is "pending", "completed" or "failed", the last with no reward."""

    id: int
    params: Array
    context: Array
    status: str = "pending"
    reward: float | None = None


class Study:
    """The study in the file at `path`. Any number of threads and processes can share one.

    A context is an array, a Pillow image, or the path of a picture or an `.npy` file. Pass
    `features` again if the study was created with a callable of your own.
    """

    def __init__(self, path: _storage.PathLike, *, features: Features | None = None) -> None:
        self.path = Path(path).absolute()
        self._features = features
        with database.transaction(self.path) as db:
            self._settings = Settings.from_json(db.execute("SELECT * FROM settings").fetchone()[0])

    @staticmethod
    def create(
        path: _storage.PathLike,
        optimizer: Optimizer[Any],
        *,
        names: Sequence[str] | None = None,
        context_names: Sequence[str] | None = None,
    ) -> Study:
        """Start a study from a copy of any optimiser. Nothing at `path` is ever overwritten."""
        from cmore.optimizers.base import Optimizer

        if not isinstance(optimizer, Optimizer):
            raise ValueError(f"optimizer: expected one such as cmore.CMORE(...), got {optimizer!r}")
        policy = optimizer.policy
        shape, n_params = policy.context_shape, len(policy.offset)
        check_size(n_params, shape)
        labels = check_names(names, context_names, n_params, math.prod(shape))
        settings = Settings(shape, optimizer.batch_size, *labels, optimizer._stream_seed)
        with database.creating(Path(path), settings.context_size, n_params) as db:
            db.execute("INSERT INTO settings VALUES (?)", (settings.to_json(),))
            _save(db, optimizer)
        return Study(
            path, features=None if _storage.is_stored(policy.features) else policy.features
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._settings.names

    @property
    def policy(self) -> LinearGaussianPolicy:
        """The current policy."""
        self._catch_up()
        with database.transaction(self.path) as db:
            return self._policy(db)

    def ask(self, context: Any) -> Trial:
        """Store a new trial for one context, and return it with the parameters to try."""
        checked, policy = self._context(context), self.policy
        with database.transaction(self.path, write=True) as db:
            trial = _last(db, "id", "trials") + 1
            params = policy.sample(checked, stream(self._settings.seed, "ask", trial))
            ranges.admit(db, [checked])
            _insert(db, pack(moderate("params", params)), pack(checked))
        return Trial(trial, params, checked)

    def tell(self, trial: int, reward: float) -> None:
        """Store a trial's reward, and then update if that completes a batch.

        NaN or infinity marks the trial as failed. Telling the same again is harmless; telling
        something else, or an unknown trial, raises `ConflictError`.
        """
        trial, told = count("trial", trial, 0), _stored_reward(reward)
        with database.transaction(self.path, write=True) as db:
            if not 0 < trial <= _last(db, "id", "trials"):
                raise ConflictError(f"there is no trial {trial} in {self.path.name}")
            known = db.execute("SELECT reward FROM results WHERE trial = ?", (trial,)).fetchone()
            if known is None:
                query = "SELECT params, context FROM trials WHERE id = ?"
                params, context = db.execute(query, (trial,)).fetchone()
                _record(db, trial, told, _digest(params, context, told))
            elif known[0] != told:
                first, second = ("failed" if r is None else repr(r) for r in (known[0], told))
                raise ConflictError(f"trial {trial} is already told as {first}, not as {second}")
        self._catch_up()

    def predict(self, context: Any) -> Array:
        """The best known parameters for one context. Nothing is stored."""
        checked = self._context(context)
        with database.transaction(self.path) as db:
            ranges.warn_if_strange(db, checked)
        return self.policy.predict(checked)

    def add(self, rollouts: Iterable[tuple[Any, ArrayLike, float]]) -> int:
        """Store logged (context, params, reward) rollouts, all or none, and learn from them.

        Those that the study already holds are passed over, so adding a log twice, or again after it
        has grown, doubles nothing. Returns how many were new.
        """
        rows = []
        for context, params, reward in rollouts:
            tried = moderate("params", shaped("params", params, (len(self.names),)))
            rows.append((pack(tried), pack(self._context(context)), _stored_reward(reward)))
        with database.transaction(self.path, write=True) as db:
            held = Counter(digest for (digest,) in db.execute("SELECT digest FROM results"))
            new = []
            for row in rows:
                digest = _digest(*row)
                held[digest] -= 1
                if held[digest] < 0:
                    new.append((*row, digest))
            ranges.admit(db, (unpack(row[1]) for row in new))
            for packed_params, packed_context, told, digest in new:
                _record(db, _insert(db, packed_params, packed_context), told, digest)
        self._catch_up()
        return len(new)

    def status(self) -> dict[str, int]:
        """How many trials are `completed`, `pending` and `failed`, and how many `updates` made."""
        with database.transaction(self.path) as db:
            asked, told = _last(db, "id", "trials"), _last(db, "position", "results")
            used, failed = db.execute("SELECT used, failed FROM tally").fetchone()
        updates = used // self._settings.batch_size
        return {
            "completed": told - failed,
            "pending": asked - told,
            "failed": failed,
            "updates": updates,
        }

    def trials(self) -> Iterator[Trial]:
        """Every trial, in the order in which they were asked or added."""
        last = 0
        while True:
            with database.transaction(self.path) as db:
                rows = db.execute(_TRIALS, (last, _PAGE)).fetchall()
            if not rows:
                return
            for last, params, context, position, reward in rows:
                status = "pending" if not position else "failed" if reward is None else "completed"
                shown = unpack(context).reshape(self._settings.context_shape)
                yield Trial(last, unpack(params), shown, status, reward)

    def optimizer(self) -> Optimizer[Any]:
        """A copy of the optimiser that has been told every result so far, with its `history`."""
        self._catch_up()
        with database.transaction(self.path) as db:
            saved = _saved(db, "checkpoint"), self._policy(db)
            rows = db.execute(_UNUSED, (_used(db), -1)).fetchall()
        return self._told(*saved, rows)

    def _policy(self, db: sqlite3.Connection) -> LinearGaussianPolicy:
        content = _storage.loads("policy", _saved(db, "policy"), str(self.path))
        return policy_from_content(content, self._features, str(self.path))

    def _name_contexts(self, names: tuple[str, ...]) -> None:
        self._settings = replace(self._settings, context_names=names)
        with database.transaction(self.path, write=True) as db:
            db.execute("UPDATE settings SET json = ?", (self._settings.to_json(),))

    def _context(self, context: Any) -> Array:
        shape = self._settings.context_shape
        values = to_context(context, shape)
        flat = values.shape == (self._settings.context_size,)
        scalar = (shape, values.shape) == ((1,), ())
        if not (values.shape == shape or flat or scalar):
            raise ValueError(f"context: expected shape {shape}, got shape {values.shape}")
        return moderate("context", values.reshape(shape))

    def _told(
        self, checkpoint: bytes, policy: LinearGaussianPolicy, rows: list[Any]
    ) -> Optimizer[Any]:
        from cmore.optimizers.base import Optimizer, from_bytes

        optimizer, _ = from_bytes(checkpoint, str(self.path), policy=policy)
        if rows:
            contexts, params, rewards = zip(*rows, strict=True)
            shape = (len(rows), *self._settings.context_shape)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "a reward is NaN")  # `status` counts them
                Optimizer.tell(
                    optimizer,
                    np.array([unpack(blob) for blob in contexts]).reshape(shape),
                    np.array([unpack(blob) for blob in params]),
                    np.array(rewards, dtype=float),
                )
        return optimizer

    def _catch_up(self) -> None:
        """Make every update that is due, whichever process stored its rollouts.

        An update is computed with no lock held and follows from the stored results alone, so two
        processes that race compute the same one, and the second discards its own.
        """
        size = self._settings.batch_size
        while True:
            with database.transaction(self.path) as db:
                used = _used(db)
                if (due := (_last(db, "position", "results") - used) // size) < 1:
                    return
                rows = db.execute(_UNUSED, (used, size * min(due, 10))).fetchall()
                saved = _saved(db, "checkpoint"), self._policy(db)
            optimizer = self._told(*saved, rows)
            try:
                with database.transaction(self.path, write=True) as db:
                    if _used(db) == used:
                        _save(db, optimizer)
                        db.execute("UPDATE tally SET used = ?", (used + len(rows),))
            except OSError as error:
                message = f"the rollouts are stored, but their update has to wait: {error}"
                return warnings.warn(message, RuntimeWarning, stacklevel=3)


def _last(db: sqlite3.Connection, key: str, table: str) -> int:
    return db.execute(f"SELECT coalesce(max({key}), 0) FROM {table}").fetchone()[0]


def _used(db: sqlite3.Connection) -> int:
    return db.execute("SELECT used FROM tally").fetchone()[0]


def _saved(db: sqlite3.Connection, name: str) -> bytes:
    return db.execute("SELECT npz FROM saved WHERE name = ?", (name,)).fetchone()[0]


def _save(db: sqlite3.Connection, optimizer: Optimizer[Any]) -> None:
    from cmore.optimizers.base import to_bytes

    policy = _storage.dumps("policy", policy_content(optimizer.policy))
    db.execute("DELETE FROM saved")  # first, so that the new ones reuse the pages
    rows = [("policy", policy), ("checkpoint", to_bytes(optimizer, policy=None))]
    db.executemany("INSERT INTO saved VALUES (?, ?)", rows)


def _insert(db: sqlite3.Connection, params: bytes, context: bytes) -> int:
    return db.execute("INSERT INTO trials VALUES (NULL, ?, ?)", (params, context)).lastrowid or 0


def _record(db: sqlite3.Connection, trial: int, reward: float | None, digest: int) -> None:
    db.execute("INSERT INTO results VALUES (NULL, ?, ?, ?)", (trial, reward, digest))
    if reward is None:
        db.execute("UPDATE tally SET failed = failed + 1")


def _stored_reward(reward: float) -> float | None:
    value = float(shaped("reward", reward, (), finite=False))
    return value + 0.0 if math.isfinite(value) else None  # −0.0 becomes 0.0, as SQLite stores it


def _digest(params: bytes, context: bytes, reward: float | None) -> int:
    hashed = hashlib.blake2b(params + context + repr(reward).encode(), digest_size=8)
    return int.from_bytes(hashed.digest(), signed=True)
