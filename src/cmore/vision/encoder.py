"""The encoder: the few numbers that a policy takes from a frame."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore._util.source import embed, module_text
from cmore.vision import alignment, cells, checks, findings, frames, moments, objects
from cmore.vision.alignment import moved
from cmore.vision.checks import Reader, Reading, Tolerances
from cmore.vision.findings import FROZEN, Finding
from cmore.vision.moments import PAIRS, POSITION
from cmore.vision.objects import (
    ColourObject,
    Components,
    DetectedObject,
    Scene,
    Source,
    TemplateObject,
    View,
    describe_view,
)

for _record in (Scene, ColourObject, DetectedObject, TemplateObject, Components, Tolerances):
    stored(_record)  # here, as their own files are exported and cannot import the package

_ENCODE = """{definitions}

def _encode(row):
    frame = row[:{size}].reshape({shape}).transpose({order}).reshape(1, *{picture})
    features, findings = {read}
    return np.concatenate([features, row[{size}:]]), findings


"""

# A caller may well look one frame up twice, so it is the third call that counts as frozen.
_READ_FRAME = """{modules}

inf = math.inf
READER = Reader({scene}, [{sources}], {tolerances}, {factor})
TYPICAL, LAST_FRAMES = {typical}, []


def _read_frame(frame):
    frame = compact(frame)
    _, values, (found,), _ = READER.read(mean_pooled(frame, {factor}))
    if {notices_frozen} and sum(np.array_equal(frame, last) for last in LAST_FRAMES) == 2:
        found.append(Finding(FROZEN))
    LAST_FRAMES[:] = [*LAST_FRAMES[-1:], frame.copy()]
    is_unreadable = any(each.is_unreadable for each in found)
    return TYPICAL if is_unreadable else values.ravel()[{columns}], found
"""


class Encoded(NamedTuple):
    """The `features` of some frames, what was found in each, and their aligned `pixels`.

    A frame that is unreadable has the typical features.
    """

    features: Array
    findings: list[list[Finding]]
    pixels: Array


class FrameEncoder(ABC):
    """From a frame of `shape`, and any sensors after it, to the frame's features and the sensors.

    It can compute more features than it gives: `columns` picks them, in pairs.
    """

    shape: frames.Shapes
    columns: Array

    @property
    def cameras(self) -> Sequence[FrameEncoder]:
        """The encoder of each frame."""
        return (self,)

    def __call__(self, batch: Array) -> Array:
        """The networks' inputs for checked contexts."""
        return self.read(batch)[0]

    def read(self, batch: Array, last: Array | None = None) -> tuple[Array, list[list[Finding]]]:
        """The same, and what was found in each context. `last` is that of the latest result."""
        sensors = frames.sensors(self.shape, batch)
        if not len(self.columns) or not len(batch):
            features = np.empty((len(batch), len(self.columns)))
            return np.hstack([features, sensors]), [[] for _ in batch]
        features, found = self._read(batch)
        if last is not None and last.size:
            now, before = (frames.split(self.shape, each) for each in (batch, last[None]))
            for k, camera in enumerate(self.cameras):
                if camera.notices_frozen:
                    for i in np.flatnonzero((now[k] == before[k]).all(axis=1)).tolist():
                        found[i].append(Finding(FROZEN, k))
        return np.hstack([features, sensors]), found

    @property
    def notices_frozen(self) -> bool:
        """Whether it is unusual for a frame to be exactly like the last."""
        return False

    @property
    @abstractmethod
    def n_components(self) -> int:
        """How many features are principal components of the whole frame, and not an object's."""

    @abstractmethod
    def encode(self, pixels: Array) -> Encoded:
        """For one or more frames at the working resolution."""

    @abstractmethod
    def keypoints(self, batch: Array) -> Array:
        """The (column, row) of each object that it follows in checked contexts, (n, objects, 2)."""

    @abstractmethod
    def source(self) -> str:
        """Python that needs NumPy alone and defines `_encode(row)`: `read` for one flat context."""

    def _read(self, batch: Array) -> tuple[Array, list[list[Finding]]]:
        return self.encode(frames.working_pixels(self.shape, batch))[:2]


