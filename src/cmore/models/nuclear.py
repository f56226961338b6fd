"""The paper's convex fit, solved exactly in as many dimensions as there are rollouts."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, solve_triangular

from cmore._checks import Array, assign, count, number, positive, shaped
from cmore._storage import stored
from cmore._threads import one_thread
from cmore.models.dual import Block, Dual
from cmore.models.quadratic import Estimator, QuadraticModel, check_rollouts


@stored
@dataclass(frozen=True)
class NuclearNorm(Estimator):
    """Minimise 1/(2N) Σ (xᵀHx − R)² + l2/2 ‖H − H₀‖² + nuclear ‖B‖*, with A ⪯ 0.

    `l2` is the paper's λ and `nuclear` its λ*. The solver stops once the duality gap is at most
    `tolerance` times the mean squared reward, and warns if `max_steps` Newton steps do not do it.
    """

    l2: float = 1e-4
    nuclear: float = 1e-6
    tolerance: float = 1e-16
    max_steps: int = 200

    def __post_init__(self) -> None:
        assign(
            self,
            l2=positive("l2", self.l2),
            nuclear=number("nuclear", self.nuclear, 0),
            tolerance=positive("tolerance", self.tolerance),
            max_steps=count("max_steps", self.max_steps, 0),
        )

    def fit(
        self,
        params: ArrayLike,
        contexts: ArrayLike,
        rewards: ArrayLike,
        *,
        prior: QuadraticModel | None = None,
        weights: ArrayLike | None = None,
    ) -> QuadraticModel:
        """Fit the model. `prior` is H₀, and `weights` multiply the rollouts' squared errors."""
        theta, c, targets = check_rollouts(params, contexts, rewards)
        sizes = (theta.shape[1], c.shape[1])
        if prior is not None and (not isinstance(prior, QuadraticModel) or prior.D.shape != sizes):
            raise ValueError(
                f"prior: expected a QuadraticModel of {sizes[0]} parameters and {sizes[1]} "
                f"contexts, got {prior!r}"
            )
        scales = np.ones(len(c)) if weights is None else shaped("weights", weights, (len(c),))
        if scales.min() < 0:
            raise ValueError(f"weights: expected numbers of at least 0, got {scales.min()}")
        with one_thread():
            model, gap = solve(
                self, theta, c, targets, prior or QuadraticModel.zero(*sizes), scales
            )
        if gap > self.tolerance:
            warnings.warn(
                f"NuclearNorm stopped at a relative duality gap of {gap:.1e}, short of its "
                f"tolerance of {self.tolerance:.1e}: scale the data, or raise l2 or max_steps",
                RuntimeWarning,
                stacklevel=2,
            )
        return model


def solve(
    settings: NuclearNorm,
    theta: Array,
    c: Array,
    rewards: Array,
    prior: QuadraticModel,
    weights: Array,
    freedom: Array | None = None,
) -> tuple[QuadraticModel, float]:
    """The fit to checked arrays, and its relative duality gap.

    `freedom` divides `l2` block by block: a symmetric 3 × 3 array over the parts [θ, c, 1] of x.
    """
    freedom = np.ones((3, 3)) if freedom is None else freedom
    n, p = theta.shape
    span = _Span(np.vstack([c, prior.directions.T]))
    reduced, prior_directions = span.coordinates[:n], span.coordinates[n:].T
    A, B = slice(0, p), slice(p, -1)

    # The prior's other blocks meet no prox, so they can move to the targets' side.
    x = np.column_stack([theta, reduced, np.ones(n)]) * weights[:, None] ** 0.25
    linear = np.sum((2 * c @ prior.D.T + prior.r1) * theta, axis=1) + c @ prior.r2 + prior.r0
    targets = (rewards - linear) * np.sqrt(weights)
    start = np.zeros((x.shape[1], x.shape[1]))
    start[A, A] = prior.A
    start[B, B] = (prior_directions * prior.eigenvalues) @ prior_directions.T

    threshold = settings.nuclear / settings.l2 * freedom[1, 1]
    blocks = [Block(A, 0.0, np.inf), Block(B, -threshold, threshold), Block(slice(-1, None))]
    size = max(np.mean(targets**2), np.mean(weights * rewards**2)) or 1.0
    dual = Dual(x, targets, start, settings.l2, blocks, freedom)
    point = dual.solve(settings.tolerance * size, settings.max_steps)

    H, spectrum = point.H, point.spectra[1]
    kept = np.abs(spectrum.after) > 1e-13 * np.abs(spectrum.after).max(initial=0.0)
    model = QuadraticModel(
        A=(H[A, A] + H[A, A].T) / 2,
        D=prior.D + span.lift(H[B, A]).T,
        r1=prior.r1 + 2 * H[A, -1],
        r2=prior.r2 + 2 * span.lift(H[B, -1]),
        r0=prior.r0 + H[-1, -1],
        directions=span.lift(spectrum.vectors[:, kept]),
        eigenvalues=spectrum.after[kept],
    )
    return model, point.gap / size


class _Span:
    """Coordinates of `rows` in an orthonormal basis of their span, which is never formed."""

    def __init__(self, rows: Array) -> None:
        self.coordinates = rows
        self._basis: tuple[Array, Array] | None = None
        if rows.shape[1] > len(rows):
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            units = rows / np.where(lengths > 0, lengths, 1.0)
            factor, pivots, rank, _ = lapack.dpstrf(units @ units.T, lower=True)
            factor, order = np.tril(factor)[:, :rank], pivots - 1
            self.coordinates = factor[np.argsort(order)] * lengths
            self._basis = factor[:rank], units[order[:rank]]

    def lift(self, vectors: Array) -> Array:
        """The vectors that have these coordinates (one per column)."""
        if self._basis is None:
            return vectors
        triangle, rows = self._basis
        return rows.T @ solve_triangular(triangle, vectors, lower=True, trans="T")
