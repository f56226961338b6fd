"""The quadratic reward model as a value, and the interface of whatever fits one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import is_stored, stored
from cmore._util.checks import Array, assign, frozen, real_array, shaped
from cmore._util.contexts import flatten


@stored
@dataclass(frozen=True, eq=False, repr=False)
class QuadraticModel:
    """The immutable model θᵀAθ + cᵀBc + 2θᵀDc + θᵀr1 + cᵀr2 + r0.

    B is kept as factors: the orthonormal columns of `directions`, strongest first, and their
    `eigenvalues`.
    """

    A: Array
    D: Array
    r1: Array
    r2: Array
    r0: float
    directions: Array
    eigenvalues: Array

    def __post_init__(self) -> None:
        D = shaped("D", self.D, (None, None))
        n_params, n_contexts = D.shape
        eigenvalues = shaped("eigenvalues", self.eigenvalues, (None,))
        directions = shaped("directions", self.directions, (n_contexts, len(eigenvalues)))
        order = np.argsort(-np.abs(eigenvalues), kind="stable")
        assign(
            self,
            A=frozen(shaped("A", self.A, (n_params, n_params))),
            D=frozen(D),
            r1=frozen(shaped("r1", self.r1, (n_params,))),
            r2=frozen(shaped("r2", self.r2, (n_contexts,))),
            r0=float(self.r0),
            directions=frozen(np.ascontiguousarray(directions[:, order])),
            eigenvalues=frozen(eigenvalues[order]),
        )

    @staticmethod
    def zero(n_params: int, n_contexts: int) -> QuadraticModel:
        """The model that predicts 0 everywhere."""
        A, D = np.zeros((n_params, n_params)), np.zeros((n_params, n_contexts))
        r1, r2 = np.zeros(n_params), np.zeros(n_contexts)
        return QuadraticModel(A, D, r1, r2, 0.0, np.zeros((n_contexts, 0)), np.zeros(0))

    @property
    def rank(self) -> int:
        """The rank of B."""
        return len(self.eigenvalues)

    @property
    def B(self) -> Array:
        """B as a dense matrix, which for images is large."""
        return (self.directions * self.eigenvalues) @ self.directions.T

    def predict(self, params: ArrayLike, contexts: ArrayLike) -> Array:
        """The modelled reward of each rollout."""
        theta = shaped("params", params, (None, len(self.r1)))
        c = shaped("contexts", _rows(contexts), (len(theta), len(self.r2)))
        slope = theta @ self.A + 2 * c @ self.D.T + self.r1
        baseline = (c @ self.directions) ** 2 @ self.eigenvalues + c @ self.r2 + self.r0
        return np.sum(slope * theta, axis=1) + baseline

    def scaled(self, factor: float, shift: float = 0.0) -> QuadraticModel:
        """The model that predicts `factor` times as much, plus `shift`."""
        A, D, r1, r2 = (factor * block for block in (self.A, self.D, self.r1, self.r2))
        r0 = factor * self.r0 + shift
        return QuadraticModel(A, D, r1, r2, r0, self.directions, factor * self.eigenvalues)

    def __repr__(self) -> str:
        n_params, n_contexts = self.D.shape
        return f"QuadraticModel({n_params} parameters, {n_contexts} contexts, rank={self.rank})"


class Estimator(ABC):
    """Fits a `QuadraticModel`. Subclasses are frozen, `stored` dataclasses of their settings."""

    @abstractmethod
    def fit(self, params: ArrayLike, contexts: ArrayLike, rewards: ArrayLike) -> QuadraticModel:
        """Fit one model to the rollouts given."""

    def _refit(
        self, params: Array, contexts: Array, rewards: Array, last: QuadraticModel, memory: float
    ) -> tuple[QuadraticModel, Estimator]:
        """One fit of a run, after the `last` one: the model, and the estimator to use next."""
        return self.fit(params, contexts, rewards), self

    def _takes_prior(self) -> bool:
        """Whether `_refit` uses `memory` times the last model as its prior."""
        return False

    def _notes(self) -> dict[str, Any]:
        """The settings that an optimiser's history shows."""
        return {name: getattr(self, name, None) for name in ("l2", "nuclear", "components")}


def check_estimator(name: str, value: object) -> Estimator:
    """An estimator that a checkpoint can hold."""
    if not (isinstance(value, Estimator) and is_stored(value)):
        raise ValueError(f"{name}: expected an estimator from cmore.models, got {value!r}")
    return value


def check_model(name: str, value: object, params: Array, contexts: Array) -> QuadraticModel:
    """A model of these rollouts' sizes; the zero model for None."""
    sizes = params.shape[1], contexts.shape[1]
    if value is None:
        return QuadraticModel.zero(*sizes)
    if not isinstance(value, QuadraticModel) or value.D.shape != sizes:
        raise ValueError(
            f"{name}: expected a QuadraticModel of {sizes[0]} parameters and {sizes[1]} contexts, "
            f"got {value!r}"
        )
    return value


def check_rollouts(
    params: ArrayLike, contexts: ArrayLike, rewards: ArrayLike
) -> tuple[Array, Array, Array]:
    """Finite float copies of at least one rollout, with each context flattened."""
    theta = shaped("params", params, (None, None))
    if theta.size == 0:
        raise ValueError(f"params: expected at least one rollout, got shape {theta.shape}")
    c = shaped("contexts", _rows(contexts), (len(theta), None))
    return theta, c, shaped("rewards", rewards, (len(theta),))


def _rows(contexts: ArrayLike) -> Array:
    return flatten(np.atleast_1d(real_array("contexts", contexts)))
