"""What a global reward model is, and the data that it learns from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from cmore._util.checks import Array
from cmore.models.warp import RewardWarp

RECENCY = 2.0  # the larger, the more often a network trains on recent rollouts


@dataclass(frozen=True)
class TrainingData:
    """Rollouts, oldest first and the last `n_new` of them not yet fitted.

    The parameters `x`, the contexts `u` and the `outcomes` (NaN where missing) are on a scale of
    about 1, and `y` is the `warp` of the `rewards`.
    """

    x: Array
    u: Array
    y: Array
    rewards: Array
    outcomes: Array
    warp: RewardWarp
    n_new: int

    def __len__(self) -> int:
        return len(self.y)


class Model(Protocol):
    """An immutable model of the score of parameters `x` in contexts `u`."""

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> Self:
        """This model, brought up to date."""

    def ready(self) -> bool:
        """Whether it has had enough data to predict."""

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The expected score of each row, and its gradient in x."""


def recent_rows(n: int, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
    """Random row numbers under `n`, with the last ones the likeliest."""
    return n - 1 - (n * rng.random(shape) ** RECENCY).astype(int)
