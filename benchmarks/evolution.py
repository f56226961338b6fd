"""The best parameters for each of many contexts, against which a policy is scored."""

from collections.abc import Callable

import numpy as np

from cmore._util.checks import Array
from cmore._util.streams import stream

FIRST_DRAWS = 512  # uniform points, of which the best make the first population
GENERATIONS_PER_PARAM = 40
CROSSOVER_RATE = 0.9


def best_per_context(
    reward: Callable[[Array, Array], Array], bounds: Array, contexts: Array
) -> Array:
    """Maximise `reward(params, contexts)` by differential evolution, on all contexts at once.

    Each point steps towards one of the best quarter. It runs twice: from scratch, and then with
    the winners of other contexts in each population, so that an optimum found for one is tried
    for its neighbours.
    """
    rng, (low, high), n, d = stream(0, "search"), bounds.T, len(contexts), len(bounds)
    size, each = 20 + 3 * d, np.arange(n)[:, None]

    def rewards(population: Array) -> Array:
        rows = contexts.repeat(population.shape[1], axis=0)
        return reward(population.reshape(-1, d), rows).reshape(n, -1)

    winners = np.empty((0, d))
    for _ in range(2):
        pool = np.tile(np.vstack([winners, rng.uniform(low, high, (FIRST_DRAWS, d))]), (n, 1, 1))
        population = pool[each, np.argsort(-rewards(pool))[:, :size]]
        values = rewards(population)
        for _ in range(GENERATIONS_PER_PARAM * d):
            leaders = np.argsort(-values)[:, rng.integers(size // 4, size=size)]
            a, b = (population[:, rng.permutation(size)] for _ in range(2))
            step = rng.uniform(0.4, 1, (n, size, 1)) * (
                population[each, leaders] - population + a - b
            )
            step *= rng.random(step.shape) < CROSSOVER_RATE
            tried = np.clip(population + step, low, high)
            better = (new := rewards(tried)) > values
            population[better], values[better] = tried[better], new[better]
        winners = population[each[:, 0], values.argmax(axis=1)]
    return winners
