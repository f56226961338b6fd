"""An optimiser to bytes and back."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmore import _storage
from cmore._storage.records import OPTIMIZERS, resolve
from cmore._util.contexts import Features
from cmore.optimizers.history import Record
from cmore.optimizers.serialization import attributes_of, to_bytes
from cmore.policy.base import Policy, policy_from_content

if TYPE_CHECKING:
    from cmore.optimizers.base import Optimizer

__all__ = ["from_bytes", "load", "to_bytes"]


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
        optimizer = object.__new__(resolve(OPTIMIZERS[content["optimizer"]]))
        optimizer.__setstate__(attributes_of(content, history) | {"_policy": policy})
        return optimizer, content["extra"]


def load(path: _storage.PathLike, *, features: Features | None = None) -> Optimizer[Any]:
    """Continue from a checkpoint. Pass `features` again if it was a callable of your own."""
    return from_bytes(Path(path).read_bytes(), str(path), features)[0]
