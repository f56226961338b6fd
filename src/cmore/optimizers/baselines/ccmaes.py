"""Contextual CMA-ES, the strongest peer with a linear policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.linalg import ridge
from cmore.optimizers.base import Step
from cmore.optimizers.baselines.weighted import Regression, standardised
from cmore.optimizers.local.linear import LinearOptimizer
from cmore.optimizers.local.whitening import whitened, within_range
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy


@stored
@dataclass(frozen=True, eq=False)
class EvolutionPaths:
    """C-CMA-ES's options, and its evolution paths in the policy's whitened coordinates."""

    regression: Regression
    shape_path: Array
    size_path: Array


class CCMAES(LinearOptimizer[EvolutionPaths]):
    """C-CMA-ES (Abdolmaleki et al., 2017), with `CMORE`'s interface and first options.

    `batch_size` is the population, which should be several times the number of context variables.

    Args:
        l2: The ridge penalty on the baseline and on each change of the policy's gain.
        components: Reduce the contexts to this many principal components of the batch.
        pca_contexts: Take the components from this batch of contexts instead.
    """

    _imitates = True

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        context_shape: int | Sequence[int],
        *,
        l2: float = 1e-2,
        components: int | None = None,
        pca_contexts: ArrayLike | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(mean, sigma, context_shape, **shared)
        zeros = np.zeros(len(self._policy.offset))
        self._state = EvolutionPaths(
            Regression.start(self._policy, l2, components, pca_contexts), zeros, zeros
        )

    def _options(self) -> dict[str, Any]:
        return super()._options() | self._state.regression.options()

    def _update(
        self, policy: LinearGaussianPolicy, state: EvolutionPaths, batch: Rollouts
    ) -> Step[EvolutionPaths]:
        z = whitened(policy, batch)
        batch, z = batch[within_range(z)], z[within_range(z)]
        if len(batch) < 2 or (advantages := standardised(batch.rewards)) is None:
            return Step(policy, state)
        (n, p), regression = z.shape, state.regression
        # Clip injected samples to about the length of a draw (Hansen, 2011, "Injecting External
        # Solutions Into CMA-ES").
        max_norm = math.sqrt(p) + 4
        z = z * (max_norm / np.maximum(max_norm, np.linalg.norm(z, axis=1)))[:, None]
        inputs = regression.inputs(batch.contexts)
        if (features := inputs.value_features()).size:
            advantages = advantages - features @ ridge(features, advantages, n * regression.l2)

        weights = np.empty(n)
        weights[np.argsort(-advantages)] = np.maximum(np.log((n + 1) / 2 / np.arange(1, n + 1)), 0)
        weights /= weights.sum()
        shift = regression.shift(inputs, z, weights)

        # The learning rates of Abdolmaleki et al. (2017): CMA-ES's, for the dimension p + k.
        mu, k = 1 / (weights @ weights), inputs.rows.shape[1]
        d = p + k
        c_path, c_size = 4 / (4 + d), (mu + 2) / (d + mu + 3)
        c_one = 2 * min(1, n / 6) / ((d + 1.3) ** 2 + mu)
        c_mu = min(1 - c_one, 2 * (mu - 2 + 1 / mu) / ((d + 2) ** 2 + mu))
        damping = 1 + c_size + 2 * max(0, math.sqrt((mu - 1) / (d + 1)) - 1) + math.log1p(2 * k)

        step = math.sqrt(mu) * shift[0]  # the mean's move at the average context
        size_path = (1 - c_size) * state.size_path + math.sqrt(c_size * (2 - c_size)) * step
        length = np.linalg.norm(size_path) / (math.sqrt(p) * (1 - 1 / (4 * p) + 1 / (21 * p**2)))
        h_sigma = length < 1.4 + 2 / (p + 1)
        path = (1 - c_path) * state.shape_path + h_sigma * math.sqrt(c_path * (2 - c_path)) * step
        kept = 1 - c_mu - c_one * (1 if h_sigma else 1 - c_path * (2 - c_path))
        shape = kept * np.eye(p) + c_one * np.outer(path, path) + c_mu * (z.T * weights) @ z
        size = math.exp(min(1.0, c_size / damping * (length - 1)))

        new = regression.moved(policy, inputs, shift, size**2 * shape)
        path = size * np.linalg.solve(new.factor, policy.factor @ path)
        notes = {"window": n, "l2": regression.l2, "components": regression.components}
        return Step(new, EvolutionPaths(regression, path, size_path), notes)
