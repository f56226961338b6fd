"""One parameter or sensor: its values in the user's units, and in the optimiser's.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmore.problem.labels import by_name, labelled
from cmore.problem.readings import choice_key, context_reading, is_missing

_MAX_EXPONENT = 230  # e²³⁰ is near 1e100, the largest parameter
_ROUNDING = 1e-15  # the relative error that a few operations leave, for each unit of a logarithm
_TYPED_DIGITS = 12  # the most that a person types


class Parameter(NamedTuple):
    """Something to set. It is held fixed if it has a `value`. All fields are in user's units.

    One with `choices` is a whole number, which is the position of the choice among them.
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

    def shown(self, value: float) -> float | int:
        """A value as a Python number of the right type."""
        is_whole = self.integer or (self.step is not None and self.step % 1 == 0)
        return int(value) if is_whole and value == round(value) else float(value)


class Sensor(NamedTuple):
    """A context variable: a number, or one of `choices`, which is stored as its position.

    A missing reading is replaced by `typical`. The optimiser sees a number less its `origin`. That
    is 0 unless the optimiser had to learn before the sensor's first reading: it then sees 0, with
    an origin of None, until readings come, and their median becomes the origin.
    One that gives an outcome's target is `required`: it must be read, and its origin stays 0.
    """

    name: str
    choices: tuple[Any, ...] = ()
    typical: float | None = None
    origin: float | None = 0.0
    required: bool = False

    def read(self, given: Any) -> float:
        """A reading as it is stored: NaN if it is missing."""
        if self.required and is_missing(given):
            raise ValueError(
                f"context {self.name!r}: expected a number, as it gives a target, got no reading"
            )
        if not self.choices:
            return context_reading(f"context {self.name!r}", given)
        for key in (str, choice_key):
            for position, choice in enumerate(self.choices):
                if given is not None and key(given) == key(choice):
                    return float(position)
        if is_missing(given):
            return math.nan
        listed = ", ".join(map(repr, self.choices))
        raise ValueError(f"context {self.name!r}: expected one of {listed}, got {given!r}")

    def shown(self, stored: float) -> Any:
        """A stored reading in the user's words: None if it is missing."""
        if math.isnan(stored):
            return None
        return self.choices[int(stored)] if self.choices else float(stored)

    def encode(self, stored: Any) -> Any:
        """The optimiser's columns for a vector of stored readings."""
        if self.typical is not None:
            stored = np.where(np.isnan(stored), self.typical, stored)
        if self.choices:
            return (stored[:, None] == np.arange(len(self.choices))).astype(float)
        if self.origin is None:
            return np.zeros((len(stored), 1))
        return np.nan_to_num(stored - self.origin)[:, None]


def split_context(given: Any, frame: str | None, sensors: Sequence[Sensor]) -> tuple[Any, Any]:
    """A context's frame as it was given, and its sensors' readings as they are stored."""
    if frame is not None and not sensors and labelled(given) is None:
        return given, np.empty(0)
    names = [sensor.name for sensor in sensors]
    found = by_name("context", given, names if frame is None else [frame, *names])
    needed = [sensor.name for sensor in sensors if sensor.choices or not found]
    for name in needed if frame is None else [frame, *needed]:
        if name not in found:
            raise ValueError(f"context: expected a value for {name!r}, got none")
    readings = np.array([sensor.read(found.get(sensor.name)) for sensor in sensors])
    if absent := [name for name in names if name not in found]:
        message = f"the context has no {', '.join(absent)}: taken as a missing reading"
        warnings.warn(message, stacklevel=4)
    return None if frame is None else found[frame], readings
