"""What C-REPS and C-CMA-ES share: both refit the policy to rollouts weighted by their advantage."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, count, positive
from cmore._util.contexts import as_batch
from cmore.models.linalg import Projection, ridge
from cmore.optimizers.conditioning import worsens_conditioning
from cmore.optimizers.local.outliers import clip_penalties
from cmore.policy.base import LinearGaussianPolicy, feature_rows, spreads
from cmore.policy.features import Polynomial


@dataclass(frozen=True)
class Inputs:
    """Contexts as `rows` = (c − centre) @ axes.T × scale; no `axes` means the identity."""

    rows: Array
    centre: Array
    axes: Array | None
    scale: float

    def value_features(self) -> Array:
        """Centred features for a baseline: quadratic if the rollouts can determine it."""
        n, k = self.rows.shape
        features = Polynomial(2)(self.rows) if 0 < k * (k + 3) <= n else self.rows
        return features - features.mean(axis=0)


@stored
@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted ridge regression of the policy's mean on the context, or on its components."""

    l2: float
    components: int | None
    projection: Projection | None
    initial_sigma: Array

    @staticmethod
    def start(
        policy: LinearGaussianPolicy,
        l2: float,
        components: int | None,
        contexts: ArrayLike | Projection | None,
    ) -> "Regression":
        """Check the options, and pre-train the components on `contexts` if there are any."""
        components = None if components is None else count("components", components)
        projection = None
        if isinstance(contexts, Projection):
            projection = contexts
            projection(np.empty((0, policy.gain.shape[1])))  # refuses contexts of another size
        elif contexts is not None:
            if components is None:
                raise ValueError("components: expected a number to go with pca_contexts, got None")
            rows = feature_rows(policy, as_batch(contexts, policy.context_shape)[0])
            projection = Projection.fit(rows, components)
        return Regression(positive("l2", l2), components, projection, spreads(policy))

    def options(self) -> dict[str, Any]:
        """The optimiser's keyword options that start this regression again."""
        return {"l2": self.l2, "components": self.components, "pca_contexts": self.projection}

    def inputs(self, contexts: Array) -> Inputs:
        """The contexts centred, reduced, and scaled together to a mean variance of 1."""
        centre, axes = contexts.mean(axis=0), None
        rows = contexts - centre
        if self.components:
            axes = (self.projection or Projection.fit(contexts, self.components)).axes
            rows = rows @ axes.T
        varies = np.abs(rows).max(initial=0.0) > 1e-12 * np.abs(centre).max(initial=0.0)
        scale = 1 / math.sqrt(np.mean(rows**2)) if varies else 0.0
        return Inputs(rows * scale, centre, axes, scale)

    def shift(self, inputs: Inputs, z: Array, weights: Array) -> tuple[Array, Array]:
        """The weighted fit z ≈ constant + rows @ linear, for `weights` that sum to 1."""
        middle, mean, root = weights @ inputs.rows, weights @ z, np.sqrt(weights)[:, None]
        linear = np.zeros((len(middle), len(mean)))
        if len(middle):
            linear = ridge(root * (inputs.rows - middle), root * (z - mean), self.l2)
        return mean - middle @ linear, linear

    def moved(
        self,
        policy: LinearGaussianPolicy,
        inputs: Inputs,
        shift: tuple[Array, Array],
        covariance: Array,
    ) -> LinearGaussianPolicy:
        """`policy` with the whitened `shift` of its mean and the whitened `covariance`."""
        constant, linear = shift
        gain = policy.factor @ linear.T * inputs.scale
        gain = gain if inputs.axes is None else gain @ inputs.axes
        values, vectors = np.linalg.eigh(covariance)
        factor = policy.factor @ (vectors * np.sqrt(np.maximum(values, 1e-4))) @ vectors.T
        return replace(
            policy,
            offset=policy.offset + policy.factor @ constant - gain @ inputs.centre,
            gain=policy.gain + gain,
            factor=policy.factor
            if worsens_conditioning(factor, policy.factor, self.initial_sigma)
            else factor,
        )


def standardised(rewards: Array) -> Array | None:
    """Rewards with huge penalties clipped, at mean 0 and variance 1; None if all are the same."""
    if rewards.min() == rewards.max():
        return None
    rewards = clip_penalties(rewards, np.empty(0))
    rewards = rewards / np.abs(rewards).max()
    return (rewards - rewards.mean()) / rewards.std()
