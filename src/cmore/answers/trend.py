"""What the rewards show by themselves, with no model of the parameters' effect."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from cmore._util.checks import Array
from cmore.answers.figures import TAIL, Estimate
from cmore.answers.regression import AsinhWarp
from cmore.answers.sample import Sample
from cmore.optimizers.rollouts import mean_and_std

CLEAR = 2.6  # standard errors, which chance exceeds once in 200 times
_EACH = 5  # rollouts for each context variable that is allowed for


def average(rewards: Array) -> Estimate:
    """The mean of `rewards`, with its interval."""
    return interval(*mean_and_std(rewards), len(rewards))


def interval(mean: float, deviation: float, n: int) -> Estimate:
    """Student's interval for the mean of `n` values, whose `deviation` from it is known."""
    freedom = max(n - 1, 1)
    half = float(special.stdtrit(freedom, 1 - TAIL)) * deviation / math.sqrt(freedom)
    return Estimate(mean, mean - half, mean + half)


def rise(sample: Sample, before: Array, after: Array) -> float:
    """By how many standard errors the rollouts at `after` beat those at `before`.

    The contexts' linear effect is taken out, since it only adds to the noise or, if the contexts
    have changed, to the difference.
    """
    if min(len(before), len(after)) < 2:
        return 0.0
    both = np.concatenate([before, after])
    y, inputs = AsinhWarp.of(sample.rewards[both])(sample.rewards[both]), sample.inputs[both]
    inputs = inputs[:, : 0 if inputs.shape[1] * _EACH > len(both) else None]
    is_after = np.arange(len(both)) >= len(before)
    design = np.column_stack([is_after, np.ones(len(both)), inputs])
    solver = np.linalg.pinv(design, 1e-8)
    leverage = np.sum(design * solver.T, axis=1)
    misses = (y - design @ (solver @ y)) / np.maximum(1 - leverage, 1e-3)
    doubt = math.hypot(*solver[0] * misses, 1e-9)  # the jackknife's: early rewards vary more
    return float(solver[0] @ y / doubt)
