"""An affine change of coordinates. An `ask` loads this, so it needs NumPy alone."""

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array

MAX_SCALED = 1e3  # no scaled value is further out, so that float32 networks stay finite


@stored
@dataclass(frozen=True, eq=False)
class Affine:
    """The map (rows − `centre`) @ `matrix`. `inverse` undoes the matrix wherever the rows vary.

    A diagonal matrix is held as its diagonal.
    """

    centre: Array
    matrix: Array
    inverse: Array

    def __call__(self, rows: Array) -> Array:
        return np.clip(self.linear(rows - self.centre), -MAX_SCALED, MAX_SCALED)

    def undo(self, scaled: Array) -> Array:
        """The rows that this map takes to `scaled`."""
        rows = scaled @ self.inverse if self.inverse.ndim > 1 else scaled * self.inverse
        return self.centre + rows

    def linear(self, rows: Array) -> Array:
        """`rows` @ `matrix`."""
        return rows @ self.matrix if self.matrix.ndim > 1 else rows * self.matrix
