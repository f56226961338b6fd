"""The policy's own outcome model, as the answers give it their inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.model import OutcomeModel
from cmore.problem.goals import Goals


@dataclass(frozen=True)
class OwnModel:
    """The inputs `u` are the `model`'s own, and then the context values that give targets.

    Those are in the features' `columns`, and are standardised by `centre` and `spread`. They are
    carried along because the model's map of the context cannot be undone.
    """

    model: OutcomeModel
    columns: Array
    centre: Array
    spread: Array

    @staticmethod
    def of(model: OutcomeModel, goals: Goals | None, features: Array) -> OwnModel:
        """For contexts like these rows of `features`."""
        columns = np.unique(goals.target_column[goals.target_column < 0] if goals else [])
        given = features[:, columns.astype(int)]
        spread = np.where(given.std(axis=0) > 0, given.std(axis=0), 1.0)
        return OwnModel(model, columns.astype(int), given.mean(axis=0), spread)

    def inputs(self, features: Array) -> Array:
        """The `u` of each row of features."""
        targets = (features[:, self.columns] - self.centre) / self.spread
        return np.hstack([self.model.contexts(features), targets])

    def rows(self, x: Array, u: Array) -> Array:
        """Encoded parameters and `u`, as the model's processes take them."""
        return np.hstack([self.model.params(x), u[:, : u.shape[1] - len(self.columns)]])

    def target(self, u: Array, column: int) -> Array:
        """The target that this column of the features gives, in each row of `u`."""
        i = int(np.searchsorted(self.columns, column))
        return self.centre[i] + self.spread[i] * u[:, i - len(self.columns)]
