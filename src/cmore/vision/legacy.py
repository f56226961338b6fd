"""The encoder in policies of format 2. It still predicts as it did, but is no longer trained."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore._util.source import embed, module_text
from cmore.vision import cells, frames, legacy_measures
from cmore.vision.encoder import Encoded, FrameEncoder, encode_source
from cmore.vision.findings import Finding
from cmore.vision.legacy_measures import MEASURES, legacy_features

MAX_CELLS = 2000  # that it pooled a frame to

_FRAME_FEATURES = """{modules}

WEIGHTS = [{arrays}]


def _frame_features(frame):
    return legacy_features(to_cells(compact(frame), {cell_size}), *WEIGHTS)[0, {columns}]
"""


@stored
@dataclass(frozen=True, eq=False)
class LegacyWeights:
    """The arguments of `legacy_features`."""

    background: Array
    centre: Array
    spread: Array
    detectors: Array
    reference_colours: Array
    axes: Array


@stored
@dataclass(frozen=True, eq=False)
class LegacyEncoder(FrameEncoder):
    """Its `columns` are among each detector's `MEASURES`, and the principal components after."""

    shape: Shape
    weights: LegacyWeights | None
    columns: Array

    @property
    def n_components(self) -> int:
        return int(np.sum(self.columns >= self._n_detectors * MEASURES))

    def encode(self, pixels: Array) -> Encoded:
        """As near as can be for a large frame, whose own pixels are no longer at hand."""
        if not len(self.columns):
            return Encoded(np.empty((len(pixels), 0)), [[] for _ in pixels], pixels)
        height, width, _ = frames.picture_shape(self.shape)
        rows, columns = (np.arange(n) // frames.pooling_factor(self.shape) for n in (height, width))
        enlarged = (each.transpose(1, 2, 0)[rows][:, columns] for each in pixels)
        return Encoded(self._all_features(enlarged)[:, self.columns], [[] for _ in pixels], pixels)

    def keypoints(self, batch: Array) -> Array:
        if not (n := self._n_detectors) or not len(batch):
            return np.empty((len(batch), n, 2))
        found = self._all_features(frames.pictures(self.shape, batch))[:, : n * MEASURES]
        grid = np.ceil(np.divide(frames.picture_shape(self.shape)[1::-1], self._cell_size))
        return found.reshape(len(batch), n, MEASURES)[..., :2] * grid * self._cell_size - 0.5

    @property
    def _n_detectors(self) -> int:
        return len(self.weights.detectors) if self.weights and len(self.columns) else 0

    @property
    def _cell_size(self) -> int:
        height, width, _ = frames.picture_shape(self.shape)
        return min(math.ceil(math.sqrt(height * width / MAX_CELLS)), height // 2, width // 2)

    def _read(self, batch: Array) -> tuple[Array, list[list[Finding]]]:
        features = self._all_features(frames.pictures(self.shape, batch))
        return features[:, self.columns], [[] for _ in batch]

    def _all_features(self, pictures: Iterable[Array]) -> Array:
        assert self.weights
        pooled = [cells.to_cells(cells.compact(each[None]), self._cell_size) for each in pictures]
        parts, arrays = frames.chunks(np.concatenate(pooled), 3 * MAX_CELLS), astuple(self.weights)
        return np.concatenate([legacy_features(part, *arrays) for part in parts])

    def source(self) -> str:
        if not (self.weights and len(self.columns)):
            return encode_source(self.shape, "", "[], []")
        definitions = _FRAME_FEATURES.format(
            modules=module_text(cells, legacy_measures),
            arrays=", ".join(map(embed, astuple(self.weights))),
            cell_size=self._cell_size,
            columns=self.columns.tolist(),
        )
        return encode_source(self.shape, definitions, "_frame_features(frame), []")
