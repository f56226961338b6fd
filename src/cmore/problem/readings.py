"""One name, number, time or choice, as people, shells and tables write it.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmore.problem.units import is_same_unit, split_unit, without_unit

LARGEST = 1e100  # squares of anything smaller are far from overflowing
_TIME_START = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d")  # of a date or time in any form
_LISTED_CHOICES = 20  # as many as fit in a message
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


def find_choice(choices: Sequence[Any], given: Any, unit: str | None = None) -> int | None:
    """The position of a choice that is given in any letter case, or as a number with its unit."""
    for key in (str, choice_key) if given is not None else ():
        for position, choice in enumerate(choices):
            if key(given) == key(choice):
                return position
    number, written = split_unit(given) if isinstance(given, str) else (given, "")
    return find_choice(choices, number) if unit and is_same_unit(written, unit) else None


def unknown_choice(what: str, choices: Sequence[Any], given: Any, unit: str | None) -> ValueError:
    """The error for a word that is none of `choices`."""
    from difflib import get_close_matches

    listed = ", ".join(map(repr, choices[:_LISTED_CHOICES]))
    listed += ", ..." * (len(choices) > _LISTED_CHOICES) + f" (in {unit})" * bool(unit)
    words = {header_key(choice): choice for choice in choices if isinstance(choice, str)}
    close = get_close_matches(header_key(str(given)[:200]), words, n=1)
    hint = f": is {words[close[0]]!r} meant?" if close else ""
    shown = given.item() if isinstance(given, np.generic) else given
    got = "none" if given is None else f"{shown!r:.60}{hint}"
    return ValueError(f"{what}: expected one of {listed}, got {got}")


def is_missing(given: Any) -> bool:
    """Whether this is None, NaN, an empty cell or a usual word for one."""
    if hasattr(given, "filled") and given is np.ma.masked:  # np.ma is slow to load
        return True
    return np.ndim(given) == 0 and str(given).strip().casefold() in _NO_READING


def reading(what: str, given: Any, unit: str | None = None) -> float:
    """A number, also from its text with or without its `unit`, or NaN if it is missing."""
    typed, given = given, without_unit(what, given, unit)
    try:
        if is_missing(given):
            return math.nan
        word = given.strip().casefold() if isinstance(given, str) else None
        if np.ndim(given) == 0 and not np.iscomplexobj(given) and "_" not in (word or ""):
            value = float(word == "true" if word in ("true", "false") else given)
            if abs(value) <= LARGEST:
                return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{what}: expected a finite number, got {typed!r:.60}")


def context_reading(what: str, given: Any, unit: str | None = None) -> float:
    """The same, and also a time: in seconds since 1970, or with no date since midnight.

    A date with no offset is taken as UTC, so that it means the same on every computer.
    """
    text = "" if isinstance(given, float) else str(given).strip()
    if not _TIME_START.match(text):
        return reading(what, given, unit)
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
