"""How well one logged row's values agree with those of candidate trials."""

from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.study.importing.rounding import shared_digits
from cmore.study.importing.summaries import Summaries

CROWD_SLACKS = 30.0  # other trials within so many roundings show that runs there are alike anyway
COMPUTED_DIGITS = 5.0  # after the first: a value with so many was computed, and not set by hand
RESEMBLING_DIGITS = 2.0  # shared in all: fewer are not worth a warning


class Agreement(NamedTuple):
    """One entry for each candidate."""

    fits: Array
    """The values could be the same rollout's."""
    is_equal: Array
    """They are the same with no rounding."""
    is_certain: Array
    """They share too many digits for a coincidence."""
    resembles: Array
    """Those that were rounded share a few digits."""
    distance: Array
    """The sum of the differences, each in units of what rounding can do."""


def compare_values(
    rows: Summaries, i: int, trials: Summaries, candidates: Array, needed_digits: float
) -> Agreement:
    """Compare the key of row `i` with the keys of `trials` at the indices `candidates`."""
    row, stored = rows.keys.at(i), trials.keys.at(candidates)
    gaps, slack = np.abs(stored.values - row.values), row.joint_slack(stored)
    is_missing = np.isnan(gaps)
    equal = row.equals(stored) | (rows.is_outcome & is_missing)
    rounded = ~equal & (gaps <= slack)

    # An equal value counts with its own digits, and a rounded one with those that survived.
    is_blurred = rounded | (equal & (gaps >= 1))  # as is a float32 copy of a large number
    own_digits = np.minimum(rows.own_digits[i], trials.own_digits[candidates])
    digits = np.where(is_blurred, shared_digits(row.values, np.fmax(slack, gaps)), own_digits)
    digits *= (equal | rounded) & ~is_missing

    # Among many trials that are alike, as in a converged study, a few shared digits show nothing.
    crowd = candidates[~(gaps > CROWD_SLACKS * slack).any(axis=1)]
    is_alone = len({trials.numbers[j] for j in crowd.tolist()}) <= 1
    is_equal = equal.all(axis=1)
    is_telling = is_equal | (digits.max(axis=1) >= COMPUTED_DIGITS) | is_alone
    is_certain = is_telling & (digits.sum(axis=1) >= needed_digits)

    # A trial may lack a variable that was added later. And where a reward and the rest
    # leave no doubt, other outcomes were only computed anew.
    was_added = np.isnan(stored.values) & rows.is_input & ~np.isnan(row.values)
    was_recomputed = is_certain[:, None] & rows.is_outcome & ~np.isnan(row.values[0])
    return Agreement(
        fits=(equal | rounded | was_added | was_recomputed).all(axis=1),
        is_equal=is_equal,
        is_certain=is_certain,
        resembles=(digits * rounded).sum(axis=1) >= RESEMBLING_DIGITS,
        distance=np.where(rounded, gaps / slack, 0).sum(axis=1),
    )
