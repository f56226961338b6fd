"""A machine's definition, and the noise-free figures by which a setting is judged.

The cost and the limits are computed here and not by the library, which they are to judge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from evolution import best_per_context
from harness import cached, digest
from scipy.stats import qmc

from cmore._util.checks import Array

Range = tuple[float, float]
UNSAFE_SCORE = -1e6  # below any machine's reward, so that a search ranks unsafe settings last


@dataclass(frozen=True)
class Outcome:
    """A measurement with Gaussian noise. `target_context` is the index of a context variable."""

    name: str
    noise: float
    min: float = -np.inf
    max: float = np.inf
    target: float | None = None
    target_context: int | None = None
    tolerance: float | None = None

    def declaration(self) -> dict:
        """Its entry in `GlobalCMORE`'s `outcomes`."""
        if self.tolerance is None:
            return {k: v for k, v in {"min": self.min, "max": self.max}.items() if np.isfinite(v)}
        target = self.target if self.target_context is None else {"context": self.target_context}
        return {"target": target, "tolerance": self.tolerance}


@dataclass(frozen=True)
class Machine:
    """Contexts are uniform in their ranges. σ is a quarter of each parameter's range.

    `simulate` takes a row of parameters and of context for each rollout, and gives a column for
    each outcome, without noise. A machine with limits has a reward, which is the first column.
    If it `drifts`, the context has a hidden last column: its age, from 0 to 1 over a run.
    """

    simulate: Callable[[Array, Array], Sequence[Array]]
    params: list[Range]
    contexts: list[Range]
    outcomes: list[Outcome]
    trusted: list[float] | None = None  # the start, if it is not the centre of the ranges
    reward_noise: float | None = None  # None for a machine with targets
    drifts: bool = False
    n_scored: int = 64
    search: Callable[["Machine"], Array] | None = None  # for `best_params`, if simulating is slow

    @property
    def name(self) -> str:
        return self.simulate.__name__.replace("_", "-")

    @property
    def has_limits(self) -> bool:
        return self.reward_noise is not None

    @cached_property
    def bounds(self) -> Array:
        return np.array(self.params, float)

    @cached_property
    def start(self) -> Array:
        return self.bounds.mean(axis=1) if self.trusted is None else np.array(self.trusted, float)

    @cached_property
    def scored(self) -> Array:
        """The contexts in which `predict` is judged: the same for every seed."""
        even = qmc.Sobol(len(self.contexts), seed=0).random(self.n_scored)
        return qmc.scale(even, *np.transpose(self.contexts))

    @cached_property
    def version(self) -> str:
        """A hash of its numbers and its behaviour, which outlives a rewording of its source."""
        shares = np.linspace(0.2, 0.7, len(self.start))
        params = np.array([self.start, self.bounds[:, 0] + shares * np.ptp(self.bounds, axis=1)])
        values = np.column_stack(self.run(params, self.scored[:2], 0.5))
        numbers = [*values.flat, *self.bounds.flat, *self.scored.flat, self.reward_noise or 0]
        texts = [f"{x:.4g}" for x in numbers] + [str(o.declaration()) for o in self.outcomes]
        return digest(text.encode() for text in [*texts, *(str(o.noise) for o in self.outcomes)])

    def run(self, params: Array, contexts: Array, age: float | Array = 0.0) -> tuple[Array, Array]:
        """The rewards and the outcomes, without noise. With targets, a reward is minus the cost."""
        params = np.broadcast_to(params, (len(contexts), len(self.start)))
        hidden = [np.broadcast_to(age, len(contexts))] if self.drifts else []
        values = np.column_stack(self.simulate(params, np.column_stack([contexts, *hidden])))
        if self.has_limits:
            return values[:, 0], values[:, 1:]
        return -self.cost(values, contexts), values

    def targets(self, contexts: Array) -> Array:
        columns = [
            o.target if o.target_context is None else contexts[:, o.target_context]
            for o in self.outcomes
        ]
        return np.column_stack([np.broadcast_to(column, len(contexts)) for column in columns])

    def cost(self, outcomes: Array, contexts: Array) -> Array:
        """The root mean square of the misses, each in its tolerance."""
        misses = (outcomes - self.targets(contexts)) / [o.tolerance for o in self.outcomes]
        return np.sqrt(np.mean(misses**2, axis=1))

    def slack(self, outcomes: Array) -> Array:
        """How far inside each limit the outcomes lie: a column for each min, then for each max."""
        low, high = np.array([(o.min, o.max) for o in self.outcomes]).T
        limited = np.isfinite(np.concatenate([low, high]))
        return np.hstack([outcomes - low, high - outcomes])[:, limited]

    def best_rewards(self, age: float = 1.0) -> Array:
        """The highest reward inside the limits, for each scored context."""

        def best_rewards(name: str, age: float) -> list[float]:
            return self.run(self.best_params(age), self.scored, age)[0].tolist()

        return np.array(cached(best_rewards, (self.name, age), self.version))

    def best_params(self, age: float = 1.0) -> Array:
        if self.search is not None:
            return self.search(self)
        return best_per_context(partial(self.score, age=age), self.bounds, self.scored)

    def score(self, params: Array, contexts: Array, age: float = 0.0) -> Array:
        """The reward inside the limits. Outside them it is lower, and falls with the excess."""
        rewards, outcomes = self.run(params, contexts, age)
        excess = np.maximum(-self.slack(outcomes), 0).sum(axis=1)
        return np.where(excess > 0, UNSAFE_SCORE - excess, rewards)


def by_name(*machines: Machine) -> dict[str, Machine]:
    return {machine.name: machine for machine in machines}