@stored
@dataclass(frozen=True, eq=False)
class ObjectEncoder(FrameEncoder):
    """Its `columns` are among the descriptors of its `sources` in its `scene`, end to end.

    One of format 3 has no `tolerances` and no `typical` features, and takes every frame as it is.
    """

    shape: Shape
    scene: Scene | None = None
    sources: tuple[Source, ...] = ()
    columns: Array = field(default_factory=lambda: np.empty(0, int))
    tolerances: Tolerances | None = None
    typical: Array = field(default_factory=lambda: np.empty(0))

    @property
    def notices_frozen(self) -> bool:
        return bool(len(self.columns) and self.tolerances and not self.tolerances.may_repeat)

    @property
    def n_components(self) -> int:
        used = (self.sources[column // (2 * len(PAIRS))] for column in self.columns)
        return sum(isinstance(source, Components) for source in used)

    def encode(self, pixels: Array) -> Encoded:
        if not len(self.columns):
            return Encoded(np.empty((len(pixels), 0)), [[] for _ in pixels], pixels)
        aligned, values, found, _ = self._reading(pixels)
        features = values.reshape(len(pixels), -1)[:, self.columns]
        if (unreadable := is_unreadable(found)).any():
            features[unreadable] = self.typical
        return Encoded(features, found, aligned)

    def keypoints(self, batch: Array) -> Array:
        followed = [i for i, each in enumerate(self.sources) if not isinstance(each, Components)]
        if not (followed and len(batch)):
            return np.empty((len(batch), len(followed), 2))
        _, values, _, motions = self._reading(frames.working_pixels(self.shape, batch))
        points = np.array(list(map(moved, motions, values[:, followed, POSITION])))
        return (points + 0.5) * frames.pooling_factor(self.shape) - 0.5

    def source(self) -> str:
        if not len(self.columns):
            return encode_source(self.shape, "", "[], []")
        definitions = _READ_FRAME.format(
            modules=module_text(cells, moments, objects, alignment, findings, checks),
            scene=_expression(self.scene),
            sources=", ".join(map(_expression, self.sources)),
            tolerances=_expression(self.tolerances),
            typical=embed(self.typical),
            notices_frozen=self.notices_frozen,
            factor=frames.pooling_factor(self.shape),
            columns=self.columns.tolist(),
        )
        return encode_source(self.shape, definitions, "_read_frame(frame)")

    @cached_property
    def _reader(self) -> Reader:
        assert self.scene
        return Reader(self.scene, self.sources, self.tolerances, frames.pooling_factor(self.shape))

    def _reading(self, pixels: Array) -> Reading:
        parts = map(self._reader.read, frames.chunks(pixels, self._reader.scene.region_size))
        aligned, values, found, motions = zip(*parts, strict=True)
        each = [own for part in found for own in part]
        return Reading(np.vstack(aligned), np.vstack(values), each, np.vstack(motions))


def is_unreadable(found: Sequence[Sequence[Finding]]) -> Array:
    """For each context, whether the features of any of its frames mean nothing."""
    return np.array([any(each.is_unreadable for each in own) for own in found], bool)


def encode_source(shape: Shape, definitions: str, read: str) -> str:
    """An encoder's `source`. The expression `read` gives the features and findings of `frame`."""
    return _ENCODE.format(
        definitions=definitions,
        size=math.prod(shape),
        shape=shape,
        order=frames.axis_order(shape),
        picture=frames.picture_shape(shape),
        read=read,
    )


def describe(scene: Scene, sources: Sequence[Source], pixels: Array) -> Array:
    """The descriptor of each source in each frame, (n, sources, pairs, 2)."""
    parts = frames.chunks(pixels, scene.region_size)
    return np.concatenate([describe_view(View(scene, part), sources) for part in parts])


def _expression(record: Scene | Source | Tolerances | None) -> str:
    """Python that makes this record again."""
    if record is None:
        return "None"
    values = (getattr(record, each.name) for each in fields(record))
    texts = (embed(value) if isinstance(value, np.ndarray) else repr(value) for value in values)
    return f"{type(record).__name__}({', '.join(texts)})"
