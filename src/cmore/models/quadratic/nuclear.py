"""The paper's convex fit, solved exactly in as many dimensions as there are rollouts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, count, number, positive, shaped
from cmore._util.threads import one_thread
from cmore.models.linalg import Span
from cmore.models.quadratic.blocks import from_matrix
from cmore.models.quadratic.dual import Block, Dual
from cmore.models.quadratic.model import Estimator, QuadraticModel, check_model, check_rollouts

_DIRECT_STEPS = 30  # Newton steps, after which continuation in λ is the quicker way


@stored
@dataclass(frozen=True)
class NuclearNorm(Estimator):
    """Minimise 1/(2N) Σ (xᵀHx − R)² + l2/2 ‖H − H₀‖² + nuclear ‖B‖*, with A ⪯ 0.

    `l2` is the paper's λ and `nuclear` its λ*. The solver stops once the duality gap is at most
    `tolerance` times the mean squared reward, and warns if `max_steps` Newton steps do not do it.
    After 30 of them it starts again, by way of larger values of `l2`.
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
        prior = check_model("prior", prior, theta, c)
        scales = np.ones(len(c)) if weights is None else shaped("weights", weights, (len(c),))
        if scales.min() < 0:
            raise ValueError(f"weights: expected numbers of at least 0, got {scales.min()}")
        with one_thread():
            model, gap = solve(self, theta, c, targets, prior, scales)
        if gap > self.tolerance:
            warnings.warn(
                f"NuclearNorm stopped at a relative duality gap of {gap:.1e}, short of its "
                f"tolerance of {self.tolerance:.1e}: scale the data, or raise l2 or max_steps",
                RuntimeWarning,
                stacklevel=2,
            )
        return model

    def _refit(
        self, params: Array, contexts: Array, rewards: Array, last: QuadraticModel, memory: float
    ) -> tuple[QuadraticModel, Estimator]:
        prior = last.scaled(memory) if memory else None
        return self.fit(params, contexts, rewards, prior=prior), self

    def _takes_prior(self) -> bool:
        return True


def solve(
    settings: NuclearNorm,
    theta: Array,
    c: Array,
    rewards: Array,
    prior: QuadraticModel,
    weights: Array,
    block_variances: Array | None = None,
) -> tuple[QuadraticModel, float]:
    """The fit to checked arrays, and its relative duality gap.

    `block_variances` divides `l2` block by block: symmetric, 3 × 3, over the parts [θ, c, 1] of x.
    """
    block_variances = np.ones((3, 3)) if block_variances is None else block_variances
    n, p = theta.shape
    span = Span(np.vstack([c, prior.directions.T]))
    reduced, prior_directions = span.coordinates[:n], span.coordinates[n:].T
    A, B = slice(0, p), slice(p, -1)

    # The prior's other blocks meet no prox, so they can move to the targets' side.
    x = np.column_stack([theta, reduced, np.ones(n)]) * weights[:, None] ** 0.25
    linear = np.sum((2 * c @ prior.D.T + prior.r1) * theta, axis=1) + c @ prior.r2 + prior.r0
    targets = (rewards - linear) * np.sqrt(weights)
    start = np.zeros((x.shape[1], x.shape[1]))
    start[A, A] = prior.A
    start[B, B] = (prior_directions * prior.eigenvalues) @ prior_directions.T

    def dual(l2: float) -> Dual:
        threshold = settings.nuclear / l2 * block_variances[1, 1]
        blocks = [Block(A, 0.0, np.inf), Block(B, -threshold, threshold), Block(slice(-1, None))]
        return Dual(x, targets, start, l2, blocks, block_variances)

    size = max(np.mean(targets**2), np.mean(weights * rewards**2)) or 1.0
    gap, steps = settings.tolerance * size, settings.max_steps
    point = dual(settings.l2).solve(gap, min(steps, _DIRECT_STEPS))
    if point.gap > gap and steps > _DIRECT_STEPS:
        # A small λ makes the dual sharply curved. Come down to it from one at which it is not.
        alpha = None
        for l2 in settings.l2 * 4.0 ** np.arange(8, 0, -1):
            alpha = dual(l2).solve(max(gap, 1e-10 * size), _DIRECT_STEPS, alpha).alpha
        point = min(point, dual(settings.l2).solve(gap, steps, alpha), key=lambda p: p.gap)

    spectrum = point.spectra[1]
    change = from_matrix(point.H, p, (spectrum.after, spectrum.vectors), span.lift)
    sums = {name: getattr(prior, name) + getattr(change, name) for name in ("D", "r1", "r2", "r0")}
    return replace(change, **sums), point.gap / size
