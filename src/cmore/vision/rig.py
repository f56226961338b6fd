"""Several cameras, each with an encoder of its own."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.vision import frames
from cmore.vision.encoder import Encoded, FrameEncoder, ObjectEncoder

# Each camera's text is inside a function, so that its names meet no others.
_CAMERA = """
def _camera():
{source}
    return _encode


CAMERAS.append((_camera(), {size}))
"""

_ENCODE = """

def _encode(row):
    parts, findings = [], []
    for camera, (encode, size) in enumerate(CAMERAS):
        features, found = encode(row[:size])
        findings += [each._replace(camera=camera) for each in found]
        parts, row = [*parts, features], row[size:]
    return np.concatenate([*parts, row]), findings


"""


@stored
@dataclass(frozen=True, eq=False)
class Rig(FrameEncoder):
    """Its features are those of its `encoders`, end to end, as their frames are in a context."""

    encoders: tuple[ObjectEncoder, ...]

    @property
    def cameras(self) -> tuple[ObjectEncoder, ...]:
        return self.encoders

    @property
    def shape(self) -> frames.Shapes:  # type: ignore[override]
        return tuple(each.shape for each in self.encoders)

    @property
    def columns(self) -> Array:  # type: ignore[override]
        return np.concatenate([each.columns for each in self.encoders])

    @property
    def n_components(self) -> int:
        return sum(each.n_components for each in self.encoders)

    def encode(self, pixels: Array) -> Encoded:
        parts = frames.split_pixels(self.shape, pixels)
        own = [each.encode(part) for each, part in zip(self.encoders, parts, strict=True)]
        findings = [
            [found._replace(camera=k) for k, each in enumerate(own) for found in each.findings[i]]
            for i in range(len(pixels))
        ]
        aligned = frames.join_pixels([each.pixels for each in own])
        return Encoded(np.hstack([each.features for each in own]), findings, aligned)

    def keypoints(self, batch: Array) -> Array:
        pairs = zip(self.encoders, frames.split(self.shape, batch), strict=True)
        return np.concatenate([each.keypoints(part) for each, part in pairs], axis=1)

    def source(self) -> str:
        texts = (textwrap.indent(each.source(), "    ") for each in self.encoders)
        pairs = zip(texts, self.shape, strict=True)
        cameras = (_CAMERA.format(source=text, size=frames.size(shape)) for text, shape in pairs)
        return "CAMERAS = []\n" + "".join(cameras) + _ENCODE


def combined(cameras: Sequence[Any]) -> FrameEncoder:
    """The one encoder of these cameras."""
    return cameras[0] if len(cameras) == 1 else Rig(tuple(cameras))


def blank(shapes: frames.Shapes) -> FrameEncoder:
    """The encoder that takes nothing from frames of these shapes."""
    return combined([ObjectEncoder(shape) for shape in frames.each(shapes)])
