"""Clip huge penalties, which would otherwise dominate a least-squares fit.

All other rewards stay as they are, so a quadratic reward stays quadratic. `models.warp` bends the
whole scale, which suits only the flexible models of `GlobalCMORE`.
"""

import numpy as np

from cmore._util.checks import Array

PENALTY_RATIO = 100.0  # far beyond the lower tail of any smooth reward under Gaussian exploration


def clip_penalties(rewards: Array, recent: Array) -> Array:
    """`rewards`, with each huge penalty raised to the worst ordinary reward here or in `recent`.

    A penalty is huge when it lies `PENALTY_RATIO` times further under the median than the best
    reward lies above it. It still counts as the worst, so the policy learns to avoid it. Only
    distinct values are counted, so that a constant penalty stands out however often it comes.
    """
    values = np.unique(np.concatenate([rewards, recent])) / (4 * PENALTY_RATIO)  # nothing overflows
    median = np.median(values)
    ordinary = values >= median - PENALTY_RATIO * (values[-1] - median)
    if ordinary.all():
        return rewards
    return np.maximum(rewards, values[ordinary][0] * (4 * PENALTY_RATIO))
