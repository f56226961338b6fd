"""The paper's choice of λ* or of the number of components, by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, count
from cmore.models.quadratic.model import Estimator, QuadraticModel, check_estimator, check_rollouts


@stored
@dataclass(frozen=True, eq=False)
class CrossValidated(Estimator):
    """Whichever of `candidates` has the least squared error over `folds` folds.

    In a run the choice is made again `every` so many updates, which also restarts an `APG`'s
    schedule of steps.
    """

    candidates: Sequence[Estimator]
    every: int = 100
    folds: int = 5
    _chosen: Estimator | None = field(default=None, repr=False)
    _fits: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        candidates = tuple(check_estimator("candidates", each) for each in self.candidates)
        if not candidates:
            raise ValueError("candidates: expected at least one estimator, got none")
        assign(self, candidates=candidates, every=count("every", self.every))
        assign(self, folds=count("folds", self.folds, 2))

    def fit(self, params: ArrayLike, contexts: ArrayLike, rewards: ArrayLike) -> QuadraticModel:
        theta, c, targets = check_rollouts(params, contexts, rewards)
        zero = QuadraticModel.zero(theta.shape[1], c.shape[1])
        return self._refit(theta, c, targets, zero, 0.0)[0]

    def _refit(
        self, params: Array, contexts: Array, rewards: Array, last: QuadraticModel, memory: float
    ) -> tuple[QuadraticModel, Estimator]:
        folds = min(self.folds, len(rewards))

        def error(candidate: Estimator) -> float:
            total = 0.0
            for fold in range(folds if folds > 1 else 0):
                out = np.arange(len(rewards)) % folds == fold
                model, _ = candidate._refit(
                    params[~out], contexts[~out], rewards[~out], last, memory
                )
                total += np.sum((model.predict(params[out], contexts[out]) - rewards[out]) ** 2)
            return total

        chosen = self._chosen
        if chosen is None or self._fits % self.every == 0:
            chosen = min(self.candidates, key=error)
        model, chosen = chosen._refit(params, contexts, rewards, last, memory)
        return model, replace(self, _chosen=chosen, _fits=self._fits + 1)

    def _takes_prior(self) -> bool:
        return all(each._takes_prior() for each in self.candidates)

    def _notes(self) -> dict[str, Any]:
        return self._chosen._notes() if self._chosen else {}
