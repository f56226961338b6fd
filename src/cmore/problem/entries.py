"""Checks that every table of a problem shares, in a file or as an optimiser's option."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from cmore._util.checks import MAX_MAGNITUDE
from cmore.problem.readings import choice_key, header_key

_LONGEST_UNIT = 30  # characters, which still fit beside a field or in a heading


def mistake(key: str, expected: str, got: object) -> ValueError:
    """The error for a wrong value under `key`."""
    return ValueError(f"{key}: expected {expected}, got {got!r:.80}")


def table(
    key: str, entry: object, known: Sequence[str] | None = None, example: str = "{}"
) -> Mapping[str, Any]:
    """`entry`, which must be a table with no keys but the `known`."""
    if not isinstance(entry, Mapping):
        raise mistake(key, f"a table such as {example}", entry)
    for name in entry:
        if known is not None and name not in known:
            raise ValueError(
                f"{key}.{name}: unknown key; expected one of {', '.join(known)}".lstrip(".")
            )
    return entry


def number(key: str, value: Any, unbounded: float | None = None) -> float:
    """A finite number, or the infinity `unbounded` that leaves this end of a range open."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (abs(value) <= MAX_MAGNITUDE or value == unbounded):
        raise mistake(key, "a finite number", value)
    return float(value)


def limits(key: str, entry: Mapping[str, Any]) -> tuple[float, float]:
    """The `min` and `max` of a table, which are infinite if it leaves them out."""
    low = number(f"{key}.min", entry.get("min", -math.inf), -math.inf)
    high = number(f"{key}.max", entry.get("max", math.inf), math.inf)
    if low > high:
        raise mistake(f"{key}.max", f"a number above min = {entry['min']}", entry["max"])
    return low, high


def unit(key: str, entry: Mapping[str, Any]) -> str | None:
    """The unit of the variable at `key`, if its table gives one."""
    if (given := entry.get("unit")) is None:
        return None
    is_text = isinstance(given, str) and given.isprintable() and len(given) <= _LONGEST_UNIT
    if not is_text or set(given) & set("[]"):
        expected = f"text of up to {_LONGEST_UNIT} characters with no square brackets"
        raise mistake(f"{key}.unit", f'{expected}, such as "mm"', given)
    return given.strip() or None


def choices(key: str, choices: Any) -> tuple[Any, ...]:
    """The choices of the variable at `key`: words or numbers that cannot be confused."""
    key += ".choices"
    if not isinstance(choices, list | tuple) or not choices:
        raise mistake(key, 'a list such as ["pla", "abs"]', choices)
    seen: dict[str | float, Any] = {}
    for choice in choices:
        text = isinstance(choice, str) and choice.isprintable() and header_key(choice)
        if not (text or isinstance(choice, int | float)) or str(choice).casefold() == "nan":
            raise mistake(key, "each choice to be a word or a number", choice)
        if (same := choice_key(choice)) in seen:
            are_numbers = isinstance(same, float)
            raise ValueError(
                f"{key}: expected choices that differ, but {seen[same]!r} equals {choice!r} "
                + ("as a number. Put a letter before each" if are_numbers else "in any letter case")
            )
        seen[same] = choice
    return tuple(choices)
