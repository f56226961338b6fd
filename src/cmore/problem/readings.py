"""One name, number, time or choice, as people, shells and tables write it.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
import re
import unicodedata
from typing import Any

import numpy as np

_LARGEST = 1e100  # squares of anything smaller are far from overflowing
_TIME_START = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d")  # of a date or time in any form
_NO_READING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "none", "null", "nat")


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
