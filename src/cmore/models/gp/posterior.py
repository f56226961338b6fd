"""A fitted Gaussian process's predictions. An `ask` loads this, so it needs NumPy alone."""

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.kernel import Kernel, prior_variances


@stored
@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior at the present time (Rasmussen and Williams 2006, eq. 2.25 and 2.26).

    Its mean is `level` − `curvature`·x² + kernel @ `weights`. `points` are the training inputs, as
    ([x, u, time] − `centre`) / `lengths` with the present as time 0. `inverse` is that of their
    kernel matrix with noise, whose values are in squares of `scale`. With a `shift`, x stands for
    the parameters less u @ `shift`. `is_product` is the kernel's.
    """

    centre: Array
    lengths: Array
    variances: Array
    points: Array
    weights: Array
    level: float
    curvature: Array
    inverse: Array
    scale: float
    shift: Array | None = None
    is_product: bool = False

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The columns of `rows` that the kernel takes as x, and those that it takes as u."""
        return rows[:, : len(self.curvature)], rows[:, len(self.curvature) :]

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The mean for each row, and its gradient in x."""
        n, (rows, kernel, means) = x.shape[1], self._at(x, u)
        slopes = kernel.gradient(self.weights, slice(n)) - 2 * self.curvature * rows[:, :n]
        return means, slopes / self.lengths[:n]

    def mean_and_std(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation for each row, without the noise."""
        rows, kernel, means = self._at(x, u)
        explained = np.sum(kernel.values @ self.inverse * kernel.values, axis=1)
        variances = prior_variances(rows, x.shape[1], self.variances)[0] - explained
        return means, self.scale * np.sqrt(np.maximum(variances, 0))

    def mean_and_covariance(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The joint distribution of the rows, without the noise."""
        rows, kernel, means = self._at(x, u)
        prior = Kernel(rows, rows, x.shape[1], self.variances, self.is_product).values
        return means, self.scale**2 * (prior - kernel.values @ self.inverse @ kernel.values.T)

    def leave_one_out_errors(self) -> Array:
        """Each training value less its prediction from the others (eq. 5.12)."""
        return self.weights / self.inverse.diagonal()

    def _at(self, x: Array, u: Array) -> tuple[Array, Kernel, Array]:
        n, x = x.shape[1], x if self.shift is None else x - u @ self.shift
        rows = (np.column_stack([x, u, np.zeros(len(x))]) - self.centre) / self.lengths
        kernel = Kernel(
            rows.astype(self.points.dtype), self.points, n, self.variances, self.is_product
        )
        means = self.level + kernel.values @ self.weights - rows[:, :n] ** 2 @ self.curvature
        return rows, kernel, means
