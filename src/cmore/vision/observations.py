"""Dict observations, as Gymnasium gives them: a frame together with sensors, by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape, as_shape, as_values
from cmore.vision.frames import Shapes, is_frame, packed

Keys = tuple[str, ...]  # that lead to one entry of nested dicts

_DICT_PREDICT = """

_predict_flat = predict


def predict(context):
    if not hasattr(context, "keys"):
        return _predict_flat(context)
    parts = []
    for keys, shape in {entries}:
        value = context
        for key in keys:
            value = value[key]
        if np.shape(value) != shape and (shape != (1,) or np.ndim(value)):
            raise ValueError(f"{{keys[-1]}}: expected shape {{shape}}, got {{np.shape(value)}}")
        parts.append(np.ravel(value))
    return _predict_flat(np.concatenate(parts))
"""


@stored
@dataclass(frozen=True)
class DictLayout:
    """The `entries` of a dict observation, each as its keys and its shape.

    A flat context has their values in this order, in which the frames come first.
    """

    entries: tuple[tuple[Keys, Shape], ...]
    most_frames: int | None = None  # earlier releases took any frame after the first for sensors

    @staticmethod
    def of(shapes: Any) -> DictLayout | None:
        """The layout for a `Dict` space or a dict of shapes, and None for anything else."""
        return DictLayout.of_entries(leaves(shapes)) if isinstance(shapes, Mapping) else None

    @staticmethod
    def of_entries(shapes: Iterable[tuple[Keys, Any]]) -> DictLayout:
        """The layout for these keys, each with a shape or a space."""
        entries = [(keys, _shape(keys, value)) for keys, value in shapes]
        if not entries:
            raise ValueError("context_shape: expected a dict with an entry, got an empty one")
        entries.sort(key=lambda entry: -math.prod(entry[1]) if is_frame(entry[1]) else 0)
        return DictLayout(tuple(entries))

    @property
    def size(self) -> int:
        """The number of values in a flat context."""
        return sum(math.prod(shape) for _, shape in self.entries)

    @property
    def frame_shape(self) -> Shapes | None:
        """The shapes of the frames, if there are any."""
        return packed([shape for _, shape in self.entries if is_frame(shape)][: self.most_frames])

    @property
    def camera_names(self) -> list[str]:
        """The names of the frames."""
        return ["/".join(keys) for keys, shape in self.entries if is_frame(shape)]

    def flatten(self, contexts: Any) -> Any:
        """Flat contexts for a dict, a dict of batches or a list of dicts. Others stay as given."""
        if is_dict_list(contexts):
            return np.array([self.flatten(each) for each in contexts])
        if not isinstance(contexts, Mapping):
            return contexts
        parts = [_flat_entry(contexts, keys, shape) for keys, shape in self.entries]
        if len({part.shape[:-1] for part in parts}) > 1:
            sizes = {
                keys[-1]: part.shape[:-1]
                for (keys, _), part in zip(self.entries, parts, strict=True)
            }
            raise ValueError(f"contexts: expected one batch size in all entries, got {sizes}")
        return np.concatenate(parts, axis=-1)

    def source(self) -> str:
        """Python to end an exported module with, so that its `predict` takes a dict too."""
        return _DICT_PREDICT.format(entries=self.entries)


def outcome_rows(outcomes: Any, names: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
    """Rows for outcomes told as a dict, a dict of batches or a list of dicts, and their names.

    `names` are those of the first outcomes told, if there were any. One that is left out is
    missing. Outcomes that are not told by name stay as given.
    """
    if isinstance(outcomes, Mapping):
        rows = [outcomes]
    elif is_dict_list(outcomes):
        rows = [row or {} for row in outcomes]
    else:
        return outcomes, names
    told = tuple(dict.fromkeys(name for row in rows for name in row))
    names = names or told
    if unknown := [name for name in told if name not in names or not isinstance(name, str)]:
        raise ValueError(f"outcomes: expected names among {list(names)}, got {unknown[0]!r}")
    if not told:
        return None, names
    table = [[row.get(name) for name in names] for row in rows]
    if isinstance(outcomes, Mapping):  # each value may be a batch
        sizes = {name: np.shape(value) for name, value in outcomes.items() if value is not None}
        if len(shapes := set(sizes.values())) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(f"outcomes: expected one number per rollout and name, got {sizes}")
        columns = np.broadcast_arrays(*(np.array(value, object, ndmin=1) for value in table[0]))
        table = np.column_stack(columns).tolist()
    return table, names


def is_dict_list(values: Any) -> bool:
    """Whether `values` is a sequence of dicts, of which some may be None."""
    is_objects = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if not (is_objects or isinstance(values, list | tuple)):
        return False
    return {isinstance(each, Mapping) for each in values if each is not None} == {True}


def leaves(tree: Mapping[str, Any], keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """The values of nested dicts, each with the keys that lead to it."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, (*keys, key))
        else:
            yield (*keys, key), value


def _shape(keys: Keys, value: Any) -> Shape:
    """The shape that a space has, or that is given. A single number has the shape (1,)."""
    shape = value.shape if hasattr(value, "sample") else value
    if shape is None or not all(isinstance(key, str) for key in keys):
        raise ValueError(
            f"context_shape: expected names with a shape each, got {keys[-1]!r}: {value!r}"
        )
    return (1,) if shape == () else as_shape(shape)


def _flat_entry(context: Mapping[str, Any], keys: Keys, shape: Shape) -> Array:
    """One entry's values: a row for one context, or a row for each of a batch."""
    name = "contexts" + "".join(f"[{key!r}]" for key in keys)
    try:
        given: Any = reduce(getitem, keys, context)
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"{name}: expected this entry, got only {list(context)}") from None
    values = as_values(name, given)
    if values.shape == shape or (shape == (1,) and values.ndim == 0):
        return values.ravel()
    if values.shape[1:] == shape or (shape == (1,) and values.ndim == 1):
        return values.reshape(len(values), math.prod(shape))
    raise ValueError(f"{name}: expected shape {shape}, or a batch of those, got {values.shape}")
