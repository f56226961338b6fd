"""From the many values of a wide context to a few features. It needs NumPy alone.

Stored policies depend on the constants here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import MAX_SCALED, Affine

CLIPPED_STDS = 4.0  # at which a value is cut before the others are judged by it
GLITCH_STDS = 6.0  # by which a value must differ from what the others suggest, to be replaced
MIN_GLITCH = 1.0  # of its own standard deviations; a smaller difference is always kept
MIN_FROM_OTHERS = 0.5  # of a value that the others must account for, to be trusted with all of it
MAX_FEATURE = 5.0  # standard deviations, beyond which the models would only be guessing
MAD_PER_STD = 0.675  # of a normal distribution


class Reading(NamedTuple):
    """Standardised `values` with their `glitches` replaced, and each row's two `distances`.

    Those are from the centre along the principal components, and away from them.
    """

    values: Array
    glitches: Array
    distances: Array


@stored
@dataclass(frozen=True, eq=False)
class Spread:
    """How the `columns` of a policy's inputs vary, judged by so many contexts as have been `seen`.

    Attributes:
        columns: Negative indices, so that a frame's features in front of them do not move them.
        gains: With the `centre`, standardises each value. It is 0 for one that has never varied.
        axes: The principal components that stand out from the noise, as rows.
        stds: The standard deviation along each of those.
        residuals: That of each value around what they give.
        reach: The two `distances` beyond which a context is unlike those seen.
    """

    columns: Array
    centre: Array
    gains: Array
    axes: Array
    stds: Array
    residuals: Array
    reach: Array
    seen: int

    def read(self, inputs: Array) -> Reading:
        """The wide part of rows of inputs. A lone value that the others contradict is replaced."""
        values = (inputs[:, self.columns] - self.centre) * self.gains
        clipped = np.clip(values, -CLIPPED_STDS, CLIPPED_STDS)
        usual = clipped @ self.axes.T @ self.axes
        errors = np.abs(values - usual)
        glitches = errors > np.maximum(GLITCH_STDS * self.residuals, MIN_GLITCH)
        if (rows := glitches.any(axis=1)).any():  # a row that is far off throughout is kept
            relative = errors[rows] / self.residuals
            level = np.median(relative, axis=1, keepdims=True) / MAD_PER_STD
            glitches[rows] &= relative > GLITCH_STDS * level
            # The usual value holds a share of the glitch itself, which is its leverage.
            from_others = np.maximum(1 - np.sum(self.axes**2, axis=0), MIN_FROM_OTHERS)
            usual = clipped + (usual - clipped) / from_others
            values = np.clip(np.where(glitches, usual, values), -MAX_SCALED, MAX_SCALED)
        scores = values @ self.axes.T
        along = np.sum((scores / self.stds) ** 2, axis=1)
        away = np.maximum(np.einsum("ij,ij->i", values, values) - np.sum(scores**2, axis=1), 0)
        return Reading(values, glitches, np.sqrt(np.column_stack([along, away])))


@stored
@dataclass(frozen=True, eq=False)
class Projection:
    """The features of a wide context: its standardised values @ `weights`.

    It has no weights while there is no evidence that the context matters.

    Attributes:
        blur: By how much each trial's own result moved each of its features. A model that is
            fitted to those features is too sure of itself by that much.
        chosen: The indices of single values that were found to matter.
        signal: What carries most of the signal: "sparse", "smooth" or "dense"; or "none".
        progress: The hyperparameters and Rprop's steps from which the next fit goes on, for its
            linear stage and for its refinement.
    """

    spread: Spread
    weights: Array
    blur: Array
    chosen: Array
    signal: str
    progress: tuple[Array, Array]

    @staticmethod
    def blank(spread: Spread) -> "Projection":
        """The one that leaves the context out."""
        none, weights = np.empty(0), np.empty((len(spread.columns), 0))
        return Projection(spread, weights, none, none.astype(int), "none", (none, none))

    def linear(self, affine: Affine, width: int) -> Affine:
        """`affine` after this projection, as one map of `width` inputs that have no glitches."""
        spread, k = self.spread, self.weights.shape[1]
        others = np.delete(np.arange(width), spread.columns)
        matrix, inverse = np.zeros((width, k + len(others))), np.zeros((k + len(others), width))
        matrix[others, k:] = inverse[k:, others] = np.eye(len(others))
        matrix[spread.columns, :k] = self.weights * spread.gains[:, None]
        # A feature is undone by the likeliest context that has it, under the spread's covariance.
        along = spread.axes.T * spread.stds**2 @ (spread.axes @ self.weights)
        likeliest = (along + spread.residuals[:, None] ** 2 * self.weights).T
        scales = np.divide(1, spread.gains, out=np.zeros(len(spread.gains)), where=spread.gains > 0)
        inverse[:k, spread.columns] = np.linalg.pinv(likeliest @ self.weights) @ likeliest * scales
        centre = affine.centre @ inverse
        centre[spread.columns] += spread.centre
        back = affine.undo(np.eye(len(inverse))) - affine.centre
        return Affine(centre, affine.linear(matrix), back @ inverse)

    def narrowed(self, inputs: Array) -> Array:
        """The features, and then the inputs that are not part of the wide context."""
        features = np.clip(
            self.spread.read(inputs).values @ self.weights, -MAX_FEATURE, MAX_FEATURE
        )
        return np.hstack([features, np.delete(inputs, self.spread.columns, axis=1)])

    def screened(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The inputs with no glitches; the glitches that matter; and the rows unlike all seen."""
        spread, reading = self.spread, self.spread.read(inputs)
        (rows, own), repaired = np.nonzero(reading.glitches), inputs.astype(float)
        replaced = spread.centre[own] + reading.values[rows, own] / spread.gains[own]
        repaired[rows, spread.columns[own]] = replaced
        lost = np.zeros(inputs.shape, bool)
        if self.signal == "sparse":
            lost[:, spread.columns[self.chosen]] = reading.glitches[:, self.chosen]
        return repaired, lost, (reading.distances > spread.reach).sum(axis=1) > 0


@stored
@dataclass(frozen=True, eq=False)
class ProjectedScale:
    """Maps a policy's inputs to u: the `projection`, and then an `affine` map of what it gives."""

    projection: Projection
    affine: Affine

    def __call__(self, inputs: Array) -> Array:
        return self.affine(self.projection.narrowed(inputs))

    def undo(self, scaled: Array) -> Array:
        """The likeliest inputs that this map takes to rows of `scaled`."""
        width = scaled.shape[1] + len(self.projection.weights) - self.projection.weights.shape[1]
        return self.projection.linear(self.affine, width).undo(scaled)
