"""Where a parameter starts, how far it is explored and where it ends, in the optimiser's scale."""

import math

from cmore.problem import grids
from cmore.problem.variables import Parameter

SIGMAS_IN_RANGE = 4  # from the middle, 95% of the first draws fall inside the range


def limits(parameter: Parameter) -> tuple[float, float]:
    """A range with steps is wider by half a step at each end, so that the ends get a full share."""
    (low, high), margin = grids.ends(parameter), grids.step(parameter) / 2
    low = max(low - margin, low / 2) if parameter.log else low - margin
    return float(parameter.encode(low)), float(parameter.encode(high + margin))


def start(parameter: Parameter) -> float:
    """The given start, or else the first choice or the middle of the range."""
    if parameter.start is not None or parameter.choices:
        return float(parameter.encode(parameter.start or 0.0))
    low, high = limits(parameter)
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)


def user_start(parameter: Parameter) -> float:
    """The same in the user's units."""
    return float(parameter.decode(start(parameter))) if parameter.start is None else parameter.start


def sigma(parameter: Parameter) -> float:
    """On a log scale, a given sigma is one step up from the start, in the user's units."""
    if parameter.sigma is None:
        low, high = limits(parameter)
        return (high - low) / SIGMAS_IN_RANGE
    if parameter.log:
        return math.log1p(parameter.sigma / math.exp(start(parameter)))
    return parameter.sigma
