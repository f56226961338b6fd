"""Warn of contexts on another scale than those before them, such as 0 to 1 after 0 to 255."""

import sqlite3
import warnings
from collections.abc import Iterable

import numpy as np

from cmore._checks import Array

_FAR = 20.0
_SAMPLE = 20  # values that must have been seen before their range means anything
_MANY = 3  # values that a context needs before its being near zero throughout is unusual

Range = tuple[float, float, float]  # lowest value, highest value, and the least peak of a context


def warn_if_strange(db: sqlite3.Connection, context: Array) -> None:
    """Warn if `context` is far from the range of the study's."""
    _warned(*_seen(db), context)


def admit(db: sqlite3.Connection, contexts: Iterable[Array]) -> None:
    """Widen the study's range to `contexts`, with one warning if any of them is far from it."""
    (seen, n), warned = _seen(db), False
    for i, context in enumerate(each for each in contexts if each.size):
        warned = warned or _warned(seen, n + i, context)
        low, high, faintest = seen or (np.inf, -np.inf, np.inf)
        peak = np.abs(context).max() or np.inf  # a black frame says nothing about the scale
        seen = min(low, context.min()), max(high, context.max()), min(faintest, peak)
    if seen:
        db.execute("UPDATE tally SET low = ?, high = ?, faintest = ?", [float(x) for x in seen])


def _seen(db: sqlite3.Connection) -> tuple[Range | None, int]:
    *seen, n = db.execute(
        "SELECT low, high, faintest, (SELECT max(id) FROM trials) FROM tally"
    ).fetchone()
    return (None, 0) if seen[0] is None else ((seen[0], seen[1], seen[2]), n or 0)


def _warned(seen: Range | None, n: int, context: Array) -> bool:
    if seen is None or n * context.size < _SAMPLE or not np.isfinite(seen[2]):
        return False
    low, high, faintest = seen
    reach = _FAR * ((high - low) or faintest)
    outside = context.min() < low - reach or context.max() > high + reach
    faint = context.size >= _MANY and 0 < np.abs(context).max() * _FAR < faintest
    if outside or faint:
        warnings.warn(
            f"this context's values run from {context.min():.4g} to {context.max():.4g}, but the "
            f"study's so far run from {low:.4g} to {high:.4g}: is it on the same scale?",
            RuntimeWarning,
            stacklevel=4,
        )
    return bool(outside or faint)
