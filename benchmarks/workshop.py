"""The small problems on which `GlobalCMORE` was tuned. machines.py has those it is judged on.

Parameters and contexts run from −1 to 1. Each reward is at most 0, which the best parameters reach.
"""

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task


def levy(x: Array) -> Array:
    w = 1 + 2 * x
    middle = np.sum((w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2), axis=1)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + middle + last


def rosenbrock(x: Array) -> Array:
    y = 1.5 * x + 1
    return np.sum(10 * (y[:, 1:] - y[:, :-1] ** 2) ** 2 + (1 - y[:, :-1]) ** 2, axis=1)


def peak(x: Array, width: float) -> Array:
    return np.exp(-np.sum(x**2, axis=1) / width**2)


def two_peaks(x: Array, params: Array) -> Array:
    """The lower peak stays near the start, whatever the context."""
    return 1 - np.maximum(peak(x, 0.5), 0.6 * peak(params - 0.15, 0.6))


# name: (parameters, contexts, the cost of x = params − best(context), noise over the first gap)
PROBLEMS = {
    "ripple": (1, 1, lambda x, p: 2 * x[:, 0] ** 2 + 0.5 * (1 - np.cos(9 * x[:, 0])), 0.05),
    "two-peaks": (2, 1, two_peaks, 0.03),
    "cone": (3, 2, lambda x, p: np.linalg.norm(x * [1, 3, 0.5], axis=1), 0.0),
    "levy": (3, 1, lambda x, p: levy(x), 0.0),
    "valley": (4, 2, lambda x, p: rosenbrock(x), 0.0),
    "noisy": (4, 2, lambda x, p: np.sum(x**2, axis=1), 0.3),
    "peak": (5, 2, lambda x, p: 1 - peak(x, 1.0), 0.03),
    "reach": (8, 2, lambda x, p: np.abs(np.exp(1j * np.cumsum(x, axis=1)).mean(axis=1) - 1), 0.02),
    "sparse": (10, 3, lambda x, p: np.log1p(4 * x**2 @ 0.5 ** np.arange(10)), 0.05),
    "wide": (12, 3, lambda x, p: np.sum(x**2 + 0.3 * np.abs(x), axis=1), 0.02),
}


class Workshop(Task):
    """The seed draws the best policy, a smooth and nonlinear one, as well as contexts and noise."""

    batch_size = 50
    iterations = 6
    n_scored = 200

    def __init__(self, name: str, seed: int = 0, sigma: float = 0.5) -> None:
        super().__init__(seed)
        n, size, self._cost, noise = PROBLEMS[name]
        rng, self._rng = self.stream("task"), self.stream("noise")
        self._frequencies = 1.5 * rng.standard_normal((size, n)) / np.sqrt(size)
        self._phases, self._middle = rng.uniform(0, 2 * np.pi, n), rng.uniform(-0.45, 0.45, n)
        self._offset_gain = rng.standard_normal(size) / np.sqrt(size)
        self.start = initial_policy(np.zeros(n), sigma, size, [[-1, 1]] * n)
        self.scored = self.sample(self.n_scored, self.stream("scoring")).contexts
        self._gap = self._loss(np.zeros((self.n_scored, n)), self.scored).mean()
        self._noise = noise * self._gap

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        contexts = rng.uniform(-1, 1, (n, len(self._frequencies)))
        return Situations(contexts, contexts)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        """The reward has an offset that depends on the context alone."""
        offset = 0.3 * self._gap * truth @ self._offset_gain
        noise = self._rng.normal(0, self._noise, len(params))
        return Outcomes(offset + noise - self._loss(params, truth))

    def closed(self, params: Array, contexts: Array) -> float:
        """The share of the gap between the box's centre and the best that `params` close."""
        gains = self._loss(np.zeros_like(params), contexts) - self._loss(params, contexts)
        return float(gains.mean() / self._gap)

    def _loss(self, params: Array, contexts: Array) -> Array:
        best = self._middle + 0.5 * np.sin(contexts @ self._frequencies + self._phases)
        return self._cost(params - best, params)
