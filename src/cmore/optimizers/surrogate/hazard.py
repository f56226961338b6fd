"""Where rollouts fail. They give no reward, so the reward model alone would find them inviting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._checks import Array
from cmore._storage import stored
from cmore.models.surrogates.process import Process
from cmore.optimizers.surrogate.scales import Scales

WINDOW = 200  # attempts
CLIFF = 0.75  # the share of the rewards' range that a gap takes up if a crash lies under it
LEAST = 3  # failures among them, which could show a pattern


def survivors(rewards: Array) -> Array:
    """Which of these unequal `rewards` are neither a crash's nor the lowest, often a floor."""
    levels = np.unique(rewards)
    gaps = np.diff(levels / 4)
    return rewards > levels[gaps.argmax() if gaps.max() > CLIFF * gaps.sum() else 0]


@stored
@dataclass(frozen=True, eq=False)
class Hazard:
    """The latest `attempts`, as rows of [failed, parameters, inputs], and a `model` of success."""

    attempts: Array = field(default_factory=lambda: np.empty((0, 0)))
    model: Process = field(default_factory=Process)

    def told(self, params: Array, inputs: Array, failed: bool) -> Hazard:
        rows = np.column_stack([np.full(len(params), float(failed)), params, inputs])
        rows = np.vstack([self.attempts, rows]) if len(self.attempts) else rows
        return replace(self, attempts=rows[-WINDOW:])

    def success(self, n: int) -> float:
        """The share of the last `n` attempts that did not fail."""
        return 1 - float(self.attempts[-n:, 0].mean()) if len(self.attempts) else 1.0

    def fitted(self, scales: Scales) -> Hazard:
        """With a model under these `scales`, if enough attempts have failed."""
        if not len(self.attempts) or self.attempts[:, 0].sum() < LEAST:
            return Hazard(self.attempts)
        _, params, inputs = np.split(self.attempts, [1, 1 + len(scales.params.centre)], axis=1)
        # Like a reward, success is expected to fall away from the rollouts' centre.
        ran = 1 - self.attempts[:, 0]
        return replace(
            self, model=self.model.following(scales.params(params), scales.contexts(inputs), ran, 2)
        )
