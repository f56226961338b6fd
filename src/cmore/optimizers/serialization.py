"""The attributes of an optimiser that a checkpoint holds, and pickling through a checkpoint."""

from __future__ import annotations

import copy
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmore import _storage
from cmore._storage.pickles import ARCHIVE, SOURCE, Attributes, PickledAsArchive, former_checkpoint
from cmore._storage.records import OPTIMIZERS, class_path
from cmore.optimizers.history import Record, from_columns, to_columns
from cmore.policy.base import policy_content

# name in checkpoints: the attribute that is stored as it is. One that an optimiser lacks is None.
_FIELDS = {
    "batch_size": "_batch_size",
    "stream_seed": "_stream_seed",
    "waiting": "_waiting",
    "failed": "_failed",
    "asked": "_asked",
    "updates": "_updates",
    "used": "_used",
    "screen": "_screen",
    "frames": "_frame_screen",
    "outcome_names": "_outcome_names",
    "lookout": "_off_policy_detector",
    "state": "_state",
}


class Serializable(PickledAsArchive):
    """The part of `Optimizer` that saves, copies and pickles it, each at one moment."""

    _lock: threading.RLock

    def save(self, path: _storage.PathLike) -> None:
        """Write a checkpoint atomically. `cmore.load` continues from it bit for bit."""
        with self._lock:  # or a slow save could replace a later one
            _storage.write_file(path, to_bytes(self))

    def __getstate__(self) -> Attributes:
        with self._lock:
            state = vars(self) | {"_rng": copy.deepcopy(vars(self)["_rng"])}
        del state["_lock"]
        return state

    def __setstate__(self, state: Attributes) -> None:
        if (name := _stored_name(self)) and (content := former_checkpoint(name, state)):
            state = state | attributes_of(content)
        self.__dict__ = state | {"_lock": threading.RLock()}

    def _pack(self, state: Attributes) -> Attributes:
        if not (name := _stored_name(self)):
            return state
        archive = _encode(name, state, policy=False, history=True, extra={})
        held = {"_rng", "_history", *_FIELDS.values()}  # the policy is pickled as its own archive
        return {key: value for key, value in state.items() if key not in held} | {ARCHIVE: archive}

    def _unpack(self, archive: bytes, state: Attributes) -> Attributes:
        return attributes_of(_storage.loads("checkpoint", archive, SOURCE))


def to_bytes(
    optimizer: Serializable,
    *,
    policy: bool | None = True,
    history: bool = True,
    extra: dict[str, Any] | None = None,
) -> bytes:
    """A checkpoint of `optimizer`, with the progress of the loop that drives it as `extra`.

    A study, which keeps the `policy` and the `history` apart, can leave out either.
    """
    if not (name := _stored_name(optimizer)):
        raise TypeError(f"cannot store a {type(optimizer).__name__}: it has no entry in OPTIMIZERS")
    state = Serializable.__getstate__(optimizer)
    return _encode(name, state, policy=bool(policy), history=history, extra=extra or {})


def attributes_of(content: dict[str, Any], history: Sequence[Record] | None = None) -> Attributes:
    """An optimiser's attributes, but for its policy, from a checkpoint's content."""
    rng = np.random.default_rng()
    rng.bit_generator.state = content["rng"]
    records = from_columns(content["history"]) if history is None else history
    fields = {attribute: content[name] for name, attribute in _FIELDS.items()}
    return fields | {"_rng": rng, "_history": tuple(records)}


def _encode(
    name: str, state: Attributes, *, policy: bool, history: bool, extra: dict[str, Any]
) -> bytes:
    content = {
        "optimizer": name,
        "policy": policy_content(state["_policy"]) if policy else None,
        "rng": state["_rng"].bit_generator.state,
        "history": to_columns(state["_history"] if history else []),
        "extra": extra,
    }
    fields = {field: state.get(attribute) for field, attribute in _FIELDS.items()}
    return _storage.dumps("checkpoint", content | fields)


def _stored_name(optimizer: Serializable) -> str | None:
    """The name in checkpoints of the optimiser's class, or of its nearest base that has one."""
    names = {path: name for name, path in OPTIMIZERS.items()}
    paths = map(class_path, type(optimizer).__mro__)
    return next((names[path] for path in paths if path in names), None)
