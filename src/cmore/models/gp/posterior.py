"""What a fitted Gaussian process believes. An `ask` loads this, so it needs NumPy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.kernel import Kernel, prior_variances


@stored
@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean is `level` − `fall`·x² + kernel @ `weights`, between now and the `points`.

    Points are ([x, u, time] − `centre`) / `lengths`, with now as time 0. `inverse` is that of their
    kernel matrix, whose values are in squares of `spread`.
    """

    centre: Array
    lengths: Array
    variances: Array
    points: Array
    weights: Array
    level: float
    fall: Array
    inverse: Array
    spread: float

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The mean for each row, and its gradient in x."""
        n, (rows, kernel, means) = x.shape[1], self._at(x, u)
        slopes = kernel.pull(self.weights, slice(n)) - 2 * self.fall * rows[:, :n]
        return means, slopes / self.lengths[:n]

    def belief(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation for each row."""
        rows, kernel, means = self._at(x, u)
        known = np.sum(kernel.values @ self.inverse * kernel.values, axis=1)
        unknown = prior_variances(rows, x.shape[1], self.variances) - known
        return means, self.spread * np.sqrt(np.maximum(unknown, 0))

    def _at(self, x: Array, u: Array) -> tuple[Array, Kernel, Array]:
        rows, n = (
            (np.column_stack([x, u, np.zeros(len(x))]) - self.centre) / self.lengths,
            x.shape[1],
        )
        kernel = Kernel(rows.astype(self.points.dtype), self.points, n, self.variances)
        return (
            rows,
            kernel,
            self.level + kernel.values @ self.weights - rows[:, :n] ** 2 @ self.fall,
        )
