"""Numbers as a person would type them: with the digits that their range needs, and no more."""

import math

from cmore.problem.variables import Parameter

_DIGITS = 4  # of its range, or else of itself: a value is shown to a thousandth of that or better
_FLOAT_DIGITS = 17  # which tell any two floats apart
_LARGE = 1e15  # from here on, a whole number is written with an exponent


def format_exact(value: float) -> str:
    """The shortest text that gives exactly this number: 185, 0.3."""
    value = float(value)
    return str(int(value)) if value.is_integer() and abs(value) < _LARGE else repr(value)


def format_number(value: float, span: float = 0.0) -> str:
    """A value whose range is `span` wide. With a span of 0 or infinity, to four digits."""
    return format_exact(round(float(value), decimals(value, span)))


def format_param(parameter: Parameter, value: float, span: float = 0.0) -> str:
    """A parameter's value or choice. Rounding never takes it out of its range, or off its step.

    `span` is how far the values in question vary, and counts if it is less than the range.
    """
    if parameter.choices:
        return "nan" if math.isnan(value) else str(parameter.shown(value))
    return format_exact(rounded(parameter, value, span))


def rounded(parameter: Parameter, value: float, span: float = 0.0) -> float:
    """The number that `format_param` writes."""
    value = float(value)
    if parameter.step or parameter.integer or parameter.value is not None:
        return value
    spans = [parameter.high - parameter.low, span or math.inf]
    if parameter.log:
        spans.append(abs(value))
    elif math.isinf(spans[0]) and parameter.sigma:
        spans.append(parameter.sigma)
    first = decimals(value, min(spans))
    inside = parameter.low <= value <= parameter.high
    for places in range(first, first + _FLOAT_DIGITS):
        if (parameter.low <= (short := round(value, places)) <= parameter.high) == inside:
            return short
    return value


def decimals(value: float, span: float) -> int:
    """The decimal places for a value in a range this wide. Whole digits are kept below 1e15."""
    if not math.isfinite(value):
        return 0
    size = span if 0 < span < math.inf else abs(value)
    places = _DIGITS - 1 - math.floor(math.log10(size)) if size else 0
    return places if size >= _LARGE else max(places, 0)
