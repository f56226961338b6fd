"""Units, which are compared and never converted.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import re
import unicodedata
from typing import Any

# A number, and after it something that starts as a unit does: with a letter, a sign or "1/".
_QUANTITY = re.compile(
    r"(?P<number>[^\w%]*\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][+-]?\d+)?)"
    r"(?:\s+(?=1/)|\s*(?![eE][+-]?\d)(?=[^\W\d_]|[%％‰°˚℃℉/$€£¥\"″]))(?P<unit>.+)"
)
_SAME_SIGNS = str.maketrans({"º": "°", "˚": "°", "µ": "u", "μ": "u", "−": "-", "⁻": "-"})
_LONGEST_QUANTITY = 80  # characters: longer text is not searched for a unit


def unit_key(unit: str) -> str:
    """The form in which units are compared: mL is ml, µm is um, and °C is degC or C.

    An m among the first two letters keeps its case, which tells mW from MW and mm from mM.
    """
    text = unicodedata.normalize("NFKC", unit.translate(_SAME_SIGNS)).replace("°", "deg")
    text = re.sub(r"(?i)^deg(?=[cf]$)", "", re.sub(r"[\s^·*]", "", text))
    return "".join(c if c == "M" and i < 2 else c.casefold() for i, c in enumerate(text))


def is_same_unit(written: str, unit: str) -> bool:
    """Whether `written` stands for `unit`. A bare % stands for any percentage, such as mol%."""
    key, own = unit_key(written), unit_key(unit)
    return key == own or (key == "%" and "%" in own)


def split_unit(text: str) -> tuple[str, str]:
    """The number and the unit of text such as "3 mm". Any other text has an empty unit."""
    found = _QUANTITY.fullmatch(text.strip()) if len(text) <= _LONGEST_QUANTITY else None
    return (found["number"], found["unit"]) if found else (text, "")


def unit_mismatch(written: str, unit: str | None, given: Any) -> str | None:
    """Why a value that was `given` with the unit `written` cannot be taken, if it cannot."""
    if unit is None:
        return f"expected a number alone, as the problem gives it no unit, got {given!r:.60}"
    if is_same_unit(written, unit):
        return None
    return f"expected a value in {unit}, got {given!r:.60}: units are not converted"


def without_unit(what: str, given: Any, unit: str | None) -> Any:
    """A value less its `unit`, if it is text that ends in that. Another unit is refused."""
    if unit is None or not isinstance(given, str):
        return given
    number, written = split_unit(given)
    if written and (cause := unit_mismatch(written, unit, given)):
        raise ValueError(f"{what}: {cause}")
    return number
