"""C-MORE."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore.contexts import Features
from cmore.models import NuclearNorm, QuadraticModel
from cmore.models.quadratic import Estimator
from cmore.optimizers.base import Optimizer, Rollouts, Step
from cmore.optimizers.trust_region import TrustRegion, moved
from cmore.policy import LinearGaussianPolicy, means


@stored
@dataclass(frozen=True)
class FixedState:
    estimator: Estimator
    normalize: bool
    window: int
    kl_bound: float
    entropy_decay: float | None
    min_entropy: float
    kl_stop: float
    rollouts: Rollouts
    model: QuadraticModel | None = None
    stopped: bool = False


class CMORE(Optimizer[FixedState]):
    """Contextual model-based relative entropy stochastic search."""

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        context_shape: int | Sequence[int],
        *,
        batch_size: int = 50,
        bounds: ArrayLike | None = None,
        seed: int | None = None,
        features: Features | None = None,
        model: Estimator | None = None,
        normalize: bool = True,
        window: int | None = None,
        kl_bound: float | None = None,
        entropy_decay: float | None = None,
        min_entropy: float = -150.0,
        kl_stop: float = 0.0,
    ) -> None:
        shared = {"batch_size": batch_size, "bounds": bounds, "seed": seed, "features": features}
        super().__init__(mean, sigma, context_shape, **shared)
        self._state = FixedState(
            model or NuclearNorm(tolerance=1e-6),
            normalize,
            window or 5 * batch_size,
            kl_bound or 0.5,
            entropy_decay,
            min_entropy,
            kl_stop,
            Rollouts.none(self._policy),
        )

    @property
    def model(self) -> QuadraticModel | None:
        """The latest reward model."""
        return self._state.model

    def _update(
        self,
        policy: LinearGaussianPolicy,
        state: FixedState,
        batch: Rollouts,
        rng: np.random.Generator,
    ) -> Step[FixedState]:
        if state.stopped:
            return Step(policy, state)
        data = (state.rollouts + batch)[-state.window :]
        c, centre, scale = data.contexts, np.zeros(data.contexts.shape[1]), 1.0
        if state.normalize:
            centre = c.mean(axis=0)
            scale = np.sqrt(np.sum((c - centre) ** 2) / len(c)) or 1.0
            z = np.linalg.solve(policy.factor, (data.params - means(policy, c)).T).T
            r = (data.rewards - data.rewards.mean()) / (data.rewards.std() or 1.0)
            model, estimator = state.estimator._refit(z, (c - centre) / scale, r, None, rng)
            curvature, linear = -2 * model.A, 2 * model.D / scale
            constant = model.r1 - linear @ centre
        else:
            model, estimator = state.estimator._refit(
                data.params, c, data.rewards, state.model, rng
            )
            L = policy.factor
            curvature = -2 * L.T @ model.A @ L
            constant = L.T @ (2 * model.A @ policy.offset + model.r1)
            linear = 2 * L.T @ (model.A @ policy.gain + model.D)
        loss = 0.02 * len(constant)
        if state.entropy_decay is not None:
            loss = (1 - state.entropy_decay) * max(0.0, policy.entropy - state.min_entropy)
        move = TrustRegion(curvature, constant + c @ linear.T).solve(state.kl_bound, -loss)
        notes = {"kl": move.kl, "rank": model.rank, "window": len(data), **estimator._notes()}
        notes |= {"kl_bound": state.kl_bound, "entropy_bound": policy.entropy - loss}
        state = replace(
            state, estimator=estimator, rollouts=data, model=model, stopped=move.kl < state.kl_stop
        )
        return Step(moved(policy, move, constant, linear), state, notes)
