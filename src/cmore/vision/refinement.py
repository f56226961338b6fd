"""Teach a detector, from rewards, which of the places that it is drawn to is the one that matters.

The reward model says how likely each rollout's reward would be with the object at each place. The
detector then maximises the likelihood of the rewards, with the true place unknown.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from cmore._util.checks import Array
from cmore.vision import features
from cmore.vision.discovery import at, peaks
from cmore.vision.encoder import EncoderWeights

PLACES = 10  # the detector's highest peaks in each frame
LOYALTY = 1.0  # the prior's weight on staying as it is, with logits that differ by about 1
SHARPNESS = 2.0  # the deviation of the places' logits at the start


def refined(
    sight: EncoderWeights, detector: Array, cells: Array, likelihood: Callable[[Array], Array]
) -> Array:
    """A better `detector`. `likelihood` gives each rollout's log likelihood for places (n, 2)."""
    found, spots = [], []
    for described in sight.traits(cells):
        found.append(peaks(features.responses(described, detector[None])[:, 0], PLACES))
        spots.append(at(described.reshape(*described.shape[:2], -1), found[-1]))
    rows, columns = np.divmod(np.concatenate(found), cells.shape[3])
    places = (np.stack([columns, rows], axis=-1) + 0.5) / cells.shape[:1:-1]
    fits = np.column_stack([likelihood(places[:, k]) for k in range(places.shape[1])])

    traits = np.concatenate(spots).astype(float)
    traits -= traits.mean(axis=1, keepdims=True)
    spread = traits.std(axis=(0, 1)) + 1e-9
    traits /= spread
    start = detector * spread
    start *= SHARPNESS / (np.std(traits @ start) + 1e-9)

    def loss(weights: Array) -> tuple[float, Array]:
        logits, change = traits @ weights, weights - start
        value = np.sum(logsumexp(logits, axis=1) - logsumexp(logits + fits, axis=1))
        excess = softmax(logits, axis=1) - softmax(logits + fits, axis=1)
        gradient = np.tensordot(excess, traits, 2) + LOYALTY * change
        return value + LOYALTY * (change @ change) / 2, gradient

    better = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x / spread
    return (better / (np.linalg.norm(better) + 1e-30)).astype(np.float32)
