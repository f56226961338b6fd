"""C-MORE's own model, fitted by least squares: it solves a smooth problem to many digits."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.linalg import solve_shifted
from cmore.models.warp import RewardWarp

MAX_COEFFICIENTS = 800  # past this a fit takes longer than all the other models together
MAX_UNEXPLAINED = 1e-3  # share of the variance; with more noise the other models do better
CHEAP_COEFFICIENTS = 120  # with more, a fit is tried less often until one has been exact
MIN_ROLLOUTS_EACH = 1.15  # per coefficient, so that an exact fit is not mere interpolation
SPARE_ROLLOUTS = 2  # besides, for the same reason
ROUNDING = 1e-6  # in the score; errors under it are no noise, and no chance
WINDOW_EACH = 2.0  # recent rollouts per coefficient that are fitted
MIN_WINDOW = 100  # rollouts, so that a small model does not fit by chance


@stored
@dataclass(frozen=True, eq=False)
class ExactQuadratic:
    """The reward is `unit`·vᵀ`form` v with v = [x, u, 1] − `centre`."""

    form: Array = field(default_factory=lambda: np.empty((0, 0)))
    centre: Array = field(default_factory=lambda: np.empty(0))
    unit: float = 1.0
    warp: RewardWarp | None = None

    def ready(self) -> bool:
        return bool(self.form.size)

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> ExactQuadratic:
        size = data.x.shape[1] + data.u.shape[1] + 1
        unknowns = size * (size + 1) // 2
        if unknowns > MAX_COEFFICIENTS or len(data) < MIN_ROLLOUTS_EACH * unknowns + SPARE_ROLLOUTS:
            return ExactQuadratic()
        if not self.ready() and rng.random() > CHEAP_COEFFICIENTS / unknowns:
            return self
        last = slice(-max(MIN_WINDOW, round(WINDOW_EACH * unknowns)), None)
        rows = np.column_stack([data.x[last], data.u[last], np.ones(len(data))[last]])
        centre = np.append(rows[:, :-1].mean(axis=0), 0)
        # Whitened, because a good policy makes the parameters nearly a function of the context.
        _, singular_values, axes = np.linalg.svd(rows - centre, full_matrices=False)
        kept = singular_values > 1e-10 * singular_values[0]
        whiten = axes[kept].T / singular_values[kept] * np.sqrt(len(rows))
        white = ((rows - centre) @ whiten).T.copy()
        i, j = np.triu_indices(len(white))
        products, rewards = white[i] * white[j], data.rewards[last]
        unit = float(np.abs(rewards).max()) or 1.0
        form = np.zeros((len(white), len(white)))
        rewards = rewards / unit
        form[i, j] = solve_shifted(products @ products.T, 1e-10, products @ rewards) / 2
        squares = np.sum((2 * form[i, j] @ products - rewards) ** 2)
        robust_std = np.ptp(np.quantile(rewards, [0.15, 0.85])) / 2
        if squares >= MAX_UNEXPLAINED * max(1, len(rewards) - len(i)) * robust_std**2:
            return ExactQuadratic()
        return ExactQuadratic(whiten @ (form + form.T) @ whiten.T, centre, unit, data.warp)

    def reproduces(self, data: TrainingData) -> bool:
        """Whether it gives the latest scores but for rounding, which is proof enough of it."""
        x, u, y = (each[-MIN_WINDOW:] for each in (data.x, data.u, data.y))
        return self.ready() and bool(np.abs(self.predict(x, u)[0] - y).max() < ROUNDING)

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.warp
        v = np.column_stack([x, u, np.ones(len(x))]) - self.centre
        half = v @ self.form
        with np.errstate(over="ignore"):
            rewards = self.unit * np.sum(half * v, axis=1)
            steepness = np.minimum(self.warp.slope(rewards) * self.unit, 1e30)
        return self.warp(rewards), 2 * half[:, : x.shape[1]] * steepness[:, None]

    def gradient_terms(self, n_params: int) -> tuple[Array, Array, Array]:
        """(W, D, r) such that the gradient in x is u @ D + r − x @ W, in some unit of reward."""
        rows = self.form[:, :n_params]
        return -rows[:n_params], rows[n_params:-1], rows[-1] - self.centre @ rows
