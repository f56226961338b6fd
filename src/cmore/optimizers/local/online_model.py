"""A reward model that is kept up to date, and tested on each batch before it is fitted to it.

Models live in local coordinates: z is the parameters' whitened distance from the policy's mean,
u the scaled context, and the rewards are standardised. docs/method.md explains the choices.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.quadratic import evidence
from cmore.models.quadratic.model import Estimator, QuadraticModel
from cmore.optimizers.local.trust_region import Move
from cmore.optimizers.rollouts import Rollouts

# Time constants of exponential forgetting, in rollouts
MEMORY_HORIZON = 350  # of the remembered slope and curvature, which go stale as the policy moves
LOSS_HORIZON = 150  # of the held-out loss that picks which model to follow
TRUST_HORIZON = 500  # of the calibration of the model's terms, which needs many rollouts
ERROR_HORIZON = 30  # of the held-out error, which sets the step and must react at once

# The least variance of each term of the model, in variances of the noise. Tuned: high where a term
# must keep learning from weak evidence, and low for the isotropic curvature, which is soon clear.
FLOORS = {
    evidence.A: 0.35,
    evidence.ISOTROPIC: 0.005,
    evidence.D: 0.1,
    evidence.R1: 0.12,
    evidence.B: 0.05,
    evidence.R2: 0.15,
}
WINDOW_FLOOR_FACTOR = 0.2  # on the floors of a model with no memory, which sees more rollouts
REFERENCE_DIMENSION = 8.0  # the contexts' effective dimension at which the floors were tuned
FLOOR_EXPONENT = 0.75  # D's floor grows as this power of the dimension, over which it is shared
INITIAL_NOISES = (1.0, 1e-3)  # evidence's NOISE and REMOTE: at first nothing is explained
TRUST_PRIOR = 1e-3  # added to both sums of the calibration, so that trust starts at 1
MIN_EVIDENCE_RATE = 0.01  # so that the variances keep adapting, however long the memory
RESET_ERROR = 10.0  # a held-out error of this many reward variances resets a model with memory


@stored
@dataclass(frozen=True, eq=False)
class OnlineModel:
    """Fits the last `window` rollouts, from a prior that is `memory` times its previous model.

    With no `estimator` the fit is the nuclear-norm one, with penalties chosen by the evidence.
    `calibration` holds running sums that regress held-out rewards on the model's curvature term
    (first row) and on its slope term (second row). `slope_correlation` is the slope term's with
    the last batch, and `loss` a running sum of the logarithm of the held-out `error`.
    """

    window: int
    memory: float
    estimator: Estimator | None
    model: QuadraticModel
    variances: Array
    calibration: Array
    error: float = 1.0
    loss: float = 0.0
    slope_correlation: float = 0.0

    @staticmethod
    def start(
        n_params: int, n_features: int, window: int, memory: float, estimator: Estimator | None
    ) -> "OnlineModel":
        """The zero model, with the variances at their floors."""
        model = QuadraticModel.zero(n_params, n_features)
        variances = np.append(_floors(memory, REFERENCE_DIMENSION), INITIAL_NOISES)
        return OnlineModel(window, memory, estimator, model, variances, np.zeros((2, 2)))

    @property
    def trust(self) -> Array:
        """The coefficients, from 0 to 1, of held-out rewards on the curvature and slope terms."""
        observed, predicted = self.calibration.T + TRUST_PRIOR
        return np.clip(observed / predicted, 0, 1)

    def rescaled(self, factor: float, shift: float) -> "OnlineModel":
        """The same model for rewards that are `factor` times the old ones plus `shift`."""
        if not 1e-30 < factor < 1e30 or abs(shift) > 1e30:
            return self._reset()
        model = self.model.scaled(factor, shift)
        square = factor**2
        return replace(
            self, model=model, variances=self.variances * square, error=self.error * square
        )

    def tested(self, held_out: Rollouts) -> "OnlineModel":
        """The model with its scores updated on rollouts that it has not seen."""
        n, m, z = len(held_out), self.model, held_out.params
        if n < 2:
            return self
        errors = held_out.rewards - m.predict(z, held_out.contexts)
        # One unusual context says little about the model, however badly it is predicted.
        weights = 1 / np.maximum(1, np.sum(held_out.contexts**2, axis=1) / 2)
        errors = weights * (errors - np.average(errors, weights=weights**2))
        error = float(errors @ errors) / (n - 1) + 1e-30
        terms = np.stack([z @ m.A, 2 * held_out.contexts @ m.D.T + m.r1])
        terms = np.sum(terms * z, axis=2)
        terms = weights * (terms - terms.mean(axis=1, keepdims=True))
        predicted = np.mean(terms**2, axis=1)
        observed = predicted + terms @ errors / n
        (_, slope_observed), (_, slope_predicted) = observed, predicted
        share = min(1.0, n / ERROR_HORIZON)
        updated = replace(
            self,
            error=(1 - share) * self.error + share * error,
            loss=math.exp(-n / LOSS_HORIZON) * self.loss + n * math.log(error),
            calibration=math.exp(-n / TRUST_HORIZON) * self.calibration
            + np.column_stack([observed, predicted]) / (error + predicted)[:, None],
            slope_correlation=float(
                slope_observed / math.sqrt(slope_predicted * (error + slope_predicted) + 1e-300)
            ),
        )
        return updated._reset() if self.memory and updated.error > RESET_ERROR else updated

    def fitted(self, local: Rollouts, dimension: float) -> tuple["OnlineModel", dict[str, Any]]:
        """The model fitted to the newest of `local`, and notes on the fit for the history."""
        data, m = local[-self.window :], self.model
        z, u, rewards = data.params, data.contexts, data.rewards
        if self.estimator is None:
            prior = QuadraticModel.zero(*m.D.shape)
            if self.memory:  # the terms in the context alone stay valid as the policy moves
                prior = replace(m, A=self.memory * m.A, D=self.memory * m.D, r1=self.memory * m.r1)
            rate = min(1.0, MIN_EVIDENCE_RATE - math.log(self.memory)) if self.memory else 1.0
            floors = _floors(self.memory, dimension)
            fit = evidence.fit(z, u, rewards, prior, self.variances, floors, rate)
            updated = replace(self, model=fit.model, variances=fit.variances)
            notes: dict[str, Any] = {"l2": fit.l2, "nuclear": fit.nuclear}
        else:
            model, estimator = self.estimator._refit(z, u, rewards, m, self.memory)
            updated, notes = replace(self, model=model, estimator=estimator), estimator._notes()
        notes |= {"rank": updated.model.rank, "window": len(data), "memory": self.memory}
        return updated, notes

    def recentred(self, move: Move, followed: QuadraticModel) -> "OnlineModel":
        """The model in the coordinates of the policy that `move` made by following a model.

        B's change is of second order in the step, and is left for the next fit to find.
        """
        m, factor = self.model, move.factor
        constant, linear = move.response @ followed.r1, 2 * move.response @ followed.D
        slope = m.r1 + 2 * m.A @ constant
        model = replace(
            m,
            A=factor @ m.A @ factor,
            D=factor @ (m.D + m.A @ linear),
            r1=factor @ slope,
            r2=m.r2 + slope @ linear + 2 * constant @ m.D,
        )
        return replace(self, model=model)

    def rewhitened(self, change: Array) -> "OnlineModel":
        """The model in the coordinates of a policy whose factor is multiplied by `change`."""
        m = self.model
        model = replace(m, A=change.T @ m.A @ change, D=change.T @ m.D, r1=change.T @ m.r1)
        return replace(self, model=model)

    def _reset(self) -> "OnlineModel":
        n_params, n_features = self.model.D.shape
        blank = OnlineModel.start(n_params, n_features, self.window, self.memory, self.estimator)
        return replace(blank, loss=self.loss)


def effective_dimension(u: Array) -> float:
    """The participation ratio of the contexts' covariance, tr(Σ)² / tr(Σ²)."""
    gram = u @ u.T
    lengths = gram.diagonal()
    overlap = np.sum(gram**2) - lengths @ lengths
    if overlap <= 1e-12:
        return 1.0
    return float(np.clip((lengths.sum() ** 2 - lengths @ lengths) / overlap, 1, u.shape[1]))


def _floors(memory: float, dimension: float) -> Array:
    floors = np.array([FLOORS[term] for term in sorted(FLOORS)])
    if not memory:
        return WINDOW_FLOOR_FACTOR * floors
    floors[evidence.D] *= (dimension / REFERENCE_DIMENSION) ** FLOOR_EXPONENT
    return floors
