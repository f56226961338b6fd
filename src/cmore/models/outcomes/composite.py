"""A reward model through the outcomes, for the first few hundred rollouts.

A Gaussian process predicts each outcome, and another the score from the outcomes and the context.
An outcome is smooth where the score has a kink, so this needs fewer rollouts than one process.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.gp.process import MAX_FIT_STEPS, GaussianProcess
from cmore.models.gp.stack import PosteriorStack
from cmore.models.outcomes.processes import fit_outcome, stacked

MIN_ROLLOUTS = 4  # in which an outcome was measured, before it is used
MAX_ROLLOUTS = 200  # from there the factored networks predict as well, and much faster
MAX_OUTCOMES = 12  # each costs a fit, and the score's process needs rollouts for each


@stored
@dataclass(frozen=True, eq=False)
class CompositeProcess:
    """The hyperparameters of each outcome's process, their `posteriors`, and the `score`'s."""

    processes: tuple[GaussianProcess, ...] = ()
    posteriors: PosteriorStack | None = None
    score: GaussianProcess | None = None

    def ready(self) -> bool:
        return self.posteriors is not None

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> CompositeProcess:
        outcomes = data.outcomes[:, np.isfinite(data.outcomes).sum(axis=0) >= MIN_ROLLOUTS]
        if len(data) > MAX_ROLLOUTS or not 0 < outcomes.shape[1] <= MAX_OUTCOMES:
            return CompositeProcess()
        if len(self.processes) != outcomes.shape[1]:
            self = CompositeProcess((GaussianProcess(),) * outcomes.shape[1])
        inputs = np.hstack([data.x, data.u])
        pairs = zip(self.processes, outcomes.T, strict=True)
        processes = [fit_outcome(process, inputs, values) for process, values in pairs]
        posteriors = stacked([process.posterior for process in processes if process.posterior])
        if np.isnan(outcomes).any():
            outcomes = np.where(np.isnan(outcomes), posteriors.moments(inputs).mean.T, outcomes)
        score, _ = (self.score or GaussianProcess()).fit(outcomes, data.u, data.y, MAX_FIT_STEPS)
        return CompositeProcess(
            tuple(replace(p, posterior=None) for p in processes), posteriors, score
        )

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.posteriors and self.score
        outcomes, _, slopes, _ = self.posteriors.moments(np.hstack([x, u]), x.shape[1])
        scores, in_outcomes = self.score.predict(outcomes.T, u)
        return scores, np.einsum("nk,kni->ni", in_outcomes, slopes)
