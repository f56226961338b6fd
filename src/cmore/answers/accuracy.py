"""What was predicted against what was measured, on trials that the model had not seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.answers.responses import Quantity, fresh_predictor
from cmore.answers.sample import Sample

MAX_TRIALS = 200  # the latest, as earlier forecasts came from a model that knew less
MIN_STORED = 5  # forecasts; with fewer, as in a log, some trials are held out of a fit instead
HELD_OUT_EVERY = 4  # trials, which leaves a model nearly as good as one fitted to all


class Accuracy(NamedTuple):
    """For some `rows` of a view: the `measured` value, and the mean, low and high predicted.

    The prediction is the one that `ask` made if it `was_stored`.
    """

    rows: Array
    measured: Array
    band: Array
    was_stored: bool

    @property
    def is_inside(self) -> Array:
        """Which readings fell inside their range."""
        return (self.band[:, 1] <= self.measured) & (self.measured <= self.band[:, 2])

    @property
    def typical_error(self) -> float:
        """The median distance between a prediction and its reading."""
        return float(np.median(np.abs(self.measured - self.band[:, 0])))


def accuracy(quantity: Quantity, stored: Array, sample: Sample | None) -> Accuracy | None:
    """`stored` has a row of mean, low and high for each of the view's, or NaN. None if too few."""
    values = quantity.values
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(stored).all(axis=1))[-MAX_TRIALS:]
    if len(rows) < MIN_STORED and sample and (found := _held_out(quantity, sample)):
        return found
    return Accuracy(rows, values[rows], stored[rows], True) if len(rows) else None


def _held_out(quantity: Quantity, sample: Sample) -> Accuracy | None:
    known = sample.fitted.where(np.isfinite(quantity.values))
    # At random, as even steps can match a log's own pattern.
    order = np.random.default_rng(0).permutation(len(known.rows))
    at = np.sort(order[: len(order) // HELD_OUT_EVERY])
    rows, rest = known.rows[at], quantity.values.copy()
    rest[rows] = np.nan
    if (predictor := fresh_predictor(sample, quantity._replace(values=rest))) is None:
        return None
    band = predictor.band(known.params[at], known.inputs[at])
    return Accuracy(rows, quantity.values[rows], band, False)
