"""Rival reward models, blended by how well each predicted rollouts before it saw them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.gp.process import GaussianProcess
from cmore.models.networks.factored import FactoredModel
from cmore.models.networks.two_tower import TwoTowerModel
from cmore.models.quadratic.exact import ExactQuadratic
from cmore.models.quadratic.peak import SinglePeak

KINDS = (GaussianProcess, TwoTowerModel, FactoredModel, ExactQuadratic, SinglePeak)
FORGET, FULL_BATCH = 0.12, 12  # of the record of errors, at each update on that many rollouts
LEAST_SHARE = 0.15  # a model with less is not worth the time that it takes to consult
# Shares of a model's error that are added to it. A single peak points somewhere even when it has
# explained nothing, so it must be clearly the best to count.
RIDGE, RIGID = 1e-3, 0.15
SWAY_ROWS = 32  # pairs of rollouts, enough to tell some sway from none
HEAD_START = 0.3  # of the Gaussian process, as a share of the others' squared error at first


def _first_errors() -> Array:
    return np.ones((len(KINDS), len(KINDS))) + np.diag([0] + [HEAD_START] * (len(KINDS) - 1))


@stored
@dataclass(frozen=True, eq=False)
class Ensemble:
    """`errors` holds running means of the products of the `models`' held-out errors.

    Each batch's are relative to its best model's, so that the latest count however small they are.
    """

    models: tuple[Any, ...] = field(default_factory=lambda: tuple(kind() for kind in KINDS))
    errors: Array = field(default_factory=_first_errors)
    shares: Array = field(default_factory=lambda: np.eye(len(KINDS))[0])

    @property
    def leader(self) -> Any:
        """The model with the largest share."""
        return self.models[int(self.shares.argmax())]

    @property
    def process(self) -> GaussianProcess:
        """The one model that knows its own doubt."""
        return self.models[KINDS.index(GaussianProcess)]

    def tested(self, x: Array, u: Array, y: Array) -> tuple[Ensemble, Array]:
        """The committee after a test on rollouts that it has not seen, and its misses."""
        ready = np.array([model.ready() for model in self.models])
        errors = np.zeros((len(ready), len(y)))
        errors[ready] = [model.predict(x, u)[0] - y for model in self.models if model.ready()]
        misses = -self.shares @ errors
        sizes = np.sqrt(np.mean(errors**2, axis=1)) + 1e-15
        errors[~ready] = 1.2 * errors[ready][sizes[ready].argmin()]  # a newcomer starts just behind
        errors /= np.maximum(sizes[ready].min(), sizes / 3)[:, None]  # one disaster is forgiven
        share, products = FORGET * min(1.0, len(y) / FULL_BATCH), errors @ errors.T / len(y)
        return replace(self, errors=self.errors + share * (products - self.errors)), misses

    def fitted(self, evidence: TrainingData, rng: np.random.Generator) -> Ensemble:
        """Every model refitted, with the shares that would have had the least squared error."""
        models = tuple(model.fitted(evidence, rng) for model in self.models)
        ready, shares = np.flatnonzero([model.ready() for model in models]), np.zeros(len(models))
        record = self.errors[np.ix_(ready, ready)]
        ridge = np.array([RIGID if kind is SinglePeak else RIDGE for kind in KINDS])[ready]
        root = np.linalg.cholesky(record + np.diag(ridge * record.diagonal() + 1e-9))
        shares[ready] = nnls(root.T, np.linalg.solve(root, np.ones(len(ready))))[0]
        shares[shares < LEAST_SHARE * shares.sum()] = 0
        return Ensemble(models, self.errors, shares / shares.sum())

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The blend's expected score of each row, and its gradient in x."""
        scores, slopes = np.zeros(len(x)), np.zeros(x.shape)
        for model, share in zip(self.models, self.shares, strict=True):
            if share:
                values, gradients = model.predict(x, u)
                scores += share * values
                slopes += share * gradients
        return scores, slopes

    def sway(self, evidence: TrainingData, rng: np.random.Generator) -> float:
        """The mean variance of the expected score over the parameters tried, in a fixed context."""
        rows = rng.integers(len(evidence), size=(3, SWAY_ROWS))
        scores = self.predict(evidence.x[rows[:2].ravel()], np.tile(evidence.u[rows[2]], (2, 1)))[0]
        return float(np.mean((scores[:SWAY_ROWS] - scores[SWAY_ROWS:]) ** 2)) / 2
