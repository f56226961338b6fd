"""Values that JSON has no number for."""

import math
from typing import Any


def infinities_as_text(value: Any) -> Any:
    """A copy of nested dicts, lists and tuples, with "inf" or "-inf" in place of each infinity."""
    if isinstance(value, dict):
        return {key: infinities_as_text(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(infinities_as_text, value))
    return str(value) if isinstance(value, float) and math.isinf(value) else value
