"""Pickles hold an optimiser or a policy as a versioned archive, so that later releases open them.

The releases of formats 1 and 2 pickled the attributes themselves. Those pickles are rewritten as
the content of their release's archive, and then take the same migrations as a file.
"""

import copy
import copyreg
from abc import ABC, abstractmethod
from typing import Any, Self, TypeAlias

import numpy as np

from cmore._storage.archive import decode
from cmore._storage.former_paths import FormerRecord
from cmore._storage.records import record_name

Attributes: TypeAlias = dict[str, Any]

ARCHIVE = "_archive"  # the key of the archive's bytes, among the attributes that it does not hold
SOURCE = "the pickle"  # for error messages

# The attributes that the releases pickled, apart from an optimiser's policy and a policy's features
_OPTIMIZER_1 = ("_batch_size", "_rng", "_stream_seed", "_waiting", "_history", "_failed", "_state")
_OPTIMIZER_2 = (*_OPTIMIZER_1, "_updates", "_used", "_screen", "_lookout")
_POLICY = {
    "linear": ("offset", "gain", "factor", "context_shape", "bounds"),
    "network": ("layers", "factor", "context_shape", "bounds", "encoder", "guide"),
}


class PickledAsArchive(ABC):
    """Pickles as an archive, beside any attributes of a subclass. Copies skip the archive."""

    @abstractmethod
    def _pack(self, state: Attributes) -> Attributes:
        """`state`, which may be modified, with an `ARCHIVE` in place of what that holds."""

    @abstractmethod
    def _unpack(self, archive: bytes, state: Attributes) -> Attributes:
        """The attributes that `archive` holds. `state` has the others."""

    @abstractmethod
    def __setstate__(self, state: Attributes) -> None:
        """Take today's attributes, or those that a release of format 1 or 2 pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._pack(dict(_state(self)))
        new = copyreg.__newobj__  # type: ignore[attr-defined]
        return new, (type(self),), state, None, None, restore

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(dict(_state(self)))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(_state(self), memo))
        return twin


def restore(instance: PickledAsArchive, state: Attributes) -> None:
    """Fill an unpickled instance. Pickles name this function, so it keeps its path."""
    if ARCHIVE in state:
        archive = state.pop(ARCHIVE)
        state |= instance._unpack(archive, state)
    instance.__setstate__(state)


def former_checkpoint(optimizer: str, state: Attributes) -> dict[str, Any] | None:
    """If a release pickled `state`, take its attributes out, and give them as today's checkpoint.

    The policy stays in `state`: it has been unpickled on its own.
    """
    if "_lookout" not in state and "_updates" in state:
        return None
    version, names = (2, _OPTIMIZER_2) if "_lookout" in state else (1, _OPTIMIZER_1)
    content = {name.lstrip("_"): state.pop(name) for name in names}
    records = [vars(record) for record in content["history"]]
    fields = records[0] if records else ("update",)
    content["history"] = {field: [record[field] for record in records] for field in fields}
    content["rng"] = content["rng"].bit_generator.state
    content |= {"optimizer": optimizer, "policy": None, "extra": {}}
    return decode("checkpoint", version, _as_stored(content), SOURCE)


def former_policy(kind: str, state: Attributes) -> dict[str, Any]:
    """Take a release's attributes out of `state`, and give them as today's content of a policy.

    The features stay in `state`, as a user's own callable does. Both releases pickled a linear
    policy alike, so version 2 serves for both.
    """
    content = {name: state.pop(name) for name in _POLICY[kind]}
    content["context_shape"] = np.array(content["context_shape"])
    if content["bounds"] is None:
        content["bounds"] = np.tile([-np.inf, np.inf], (len(content["factor"]), 1))
    content |= {"kind": kind, "features": None if state["features"] is None else "features"}
    return decode("policy", 2, _as_stored(content), SOURCE)


def _state(instance: object) -> Any:
    return instance.__getstate__()


def _as_stored(value: Any) -> Any:
    """An unpickled value as migrations take it. A record's attributes are still its release's."""
    if isinstance(value, dict):
        return {key: _as_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_stored(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str | np.ndarray):
        return value
    name = type(value).__name__ if isinstance(value, FormerRecord) else record_name(type(value))
    fields = {key.lstrip("_"): _as_stored(item) for key, item in vars(value).items()}
    return {"$class": name, **fields}
