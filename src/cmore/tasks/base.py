"""What a benchmark task is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmore._checks import Array, count
from cmore._streams import stream
from cmore.optimizers.base import Optimizer
from cmore.policy import LinearGaussianPolicy


@dataclass(frozen=True)
class Situations:
    """A batch of `contexts`, and the `truth` behind each, which no optimiser may see."""

    contexts: Array
    truth: Array


@dataclass(frozen=True)
class Outcomes:
    """A reward for each rollout and, where a task has a target, whether it was hit."""

    rewards: Array
    hits: Array | None = None

    def means(self) -> dict[str, float]:
        """The mean `reward`, and the share of `hits` if there is a target."""
        hits = {} if self.hits is None else {"hits": float(self.hits.mean())}
        return {"reward": float(self.rewards.mean()), **hits}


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

    def practise(self, optimizer: Optimizer[Any]) -> tuple[Situations, Array, Outcomes]:
        """Run the next batch of rollouts with `optimizer`, and tell it their rewards."""
        situations = self.sample(self.batch_size, self.stream("training", optimizer.rollouts))
        params = optimizer.ask(situations.contexts)
        outcomes = self.rollout(params, situations.truth)
        optimizer.tell(situations.contexts, params, outcomes.rewards)
        return situations, params, outcomes
