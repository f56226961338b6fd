"""The rollouts that `GlobalCMORE` keeps, and the inputs that its networks take from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.vision.encoder import Encoder

MAX_ROLLOUTS = 10_000  # so that the time of an update and the size of a checkpoint level off
MAX_VALUES = 50_000_000  # of contexts and parameters, which leaves some 3,000 large frames


def frame_rows(cells: Array, sensors: Array) -> Array:
    """Rows that hold a frame's `cells` and its `sensors`, each in its own type."""
    rows = np.empty(
        len(cells), [("cells", cells.dtype, cells.shape[1:]), ("sensors", float, sensors.shape[1:])]
    )
    rows["cells"], rows["sensors"] = cells, sensors
    return rows


@stored
@dataclass(frozen=True, eq=False)
class ReplayBuffer:
    """Rollouts, with the features that the encoder took from each one's frame as `encoded`.

    `residuals` are their scores less the ensemble's predictions, from before it was fitted to them.
    """

    rollouts: Rollouts = field(default_factory=Rollouts.none)
    encoded: Array = field(default_factory=lambda: np.empty((0, 0)))
    residuals: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.rollouts)

    def __getitem__(self, index: slice | Array) -> ReplayBuffer:
        return ReplayBuffer(self.rollouts[index], self.encoded[index], self.residuals[index])

    @staticmethod
    def of(batch: Rollouts, encoder: Encoder | None) -> ReplayBuffer:
        """A buffer of `batch` alone."""
        has_columns = encoder is not None and len(encoder.columns)
        encoded = (
            encoder.see(batch.contexts["cells"])
            if encoder and has_columns
            else np.empty((len(batch), 0))
        )
        return ReplayBuffer(batch, encoded, np.zeros(len(batch)))

    @property
    def sensors(self) -> Array:
        """The contexts without their frames."""
        rows = self.rollouts.contexts
        return rows["sensors"] if rows.dtype.names else rows

    @property
    def inputs(self) -> Array:
        """What the networks take from each context."""
        return np.hstack([self.encoded, self.sensors])

    def extended(self, newer: ReplayBuffer, rng: np.random.Generator) -> ReplayBuffer:
        """Both, within the limits. What has to go is drawn from the older half."""
        if not len(self):
            return newer
        rows, kept = self.rollouts.contexts, self
        size = self.sensors.shape[1] + self.rollouts.params.shape[1]
        size += rows["cells"][0].size if rows.dtype.names else 0
        if (extra := len(self) + len(newer) - min(MAX_ROLLOUTS, MAX_VALUES // size)) > 0:
            gone = rng.permutation(max(len(self) // 2, min(extra, len(self))))[:extra]
            kept = self[np.delete(np.arange(len(self)), gone)]
        encoded, residuals = (
            np.vstack([kept.encoded, newer.encoded]),
            np.append(kept.residuals, newer.residuals),
        )
        return ReplayBuffer(kept.rollouts + newer.rollouts, encoded, residuals)
