"""Context shapes: from what the user observes to rows of numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.arrays import IMAGE_SIDE
from cmore._util.checks import Array, count, real_array, shaped

Shape: TypeAlias = tuple[int, ...]
Features: TypeAlias = Callable[[Array], ArrayLike]

MAX_SENSORS = 1000  # a longer context is handled as a whole, like a picture, and is not screened


def as_shape(context_shape: int | Sequence[int]) -> Shape:
    """`context_shape` as a tuple. `0` or `(0,)` means that there is no context."""
    sizes = context_shape if isinstance(context_shape, Sequence) else (context_shape,)
    if not sizes:
        raise ValueError("context_shape: expected an int or a tuple such as (24, 32, 3), got ()")
    return tuple(count("context_shape", size, 0 if len(sizes) == 1 else 1) for size in sizes)


def image_axes(shape: Shape) -> tuple[int, ...]:
    """The axes along which a context of this shape is an image, if it is one."""
    axes = tuple(axis for axis, size in enumerate(shape) if size >= IMAGE_SIDE)
    return axes if len(axes) > 1 else ()


def as_values(name: str, contexts: ArrayLike) -> Array:
    """A finite copy of `contexts` in which a camera's frames stay small."""
    frames = contexts if isinstance(contexts, list | tuple) and contexts else [contexts]
    shape = getattr(frames[0], "shape", None)
    if all(type(f) is np.ndarray and (f.dtype, f.shape) == (np.uint8, shape) for f in frames):
        return np.array(contexts, order="C")
    if hasattr(contexts, "filled") and np.ma.is_masked(contexts):
        raise ValueError(f"{name}: expected finite numbers, got masked ones")
    return real_array(name, contexts)


def as_batch(contexts: ArrayLike, shape: Shape) -> tuple[Array, bool]:
    """A copy of `contexts` with shape `(n, *shape)`, and whether it was a single context.

    It is uint8 if they were, and float64 otherwise. As in a study, no value is rescaled.
    """
    array = as_values("contexts", contexts)
    if array.shape == shape or (shape == (1,) and array.ndim == 0):
        return array.reshape(1, *shape), True
    if array.shape[1:] == shape or (shape == (1,) and array.ndim == 1):
        return array.reshape(len(array), *shape), False
    batch = ", ".join(["n", *map(str, shape)])
    raise ValueError(
        f"contexts: expected shape {shape} for one context or ({batch}) for a batch, "
        f"got shape {array.shape}"
    )


def flatten(batch: Array) -> Array:
    """One row per context, also when there are no contexts or no variables."""
    return batch.reshape(len(batch), math.prod(batch.shape[1:]))


def featurize(batch: Array, features: Features | None, size: int | None = None) -> Array:
    """One row of `size` features per context of a checked batch."""
    if features is None:
        return flatten(batch).astype(float, copy=False)
    rows = real_array("features(contexts)", features(batch.astype(float)))
    return shaped("features(contexts)", flatten(rows) if rows.ndim else rows, (len(batch), size))
