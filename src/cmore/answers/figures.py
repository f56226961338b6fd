"""Uncertain numbers, and how to print numbers for people."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem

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

    def __str__(self) -> str:
        value, low, high = (figure(x, self.high - self.low) for x in vars(self).values())
        return value if low == high else f"{value} ({low} to {high})"


def figure(value: float, width: float) -> str:
    """`value` to the digit that shows a range of this `width` in two figures."""
    if not (width > 0 and math.isfinite(width) and math.isfinite(value)):
        return f"{value:.4g}"
    last = math.floor(math.log10(max(1.001 * width, 1e-10 * abs(value)))) - 1
    if -7 < last < 7 and abs(value) < 1e10:
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"
    return f"{value:.{max(2, math.floor(math.log10(abs(value) or width)) - last + 1)}g}"


def column(values: Sequence[Any]) -> list[str]:
    """Values of one variable, with three digits, or as many as tell them apart."""
    numbers = [value for value in values if isinstance(value, float)]
    width = max(numbers, default=0) - min(numbers, default=0)

    def shown(value: float) -> str:
        is_narrow = 1e-6 * abs(value) < width < 0.1 * abs(value)
        return figure(value, width) if is_narrow else f"{float(f'{value:.3g}') + 0.0:g}"

    return [shown(value) if isinstance(value, float) else str(value) for value in values]


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few of `names`, as a phrase."""
    *first, last = words = list(names)
    if len(words) > most:
        return f"{', '.join(first[: most - 1])} and {len(words) - most + 1} more"
    return f"{', '.join(first)} and {last}" if first else last


def counted(n: int, thing: str) -> str:
    """Such as "1 rollout" and "1,200 rollouts"."""
    return f"{n:,} {thing}{'s' * (n != 1)}"


def score_name(problem: Problem) -> str:
    """What the user calls a rollout's score."""
    return "cost" if problem.minimize else "reward"
