"""Contextual relative entropy policy search, the paper's model-free baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from cmore._storage import stored
from cmore._util.checks import Array, count, positive
from cmore.optimizers.base import Step
from cmore.optimizers.baselines.weighted import Regression, standardised
from cmore.optimizers.local.linear import LinearOptimizer
from cmore.optimizers.local.whitening import whitened, within_range
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy

WINDOW_BATCHES = 5  # in the default window, as in the paper's C-MORE


@stored
@dataclass(frozen=True, eq=False)
class REPSState:
    """C-REPS's options and its window of rollouts."""

    kl_bound: float
    window: int
    regression: Regression
    rollouts: Rollouts


class CREPS(LinearOptimizer[REPSState]):
    """C-REPS (Deisenroth, Neumann and Peters, 2013), with `CMORE`'s interface and first options.

    Args:
        kl_bound: The bound (ε) on the KL divergence of the rollouts' weights from uniform. The
            Gaussian fitted to them, whose KL `history` shows, can move further.
        window: How many of the latest rollouts are weighted; five batches by default.
        l2: The ridge penalty on each change of the policy's gain.
        components: Reduce the contexts to this many principal components of the window.
        pca_contexts: Take the components from this batch of contexts instead.
    """

    _imitates = True

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        context_shape: int | Sequence[int],
        *,
        kl_bound: float = 0.5,
        window: int | None = None,
        l2: float = 1e-4,
        components: int | None = None,
        pca_contexts: ArrayLike | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(mean, sigma, context_shape, **shared)
        self._state = REPSState(
            positive("kl_bound", kl_bound),
            WINDOW_BATCHES * self._batch_size if window is None else count("window", window, 2),
            Regression.start(self._policy, l2, components, pca_contexts),
            Rollouts.none(),
        )

    def _options(self) -> dict[str, Any]:
        state = self._state
        window = None if state.window == WINDOW_BATCHES * self._batch_size else state.window
        own = {"kl_bound": state.kl_bound, "window": window}
        return super()._options() | own | state.regression.options()

    def _update(
        self, policy: LinearGaussianPolicy, state: REPSState, batch: Rollouts
    ) -> Step[REPSState]:
        state = replace(state, rollouts=(state.rollouts + batch)[-state.window :])
        z = whitened(policy, state.rollouts)
        data, z = state.rollouts[within_range(z)], z[within_range(z)]
        if len(data) < 2 or (rewards := standardised(data.rewards)) is None:
            return Step(policy, state)
        regression = state.regression
        inputs = regression.inputs(data.contexts)
        weights = reps_weights(rewards, inputs.value_features(), state.kl_bound)
        constant, linear = regression.shift(inputs, z, weights)
        errors = z - constant - inputs.rows @ linear
        covariance = (errors.T * weights) @ errors / max(1 - weights @ weights, 1e-6)
        notes = {"window": len(data), "l2": regression.l2, "components": regression.components}
        return Step(regression.moved(policy, inputs, (constant, linear), covariance), state, notes)


def reps_weights(rewards: Array, features: Array, kl_bound: float) -> Array:
    """The weights that maximise the reward within `kl_bound`, and keep centred `features` centred.

    They are proportional to exp((R − φᵀv) / η), where η and v minimise the dual of REPS,
    ηε + η log mean exp((R − φᵀv) / η).
    """
    left, values, _ = np.linalg.svd(features, full_matrices=False)
    basis = left[:, values > 1e-10 * values.max(initial=0.0)] * np.sqrt(len(rewards))
    advantages = rewards - basis @ (rewards @ basis) / len(rewards)
    if advantages.std() < 1e-9 * rewards.std():  # the features fix the weights by themselves
        return np.full(len(rewards), 1 / len(rewards))
    advantages /= advantages.std()

    def softmax(point: Array) -> tuple[Array, Array, float]:
        exponents = (advantages - basis @ point[1:]) / point[0]
        weights = np.exp(exponents - exponents.max())
        return weights / weights.sum(), exponents, np.log(weights.mean()) + exponents.max()

    def dual(point: Array) -> tuple[float, Array]:
        weights, exponents, log_mean = softmax(point)
        slope = kl_bound + log_mean - weights @ exponents
        return point[0] * (kl_bound + log_mean), np.append(slope, -weights @ basis)

    start = np.append(1.0, np.zeros(basis.shape[1]))
    bounds = [(1e-6, None)] + [(None, None)] * basis.shape[1]
    found = minimize(dual, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    return softmax(found.x)[0]
