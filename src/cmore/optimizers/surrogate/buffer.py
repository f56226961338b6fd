"""The rollouts that `GlobalCMORE` keeps, and the inputs that its networks take from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.vision.encoder import Encoder

MOST_ROLLOUTS = 10_000
MOST_VALUES = 50_000_000  # of contexts and parameters, which leaves some 3,000 large frames


def framed(cells: Array, sensors: Array) -> Array:
    """Rows that hold a frame's `cells` and its `sensors`, each in its own type."""
    rows = np.empty(
        len(cells), [("cells", cells.dtype, cells.shape[1:]), ("sensors", float, sensors.shape[1:])]
    )
    rows["cells"], rows["sensors"] = cells, sensors
    return rows


@stored
@dataclass(frozen=True, eq=False)
class ReplayBuffer:
    """`seen` is what the encoder took from each rollout's frame, and `misses` is by how much its
    score exceeded the model's, before the model had seen it."""

    rollouts: Rollouts = field(default_factory=Rollouts.none)
    seen: Array = field(default_factory=lambda: np.empty((0, 0)))
    misses: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.rollouts)

    def __getitem__(self, index: slice | Array) -> ReplayBuffer:
        return ReplayBuffer(self.rollouts[index], self.seen[index], self.misses[index])

    @staticmethod
    def of(batch: Rollouts, encoder: Encoder | None) -> ReplayBuffer:
        """A memory of `batch` alone."""
        is_seen = encoder is not None and len(encoder.columns)
        seen = (
            encoder.see(batch.contexts["cells"])
            if encoder and is_seen
            else np.empty((len(batch), 0))
        )
        return ReplayBuffer(batch, seen, np.zeros(len(batch)))

    @property
    def sensors(self) -> Array:
        """The contexts without their frames."""
        rows = self.rollouts.contexts
        return rows["sensors"] if rows.dtype.names else rows

    @property
    def inputs(self) -> Array:
        """What the networks take from each context."""
        return np.hstack([self.seen, self.sensors])

    def extended(self, newer: ReplayBuffer, rng: np.random.Generator) -> ReplayBuffer:
        """Both, within the limits. What has to go is drawn from the older half."""
        if not len(self):
            return newer
        rows, kept = self.rollouts.contexts, self
        size = self.sensors.shape[1] + self.rollouts.params.shape[1]
        size += rows["cells"][0].size if rows.dtype.names else 0
        if (extra := len(self) + len(newer) - min(MOST_ROLLOUTS, MOST_VALUES // size)) > 0:
            gone = rng.permutation(max(len(self) // 2, min(extra, len(self))))[:extra]
            kept = self[np.delete(np.arange(len(self)), gone)]
        seen, misses = np.vstack([kept.seen, newer.seen]), np.append(kept.misses, newer.misses)
        return ReplayBuffer(kept.rollouts + newer.rollouts, seen, misses)
