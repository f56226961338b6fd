"""Values by name or by position: from a dict, a named tuple, a table's row or a sequence.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmore.problem.readings import context_reading, header_key, reading


def labelled(given: Any) -> list[tuple[str, Any]] | None:
    """The labels and values of a dict, a named tuple or a row of a table; None for the rest."""
    if isinstance(given, Mapping):
        return [(str(label), value) for label, value in given.items()]
    if hasattr(given, "columns") and hasattr(given, "iloc") and len(given) == 1:
        pairs = [(label, column.iloc[0]) for label, column in given.items()]
    elif hasattr(given, "index") and hasattr(given, "iloc") and given.ndim == 1:
        pairs = list(given.items())
    elif hasattr(given, "_fields"):
        pairs = list(zip(given._fields, given, strict=True))
    elif isinstance(given, np.void) and given.dtype.names:
        pairs = [(label, given[label]) for label in given.dtype.names]
    else:
        return None
    named = any(isinstance(label, str) for label, _ in pairs)
    return [(str(label), value) for label, value in pairs] if named else None


def by_name(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """What `given` holds for each of `names`: by label if it has labels, else by position.

    A row of a table may have other columns, so long as it has every one of the names.
    """
    pairs = labelled(given)
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    if pairs is None:
        several = isinstance(given, list | tuple) or np.ndim(given) > 0
        values = list(np.ravel(given) if hasattr(given, "ndim") else given) if several else [given]
        if len(values) != len(names):
            raise ValueError(f"{what}: expected {len(names)} ({listed}), got {len(values)} values")
        return dict(zip(names, values, strict=True))
    known = {header_key(name): name for name in names}
    found, unknown = {}, []
    for label, value in _unnested(pairs, known):
        name = known.get(header_key(label))
        if name is None:
            unknown.append(label)
        elif name in found:
            raise ValueError(f"{what}: expected each name once, got {name!r} twice")
        else:
            found[name] = value
    if unknown and (isinstance(given, Mapping) or len(found) < len(names)):
        raise ValueError(f"{what}: expected the names {listed or '(none)'}, got {unknown[0]!r}")
    return found


def _unnested(pairs: Any, known: Mapping[str, str]) -> list[tuple[str, Any]]:
    """Gymnasium's entries as single values: `joints` gives joints_0, joints_1, and so on.

    A nested dict is opened in the same way. That is done only where a name asks for it.
    """
    flat = []
    for label, value in pairs:
        key, is_vector = header_key(label), getattr(value, "ndim", 0) == 1 or type(value) is list
        is_opened = key not in known and any(name.startswith(f"{key}_") for name in known)
        if is_opened and (is_vector or isinstance(value, Mapping)):
            parts = enumerate(value) if is_vector else value.items()
            flat += _unnested([(f"{label}_{part}", each) for part, each in parts], known)
        else:
            is_single = isinstance(value, np.ndarray) and value.shape == (1,)
            flat.append((label, value[0] if is_single else value))
    return flat


def all_of(what: str, found: dict[str, Any], names: Sequence[str]) -> list[float]:
    """A number for each of `names`, none of which may be missing."""
    read = context_reading if what == "context" else reading
    values = [read(f"{what} {name!r}", found.get(name)) for name in names]
    for name, value in zip(names, values, strict=True):
        if math.isnan(value):
            raise ValueError(f"{what}: expected a number for {name!r}, got none")
    return values


def in_order(what: str, given: Any, names: Sequence[str], prefix: str, size: int) -> Any:
    """For a plain problem: values by label where the labels can be its own, and else as given.

    With no `names`, its own are the numbered ones, such as c0 and c1.
    """
    pairs = labelled(given)
    if pairs is None:
        return given
    own = names or [f"{prefix}{i}" for i in range(size)]
    shared = set(map(header_key, own)) & {header_key(label) for label, _ in pairs}
    if shared or isinstance(given, Mapping) or (names and not isinstance(given, tuple)):
        return all_of(what, by_name(what, given, own), own)
    return given
