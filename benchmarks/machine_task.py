"""A problem of machines.py as a task, with the scale on which it is scored."""

from collections.abc import Callable

import numpy as np
from harness import cached
from machines import MACHINES
from scipy.stats import qmc

from cmore._util.checks import Array
from cmore._util.streams import stream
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
    """The best parameters for each scored context, by differential evolution on all at once.

    It runs twice: from scratch, and then with the winners of other contexts in each population, so
    that an optimum found for one is tried for its neighbours.
    """
    task, rng = MachineTask(name), stream(0, "search")
    (low, high), n, d = task.bounds.T, task.n_scored, len(task.bounds)
    size, each = 20 + 3 * d, np.arange(n)[:, None]

    def rewards(population: Array) -> Array:
        contexts = task.scored.repeat(population.shape[1], axis=0)
        return task.machine.reward(population.reshape(-1, d), contexts).reshape(n, -1)

    winners = np.empty((0, d))
    for _ in range(2):
        pool = np.tile(np.vstack([winners, rng.uniform(low, high, (512, d))]), (n, 1, 1))
        population = pool[each, np.argsort(-rewards(pool))[:, :size]]
        values = rewards(population)
        for _ in range(40 * d):
            leaders = np.argsort(-values)[:, rng.integers(size // 4, size=size)]
            a, b = (population[:, rng.permutation(size)] for _ in range(2))
            step = rng.uniform(0.4, 1, (n, size, 1)) * (
                population[each, leaders] - population + a - b
            )
            tried = np.clip(population + step * (rng.random(step.shape) < 0.9), low, high)
            better = (new := rewards(tried)) > values
            population[better], values[better] = tried[better], new[better]
        winners = population[each[:, 0], values.argmax(axis=1)]
    return winners.tolist()
