"""What a benchmark task is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmore._util.checks import Array, count
from cmore._util.streams import stream
from cmore.optimizers.base import Optimizer
from cmore.policy.base import LinearGaussianPolicy


@dataclass(frozen=True)
class Situations:
    """A batch of `contexts`, and the `truth` behind each, which no optimiser may see."""

    contexts: Array
    truth: Array


@dataclass(frozen=True)
class Outcomes:
    """How a batch of rollouts went. A NaN reward marks one that failed.

    Where a task has a target, `hits` says whether each hit it. Where it measures what happened,
    `measured` has a row for each, which is what an optimiser's `tell` takes as `outcomes`.
    """

    rewards: Array
    hits: Array | None = None
    measured: Array | None = None

    def means(self) -> dict[str, float]:
        """The mean `reward` of those that ran, and the shares of any `hits` and `failed`."""
        ran = np.isfinite(self.rewards)
        means = {"reward": float(self.rewards[ran].mean()) if ran.any() else np.nan}
        if self.hits is not None:
            means["hits"] = float(self.hits.mean())
        if not ran.all():
            means["failed"] = float(np.mean(~ran))
        return means


@dataclass(frozen=True)
class Scene:
    """A rollout as the camera sees it. Positions are (column, row) in the `frame`'s pixels."""

    frame: Array
    limbs: Array  # (times, points along the arm, 2)
    target: Array
    target_radii: Array


class Task(ABC):
    """A problem with its starting policy and its protocol. Rollouts run a batch at a time."""

    start: LinearGaussianPolicy
    batch_size: int
    iterations: int
    n_scored: int
    has_outcomes = False  # whether its rollouts measure anything besides the reward

    def __init__(self, seed: int = 0) -> None:
        self.seed = count("seed", seed, 0)

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        """Draw `n` situations."""

    @abstractmethod
    def rollout(self, params: Array, truth: Array) -> Outcomes:
        """Run each row of `params` in its situation."""

    def stream(self, purpose: str, index: int = 0) -> np.random.Generator:
        """Random numbers that depend on the seed, `purpose` and `index` alone."""
        return stream(self.seed, purpose, index)

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """The mean `reward` of `predict`, and its share of `hits`, on fresh situations."""
        situations = self.sample(self.n_scored, self.stream("scoring"))
        return self.rollout(predict(situations.contexts), situations.truth).means()

    def scene(self, params: Array, truth: Array) -> Scene | None:
        """One rollout, ready to draw, if the task has anything to show."""
        return None

    def scenes(self, params: Array, situations: Situations) -> list[Scene]:
        """The `scene` of each rollout, or none at all."""
        drawn = (self.scene(*pair) for pair in zip(params, situations.truth, strict=True))
        return [scene for scene in drawn if scene is not None]

    def practise(
        self, optimizer: Optimizer[Any], outcomes: bool = False, *, rollouts: int | None = None
    ) -> tuple[Situations, Array, Outcomes]:
        """Run the rollouts that make `optimizer`'s next update, or that many `rollouts`.

        It is told their rewards and, with `outcomes`, what the task measured.
        """
        if outcomes and not self.has_outcomes:
            raise ValueError(f"outcomes: expected False, as {type(self).__name__} measures none")
        n = optimizer.due if rollouts is None else count("rollouts", rollouts)
        situations = self.sample(n, self.stream("training", optimizer.rollouts))
        params = optimizer.ask(situations.contexts)
        results = self.rollout(params, situations.truth)
        told = results.measured if outcomes else None
        optimizer.tell(situations.contexts, params, results.rewards, told)
        return situations, params, results
