"""A problem of machines.py as a task, with the scale on which it is scored."""

from collections.abc import Callable

import numpy as np
from evolution import best_per_context
from harness import cached
from machines import MACHINES
from scipy.stats import qmc

from cmore._util.checks import Array
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task


class MachineTask(Task):
    """It starts at the box's centre, with σ a quarter of it. The seed draws contexts and noise."""

    batch_size = 50
    iterations = 6
    n_scored = 128

    def __init__(self, name: str, seed: int = 0) -> None:
        super().__init__(seed)
        self.name, self.machine, self._noise = name, MACHINES[name], self.stream("noise")
        self.bounds = np.array(self.machine.params, float)
        self.ranges = np.array(self.machine.contexts, float)
        centre, sigma = self.bounds.mean(axis=1), np.ptp(self.bounds, axis=1) / 4
        self.start = initial_policy(centre, sigma, len(self.ranges), self.bounds)
        even = qmc.Sobol(len(self.ranges), seed=0).random(self.n_scored)
        self.scored = qmc.scale(even, *self.ranges.T)  # the same for every seed

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        contexts = rng.uniform(*self.ranges.T, (n, len(self.ranges)))
        return Situations(contexts, contexts)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        noise = self.machine.noise * self._noise.standard_normal(len(params))
        return Outcomes(self.machine.reward(params, truth) + noise)

    def gain(self, params: Array, contexts: Array) -> Array:
        """The noise-free reward above that of the box's centre."""
        centre = self.start.predict(contexts)
        return self.machine.reward(params, contexts) - self.machine.reward(centre, contexts)

    def gap(self) -> float:
        """The mean `gain` of the best parameters for each scored context."""
        return float(self.gain(np.array(cached(best_params, (self.name,))), self.scored).mean())

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """The noise-free `reward`, and the share of the gap that it has `closed`."""
        params = predict(self.scored)
        return {
            "reward": float(self.machine.reward(params, self.scored).mean()),
            "closed": float(self.gain(params, self.scored).mean()) / self.gap(),
        }


def best_params(name: str) -> list[list[float]]:
    """The best parameters for each scored context."""
    task = MachineTask(name)
    return best_per_context(task.machine.reward, task.bounds, task.scored).tolist()
