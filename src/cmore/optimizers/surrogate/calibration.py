"""Keep the forecasts' ranges honest, by how often they held readings that the model had not seen.

This is adaptive conformal inference (Gibbs and Candès 2021), on the logarithm of a range's width.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.model import OutcomeModel, Process
from cmore.optimizers.surrogate.buffer import ReplayBuffer, told_results
from cmore.policy.forecast import predictive
from cmore.problem.goals import Goals

MISS_RATE = 0.1  # of the readings, that a range may leave out
MIN_RATE = 0.12  # of the log width after one reading, so that a change of the machine is followed
EARLY_TRIALS = 12  # the rate is about 1 at first, and falls as this over the trials
WIDTHS = (0.3, 100.0)  # standard deviations; a reading with no noise would drive it to 0


def calibrated(model: OutcomeModel, new: ReplayBuffer, goals: Goals | None) -> OutcomeModel:
    """The model with the widths that its errors on some `new` rollouts call for."""
    rewards, outcomes = told_results(new, goals)
    rows = np.hstack([model.params(new.rollouts.params), model.contexts(new.inputs)])
    rate = max(MIN_RATE, EARLY_TRIALS / (EARLY_TRIALS + model.trials) / 2)

    def adjusted(process: Process) -> Process:
        j, width = process.outcome, process.width
        if width is None or (j is not None and j >= outcomes.shape[1]):
            return process
        for error in _errors(process, rows, rewards if j is None else outcomes[:, j]).tolist():
            if not math.isnan(error):
                width *= math.exp(rate * ((error > width) - MISS_RATE))
        return replace(process, width=min(max(width, WIDTHS[0]), WIDTHS[1]))

    return replace(model, processes=tuple(map(adjusted, model.processes)))


def _errors(process: Process, rows: Array, values: Array) -> Array:
    """The size of each error, in standard deviations of the next value."""
    mean, std = predictive(process, rows)
    with np.errstate(all="ignore"):
        scores = process.warp.extended(values) if process.warp else values / process.unit
        return np.abs(scores - mean) / std
