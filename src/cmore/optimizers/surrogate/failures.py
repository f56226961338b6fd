"""Where rollouts fail. They give no reward, so the reward model alone would find them inviting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.process import GaussianProcess
from cmore.optimizers.surrogate.scales import Scales

WINDOW = 200  # attempts
PATTERN = 0.85  # the most of their variance that a model of failures may leave, to be followed
LEAST = 3  # failures among them, which could show a pattern


@stored
@dataclass(frozen=True, eq=False)
class FailureModel:
    """The latest `attempts`, as rows of [failed, parameters, inputs], and a `model` of success."""

    attempts: Array = field(default_factory=lambda: np.empty((0, 0)))
    model: GaussianProcess = field(default_factory=GaussianProcess)

    @property
    def chance(self) -> Posterior | None:
        """The chance of not failing, unless failures look random, so that no place is to blame."""
        if (posterior := self.model.posterior) is None:
            return None
        left_out = posterior.weights / posterior.inverse.diagonal()  # each attempt's held-out error
        return posterior if np.mean(left_out**2) < PATTERN * posterior.spread**2 else None

    def told(self, params: Array, inputs: Array, failed: bool) -> FailureModel:
        rows = np.column_stack([np.full(len(params), float(failed)), params, inputs])
        rows = np.vstack([self.attempts, rows]) if len(self.attempts) else rows
        return replace(self, attempts=rows[-WINDOW:])

    def failures(self, n: int) -> tuple[Array, float]:
        """The [parameters, inputs] that failed in the last `n` attempts, and the rest's share."""
        last = self.attempts[-n:]
        failed = last[last[:, :1].any(axis=1), 1:]
        return failed, 1 - len(failed) / max(1, len(last))

    def fitted(self, scales: Scales) -> FailureModel:
        """With a model under these `scales`, if enough attempts have failed."""
        if not len(self.attempts) or self.attempts[:, 0].sum() < LEAST:
            return FailureModel(self.attempts)
        _, params, inputs = np.split(self.attempts, [1, 1 + len(scales.params.centre)], axis=1)
        # Like a reward, success is expected to fall away from the rollouts' centre.
        ran = 1 - self.attempts[:, 0]
        return replace(
            self, model=self.model.following(scales.params(params), scales.contexts(inputs), ran, 2)
        )
