"""What a global reward model is, and the data that it learns from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from cmore._checks import Array
from cmore._storage import stored

RECENCY = 2.0  # the larger, the more often a network trains on recent rollouts


@stored
@dataclass(frozen=True)
class Warp:
    """From rewards to scores of mean 0 and variance 1: linear above `pivot`, logarithmic below.

    So the many ways to do badly do not hide the small differences between ways to do well.
    """

    floor: float = 0.0
    pivot: float = 0.0
    unit: float = 1.0
    mean: float = 0.0
    spread: float = 1.0

    def __call__(self, rewards: Array) -> Array:
        above = self._above(rewards)
        bent = np.maximum(above, 0) - np.log1p(np.maximum(-above, 0))
        return (bent - self.mean) / self.spread

    def slope(self, rewards: Array) -> Array:
        """The derivative of the score, taken to go on below the floor."""
        return 1 / (1 + np.maximum(-self._above(rewards), 0)) / self.unit / self.spread

    def _above(self, rewards: Array) -> Array:
        with np.errstate(over="ignore"):
            above = (np.maximum(rewards, self.floor) / 2 - self.pivot / 2) / self.unit * 2
        return np.clip(above, -1e100, 1e6)


@dataclass(frozen=True)
class Evidence:
    """Rollouts, oldest first and the last `fresh` of them new.

    The parameters `x`, the contexts `u` and the `outcomes` (NaN where missing) are on a scale of
    about 1, and `y` is the `warp` of the `rewards`.
    """

    x: Array
    u: Array
    y: Array
    rewards: Array
    outcomes: Array
    warp: Warp
    fresh: int

    def __len__(self) -> int:
        return len(self.y)


class Model(Protocol):
    """An immutable model of the score of parameters `x` in contexts `u`."""

    def fitted(self, evidence: Evidence, rng: np.random.Generator) -> Self:
        """This model, brought up to date."""

    def ready(self) -> bool:
        """Whether it has had enough evidence to predict."""

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The expected score of each row, and its gradient in x."""


def recent_rows(n: int, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
    """Random row numbers under `n`, with the last ones the likeliest."""
    return n - 1 - (n * rng.random(shape) ** RECENCY).astype(int)
