"""Feature maps that a policy can apply to its contexts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array, assign, count, frozen, positive, real_array, shaped
from cmore._util.contexts import flatten

MAX_POLYNOMIAL_FEATURES = 100_000  # more would exhaust memory, as from a picture's pixels


@stored
@dataclass(frozen=True)
class Polynomial:
    """Feature map: every product of one to `degree` context variables."""

    degree: int = 2

    def __post_init__(self) -> None:
        assign(self, degree=count("degree", self.degree))

    def __call__(self, contexts: Array) -> Array:
        rows = flatten(np.asarray(contexts, dtype=float))
        size = math.comb(rows.shape[1] + self.degree, self.degree) - 1
        if size > MAX_POLYNOMIAL_FEATURES:
            raise ValueError(
                f"features: expected at most {MAX_POLYNOMIAL_FEATURES:,} polynomial terms, got "
                f"{size:,} from degree {self.degree} in {rows.shape[1]} variables"
            )
        terms = (
            list(combinations_with_replacement(range(rows.shape[1]), degree))
            for degree in range(1, self.degree + 1)
        )
        return np.hstack([rows[:, np.array(term)].prod(axis=2) for term in terms])


@stored
@dataclass(frozen=True, eq=False)
class RadialBasis:
    """Feature map: a Gaussian bump of standard deviation `width` on each of the `centers`.

    `centers` holds one context each. The bumps are normalised to sum to 1, so the policy blends
    one parameter vector per centre, and holds the nearest one far away from them all.
    """

    centers: Array
    width: float

    def __post_init__(self) -> None:
        centers = real_array("centers", self.centers)
        if centers.ndim == 0 or len(centers) < 2:
            raise ValueError(f"centers: expected at least 2 contexts, got shape {centers.shape}")
        assign(self, centers=frozen(flatten(centers)), width=positive("width", self.width))

    def __call__(self, contexts: Array) -> Array:
        middle = self.centers.mean(axis=0)
        rows = shaped("contexts", flatten(np.asarray(contexts)), (None, len(middle))) - middle
        centers = self.centers - middle
        logits = (rows @ centers.T - 0.5 * np.sum(centers**2, axis=1)) / self.width**2
        bumps = np.exp(logits - logits.max(axis=1, keepdims=True))
        return bumps / bumps.sum(axis=1, keepdims=True)
