"""Keep huge penalties from drowning every other reward."""

import numpy as np

from cmore._util.checks import Array

_FAR = 100.0


def tame(rewards: Array, recent: Array) -> Array:
    """`rewards`, with each huge penalty raised to the worst ordinary reward here or in `recent`.

    A penalty is huge when it lies `_FAR` times further under the median than the best reward lies
    above it. It still counts as the worst outcome, so the policy learns to avoid it. Only distinct
    values are counted, so that a constant penalty stands out however often it comes.
    """
    values = np.unique(np.concatenate([rewards, recent])) / (4 * _FAR)  # nothing overflows
    median = np.median(values)
    ordinary = values >= median - _FAR * (values[-1] - median)
    if ordinary.all():
        return rewards
    return np.maximum(rewards, values[ordinary][0] * (4 * _FAR))
