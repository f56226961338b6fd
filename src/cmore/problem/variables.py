"""One parameter or sensor: its values in the user's units, and in the optimiser's.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cmore.problem.readings import (
    context_reading,
    find_choice,
    is_missing,
    reading,
    unknown_choice,
)
from cmore.problem.vectors import filled, read_vector, unpacked_vector

_MAX_EXPONENT = 230  # e²³⁰ is near 1e100, the largest parameter
_ROUNDING = 1e-15  # the relative error that a few operations leave, for each unit of a logarithm
_TYPED_DIGITS = 12  # the most that a person types


class Parameter(NamedTuple):
    """Something to set. It is held fixed if it has a `value`. All fields are in user's units.

    One with `choices` is a whole number, which is the position of the choice among them. Any
    beyond `high` were withdrawn: past trials ran them, and they are no longer offered.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    integer: bool = False
    value: float | None = None
    start: float | None = None
    sigma: float | None = None
    step: float | None = None
    choices: tuple[Any, ...] = ()
    unit: str | None = None

    @property
    def offered(self) -> tuple[Any, ...]:
        """The choices that have not been withdrawn."""
        return self.choices[: int(self.high) + 1] if self.choices else ()

    def read(self, given: Any, what: str = "params") -> float:
        """A number or a choice as it is stored. `what` is the argument to name in an error."""
        what = f"{what} {self.name!r}"
        if not self.choices:
            return reading(what, given, self.unit)
        if (position := find_choice(self.choices, given, self.unit)) is not None:
            return float(position)
        if is_missing(given):
            return math.nan
        raise unknown_choice(what, self.offered, given, self.unit)

    def encode(self, values: Any) -> Any:
        """From the user's units to the optimiser's."""
        with np.errstate(divide="ignore"):  # an open range on a log scale starts at 0
            return np.log(values) if self.log else values

    def decode(self, values: Any) -> Any:
        """From the optimiser's units to the user's, in the range. Steps are `FeasibleSet`'s job.

        A value that is a short decimal but for rounding errors becomes that decimal.
        """
        error = _ROUNDING
        if self.log:
            exponents = np.clip(values, -_MAX_EXPONENT, _MAX_EXPONENT)
            values, error = np.exp(exponents), error * (1 + np.abs(exponents))
        typed = [float(f"{value:.{_TYPED_DIGITS}g}") for value in np.ravel(values).tolist()]
        short = np.reshape(typed, np.shape(values))
        values = np.where(np.isclose(short, values, rtol=error, atol=0), short, values)
        return np.clip(np.rint(values) + 0.0 if self.integer else values, self.low, self.high)

    def shown(self, value: float) -> Any:
        """A value as a Python number of the right type, or as its choice: None if that is NaN."""
        if self.choices:
            return None if math.isnan(value) else self.choices[round(value)]
        is_whole = self.integer or (self.step is not None and self.step % 1 == 0)
        return int(value) if is_whole and float(value).is_integer() else float(value)


class Sensor(NamedTuple):
    """A context variable: a number, one of `choices` (stored as its position), or `size` numbers.

    A missing reading is replaced by `typical`. The optimiser sees a number less its `origin`. That
    is 0 unless the optimiser had to learn before the sensor's first reading: it then sees 0, with
    an origin of None, until readings come, and their median becomes the origin. A vector has both
    for each of its values, as the text of `packed_vector`, with NaN for None.
    One that gives an outcome's target is `required`: it must be read, and its origin stays 0.
    """

    name: str
    choices: tuple[Any, ...] = ()
    typical: Any = None
    origin: Any = 0.0
    required: bool = False
    size: int = 0
    unit: str | None = None

    @property
    def width(self) -> int:
        """How many values a reading is stored as."""
        return self.size or 1

    @property
    def n_inputs(self) -> int:
        """How many values the optimiser gets of it."""
        return len(self.choices) or self.width

    def read(self, given: Any) -> Any:
        """A reading as it is stored: a float or a vector's array, with NaN for what is missing."""
        what = f"context {self.name!r}"
        if self.size:
            return read_vector(what, given, self.size, self.unit)
        if self.required and is_missing(given):
            raise ValueError(f"{what}: expected a number, as it gives a target, got no reading")
        if not self.choices:
            return context_reading(what, given, self.unit)
        if (position := find_choice(self.choices, given, self.unit)) is not None:
            return float(position)
        if is_missing(given):
            return math.nan
        raise unknown_choice(what, self.choices, given, self.unit)

    def shown(self, stored: Any) -> Any:
        """A stored reading in the user's words, or a vector's array: None if it is missing."""
        if self.size:
            return None if np.isnan(stored).all() else np.array(stored, dtype=float)
        if math.isnan(stored):
            return None
        return self.choices[int(stored)] if self.choices else float(stored)

    def encode(self, stored: Any) -> Any:
        """The optimiser's columns for a batch of stored readings."""
        if self.size:
            return self._encode_vectors(np.array(stored, dtype=float).reshape(-1, self.size))
        stored = np.ravel(stored)
        if self.typical is not None:
            stored = np.where(np.isnan(stored), self.typical, stored)
        if self.choices:
            return (stored[:, None] == np.arange(len(self.choices))).astype(float)
        if self.origin is None:
            return np.zeros((len(stored), 1))
        return np.nan_to_num(stored - self.origin)[:, None]

    def _encode_vectors(self, rows: Any) -> Any:
        typical = 0.0 if self.typical is None else unpacked_vector(self.typical)
        for i in np.flatnonzero(np.isnan(rows).any(axis=1)):
            rows[i] = filled(rows[i], typical)
        return np.nan_to_num(rows - (unpacked_vector(self.origin) if self.origin else 0.0))
