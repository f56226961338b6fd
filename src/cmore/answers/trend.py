"""Whether later trials beat earlier ones, with no model of the parameters' effect."""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import Sample

TRIALS_PER_INPUT = 5  # with fewer, adjusting for the context adds more noise than it removes


def rise(sample: Sample, before: Array, after: Array) -> float:
    """By how many standard errors the trials at `after` outrank those at `before`.

    The contexts' linear effect is taken out, since it only adds to the noise or, if the contexts
    have changed, to the difference.
    """
    from scipy.stats import rankdata

    if min(len(before), len(after)) < 2:
        return 0.0
    both = np.concatenate([before, after])
    ranks, inputs = rankdata(sample.scores[both]), sample.fitted.inputs[both]
    inputs = inputs[:, : 0 if inputs.shape[1] * TRIALS_PER_INPUT > len(both) else None]
    is_after = np.arange(len(both)) >= len(before)
    design = np.column_stack([is_after, np.ones(len(both)), inputs])
    solver = np.linalg.pinv(design, 1e-8)
    leverage = np.sum(design * solver.T, axis=1)
    # The standard error is HC3 (MacKinnon and White 1985), as early rewards vary more.
    errors = (ranks - design @ (solver @ ranks)) / np.maximum(1 - leverage, 1e-3)
    return float(solver[0] @ ranks / math.hypot(*solver[0] * errors, 1e-6))
