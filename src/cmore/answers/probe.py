"""Ask the policy about contexts that differ from a typical one in a variable or two."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import Sample, standardizer
from cmore.answers.study_view import StudyView, without_encoder
from cmore.answers.wording import assignments, listed, units_of
from cmore.problem.printing import decimals
from cmore.problem.variables import Sensor

TAIL = 0.05  # of readings or draws, left out at each end of what is shown
QUANTILES = np.linspace(TAIL, 1 - TAIL, 11)  # along a variable: enough for a smooth curve
MAX_CHOICES = 24  # the commonest of a variable's, which a page can still list
EXPLORING_DRAWS = 60  # as `ask` would make them; three fall outside each end of their range

Change = dict[int, float]  # stored readings, by the sensor's position, that differ from the typical


class Probe:
    """`grids` has the values at which to show each sensor, and `typical` a middle one of each.

    A frame or a vector cannot be varied, so `frame_rows` are the study's rows of some recent ones,
    in order along the direction in which they move the parameters most.
    """

    def __init__(self, view: StudyView, sample: Sample) -> None:
        self._view, self._sample = view, sample
        readings = [column[np.isfinite(column)] for column in sample.read.readings.T]
        self.grids = list(map(_grid, view.sensors, readings))
        self.typical = np.array(list(map(_typical, view.sensors, readings, self.grids)))
        learned = sample.coordinates(sample.learned[sample.latest])
        main = np.linalg.svd(standardizer(learned)(learned), full_matrices=False)[0][:, :1].sum(1)
        ranks = np.unique((QUANTILES * (len(learned) - 1)).round().astype(int))
        self.frame_rows = sample.rows[sample.latest[np.argsort(main)[ranks]]]
        self._middle_row = self.frame_rows[len(ranks) // 2]
        (self._typical_context,) = self._with_typical_readings(np.array([self._middle_row]))

    @property
    def named_typical(self) -> dict[str, Any]:
        """The typical readings by name."""
        return {s.name: s.shown(x) for s, x in zip(self._view.sensors, self.typical, strict=True)}

    def typical_text(self) -> str:
        """The typical context in words, which are none if there is no context."""
        view, parts = self._view, []
        if view.wholes:
            wholes = listed(name.removeprefix("the ") for name in view.wholes)
            parts.append(f"the {wholes} of trial {view.numbers[self._middle_row]}")
        if view.sensors:
            parts.append(assignments(self.named_typical, units_of(view.problem)))
        return " with ".join(parts)

    def varied(self, changes: Iterable[Change]) -> Iterator[Array]:
        """The typical context with each of these changes."""
        for change in changes:
            context = self._typical_context.copy()
            context[[self._view.columns[j] for j in change]] = list(change.values())
            yield context

    def framed(self) -> Iterator[Array]:
        """The frames and vectors of `frame_rows`, with typical readings."""
        return self._with_typical_readings(self.frame_rows)

    def sensitivity(self, contexts: Iterable[Array]) -> float:
        """The furthest that a parameter moves over these contexts, in its `Sample.scale`."""
        params = [self._view.predict(batch)[0] for batch in self._view.batches(contexts)]
        return (
            float(np.ptp(self._sample.coordinates(np.vstack(params)), 0).max()) if params else 0.0
        )

    def exploring(self, rng: np.random.Generator) -> Array:
        """Encoded parameters as `ask` would draw them, in the typical context."""
        view, problem = self._view, self._view.problem
        (batch,) = view.batches(self.varied([{}]))
        policy, inputs = without_encoder(view.policy, problem.encode_contexts(batch))
        return np.array(
            [each.params for each in policy._decisions(inputs.repeat(EXPLORING_DRAWS, 0), rng)]
        )

    def _with_typical_readings(self, rows: Array) -> Iterator[Array]:
        for stored, _ in self._view.read(rows):
            context = stored.ravel().astype(float)
            context[self._view.columns] = self.typical
            yield context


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
