"""Where a parameter starts, how far it is explored and where it ends, in the optimiser's scale."""

import math

from cmore.problem.variables import Parameter

SIGMAS_IN_RANGE = 4  # from the middle, 95% of the first draws fall inside the range


def limits(parameter: Parameter) -> tuple[float, float]:
    """An integer's range is wider by a half at each end, so that the ends get a full share."""
    margin = 0.5 if parameter.integer else 0.0
    low, high = parameter.low - margin, parameter.high + margin
    return float(parameter.encode(low)), float(parameter.encode(high))


def start(parameter: Parameter) -> float:
    """The given start, or the middle of the range."""
    if parameter.start is not None:
        return float(parameter.encode(parameter.start))
    low, high = limits(parameter)
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)


def sigma(parameter: Parameter) -> float:
    """On a log scale, a given sigma is one step up from the start, in the user's units."""
    if parameter.sigma is None:
        low, high = limits(parameter)
        return (high - low) / SIGMAS_IN_RANGE
    if parameter.log:
        return math.log1p(parameter.sigma / math.exp(start(parameter)))
    return parameter.sigma
