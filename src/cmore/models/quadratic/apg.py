"""The paper's accelerated proximal gradient on the dense H: the reference and speed baseline."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, count, number, positive
from cmore.models.quadratic.blocks import clip_to_concave, from_matrix, to_matrix
from cmore.models.quadratic.model import Estimator, QuadraticModel, check_model, check_rollouts
from cmore.models.quadratic.ridge import Ridge

_OVERSAMPLING = 10  # extra columns of the randomised SVD (Halko, Martinsson and Tropp, 2011)


@stored
@dataclass(frozen=True)
class APG(Estimator):
    """`steps` (K) iterations of the supplement's Algorithm 2 on `NuclearNorm`'s problem.

    By default it takes the form that converges: the step is the inverse Lipschitz constant, B
    shrinks by the step times `nuclear`, and momentum restarts when it points uphill. With `printed`
    the gradient is normalised, the step is `step_size` (τ), and B shrinks by `nuclear` itself.

    B's spectrum comes from a randomised SVD of rank `max_rank`, unless B is about that small.
    In a run each fit starts from the last and, given `min_steps`, takes two steps fewer. With
    `from_ridge` every fit starts from the `Ridge` fit instead.
    """

    l2: float = 1e-4
    nuclear: float = 1e-6
    steps: int = 300
    printed: bool = field(default=False, kw_only=True)
    step_size: float = field(default=1e-3, kw_only=True)
    min_steps: int | None = field(default=None, kw_only=True)
    max_rank: int = field(default=50, kw_only=True)
    from_ridge: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        assign(self, l2=positive("l2", self.l2), nuclear=number("nuclear", self.nuclear, 0))
        assign(self, steps=count("steps", self.steps), max_rank=count("max_rank", self.max_rank))
        assign(self, step_size=positive("step_size", self.step_size))
        if self.min_steps is not None:
            count("steps", self.steps, count("min_steps", self.min_steps))

    def fit(
        self,
        params: ArrayLike,
        contexts: ArrayLike,
        rewards: ArrayLike,
        *,
        start: QuadraticModel | None = None,
    ) -> QuadraticModel:
        """Fit the model, from `start`, or else from zero or the ridge fit."""
        theta, c, targets = check_rollouts(params, contexts, rewards)
        if start is None and self.from_ridge:
            start = Ridge(self.l2).fit(theta, c, targets)
        n, p = theta.shape
        x = np.column_stack([theta, c, np.ones(n)])
        H = previous = to_matrix(check_model("start", start, theta, c))
        rng = np.random.default_rng(0)
        step, threshold = self.step_size, self.nuclear
        if not self.printed:
            step = 1 / (np.linalg.eigvalsh((x @ x.T) ** 2)[-1] / n + self.l2)
            threshold = step * self.nuclear

        t_before = t = 1.0
        for _ in range(self.steps):
            ahead = H + (t_before - 1) / t * (H - previous)
            residuals = np.einsum("ij,ij->i", x @ ahead, x) - targets
            gradient = (x.T * (residuals / n)) @ x + self.l2 * ahead
            size = (np.linalg.norm(gradient) or 1.0) if self.printed else 1.0
            previous, H = H, ahead - step / size * gradient
            values, vectors = self._spectrum(H[p:-1, p:-1], rng)
            values = values - np.clip(values, -threshold, threshold)
            H[p:-1, p:-1] = (vectors * values) @ vectors.T
            H[:p, :p] = clip_to_concave(H[:p, :p])
            t_before, t = t, (1 + math.sqrt(1 + 4 * t**2)) / 2
            if not self.printed and np.vdot(ahead - H, H - previous) > 0:
                t_before = t = 1.0
        return from_matrix(H, p, (values, vectors))

    def _refit(
        self, params: Array, contexts: Array, rewards: Array, last: QuadraticModel, memory: float
    ) -> tuple[QuadraticModel, Estimator]:
        steps = max(self.steps - 2, self.min_steps or self.steps)
        start = None if self.from_ridge else last
        return self.fit(params, contexts, rewards, start=start), replace(self, steps=steps)

    def _spectrum(self, B: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The symmetric B's strongest eigenvalues, whose sizes are its singular values."""
        width = self.max_rank + _OVERSAMPLING
        if len(B) <= width:
            return np.linalg.eigh(B)
        basis = rng.standard_normal((len(B), width))
        for _ in range(3):
            basis = np.linalg.qr(B @ basis)[0]
        values, vectors = np.linalg.eigh(basis.T @ B @ basis)
        strongest = np.argsort(-np.abs(values))[: self.max_rank]
        return values[strongest], basis @ vectors[:, strongest]
