"""The paper's quadratic cost, in which only a few mixtures of the context matter."""

import math
from collections.abc import Callable

import numpy as np

from cmore._util.checks import Array, count
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task


class Quadratic(Task):
    """Reward −‖θ − T₁c̃‖², where c̃ is the first `n_relevant` entries of T₂⁻¹c."""

    batch_size = 35
    iterations = 100
    n_scored = 1000

    def __init__(
        self, seed: int = 0, *, n_params: int = 10, n_contexts: int = 25, n_relevant: int = 3
    ) -> None:
        super().__init__(seed)
        count("n_params", n_params)
        count("n_contexts", n_contexts, count("n_relevant", n_relevant))
        rng = self.stream("task")
        t1 = rng.uniform(size=(n_params, n_relevant))
        t2 = rng.uniform(size=(n_contexts, n_contexts))
        self._best_gain = t1 @ np.linalg.inv(t2)[:n_relevant]
        self.start = initial_policy(rng.uniform(0, 5, n_params), 100.0, n_contexts)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        contexts = rng.uniform(-10, 10, (n, *self.start.context_shape))
        return Situations(contexts, contexts @ self._best_gain.T)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        return Outcomes(-np.sum((params - truth) ** 2, axis=1))

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """Adds the paper's `log_reward`, −ln(−reward)."""
        reward = super().score(predict)["reward"]
        return {"reward": reward, "log_reward": -math.log(-reward) if reward else math.inf}
