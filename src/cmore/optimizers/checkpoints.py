"""An optimiser to bytes and back."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore import _storage
from cmore._storage.records import OPTIMIZERS, class_path, resolve
from cmore._util.contexts import Features
from cmore.optimizers.history import Record, from_columns, to_columns
from cmore.policy.base import Policy, policy_content, policy_from_content

if TYPE_CHECKING:
    from cmore.optimizers.base import Optimizer

# name in checkpoints: the attribute that is stored as it is
_FIELDS = {
    "batch_size": "_batch_size",
    "stream_seed": "_stream_seed",
    "waiting": "_waiting",
    "failed": "_failed",
    "updates": "_updates",
    "used": "_used",
    "screen": "_screen",
    "lookout": "_off_policy_detector",
    "state": "_state",
}


def to_bytes(
    optimizer: Optimizer[Any],
    *,
    policy: bool | None = True,
    history: bool = True,
    extra: dict[str, Any] | None = None,
) -> bytes:
    """A checkpoint of `optimizer`, with the progress of the loop that drives it as `extra`.

    A study, which keeps the `policy` and the `history` apart, can leave out either.
    """
    optimizer = copy.copy(optimizer)  # of one moment, whatever other threads do
    names = {path: name for name, path in OPTIMIZERS.items()}
    ours = [names[path] for path in map(class_path, type(optimizer).__mro__) if path in names]
    if not ours:
        raise TypeError(f"cannot store a {type(optimizer).__name__}: it has no entry in OPTIMIZERS")
    content = {
        "optimizer": ours[0],
        "policy": policy_content(optimizer.policy) if policy else None,
        "rng": optimizer._rng.bit_generator.state,
        "history": to_columns(optimizer.history if history else []),
        "extra": extra or {},
    }
    fields = {name: getattr(optimizer, attribute) for name, attribute in _FIELDS.items()}
    return _storage.dumps("checkpoint", content | fields)


def from_bytes(
    data: bytes,
    source: str,
    features: Features | None = None,
    policy: Policy | None = None,
    history: Sequence[Record] | None = None,
) -> tuple[Optimizer[Any], dict[str, Any]]:
    """The optimiser and the `extra` of a checkpoint. Errors name `source`.

    `policy` and `history` take the place of the checkpoint's own. With no history, the optimiser
    goes on just the same, and its `history` has only the updates that it makes from here.
    """
    content = _storage.loads("checkpoint", data, source)
    policy = policy or policy_from_content(content.get("policy") or {}, features, source)
    with _storage.reading("checkpoint", source):
        rng = np.random.default_rng()
        rng.bit_generator.state = content["rng"]
        records = from_columns(content["history"]) if history is None else history
        fields = {attribute: content[name] for name, attribute in _FIELDS.items()}
        optimizer = object.__new__(resolve(OPTIMIZERS[content["optimizer"]]))
        optimizer.__setstate__(fields | {"_policy": policy, "_rng": rng, "_history": (*records,)})
        return optimizer, content["extra"]


def load(path: _storage.PathLike, *, features: Features | None = None) -> Optimizer[Any]:
    """Continue from a checkpoint. Pass `features` again if it was a callable of your own."""
    return from_bytes(Path(path).read_bytes(), str(path), features)[0]
