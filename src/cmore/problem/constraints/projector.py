"""Move parameters to the nearest that meet their bounds, steps and linear constraints."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore.problem.constraints.lattice import Lattice, as_fraction
from cmore.problem.constraints.polytope import Polytope

# Each search is: the beam's width; the values tried for each variable; the share of the way to the
# start that the target is moved; and how many steps off a point must still be to need it.
_SEARCHES = (
    (4, 3, 0.0, 0.0),  # enough for mixtures and inequalities
    (32, 9, 0.0, 2.0),  # for equalities with uneven weights, whose solutions are sparse
    (32, 9, 0.3, 8.0),  # for corners of the set that hold no solution
)
_MAX_EXPONENT = 230  # e²³⁰ is near 1e100, the largest parameter
_FAR = 1e4  # scales outside its range, from where a point loses too many digits in a projection
_SHORT_DIGITS = 5  # below the scale: a result that is this short but for rounding is made so
_ROUNDING = 1e-8  # that rounding, in scales: a small term inherits the errors of large ones
_MAX_DECIMALS = 22  # up to which powers of ten are exact floats


@dataclass(frozen=True, eq=False)
class Projector:
    """Parameters from `low` to `high`, at `origin` plus a multiple of any `step` that is not 0,
    with `lower` <= `weights` @ parameters <= `upper`.

    All fields are in the user's units. `start` is one such point, and distances are in units of
    `scale`. The optimiser holds the logarithm of each parameter that is marked in `log`.
    """

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    origin: np.ndarray
    log: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray

    def nearest(self, params: np.ndarray) -> np.ndarray:
        """The optimiser's vectors, in an array of any shape, moved so as to meet everything.

        A point that does so stays. With steps inside constraints, the search for the nearest is
        approximate, but its result is always feasible: at worst it is the start.
        """
        return self._moved(params, stepped=True)

    def relaxed(self, params: np.ndarray) -> np.ndarray:
        """The same for the bounds and constraints alone."""
        return self._moved(params, stepped=False)

    def nearest_values(self, values: np.ndarray, stepped: bool) -> np.ndarray:
        """`nearest`, or unless `stepped` `relaxed`, for rows in the user's units."""
        found = self.snapped(values) if stepped else np.clip(values, self.low, self.high)
        if (broken := self.polytope.broken(found).any(axis=1)).any():
            moved = self.completed(values[broken], np.zeros(len(self.start), bool))
            moved = np.where(np.isnan(moved), self.start, moved)
            if stepped and self.step[self._constrained].any():
                moved = self._rounded(moved)
            found[broken] = np.where(self._constrained, moved, found[broken])
        return found

    def step_sizes(self, params: np.ndarray) -> np.ndarray:
        """For each of the optimiser's values, one step up from it in those units; 0 for none."""
        values = np.clip(self.decode(np.asarray(params, dtype=float)), self.low, self.high)
        return np.where(self.log, np.log1p(self.step / np.where(self.log, values, 1)), self.step)

    def decode(self, params: np.ndarray) -> np.ndarray:
        """From the optimiser's units to the user's."""
        return np.where(self.log, np.exp(np.clip(params, -_MAX_EXPONENT, _MAX_EXPONENT)), params)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to the optimiser's."""
        return np.log(values, out=np.array(values, dtype=float), where=self.log)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """Values in the user's units, each moved into its range and to its nearest step."""
        values = np.clip(values, self.low, self.high)
        for j in np.flatnonzero(self.step):
            origin, step = self.origin[j], self.step[j]
            values[..., j] = _on_grid(origin, step, np.rint((values[..., j] - origin) / step))
        return np.clip(values, self.low, self.high)

    def completed(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Rows in the user's units, projected while those that are `held` stay. NaN if none can."""
        low, high = np.where(held, values, self.low), np.where(held, values, self.high)
        found = np.clip(values, low, high)
        if (rows := self.polytope.broken(found).any(axis=1)).any():
            columns, reach = self._constrained, _FAR * self.scale
            part = np.ix_(rows, columns)
            near = np.clip(values, low - reach, high + reach)[part]
            own = Polytope(self.weights[:, columns], self.lower, self.upper, self.scale[columns])
            projected = _shortened(own.project(near, low[part], high[part]), own)
            found[part] = np.clip(projected, low[part], high[part])
            found[self.polytope.broken(found).any(axis=1)] = np.nan
        return found

    @property
    def polytope(self) -> Polytope:
        """The linear constraints."""
        return Polytope(self.weights, self.lower, self.upper, self.scale)

    @cached_property
    def _constrained(self) -> np.ndarray:
        return np.count_nonzero(self.weights, axis=0) > 0

    def _moved(self, params: np.ndarray, stepped: bool) -> np.ndarray:
        rows = np.asarray(params, dtype=float).reshape(-1, len(self.start))
        given = self.decode(rows)
        found = self.nearest_values(np.where(np.isfinite(given), given, self.start), stepped)
        return np.where(found == given, rows, self.encode(found)).reshape(np.shape(params))

    def _rounded(self, relaxed: np.ndarray) -> np.ndarray:
        """Feasible points near those that meet all but the steps."""
        best, stepped = np.tile(self.start, (len(relaxed), 1)), self._constrained & (self.step > 0)
        for width, branches, retreat, near_enough in _SEARCHES:
            gaps = np.abs(best - relaxed)[:, stepped] / self.step[stepped]
            if len(rows := np.flatnonzero(gaps.max(axis=1) >= near_enough)):
                targets = relaxed[rows] + retreat * (self.start - relaxed[rows])
                found = self._searched(targets, width, branches)
                errors = (np.array([found, best[rows]]) - relaxed[rows]) / self.scale
                new, old = np.linalg.norm(errors[..., self._constrained], axis=2)
                best[rows[new < old]] = found[new < old]
        return best

    def _searched(self, targets: np.ndarray, width: int, branches: int) -> np.ndarray:
        """The first of each beam's results that the other parameters can complete, or NaN."""
        columns, lattice = self._lattice
        whole, unit = columns[: len(lattice.basis)], np.where(self.step, self.step, self.scale)
        beams = lattice.search(((targets - self.start) / unit)[:, columns], width, branches)
        found = np.full_like(targets, np.nan)
        for counts in beams.swapaxes(0, 1):
            if (rows := np.isnan(found[:, 0]) & ~np.isnan(counts[:, 0])).any():
                values = targets[rows]
                values[:, whole] = self.start[whole] + counts[rows] * unit[whole]
                found[rows] = self.completed(self.snapped(values), self.step > 0)
        return found

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, Lattice]:
        """The constrained columns, coarsest steps first, and their lattice about the start."""
        sizes = np.abs(self.weights[self.weights.any(axis=1)])
        coarseness = (sizes / (sizes @ self.scale)[:, None]).max(axis=0) * self.step
        order = np.argsort(-coarseness, kind="stable")
        columns = order[self._constrained[order]]
        unit = np.where(self.step, self.step, self.scale)[columns]
        exact = np.vectorize(as_fraction, otypes=[object])
        weights = (exact(self.weights[:, columns]) * exact(unit)).tolist()
        sums, is_equality = self.weights @ self.start, self.lower == self.upper
        lower, upper = (np.where(is_equality, 0, end - sums) for end in (self.lower, self.upper))
        low, high = ((end - self.start)[columns] / unit for end in (self.low, self.high))
        n_whole = int(np.count_nonzero(self.step[columns]))
        scale = self.scale[columns] / unit
        return columns, Lattice(weights, lower, upper, low, high, scale, n_whole)


def _on_grid(origin: float, step: float, counts: np.ndarray) -> np.ndarray:
    """`origin` + `counts` × `step` in decimal arithmetic: 0.3, and not 0.30000000000000004."""
    decimals = max(len(np.format_float_positional(x).partition(".")[2]) for x in (origin, step))
    values = origin + counts * step
    return (np.round(values, decimals) if decimals <= _MAX_DECIMALS else values) + 0.0


def _shortened(points: np.ndarray, polytope: Polytope) -> np.ndarray:
    """The points with a projection's rounding errors taken off their short decimals.

    A row is left as it is if that would break a constraint.
    """
    decimals = [_SHORT_DIGITS - math.floor(math.log10(size)) for size in polytope.scale]
    short = np.transpose(list(map(np.round, points.T, decimals))) + 0.0
    short = np.where(np.abs(short - points) <= _ROUNDING * polytope.scale, short, points)
    return np.where(polytope.broken(short).any(axis=1, keepdims=True), points, short)
