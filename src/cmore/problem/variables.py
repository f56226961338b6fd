"""One parameter or sensor: its values in the user's units, and in the optimiser's.

Exported policies hold a copy of this file, so it imports only NumPy and the standard library.
"""

import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_LARGEST = 1e100  # squares of anything smaller are far from overflowing
_MAX_EXPONENT = 230  # e²³⁰ is near that
_ROUNDING = 1e-15  # the relative error that a few operations leave, for each unit of a logarithm
_TYPED_DIGITS = 12  # the most that a person types
_TIME_START = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d")  # of a date or time in any form
_NO_READING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "none", "null", "nat")


class Parameter(NamedTuple):
    """Something to set. It is held fixed if it has a `value`. All fields are in user's units."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    integer: bool = False
    value: float | None = None
    start: float | None = None
    sigma: float | None = None
    step: float | None = None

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


def header_key(name: str) -> str:
    """The form in which names are compared: any letter case, spacing and Unicode spelling."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).lstrip("'").casefold()


def choice_key(choice: Any) -> str | float:
    """The form in which choices are compared, since shells and tables give them as text."""
    try:
        return float(str(choice))
    except ValueError:
        return header_key(str(choice))


def is_missing(given: Any) -> bool:
    """Whether this is None, NaN, an empty cell or a usual word for one."""
    if hasattr(given, "filled") and given is np.ma.masked:  # np.ma is slow to load
        return True
    return np.ndim(given) == 0 and str(given).strip().casefold() in _NO_READING


def reading(what: str, given: Any) -> float:
    """A number, also from its text, or NaN if it is missing."""
    try:
        if is_missing(given):
            return math.nan
        word = given.strip().casefold() if isinstance(given, str) else None
        if np.ndim(given) == 0 and not np.iscomplexobj(given) and "_" not in (word or ""):
            value = float(word == "true" if word in ("true", "false") else given)
            if abs(value) <= _LARGEST:
                return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{what}: expected a finite number, got {given!r:.60}")


def context_reading(what: str, given: Any) -> float:
    """The same, and also a time: in seconds since 1970, or with no date since midnight.

    A date with no offset is taken as UTC, so that it means the same on every computer.
    """
    text = "" if isinstance(given, float) else str(given).strip()
    if not _TIME_START.match(text):
        return reading(what, given)
    from datetime import date, datetime, time, timedelta, timezone

    try:
        if ":" in text[:3]:
            clock = time.fromisoformat(text.rjust(len(text) + 2 - text.index(":"), "0"))
            return (datetime.combine(date.min, clock, None) - datetime.min) / timedelta(seconds=1)
        moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()  # noqa: UP017
    except ValueError:
        raise ValueError(
            f"{what}: expected a number, or a time such as 2026-03-02, 2026-03-02T14:30 or 14:30, "
            f"got {given!r:.60}"
        ) from None


def labelled(given: Any) -> list[tuple[str, Any]] | None:
    """The labels and values of a dict, a named tuple or a row of a table; None for the rest."""
    if isinstance(given, Mapping):
        return [(str(label), value) for label, value in given.items()]
    if hasattr(given, "columns") and hasattr(given, "iloc") and len(given) == 1:
        pairs = [(label, column.iloc[0]) for label, column in given.items()]
    elif hasattr(given, "index") and hasattr(given, "iloc") and given.ndim == 1:
        pairs = list(given.items())
    elif hasattr(given, "_fields"):
        pairs = list(zip(given._fields, given, strict=True))
    elif isinstance(given, np.void) and given.dtype.names:
        pairs = [(label, given[label]) for label in given.dtype.names]
    else:
        return None
    named = any(isinstance(label, str) for label, _ in pairs)
    return [(str(label), value) for label, value in pairs] if named else None


def by_name(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """What `given` holds for each of `names`: by label if it has labels, else by position.

    A row of a table may have other columns, so long as it has every one of the names.
    """
    pairs = labelled(given)
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    if pairs is None:
        several = isinstance(given, list | tuple) or np.ndim(given) > 0
        values = list(np.ravel(given) if hasattr(given, "ndim") else given) if several else [given]
        if len(values) != len(names):
            raise ValueError(f"{what}: expected {len(names)} ({listed}), got {len(values)} values")
        return dict(zip(names, values, strict=True))
    known = {header_key(name): name for name in names}
    found, unknown = {}, []
    for label, value in _unnested(pairs, known):
        name = known.get(header_key(label))
        if name is None:
            unknown.append(label)
        elif name in found:
            raise ValueError(f"{what}: expected each name once, got {name!r} twice")
        else:
            found[name] = value
    if unknown and (isinstance(given, Mapping) or len(found) < len(names)):
        raise ValueError(f"{what}: expected the names {listed or '(none)'}, got {unknown[0]!r}")
    return found


def _unnested(pairs: Any, known: Mapping[str, str]) -> list[tuple[str, Any]]:
    """Gymnasium's entries as single values: `joints` gives joints_0, joints_1, and so on.

    A nested dict is opened in the same way. That is done only where a name asks for it.
    """
    flat = []
    for label, value in pairs:
        key, is_vector = header_key(label), getattr(value, "ndim", 0) == 1 or type(value) is list
        is_opened = key not in known and any(name.startswith(f"{key}_") for name in known)
        if is_opened and (is_vector or isinstance(value, Mapping)):
            parts = enumerate(value) if is_vector else value.items()
            flat += _unnested([(f"{label}_{part}", each) for part, each in parts], known)
        else:
            is_single = isinstance(value, np.ndarray) and value.shape == (1,)
            flat.append((label, value[0] if is_single else value))
    return flat


def all_of(what: str, found: dict[str, Any], names: Sequence[str]) -> list[float]:
    """A number for each of `names`, none of which may be missing."""
    read = context_reading if what == "context" else reading
    values = [read(f"{what} {name!r}", found.get(name)) for name in names]
    for name, value in zip(names, values, strict=True):
        if math.isnan(value):
            raise ValueError(f"{what}: expected a number for {name!r}, got none")
    return values


def in_order(what: str, given: Any, names: Sequence[str], prefix: str, size: int) -> Any:
    """For a plain problem: values by label where the labels can be its own, and else as given.

    With no `names`, its own are the numbered ones, such as c0 and c1.
    """
    pairs = labelled(given)
    if pairs is None:
        return given
    own = names or [f"{prefix}{i}" for i in range(size)]
    shared = set(map(header_key, own)) & {header_key(label) for label, _ in pairs}
    if shared or isinstance(given, Mapping) or (names and not isinstance(given, tuple)):
        return all_of(what, by_name(what, given, own), own)
    return given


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
