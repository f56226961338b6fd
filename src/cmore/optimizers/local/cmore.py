"""C-MORE, and MORE as its case with no context."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, count, real_array
from cmore._util.contexts import Features
from cmore.models.quadratic.model import Estimator
from cmore.optimizers.base import Step
from cmore.optimizers.local.adaptive import AdaptiveUpdate
from cmore.optimizers.local.linear import LinearOptimizer
from cmore.optimizers.local.logs.detection import LogAssessment
from cmore.optimizers.local.options import Options
from cmore.optimizers.local.paper import PaperUpdate
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy


@stored
@dataclass(frozen=True)
class LocalState:
    """The state of the update in use, and whether the stop on small KL has ended learning."""

    method: AdaptiveUpdate | PaperUpdate
    stopped: bool = False


class CMORE(LinearOptimizer[LocalState]):
    """Contextual model-based relative entropy stochastic search (Tangkaratt et al., 2017).

    Args:
        mean: The parameters to start from.
        sigma: The standard deviation to explore with: one, or one per parameter.
        context_shape: The shape of one context: an int, or a tuple such as (24, 32, 3).
        batch_size: Rollouts per update.
        bounds: The lowest and highest value of each parameter, shape (n_params, 2).
        seed: Makes the run repeatable.
        features: A function from a batch of contexts to a row of features each, in which the
            policy is then linear: `Polynomial`, `RadialBasis`, or any callable.

    The rest are chosen from the data unless given, and `history` shows the choices.

    Args:
        model: An estimator from `cmore.models`, with fixed penalties (λ, λ*).
        window: How many of the latest rollouts the model is fitted to (N).
        memory: The share of the previous model, from 0 to 1, that is the next fit's prior.
        kl_bound: The bound on each update's expected KL divergence (ε).
        entropy_decay: The paper's schedule: each update keeps at least this share (γ) of the
            entropy above `min_entropy` (H₀).
        kl_stop: Learning ends after the first update whose KL is under this.
        normalize: False runs the algorithm as the paper prints it, on unscaled numbers, and with
            the paper's value for each option not given.
    """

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
        window: int | None = None,
        memory: float | None = None,
        kl_bound: float | None = None,
        entropy_decay: float | None = None,
        min_entropy: float = -150.0,
        kl_stop: float = 0.0,
        normalize: bool = True,
    ) -> None:
        super().__init__(
            mean,
            sigma,
            context_shape,
            batch_size=batch_size,
            bounds=bounds,
            seed=seed,
            features=features,
        )
        options = Options(model, window, memory, kl_bound, entropy_decay, min_entropy, kl_stop)
        start = AdaptiveUpdate.start if normalize else PaperUpdate.start
        self._state = LocalState(start(self._policy, options, self._batch_size))

    def _options(self) -> dict[str, Any]:
        method = self._state.method
        return (
            super()._options()
            | vars(method.options)
            | {"normalize": type(method) is AdaptiveUpdate}
        )

    def _rewhitened(self, state: LocalState, change: Array) -> LocalState:
        if not isinstance(method := state.method, AdaptiveUpdate):
            return state
        models = tuple(each.rewhitened(change) for each in method.models)
        return replace(state, method=replace(method, models=models))

    def _update(
        self,
        policy: LinearGaussianPolicy,
        state: LocalState,
        batch: Rollouts,
        log: LogAssessment | None = None,
    ) -> Step[LocalState]:
        if state.stopped:
            return Step(policy, state)
        method = state.method
        if isinstance(method, AdaptiveUpdate):
            step: Step[AdaptiveUpdate | PaperUpdate] = method.update(policy, batch, log)
        else:
            step = method.update(policy, batch)
        stopped = step.notes.get("kl", np.inf) < method.options.kl_stop
        return Step(step.policy, LocalState(step.state, stopped and not log), step.notes)

    def _update_from_log(
        self, policy: LinearGaussianPolicy, state: LocalState, batch: Rollouts, log: LogAssessment
    ) -> Step[LocalState]:
        return self._update(policy, state, batch, log)


class MORE(CMORE):
    """C-MORE with no context: a black-box maximiser. It takes `CMORE`'s keyword options.

    `ask()` gives one parameter vector and `ask(n)` gives `n`; `tell(params, rewards)` takes either.
    The three-argument forms of the other optimisers work too, with contexts of shape (n, 0).
    """

    def __init__(self, mean: ArrayLike, sigma: ArrayLike, **options: Any) -> None:
        super().__init__(mean, sigma, 0, **options)

    @classmethod
    def _sized_for(cls, policy: LinearGaussianPolicy, sigma: Array, **options: Any) -> Self:
        if policy.context_shape != (0,):
            raise ValueError(f"policy: expected no context, got the shape {policy.context_shape}")
        return cls(policy.offset, sigma, **options)

    def ask(self, contexts: ArrayLike | None = None) -> Array:
        """One draw to try, or as many as the number given."""
        return super().ask(_no_contexts(contexts))

    def predict(self, contexts: ArrayLike | None = None) -> Array:
        """The best known parameters."""
        return super().predict(_no_contexts(contexts))

    def tell(self, *rollouts: ArrayLike, **named: ArrayLike) -> None:  # type: ignore[override]
        """Learn from `params` and their `rewards`."""
        if "contexts" in named or len(rollouts) + len(named.keys() - {"outcomes"}) != 2:
            return super().tell(*rollouts, **named)
        params = real_array("params", rollouts[0] if rollouts else named.get("params", ()))
        return super().tell(np.empty((*params.shape[:-1], 0)), *rollouts, **named)


def _no_contexts(given: ArrayLike | None) -> ArrayLike:
    if given is None:
        return np.empty(0)
    return np.empty((count("n", given, 0), 0)) if np.ndim(given) == 0 else given
