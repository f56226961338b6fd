"""Ask the policy about contexts that differ from a typical one in a variable or two."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import Sample, standardizer
from cmore.answers.study_view import StudyView, without_encoder
from cmore.problem.printing import decimals
from cmore.problem.variables import Sensor

TAIL = 0.05  # of readings or draws, left out at each end of what is shown
QUANTILES = np.linspace(TAIL, 1 - TAIL, 11)  # along a variable: enough for a smooth curve
MAX_CHOICES = 24  # the commonest of a variable's, which a page can still list
EXPLORING_DRAWS = 60  # as `ask` would make them; three fall outside each end of their range

Change = dict[int, float]  # stored readings, by the sensor's position, that differ from the typical


class Probe:
    """`grids` has the values at which to show each sensor, and `typical` a middle one of each.

    A frame cannot be varied, so `frame_rows` are the study's rows of some recent ones, in order
    along the direction in which they move the parameters most.
    """

    def __init__(self, view: StudyView, sample: Sample) -> None:
        self._view, self._scale = view, sample.scale
        readings = [column[np.isfinite(column)] for column in sample.read.readings.T]
        self.grids = list(map(_grid, view.sensors, readings))
        self.typical = np.array(list(map(_typical, view.sensors, readings, self.grids)))
        learned = sample.learned[sample.latest]
        main = np.linalg.svd(standardizer(learned)(learned), full_matrices=False)[0][:, :1].sum(1)
        ranks = np.unique((QUANTILES * (len(learned) - 1)).round().astype(int))
        self.frame_rows = sample.rows[sample.latest[np.argsort(main)[ranks]]]
        (self._typical_frame,) = self._frames(self.frame_rows[[len(ranks) // 2]])

    def varied(self, changes: Iterable[Change]) -> Iterator[Array]:
        """The typical context with each of these changes."""
        for change in changes:
            readings = self.typical.copy()
            readings[list(change)] = list(change.values())
            yield np.concatenate([self._typical_frame, readings])

    def framed(self) -> Iterator[Array]:
        """The frames of `frame_rows`, with typical readings."""
        return (np.concatenate([frame, self.typical]) for frame in self._frames(self.frame_rows))

    def sensitivity(self, contexts: Iterable[Array]) -> float:
        """The furthest that a parameter moves over these contexts, in its `Sample.scale`."""
        params = [self._view.predict(batch)[0] for batch in self._view.batches(contexts)]
        return float(np.max(np.ptp(np.vstack(params), axis=0) / self._scale)) if params else 0.0

    def exploration_range(self, rng: np.random.Generator) -> Array:
        """The stored parameters between which most draws lie, in the typical context."""
        view, problem = self._view, self._view.problem
        (batch,) = view.batches(self.varied([{}]))
        policy, inputs = without_encoder(view.policy, problem.encode_contexts(batch))
        draws = np.vstack([policy.sample(inputs, rng) for _ in range(EXPLORING_DRAWS)])
        return problem.decode_params(np.quantile(draws, [TAIL, 1 - TAIL], axis=0))

    def _frames(self, rows: Array) -> Iterator[Array]:
        return (context.ravel()[: self._view.frame_size] for context, _ in self._view.read(rows))


def _grid(sensor: Sensor, readings: Array) -> Array:
    """A sensor's choices that have been tried, or round numbers among its readings."""
    if sensor.choices or not len(readings):
        values, counts = np.unique(readings, return_counts=True)
        return np.sort(values[np.argsort(-counts, kind="stable")[:MAX_CHOICES]])
    values = np.quantile(readings, QUANTILES, method="nearest")
    if not (span := np.ptp(values)):
        return values[:1]
    # Three digits are enough, as the policy is asked about the rounded value itself.
    return np.unique([round(v, decimals(v, 10 * min(span, abs(v)))) for v in values.tolist()])


def _typical(sensor: Sensor, readings: Array, grid: Array) -> float:
    if not len(readings):
        return np.nan
    if sensor.choices:
        return float(np.bincount(readings.astype(int)).argmax())
    return float(grid[np.abs(grid - np.median(readings)).argmin()])
