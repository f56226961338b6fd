"""Which contexts are camera frames, and how to take their pixels from a batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape, as_shape, flatten, image_axes
from cmore.vision.cells import compact, mean_pooled

MAX_CHANNELS = 8  # with more, an array is more likely a table of sensors than a picture
MIN_VALUES = 100  # a smaller picture is given to the networks whole
# A frame is pooled to about this many pixels. The centroid of pooled pixels keeps the finer frame's
# accuracy, so more would mainly cost memory.
WORKING_PIXELS = 9000
_BATCH_PIXELS = 100_000  # of frames that are processed together, to stay in the processor's cache

# The shape of a context's one frame, or a tuple with the shape of each of its frames.
Shapes: TypeAlias = tuple[Any, ...]
FrameShapes: TypeAlias = Sequence[int] | Sequence[Sequence[int]]  # the same as a caller gives it


def each(shapes: Shapes) -> tuple[Shape, ...]:
    """The shape of each frame."""
    return shapes if shapes and isinstance(shapes[0], tuple) else (shapes,)


def packed(shapes: Sequence[Shape]) -> Shapes | None:
    """The inverse of `each`, and None for no frame."""
    return tuple(shapes) if len(shapes) > 1 else next(iter(shapes), None)


def declared(given: FrameShapes | None, context: Shape, has_features: bool) -> Shapes | None:
    """The frames that need an encoder, from a caller's `frame_shape` or else the context's shape.

    A picture that is too small for one is taken for sensors, so it must come after the others.
    """
    if given is None:
        return context if is_frame(context) and not has_features else None
    listed: Any = given if np.iterable(given) and any(map(np.iterable, given)) else [given]
    shapes = [as_shape(shape) for shape in listed]
    if has_features or size(packed(shapes)) > math.prod(context):
        raise ValueError(
            f"frame_shape: expected at most {math.prod(context)} values and no features, got "
            f"{packed(shapes)}"
        )
    if (kept := list(filter(is_frame, shapes))) != shapes[: len(kept)]:
        raise ValueError(
            f"frame_shape: expected any picture of up to {MIN_VALUES} values to come last, got "
            f"{packed(shapes)}"
        )
    return packed(kept)


def size(shapes: Shapes | None) -> int:
    """How many values the frames have in all."""
    return sum(map(math.prod, each(shapes))) if shapes else 0


def split(shapes: Shapes, batch: Array) -> list[Array]:
    """For each frame with which checked contexts start, its values as rows."""
    return np.split(flatten(batch), list(accumulate(map(math.prod, each(shapes)))), axis=1)[:-1]


def is_frame(shape: Shape) -> bool:
    """Whether contexts of this shape need an encoder, and can have one."""
    sides = [shape[axis] for axis in image_axes(shape)[:2]]
    return bool(sides) and MIN_VALUES < math.prod(shape) <= MAX_CHANNELS * math.prod(sides)


def axis_order(shape: Shape) -> tuple[int, ...]:
    """A frame's axes, with its rows and its columns first."""
    sides = image_axes(shape)[:2]
    return *sides, *(axis for axis in range(len(shape)) if axis not in sides)


def picture_shape(shape: Shape) -> tuple[int, int, int]:
    """A frame's height, width and channels."""
    height, width = (shape[axis] for axis in axis_order(shape)[:2])
    return height, width, math.prod(shape) // (height * width)


def pooling_factor(shape: Shape) -> int:
    """The side of the blocks that become the encoder's pixels."""
    height, width, _ = picture_shape(shape)
    factor = round(math.sqrt(height * width / WORKING_PIXELS))
    return max(1, min(factor, height // 2, width // 2))


def pictures(shape: Shape, batch: Array) -> Array:
    """The frames with which checked contexts start, as (n, height, width, channels)."""
    frames = flatten(batch)[:, : math.prod(shape)].reshape(len(batch), *shape)
    frames = frames.transpose(0, *(axis + 1 for axis in axis_order(shape)))
    return frames.reshape(len(batch), *picture_shape(shape))


def working_pixels(shapes: Shapes, batch: Array) -> Array:
    """The frames of checked contexts at the encoder's resolution, as `join_pixels` gives them."""
    pooled = []
    for shape, rows in zip(each(shapes), split(shapes, batch), strict=True):
        frames, factor = pictures(shape, rows), pooling_factor(shape)
        parts = np.split(frames, range(1, len(frames)))  # singly, as each has its own compact type
        pooled.append(np.concatenate([mean_pooled(compact(part), factor) for part in parts]))
    return join_pixels(pooled)


def join_pixels(cameras: Sequence[Array]) -> Array:
    """One camera's pixels as they are, (n, channels, rows, columns), or several as flat rows."""
    return cameras[0] if len(cameras) == 1 else np.hstack([flatten(own) for own in cameras])


def split_pixels(shapes: Shapes, pixels: Array) -> list[Array]:
    """The inverse of `join_pixels`."""
    if len(each(shapes)) == 1:
        return [pixels]
    pooled = []
    for shape in each(shapes):
        *sides, channels = picture_shape(shape)
        pooled.append((channels, *(math.ceil(side / pooling_factor(shape)) for side in sides)))
    pairs = zip(split(tuple(pooled), pixels), pooled, strict=True)
    return [compact(rows).reshape(len(pixels), *shape) for rows, shape in pairs]


def sensors(shapes: Shapes, batch: Array) -> Array:
    """What follows the frames in each checked context."""
    return flatten(batch)[:, size(shapes) :].astype(float)


def chunks(frames: Array, pixels_each: int) -> list[Array]:
    """`frames`, a few at a time."""
    size = max(1, _BATCH_PIXELS // pixels_each)
    return np.split(frames, range(size, len(frames), size))
