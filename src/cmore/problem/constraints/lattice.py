"""Rounding to whole numbers of steps under linear constraints, by beam search.

The whole numbers that meet the equalities form a lattice. With its basis in echelon form, variables
can be chosen one at a time from the values that still leave a solution, as in a sphere decoder.
Bounds and inequalities prune the choices by interval arithmetic.
"""

import math
from fractions import Fraction

import numpy as np

_ROUNDING = 1e-7  # steps by which an interval's end may be off
_MAX_DENOMINATOR = 10**6  # of a fraction, such as 1/3, that a float is taken to stand for


def as_fraction(number: float) -> Fraction:
    """The number that a person meant by this float."""
    simple = Fraction(number).limit_denominator(_MAX_DENOMINATOR)
    return simple if float(simple) == number else Fraction(repr(float(number)))


class Lattice:
    """The points k from `low` to `high` with `lower` <= `weights` @ k <= `upper`; 0 is one.

    The first `n_whole` coordinates are whole numbers. Distances are in units of `scale`.
    """

    def __init__(
        self,
        weights: list[list[Fraction]],
        lower: np.ndarray,
        upper: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        scale: np.ndarray,
        n_whole: int,
    ) -> None:
        is_equality = lower == upper
        reduced = _eliminated(weights, is_equality)
        exact = [row for row, equal in zip(reduced, is_equality, strict=True) if equal]
        self.basis = _kernel([row[:n_whole] for row in exact if not any(row[n_whole:])], n_whole)
        # The reduced rows say the same, but prune earlier.
        self.weights = np.array(weights + reduced, dtype=float)
        self.lower, self.upper = np.tile(lower, 2), np.tile(upper, 2)
        self.low, self.high, self.scale = low, high, scale
        with np.errstate(invalid="ignore"):  # no weight on an open range
            ends = np.where(self.weights == 0, 0, [self.weights * low, self.weights * high])
        self.least_rest, self.most_rest = _after(ends.min(axis=0)), _after(ends.max(axis=0))
        self.leverage = _after((self.weights * scale) ** 2)

    def search(self, targets: np.ndarray, width: int, branches: int) -> np.ndarray:
        """For each feasible real point, `width` choices of its whole coordinates, nearest first.

        Those that ran into a dead end are NaN.
        """
        rows = np.arange(len(targets))[:, None]
        points = np.zeros((len(targets), 1, len(self.basis)))
        sums = np.zeros((len(targets), 1, len(self.weights)))
        distances = np.zeros((len(targets), 1))
        for j, move in enumerate(self.basis):
            target, present = targets[:, j, None], points[..., j]
            least, most = self._interval(j, sums)
            if move[j]:
                first, last = np.ceil((least - present) / move[j]), (most - present) / move[j]
                centred = np.rint((target - present) / move[j]) - branches // 2
                counts = np.maximum(np.minimum(centred, np.floor(last) - branches + 1), first)
                counts = counts[..., None] + np.arange(branches)
            else:  # the variables before it leave it one value
                counts = np.zeros((*present.shape, 1))
            values = present[..., None] + counts * move[j]
            allowed = (least[..., None] <= values) & (values <= most[..., None])
            added = np.where(allowed, ((values - target[..., None]) / self.scale[j]) ** 2, np.inf)
            distances = (distances[..., None] + added).reshape(len(rows), -1)
            sums = sums[:, :, None] + values[..., None] * self.weights[:, j]
            sums = sums.reshape(*distances.shape, -1)
            ranking = distances + self._distance_to_go(j, sums, targets)
            kept = np.argsort(ranking, axis=1, kind="stable")[:, :width]
            counts, parents = counts.reshape(len(rows), -1)[rows, kept], kept // counts.shape[2]
            points = points[rows, parents] + counts[..., None] * move
            sums, distances = sums[rows, kept], distances[rows, kept]
        return np.where(np.isfinite(distances)[..., None], points, np.nan)

    def _interval(self, j: int, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of variable `j` that leaves each constraint in reach of the later ones."""
        has = self.weights[:, j] != 0
        room = np.array([self.lower - self.most_rest[:, j], self.upper - self.least_rest[:, j]])
        ends = (room[:, None, None, has] - sums[..., has]) / self.weights[has, j]
        least = ends.min(axis=0).max(axis=-1, initial=self.low[j])
        most = ends.max(axis=0).min(axis=-1, initial=self.high[j])
        return least - _ROUNDING, most + _ROUNDING

    def _distance_to_go(self, j: int, sums: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """A lower bound on the squared distance that the variables after `j` must still move."""
        has_rest = self.weights[:, j + 1 :].any(axis=1)
        totals = sums + (targets[:, j + 1 :] @ self.weights[:, j + 1 :].T)[:, None]
        misses = (totals - np.clip(totals, self.lower, self.upper))[..., has_rest]
        return (misses**2 / self.leverage[has_rest, j]).max(axis=-1, initial=0)


def _after(terms: np.ndarray) -> np.ndarray:
    """For each column, the sum of the columns after it."""
    return np.hstack([np.cumsum(terms[:, :0:-1], axis=1)[:, ::-1], np.zeros((len(terms), 1))])


def _eliminated(rows: list[list[Fraction]], is_equality: np.ndarray) -> list[list[Fraction]]:
    """Gauss-Jordan elimination, in which each equality takes its last variable out of the rest."""
    rows = list(rows)
    for i in np.flatnonzero(is_equality):
        pivot = rows[i]
        if columns := [j for j, weight in enumerate(pivot) if weight]:
            for other, row in enumerate(rows):
                if other != i:
                    factor = row[columns[-1]] / pivot[columns[-1]]
                    rows[other] = [a - factor * b for a, b in zip(row, pivot, strict=True)]
    return rows


def _kernel(equalities: list[list[Fraction]], n: int) -> np.ndarray:
    """A basis of the integer solutions of `equalities` @ k = 0, in Hermite normal form.

    Row j is the vector whose first entry is in column j, or zeros if there is none.
    """
    whole = [[int(a * math.lcm(*(b.denominator for b in row))) for a in row] for row in equalities]
    table = np.hstack([np.array(whole, dtype=object).reshape(-1, n).T, np.eye(n, dtype=object)])
    basis, waiting = np.zeros((n, n), dtype=object), list(table)
    for column in range(table.shape[1]):
        while len(rows := [row for row in waiting if row[column]]) > 1:  # Euclid's algorithm
            smallest = min(reversed(rows), key=lambda row: abs(row[column]))
            for row in rows:
                if row is not smallest:
                    row -= row[column] // smallest[column] * smallest
        waiting = [row for row in waiting if not row[column]]
        if rows and (j := column - len(whole)) >= 0:
            basis[j] = rows[0][len(whole) :] * (1 if rows[0][column] > 0 else -1)
            for earlier in basis[:j]:
                if multiple := earlier[j] // basis[j, j]:
                    earlier -= multiple * basis[j]
    return basis.astype(float)
