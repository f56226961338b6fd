"""A suite of contextual problems, wider than the paper's, and the planar arm without a camera."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import initial_policy
from cmore.tasks import PlanarArm
from cmore.tasks.base import Outcomes, Situations, Task

Sampler = Callable[[int, np.random.Generator], Array]
Source = tuple[Sampler, Array]


def sphere(x: Array) -> Array:
    return np.sum(x**2, axis=1)


def ellipsoid(x: Array) -> Array:
    return x**2 @ np.logspace(0, 6, x.shape[1])


def rosenbrock(x: Array) -> Array:
    y = x + 1
    return np.sum(100 * (y[:, 1:] - y[:, :-1] ** 2) ** 2 + (1 - y[:, :-1]) ** 2, axis=1)


def kink(x: Array) -> Array:
    return np.sum(np.abs(x), axis=1)


def bump(x: Array) -> Array:
    """Saturates far from the optimum, as a distance-to-target reward does."""
    return -np.expm1(-sphere(x) / (2 * x.shape[1]))


def miss(x: Array) -> Array:
    """Success or failure, and nothing else."""
    return (sphere(x) > x.shape[1] / 2).astype(float)


def three_matter(x: Array) -> Array:
    return sphere(x[:, :3])


def uniform(n_contexts: int, rng: np.random.Generator) -> Source:
    """A sampler of contexts, and the map from a context to the unit-variance causes that matter."""
    return lambda n, r: r.uniform(-1, 1, (n, n_contexts)), np.eye(n_contexts) * np.sqrt(3)


def distractors(n_contexts: int, rng: np.random.Generator) -> Source:
    """Three variables matter; the others have 30 times their standard deviation."""
    spread = np.where(np.arange(n_contexts) < 3, 1.0, 30.0)
    return lambda n, r: r.standard_normal((n, n_contexts)) * spread, np.eye(n_contexts)[:3]


def mixed_distractors(n_contexts: int, rng: np.random.Generator) -> Source:
    """The same, rotated, so that no scaling of columns reveals the three."""
    sample, causes = distractors(n_contexts, rng)
    rotation = np.linalg.qr(rng.standard_normal((n_contexts, n_contexts)))[0]
    return lambda n, r: sample(n, r) @ rotation, causes @ rotation


def digits(n_contexts: int, rng: np.random.Generator) -> Source:
    """The UCI handwritten digits (Alpaydin and Kaynak), as scikit-learn ships them."""
    from sklearn.datasets import load_digits

    images = load_digits().data
    causes = rng.standard_normal((3, n_contexts))
    causes /= (images @ causes.T).std(axis=0)[:, None]
    return lambda n, r: images[r.integers(len(images), size=n)], causes


@dataclass(frozen=True)
class Problem:
    """Reward −cost(rotation · (θ − best(c))) + noise, with `best` linear and a best cost of 0."""

    cost: Callable[[Array], Array]
    n_params: int = 10
    n_contexts: int = 3
    budget: int = 3000
    source: Callable[[int, np.random.Generator], Source] = field(default=uniform)
    noise: float = 0.0
    distance: float = 1.0  # of the best mean from the start, in σ per parameter


SUITE = {
    **{f"sphere-{n}": Problem(sphere, n_contexts=n, budget=1000) for n in (1, 3, 15)},
    **{f"ellipsoid-{n}": Problem(ellipsoid, n_contexts=n, budget=2000) for n in (1, 3, 15)},
    **{f"rosenbrock-{n}": Problem(rosenbrock, n_contexts=n, budget=5000) for n in (1, 3, 15)},
    "noisy": Problem(sphere, noise=10.0),
    "kinked": Problem(kink, 2, 1, 1000),
    "kinked-10": Problem(kink),
    "bump": Problem(bump, noise=0.05),
    "wide-bump": Problem(bump, 30, 40, 10_000, noise=0.02, distance=0.7),
    "binary": Problem(miss, 3, 2),
    "digits": Problem(sphere, 5, 64, source=digits),
    "distractors": Problem(sphere, 5, 50, source=distractors),
    "mixed-distractors": Problem(sphere, 5, 50, source=mixed_distractors),
    "300-distractors": Problem(sphere, 5, 300, 10_000, source=distractors),
    "far": Problem(sphere, distance=100.0),
    "far-kinked": Problem(kink, distance=100.0, budget=5000),
    "idle-params": Problem(three_matter, budget=2000),
    "60-params": Problem(sphere, 60, 5, 10_000),
}


class SuiteTask(Task):
    """One seeded instance of a `Problem`."""

    batch_size = 50
    n_scored = 1000

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        super().__init__(seed)
        rng, n = self.stream("task"), problem.n_params
        self._problem, self._noise = problem, self.stream("noise")
        self._sample, causes = problem.source(problem.n_contexts, rng)
        self._gain = rng.standard_normal((n, len(causes))) @ causes / np.sqrt(len(causes))
        direction = rng.standard_normal(n)
        self._offset = problem.distance * direction / np.sqrt(np.mean(direction**2))
        self._offset -= self._gain @ self._sample(1000, rng).mean(axis=0)
        self._rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
        self.iterations = problem.budget // self.batch_size
        self.start = initial_policy(np.zeros(n), 1.0, problem.n_contexts)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        contexts = self._sample(n, rng)
        return Situations(contexts, self._offset + contexts @ self._gain.T)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        noise = self._problem.noise * self._noise.standard_normal(len(params))
        return Outcomes(noise - self._cost(params, truth))

    def gap_left(self, predict: Callable[[Array], Array]) -> float:
        """The noise-free cost of `predict`, as a share of the starting policy's."""
        scored = self.sample(self.n_scored, self.stream("scoring"))
        now, first = (
            self._cost(f(scored.contexts), scored.truth) for f in (predict, self.start.predict)
        )
        return float(now.mean() / first.mean())

    def _cost(self, params: Array, truth: Array) -> Array:
        return self._problem.cost((params - truth) @ self._rotation)


class PositionArm(PlanarArm):
    """The planar arm with the ball's position as the context, where a linear policy is poor."""

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self.start = initial_policy(self.start.offset, 1.0, 2)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        situations = super().sample(n, rng)
        return replace(situations, contexts=situations.truth)
