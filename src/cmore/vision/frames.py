"""Which contexts are camera frames, and how to take their pixels from a batch."""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape, flatten, image_axes
from cmore.vision.cells import compact, mean_pooled

MAX_CHANNELS = 8  # with more, an array is more likely a table of sensors than a picture
MIN_VALUES = 100  # a smaller picture is given to the networks whole
# A frame is pooled to about this many pixels. The centroid of pooled pixels keeps the finer frame's
# accuracy, so more would mainly cost memory.
WORKING_PIXELS = 9000
_BATCH_PIXELS = 100_000  # of frames that are processed together, to stay in the processor's cache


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


def working_pixels(shape: Shape, batch: Array) -> Array:
    """The frames of checked contexts at the encoder's resolution, (n, channels, rows, columns)."""
    frames, factor = pictures(shape, batch), pooling_factor(shape)
    parts = np.split(frames, range(1, len(frames)))  # singly, as each has its own compact type
    return np.concatenate([mean_pooled(compact(part), factor) for part in parts])


def sensors(shape: Shape, batch: Array) -> Array:
    """What follows the frame in each checked context."""
    return flatten(batch)[:, math.prod(shape) :].astype(float)


def chunks(frames: Array, pixels_each: int) -> list[Array]:
    """`frames`, a few at a time."""
    size = max(1, _BATCH_PIXELS // pixels_each)
    return np.split(frames, range(size, len(frames), size))
