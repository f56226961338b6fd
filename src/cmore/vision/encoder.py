"""The encoder: what a policy takes from a frame."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape, flatten, image_axes
from cmore._util.source import embed
from cmore.vision import features

MOST_CELLS = 2000  # that a frame is shrunk to
MOST_CHANNELS = 8
PAIR = 2  # columns come in pairs: a place, a size, a direction, or two principal components
LEAST_VALUES = 100  # a smaller picture is given to the networks whole
_AT_ONCE = 16  # frames, whose traits then stay in the processor's cache

_ENCODE = """{optics}

SIGHT = [
{arrays}]


def _encode(row):
    frame = row[:{size}].reshape({shape}).transpose({order}).reshape(1, {height}, {width}, -1)
    seen = encoded(shrunk(frame, {factor}), *SIGHT)[0, {columns}] if SIGHT else []
    return np.concatenate([seen, row[{size}:]])


"""


def is_frame(shape: Shape) -> bool:
    """Whether contexts of this shape need an encoder, and can have one."""
    sides = [shape[axis] for axis in image_axes(shape)[:2]]
    return bool(sides) and LEAST_VALUES < math.prod(shape) <= MOST_CHANNELS * math.prod(sides)


@stored
@dataclass(frozen=True, eq=False)
class EncoderWeights:
    """The arrays of `features.encoded`: how cells are described, and what is looked for in them."""

    background: Array
    centre: Array
    spread: Array
    detectors: Array
    reference_colours: Array
    axes: Array

    def arrays(self) -> tuple[Array, ...]:
        return (
            self.background,
            self.centre,
            self.spread,
            self.detectors,
            self.reference_colours,
            self.axes,
        )

    def traits(self, cells: Array) -> Iterator[Array]:
        """The traits of `cells`, a few frames at a time."""
        for part in pieces(cells):
            yield features.traits(part, self.background, self.centre, self.spread)

    def seeking(self, detectors: Array, cells: Array) -> EncoderWeights:
        """This sight with other `detectors`, whose paints are the colours that they find."""
        maps = np.concatenate([features.responses(part, detectors) for part in self.traits(cells)])
        places = maps.reshape(*maps.shape[:2], -1).argmax(axis=2)
        colours = cells[:, : len(self.background)].reshape(len(cells), len(self.background), -1)
        reference_colours = np.median(
            np.take_along_axis(colours, places[:, None], axis=2), axis=0
        ).T
        return replace(
            self,
            detectors=detectors,
            reference_colours=reference_colours.astype(np.float32, order="C"),
        )

    def __call__(self, cells: Array) -> Array:
        return np.concatenate([features.encoded(part, *self.arrays()) for part in pieces(cells)])


@stored
@dataclass(frozen=True, eq=False)
class Encoder:
    """From a frame of `shape`, and any sensors after it, to `columns` of `sight`, and those."""

    shape: Shape
    sight: EncoderWeights | None = None
    columns: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def layout(self) -> tuple[tuple[int, ...], int, int, int]:
        """The frame's axes with its rows and columns first, its height and width, and a cell's."""
        sides = image_axes(self.shape)[:2]
        order = (*sides, *(axis for axis in range(len(self.shape)) if axis not in sides))
        height, width = (self.shape[axis] for axis in sides)
        factor = math.ceil(math.sqrt(height * width / MOST_CELLS))
        return order, height, width, min(factor, height // 2, width // 2)

    def pictures(self, batch: Array) -> Array:
        """The frames of checked contexts, as (n, height, width, channels)."""
        (order, height, width, _), size = self.layout, math.prod(self.shape)
        frames = flatten(batch)[:, :size].reshape(len(batch), *self.shape)
        frames = frames.transpose(0, *(axis + 1 for axis in order))
        return frames.reshape(len(batch), height, width, size // height // width)

    def split(self, batch: Array) -> tuple[Array, Array]:
        """The cells and the sensors of checked contexts."""
        frames, factor = self.pictures(batch), self.layout[3]
        cells = [features.shrunk(frame[None], factor) for frame in frames]
        cells = cells or [features.shrunk(frames, factor)]
        return np.concatenate(cells), flatten(batch)[:, math.prod(self.shape) :].astype(float)

    def see(self, cells: Array) -> Array:
        """The numbers that are taken from each frame's `cells`."""
        if self.sight is None or not len(self.columns) or not len(cells):
            return np.empty((len(cells), len(self.columns)))
        return self.sight(cells)[:, self.columns]

    def __call__(self, batch: Array) -> Array:
        cells, sensors = self.split(batch)
        return np.hstack([self.see(cells), sensors])

    def keypoints(self, batch: Array) -> Array:
        """Where it looks in these checked contexts: (n, keypoints, 2), as column and row."""
        if self.sight is None or not (n := len(self.sight.detectors)):
            return np.empty((len(batch), 0, 2))
        cells = self.split(batch)[0]
        found = self.sight(cells)[:, : n * features.MEASURES].reshape(len(batch), n, -1)
        return found[..., :2] * cells.shape[:1:-1] * self.layout[3] - 0.5

    def source(self) -> str:
        """Python that needs NumPy alone and defines `_encode(row)` for one flattened context."""
        order, height, width, factor = self.layout
        arrays = self.sight.arrays() if self.sight and len(self.columns) else ()
        return _ENCODE.format(
            optics=inspect.getsource(features).split('"""', 2)[2],
            arrays="".join(f"    {embed(array)},\n" for array in arrays),
            size=math.prod(self.shape),
            shape=self.shape,
            order=order,
            height=height,
            width=width,
            factor=factor,
            columns=self.columns.tolist(),
        )


def pieces(frames: Array) -> list[Array]:
    """`frames`, a few at a time."""
    return np.split(frames, range(_AT_ONCE, len(frames), _AT_ONCE))
