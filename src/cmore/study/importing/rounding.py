"""Compare numbers that programs may have rounded, and count the digits that they share."""

from typing import NamedTuple

import numpy as np

from cmore._util.checks import MAX_MAGNITUDE, Array

NOISE = 1e-12  # the relative error that a spreadsheet's 15 digits and a fast parser leave together
COARSEST = 5e-3  # that of three digits: 0.5 may be 0.500 with its zeros cut, but is not 0.54
_ROUNDED_ROWS = 3  # with different values, which show that their whole column was rounded
_MAX_DIGITS = 12  # as further ones are within the noise
_LARGE = 2.0**24  # from here on, float32 cannot hold every whole number
_FLOAT32_DIGITS = 9  # the most that its shortest decimal has
_SMALLEST = 1e-250  # below which a value's digits are not counted, so that nothing underflows


class Numbers(NamedTuple):
    """Rows of values, with what their digits tell. All fields have one shape.

    `values` has a float32 number as the short decimal that it stands for, such as 0.1. `slack` is
    how far rounding can have moved each, and `digits` about how many digits follow its first.
    """

    values: Array
    is_float32: Array
    slack: Array
    digits: Array

    @staticmethod
    def of(rows: Array) -> "Numbers":
        """For a matrix with a rollout in each row."""
        values = rows.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE) + 0.0  # −0.0 becomes 0.0
        decimals, is_large = _float32_decimals(values), np.abs(values) >= _LARGE
        is_exact = _single(values) == values
        is_float32 = is_exact | (decimals == values)
        values = np.where(is_exact & ~is_large, decimals, values)
        # A round number such as 1790000300 is a float32 by chance, unless most of its column are.
        is_usual = 2 * (is_float32 & is_large).sum(axis=0) > is_large.sum(axis=0)
        is_float32 &= ~is_large | is_usual
        places, size = last_places(values), np.abs(values)
        # A row is rounded to so many digits, or to so many decimals: those of its finest value.
        finest = np.fmin.reduce(places, axis=-1, keepdims=True, initial=1.0)
        slack = np.minimum(places / 2, np.maximum(COARSEST * size, finest / 2)) + NOISE * size
        digits = np.nan_to_num(np.log10(np.maximum(size / places, 1)))
        return Numbers(values, is_float32, slack, digits)

    def at(self, index: int | Array) -> "Numbers":
        """One row, or several."""
        return Numbers(*(field[index] for field in self))

    def equals(self, other: "Numbers") -> Array:
        """Which values are the same but for noise or a float32 copy. NaN equals NaN."""
        a, b = self.values, other.values
        single = _single(a)
        # A float32 copy is the rounded original itself, or the shortest decimal that gives that.
        is_copy = (single == _single(b)) & (self.is_float32 | other.is_float32)
        is_copy &= np.abs(single) < np.inf
        return (np.abs(a - b) <= NOISE * np.abs(a)) | is_copy | (np.isnan(a) & np.isnan(b))

    def joint_slack(self, other: "Numbers") -> Array:
        """How far apart two values can be if either is the other, rounded."""
        return np.maximum(self.slack, other.slack)


def last_places(values: Array) -> Array:
    """What a one in each value's last digit is worth, if it is written as briefly as it can be."""
    size = np.abs(values)
    first = 10.0 ** np.floor(np.log10(np.where(size > _SMALLEST, size, 1.0)))
    places = first * 10.0**-_MAX_DIGITS
    for digits in reversed(range(_MAX_DIGITS)):
        place = first * 10.0**-digits
        is_whole = np.abs(size - place * np.rint(size / place)) <= 1e-15 * size + _SMALLEST
        places = np.where(is_whole, place, places)
    return np.where(np.isnan(values), np.nan, places)


def column_slack(rows: Array, stored: Array, reach: Array) -> Array:
    """How far each of a table's values may be from the `stored` one, if it is that one rounded.

    A spreadsheet rounds a whole column alike, to so many decimals or digits. Unless several rows
    show that it has done so, no value is taken to have moved by more than its `reach`.
    """
    rows = np.where(np.isfinite(rows), rows, np.nan)
    places, size = last_places(rows), np.abs(rows)
    first = 10.0 ** np.floor(np.log10(np.where(size > _SMALLEST, size, np.nan)))
    decimals = np.fmin.reduce(places, axis=0, initial=1.0)
    digits = np.fmin.reduce(places / first, axis=0, initial=2 * COARSEST)
    slack = np.fmax(decimals, first * digits) / 2
    gaps = np.abs(rows - stored)
    is_rounded = (gaps > NOISE * size) & (gaps <= slack + NOISE * size)
    counts = [len(np.unique(column[at])) for column, at in zip(stored.T, is_rounded.T, strict=True)]
    is_format = np.array(counts) >= _ROUNDED_ROWS
    return np.where(is_format, slack, np.fmin(slack, reach)) + NOISE * size


def shared_digits(values: Array, slack: Array) -> Array:
    """How many digits agree, if values differ by up to `slack`: log₁₀ of the odds against chance.

    A large number that is rounded to tens or more counts for one digit at most. It may be a
    clock's reading, whose first digits all rollouts share.
    """
    digits = np.log10(np.fmax(np.abs(values) / (2 * slack), 1))
    return np.where(slack >= 1, np.minimum(digits, 1), digits)


def is_rounded_copy(a: Array, b: Array) -> bool:
    """Whether two vectors are the same but for rounding, wherever both have a value."""
    differs = np.abs(a - b) > 0
    a, b = a[differs], b[differs]
    if (np.abs(a - b) > 2 * COARSEST * np.abs(a) + 0.5).any():  # spares most frames the rest
        return False
    first, second = Numbers.of(a), Numbers.of(b)
    return bool((first.equals(second) | (np.abs(a - b) <= first.joint_slack(second))).all())


def _float32_decimals(values: Array) -> Array:
    """The shortest decimal of each value as a float32. NaN where it has too many digits for one."""
    single = _single(values)
    is_short = last_places(values) >= 10.0**-_FLOAT32_DIGITS * np.abs(values)
    is_short |= single == values
    decimals = np.full(values.shape, np.nan)
    decimals[is_short] = single[is_short].astype(str).astype(float)
    return decimals


def _single(values: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        return values.astype(np.float32)
