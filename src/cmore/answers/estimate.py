"""A number with its uncertainty."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from cmore._util.checks import Array
from cmore.optimizers.rollouts import mean_and_std

TAIL = 0.05  # the chance that the truth is under an interval, and that it is over


@dataclass(frozen=True)
class Estimate:
    """A best guess, and a range that should hold the truth nine times in ten."""

    value: float
    low: float
    high: float

    @staticmethod
    def of(draws: Array) -> Estimate:
        """The median of `draws`, and their middle 90%."""
        return Estimate(*np.quantile(draws, [0.5, TAIL, 1 - TAIL]).tolist())

    @staticmethod
    def of_mean(values: Array) -> Estimate:
        """The mean of `values`, with Student's interval."""
        mean, std = mean_and_std(values)
        freedom = max(len(values) - 1, 1)
        return Estimate.around(mean, std / math.sqrt(freedom), freedom)

    @staticmethod
    def around(value: float, standard_error: float, freedom: int) -> Estimate:
        """Student's interval, with so many degrees of `freedom`."""
        half = float(special.stdtrit(freedom, 1 - TAIL) * standard_error)
        return Estimate(float(value), float(value) - half, float(value) + half)

    def text(self, unit: str | None = None) -> str:
        """Such as "2.4 mm (2.1 to 2.7)"."""
        value, low, high = (_rounded(x, self.high - self.low) for x in vars(self).values())
        value = f"{value} {unit}" if unit else value
        return value if low == high else f"{value} ({low} to {high})"

    def __str__(self) -> str:
        return self.text()


def _rounded(value: float, width: float) -> str:
    """`value` to the digit that shows an interval of this `width` in two figures."""
    if not (width > 0 and math.isfinite(width) and math.isfinite(value)):
        return f"{value:.10g}"
    last = math.floor(math.log10(max(1.001 * width, 1e-10 * abs(value)))) - 1
    if -7 < last < 7 and abs(value) < 1e10:
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"
    return f"{value:.{max(2, math.floor(math.log10(abs(value) or width)) - last + 1)}g}"
