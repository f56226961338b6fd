"""Stacked ensemble: non-negative least squares on each model's one-step-ahead errors.

See Breiman, Stacked Regressions (1996).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import nnls

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import Model, TrainingData
from cmore.models.gp.process import GaussianProcess
from cmore.models.networks.factored import FactoredModel
from cmore.models.networks.two_tower import TwoTowerModel
from cmore.models.outcomes.composite import CompositeProcess
from cmore.models.quadratic.exact import ExactQuadratic
from cmore.models.quadratic.peak import SinglePeak

MEMBERS = (
    GaussianProcess,
    TwoTowerModel,
    FactoredModel,
    ExactQuadratic,
    SinglePeak,
    CompositeProcess,
)
FORGETTING = 0.12  # the weight of one full batch in the running errors
FULL_BATCH = 12  # rollouts; a smaller batch has less weight in proportion
MIN_WEIGHT = 0.15  # a model with less is not worth the time that its predictions take
RIDGE = 1e-3  # the share of each model's squared error that is added to it, for conditioning
PEAK_RIDGE = 0.15  # a single peak points somewhere even if it explains nothing, so it needs a lead
GP_HEAD_START = 0.3  # the other models' first squared error exceeds the GP's by this share
UNTESTED_ERROR = 1.2  # times the best model's, for one that is not ready: it starts just behind
MAX_ERROR_RATIO = 3  # to the best model's in a batch, so that one bad batch rules no model out
MIN_EXACT_WEIGHT = 0.9  # of the exact quadratic, from which the ensemble counts as exact
SENSITIVITY_PAIRS = 32  # of rollouts: enough to tell some sensitivity from none


def _first_errors() -> Array:
    return np.ones((len(MEMBERS),) * 2) + np.diag([0] + [GP_HEAD_START] * (len(MEMBERS) - 1))


@stored
@dataclass(frozen=True, eq=False)
class Ensemble:
    """`errors` holds running means of the products of the `models`' held-out errors.

    Each batch's are relative to its best model's, so that the latest count however small they are.
    """

    models: tuple[Model, ...] = field(default_factory=lambda: tuple(kind() for kind in MEMBERS))
    errors: Array = field(default_factory=_first_errors)
    weights: Array = field(default_factory=lambda: np.eye(len(MEMBERS))[0])

    @property
    def leader(self) -> Model:
        """The model with the largest weight."""
        return self.models[int(self.weights.argmax())]

    @property
    def process(self) -> GaussianProcess:
        """The member that gives a standard deviation."""
        return next(model for model in self.models if isinstance(model, GaussianProcess))

    @property
    def is_exact(self) -> bool:
        """Whether the exact quadratic predicts nearly alone."""
        return isinstance(self.leader, ExactQuadratic) and self.weights.max() >= MIN_EXACT_WEIGHT

    def with_contexts(self, matrix: Array, shift: Array) -> Ensemble:
        """For contexts u that were u @ matrix + shift, before its next fit.

        The networks are carried over, as they take seconds to train. The others start afresh.
        """
        models = tuple(
            model.with_contexts(matrix, shift)
            if isinstance(model, TwoTowerModel | FactoredModel)
            else type(model)()
            for model in self.models
        )
        return replace(self, models=models)

    def tested(self, x: Array, u: Array, y: Array) -> tuple[Ensemble, Array]:
        """The ensemble after a test on unseen rollouts, and `y` less its predictions."""
        ready = np.array([model.ready() for model in self.models])
        errors = np.zeros((len(ready), len(y)))
        errors[ready] = [model.predict(x, u)[0] - y for model in self.models if model.ready()]
        residuals = -self.weights @ errors
        sizes = np.sqrt(np.mean(errors**2, axis=1)) + 1e-15
        errors[~ready] = UNTESTED_ERROR * errors[ready][sizes[ready].argmin()]
        errors /= np.maximum(sizes[ready].min(), sizes / MAX_ERROR_RATIO)[:, None]
        rate, products = FORGETTING * min(1.0, len(y) / FULL_BATCH), errors @ errors.T / len(y)
        return replace(self, errors=self.errors + rate * (products - self.errors)), residuals

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> Ensemble:
        """Every model refitted, with the weights that would have had the least squared error."""
        models = tuple(model.fitted(data, rng) for model in self.models)
        exact = [isinstance(model, ExactQuadratic) and model.reproduces(data) for model in models]
        if any(exact):
            return Ensemble(models, self.errors, np.array(exact, dtype=float))
        ready, weights = np.flatnonzero([model.ready() for model in models]), np.zeros(len(models))
        errors = self.errors[np.ix_(ready, ready)]
        ridge = np.array([PEAK_RIDGE if kind is SinglePeak else RIDGE for kind in MEMBERS])[ready]
        root = np.linalg.cholesky(errors + np.diag(ridge * errors.diagonal() + 1e-9))
        weights[ready] = nnls(root.T, np.linalg.solve(root, np.ones(len(ready))))[0]
        weights[weights < MIN_WEIGHT * weights.sum()] = 0
        return Ensemble(models, self.errors, weights / weights.sum())

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The expected score of each row, and its gradient in x."""
        scores, slopes = np.zeros(len(x)), np.zeros(x.shape)
        for model, weight in zip(self.models, self.weights, strict=True):
            if weight:
                values, gradients = model.predict(x, u)
                scores += weight * values
                slopes += weight * gradients
        return scores, slopes

    def sensitivity(self, data: TrainingData, rng: np.random.Generator) -> float:
        """The mean variance of the expected score over the parameters tried, in a fixed context."""
        rows = rng.integers(len(data), size=(3, SENSITIVITY_PAIRS))
        scores = self.predict(data.x[rows[:2].ravel()], np.tile(data.u[rows[2]], (2, 1)))[0]
        first, second = np.split(scores, 2)
        return float(np.mean((first - second) ** 2)) / 2
