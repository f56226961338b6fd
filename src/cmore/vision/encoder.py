"""The encoder: the few numbers that a policy takes from a frame."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore._util.source import embed, module_text
from cmore.vision import cells, frames, moments, objects
from cmore.vision.moments import PAIRS, POSITION
from cmore.vision.objects import (
    ColourObject,
    Components,
    DetectedObject,
    Scene,
    Source,
    View,
    describe_view,
)

for _record in (Scene, ColourObject, DetectedObject, Components):
    stored(_record)  # here, as their own file is exported and cannot import the package

_ENCODE = """{definitions}

def _encode(row):
    frame = row[:{size}].reshape({shape}).transpose({order}).reshape(1, *{picture})
    return np.concatenate([{features}, row[{size}:]])


"""

_FRAME_FEATURES = """{modules}

SCENE = {scene}
SOURCES = [{sources}]


def _frame_features(frame):
    view = View(SCENE, mean_pooled(compact(frame), {factor}))
    return describe_view(view, SOURCES).ravel()[{columns}]
"""


class FrameEncoder(ABC):
    """From a frame of `shape`, and any sensors after it, to the frame's features and the sensors.

    It can compute more features than it gives: `columns` picks them, in pairs.
    """

    shape: Shape
    columns: Array

    def __call__(self, batch: Array) -> Array:
        """The networks' inputs for checked contexts."""
        sensors = frames.sensors(self.shape, batch)
        if not len(self.columns) or not len(batch):
            return np.hstack([np.empty((len(batch), len(self.columns))), sensors])
        return np.hstack([self._features(batch), sensors])

    def source(self) -> str:
        """Python that needs NumPy alone and defines `_encode(row)` for one flattened context."""
        return _ENCODE.format(
            definitions=self._source() if len(self.columns) else "",
            size=math.prod(self.shape),
            shape=self.shape,
            order=frames.axis_order(self.shape),
            picture=frames.picture_shape(self.shape),
            features="_frame_features(frame)" if len(self.columns) else "[]",
        )

    @property
    @abstractmethod
    def n_components(self) -> int:
        """How many features are principal components of the whole frame, and not an object's."""

    @abstractmethod
    def encode(self, pixels: Array) -> Array:
        """The features of frames at the working resolution. There must be some of both."""

    @abstractmethod
    def keypoints(self, batch: Array) -> Array:
        """The (column, row) of each object that it follows in checked contexts, (n, objects, 2)."""

    def _features(self, batch: Array) -> Array:
        return self.encode(frames.working_pixels(self.shape, batch))

    @abstractmethod
    def _source(self) -> str:
        """Python that defines `_frame_features(frame)`, for a (1, height, width, channels)."""


@stored
@dataclass(frozen=True, eq=False)
class ObjectEncoder(FrameEncoder):
    """Its `columns` are among the descriptors of its `sources` in its `scene`, end to end."""

    shape: Shape
    scene: Scene | None = None
    sources: tuple[Source, ...] = ()
    columns: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def n_components(self) -> int:
        used = (self.sources[column // (2 * len(PAIRS))] for column in self.columns)
        return sum(isinstance(source, Components) for source in used)

    def encode(self, pixels: Array) -> Array:
        assert self.scene
        return describe(self.scene, self.sources, pixels).reshape(len(pixels), -1)[:, self.columns]

    def keypoints(self, batch: Array) -> Array:
        followed = [source for source in self.sources if not isinstance(source, Components)]
        if not (self.scene and followed and len(batch)):
            return np.empty((len(batch), len(followed), 2))
        found = describe(self.scene, followed, frames.working_pixels(self.shape, batch))
        return (found[:, :, POSITION] + 0.5) * frames.pooling_factor(self.shape) - 0.5

    def _source(self) -> str:
        assert self.scene
        return _FRAME_FEATURES.format(
            modules=module_text(cells, moments, objects),
            scene=_expression(self.scene),
            sources=", ".join(map(_expression, self.sources)),
            factor=frames.pooling_factor(self.shape),
            columns=self.columns.tolist(),
        )


def describe(scene: Scene, sources: Sequence[Source], pixels: Array) -> Array:
    """The descriptor of each source in each frame, (n, sources, pairs, 2)."""
    parts = frames.chunks(pixels, scene.region_size)
    return np.concatenate([describe_view(View(scene, part), sources) for part in parts])


def _expression(record: Scene | Source) -> str:
    """Python that makes this record again."""
    values = (getattr(record, each.name) for each in fields(record))
    texts = (embed(value) if isinstance(value, np.ndarray) else repr(value) for value in values)
    return f"{type(record).__name__}({', '.join(texts)})"
