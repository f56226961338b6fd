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

# Horizons, in rollouts: of the remembered slope and curvature, of the held-out loss that picks a
# learner, of the trust in its terms, and of its held-out error.
MEMORY_HORIZON, LOSS_HORIZON, TRUST_HORIZON, ERROR_HORIZON = 350, 150, 500, 30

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
WINDOW_FLOORS = 0.2  # their share for a learner with no memory, which sees more evidence
USUAL_BREADTH = 8.0  # the context's breadth at which the floors are as given
FLOOR_GROWTH = 0.75  # power of the breadth: D's variance is shared out over that many directions
FIRST_NOISES = (1.0, 1e-3)  # evidence's NOISE and REMOTE, at first: nothing is explained yet
TRUST_PRIOR = 1e-3  # agreement that is taken as given, so that trust starts at 1
MIN_RATE = 0.01  # of following the evidence, however long the memory
WRONG = 10.0  # a held-out error this many times the rewards' variance empties the memory


@stored
@dataclass(frozen=True, eq=False)
class OnlineModel:
    """Fits the last `window` rollouts, from a prior that is `memory` times its previous model.

    With no `estimator` the fit is the nuclear-norm one, with penalties chosen by the evidence.
    `agreement` holds running sums that regress held-out rewards on the model's curvature term
    (first row) and on its slope term (second row). `confirmation` is the slope term's correlation
    with the last batch, and `loss` a running sum of the logarithm of the held-out `error`.
    """

    window: int
    memory: float
    estimator: Estimator | None
    model: QuadraticModel
    variances: Array
    agreement: Array
    error: float = 1.0
    loss: float = 0.0
    confirmation: float = 0.0

    @staticmethod
    def start(
        n_params: int, n_features: int, window: int, memory: float, estimator: Estimator | None
    ) -> "OnlineModel":
        """A learner that knows nothing."""
        model = QuadraticModel.zero(n_params, n_features)
        variances = np.append(_floors(memory, USUAL_BREADTH), FIRST_NOISES)
        return OnlineModel(window, memory, estimator, model, variances, np.zeros((2, 2)))

    @property
    def trust(self) -> Array:
        """The shares of the model's curvature and of its slope that new rollouts have borne out."""
        found, claimed = self.agreement.T + TRUST_PRIOR
        return np.clip(found / claimed, 0, 1)

    def rescaled(self, factor: float, shift: float) -> "OnlineModel":
        """The same learner for rewards that are `factor` times the old ones plus `shift`."""
        if not 1e-30 < factor < 1e30 or abs(shift) > 1e30:
            return self._emptied()
        model = self.model.scaled(factor, shift)
        square = factor**2
        return replace(
            self, model=model, variances=self.variances * square, error=self.error * square
        )

    def tested(self, fresh: Rollouts) -> "OnlineModel":
        """The learner with its scores updated on rollouts that it has not seen."""
        n, m, z = len(fresh), self.model, fresh.params
        if n < 2:
            return self
        errors = fresh.rewards - m.predict(z, fresh.contexts)
        # One unusual context says little about the model, however badly it is predicted.
        weights = 1 / np.maximum(1, np.sum(fresh.contexts**2, axis=1) / 2)
        errors = weights * (errors - np.average(errors, weights=weights**2))
        error = float(errors @ errors) / (n - 1) + 1e-30
        terms = np.stack([z @ m.A, 2 * fresh.contexts @ m.D.T + m.r1])
        terms = np.sum(terms * z, axis=2)
        terms = weights * (terms - terms.mean(axis=1, keepdims=True))
        claimed = np.mean(terms**2, axis=1)
        found = claimed + terms @ errors / n
        (_, slope_found), (_, slope_claimed) = found, claimed
        share = min(1.0, n / ERROR_HORIZON)
        learner = replace(
            self,
            error=(1 - share) * self.error + share * error,
            loss=math.exp(-n / LOSS_HORIZON) * self.loss + n * math.log(error),
            agreement=math.exp(-n / TRUST_HORIZON) * self.agreement
            + np.column_stack([found, claimed]) / (error + claimed)[:, None],
            confirmation=float(
                slope_found / math.sqrt(slope_claimed * (error + slope_claimed) + 1e-300)
            ),
        )
        return learner._emptied() if self.memory and learner.error > WRONG else learner

    def fitted(self, local: Rollouts, breadth: float) -> tuple["OnlineModel", dict[str, Any]]:
        """The learner fitted to the newest of `local`, and notes on the fit for the history."""
        data, m = local[-self.window :], self.model
        z, u, rewards = data.params, data.contexts, data.rewards
        if self.estimator is None:
            prior = QuadraticModel.zero(*m.D.shape)
            if self.memory:  # the terms in the context alone do not go stale as the policy moves
                prior = replace(m, A=self.memory * m.A, D=self.memory * m.D, r1=self.memory * m.r1)
            rate = min(1.0, MIN_RATE - math.log(self.memory)) if self.memory else 1.0
            floors = _floors(self.memory, breadth)
            fit = evidence.fit(z, u, rewards, prior, self.variances, floors, rate)
            learner = replace(self, model=fit.model, variances=fit.variances)
            notes: dict[str, Any] = {"l2": fit.l2, "nuclear": fit.nuclear}
        else:
            model, estimator = self.estimator._refit(z, u, rewards, m, self.memory)
            learner, notes = replace(self, model=model, estimator=estimator), estimator._notes()
        notes |= {"rank": learner.model.rank, "window": len(data), "memory": self.memory}
        return learner, notes

    def recentred(self, move: Move, followed: QuadraticModel) -> "OnlineModel":
        """The learner in the coordinates of the policy that `move` made by following a model.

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

    def reshaped(self, change: Array) -> "OnlineModel":
        """The learner in the coordinates of a policy whose factor is multiplied by `change`."""
        m = self.model
        model = replace(m, A=change.T @ m.A @ change, D=change.T @ m.D, r1=change.T @ m.r1)
        return replace(self, model=model)

    def _emptied(self) -> "OnlineModel":
        n_params, n_features = self.model.D.shape
        blank = OnlineModel.start(n_params, n_features, self.window, self.memory, self.estimator)
        return replace(blank, loss=self.loss)


def context_breadth(u: Array) -> float:
    """The number of directions that the contexts effectively spread over: tr(Σ)² / tr(Σ²)."""
    gram = u @ u.T
    lengths = gram.diagonal()
    overlap = np.sum(gram**2) - lengths @ lengths
    if overlap <= 1e-12:
        return 1.0
    return float(np.clip((lengths.sum() ** 2 - lengths @ lengths) / overlap, 1, u.shape[1]))


def _floors(memory: float, breadth: float) -> Array:
    floors = np.array([FLOORS[term] for term in sorted(FLOORS)])
    if not memory:
        return WINDOW_FLOORS * floors
    floors[evidence.D] *= (breadth / USUAL_BREADTH) ** FLOOR_GROWTH
    return floors
