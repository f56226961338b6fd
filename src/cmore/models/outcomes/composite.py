"""A reward model through the outcomes, for the first few hundred rollouts.

A Gaussian process predicts each outcome, and another the score from the outcomes and the context.
An outcome is smooth where the score has a kink, so this needs fewer rollouts than one process.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.gp.process import MAX_FIT_STEPS, GaussianProcess
from cmore.models.gp.stack import PosteriorStack
from cmore.models.outcomes.processes import FIT_STEPS, OUTCOME_PRIOR

MIN_ROLLOUTS = 4  # in which an outcome was measured, before it is used
MAX_ROLLOUTS = 200  # from there the factored networks predict as well, and much faster
MAX_OUTCOMES = 12  # each costs a fit, and the score's process needs rollouts for each


@stored
@dataclass(frozen=True, eq=False)
class CompositeProcess:
    """The `processes` of the outcomes, and that of the `score`."""

    processes: tuple[GaussianProcess, ...] = ()
    score: GaussianProcess | None = None

    def ready(self) -> bool:
        return self.score is not None

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> CompositeProcess:
        outcomes = data.outcomes[:, np.isfinite(data.outcomes).sum(axis=0) >= MIN_ROLLOUTS]
        if len(data) > MAX_ROLLOUTS or not 0 < outcomes.shape[1] <= MAX_OUTCOMES:
            return CompositeProcess()
        if len(self.processes) != outcomes.shape[1]:
            self = CompositeProcess((GaussianProcess(),) * outcomes.shape[1])
        inputs, spread = np.hstack([data.x, data.u]), np.nanstd(outcomes, axis=0)
        outcomes = (outcomes - np.nanmean(outcomes, axis=0)) / np.where(spread > 0, spread, 1)
        processes = tuple(
            process.fit(inputs[rows], inputs[rows, :0], values[rows], FIT_STEPS, OUTCOME_PRIOR)[0]
            for process, values, rows in zip(
                self.processes, outcomes.T, np.isfinite(outcomes).T, strict=True
            )
        )
        if np.isnan(outcomes).any():
            means = CompositeProcess(processes)._stack.moments(inputs).mean.T
            outcomes = np.where(np.isnan(outcomes), means, outcomes)
        score, _ = (self.score or GaussianProcess()).fit(outcomes, data.u, data.y, MAX_FIT_STEPS)
        return CompositeProcess(processes, score)

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.score
        outcomes, _, slopes, _ = self._stack.moments(np.hstack([x, u]), x.shape[1])
        scores, in_outcomes = self.score.predict(outcomes.T, u)
        return scores, np.einsum("nk,kni->ni", in_outcomes, slopes)

    @cached_property
    def _stack(self) -> PosteriorStack:
        return PosteriorStack([each.posterior for each in self.processes if each.posterior])
