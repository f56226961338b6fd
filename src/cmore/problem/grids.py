"""The values that a parameter with a step can take. An integer has a step of 1."""

import math
from collections.abc import Callable

from cmore.problem import entries
from cmore.problem.printing import format_exact
from cmore.problem.variables import Parameter

_ROUNDING = 1e-9  # steps by which a value may be off the grid and still be on it
_MAX_STEPS = 1e11  # from zero: beyond this, floats cannot tell a value from its neighbours reliably


def step(parameter: Parameter) -> float:
    """The distance between neighbouring values, or 0 if there are no steps."""
    return parameter.step or float(parameter.integer)


def origin(parameter: Parameter) -> float:
    """The value from which steps count: `low`, or the start if the range is open below."""
    if parameter.step is None:
        return 0.0
    is_open = parameter.low == (0 if parameter.log else -math.inf)
    return (parameter.start or 0.0) if is_open else parameter.low


def snap(parameter: Parameter, value: float, rounding: Callable[[float], int] = round) -> float:
    """The value on the grid that `rounding` picks, whether or not it is in the range."""
    if parameter.step is None or not math.isfinite(value):
        return value
    from decimal import Decimal

    first, size = Decimal(repr(origin(parameter))), Decimal(repr(parameter.step))
    steps = float((Decimal(repr(value)) - first) / size)
    count = round(steps) if abs(steps - round(steps)) <= _ROUNDING else rounding(steps)
    return float(first + count * size)


def ends(parameter: Parameter) -> tuple[float, float]:
    """The lowest and the highest value. The highest is below `high` if the steps do not fit."""
    low = snap(parameter, parameter.low, math.ceil)
    if parameter.log and low == 0 and parameter.step:
        low = parameter.step
    return low, min(snap(parameter, parameter.high, math.floor), parameter.high)


def check_step(key: str, parameter: Parameter) -> None:
    """Refuse a step that leaves nothing to tune, or that floats cannot hold."""
    if parameter.step is None or parameter.value is not None:
        return
    low, high = ends(parameter)
    if low >= high:
        span = format_exact(parameter.high - parameter.low)
        raise entries.mistake(key, f"a step no larger than the range, {span}", parameter.step)
    sizes = [abs(end) for end in (low, high, origin(parameter)) if math.isfinite(end)]
    if max(sizes) > _MAX_STEPS * parameter.step:
        raise entries.mistake(
            key, f"a step of at least {max(sizes) / _MAX_STEPS:g}", parameter.step
        )


def check_value(key: str, parameter: Parameter, value: float) -> None:
    """Refuse a value that lies between two steps."""
    below, above = (snap(parameter, value, rounding) for rounding in (math.floor, math.ceil))
    if below != above:
        near = " or ".join(format_exact(each) for each in (below, above) if each <= parameter.high)
        size, first = format_exact(step(parameter)), format_exact(origin(parameter))
        expected = f"a value in steps of {size} from {first}, such as {near}"
        raise entries.mistake(key, expected, int(value) if value.is_integer() else value)
