"""What a benchmark task is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmore._checks import Array, count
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
        return np.random.default_rng([self.seed, int.from_bytes(purpose.encode()), index])

    def training_batch(self, update: int) -> Situations:
        """The situations of an update: the same for every optimiser, and after a resume."""
        return self.sample(self.batch_size, self.stream("training", update))

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """The mean `reward` of `predict`, and its share of `hits`, on situations never trained on."""
        situations = self.sample(self.n_scored, self.stream("scoring"))
        outcomes = self.rollout(predict(situations.contexts), situations.truth)
        scores = {"reward": float(outcomes.rewards.mean())}
        if outcomes.hits is not None:
            scores["hits"] = float(outcomes.hits.mean())
        return scores
