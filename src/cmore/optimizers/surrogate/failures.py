"""A model of where rollouts fail. They give no reward, so the reward models cannot learn that."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.process import GaussianProcess
from cmore.optimizers.surrogate.scales import Scales

WINDOW = 200  # attempts that are kept; a fit's time grows with their cube
MAX_UNEXPLAINED = 0.85  # share of their variance, held out; past it, failures count as random
MIN_FAILURES = 3  # that can show a pattern
FIT_STEPS = 2  # on the hyperparameters in an update; the next one goes on from there


@stored
@dataclass(frozen=True, eq=False)
class FailureModel:
    """The latest `attempts`, as rows of [failed, parameters, inputs], and a `model` of success."""

    attempts: Array = field(default_factory=lambda: np.empty((0, 0)))
    model: GaussianProcess = field(default_factory=GaussianProcess)

    @property
    def success(self) -> Posterior | None:
        """The probability of not failing, unless failures look random."""
        posterior = self.model.posterior
        return posterior if posterior and shows_a_pattern(posterior) else None

    def told(self, params: Array, inputs: Array, failed: bool | Array) -> FailureModel:
        rows = np.column_stack([np.broadcast_to(failed, len(params)), params, inputs])
        rows = np.vstack([self.attempts, rows]) if len(self.attempts) else rows
        return replace(self, attempts=rows[-WINDOW:])

    def failures(self, n: int) -> tuple[Array, float]:
        """The [parameters, inputs] that failed in the last `n` attempts, and the rest's share."""
        last = self.attempts[-n:]
        failed = last[last[:, :1].any(axis=1), 1:]
        return failed, 1 - len(failed) / max(1, len(last))

    def with_inputs(self, matrix: Array, offset: Array) -> FailureModel:
        """The same attempts, once the policy's inputs have become inputs @ `matrix` + `offset`."""
        rest, inputs = np.split(self.attempts, [self.attempts.shape[1] - len(matrix)], axis=1)
        return FailureModel(np.hstack([rest, inputs @ matrix + offset]))

    def fitted(self, scales: Scales) -> FailureModel:
        """With a model under these `scales`, if enough attempts have failed."""
        if not len(self.attempts) or self.attempts[:, 0].sum() < MIN_FAILURES:
            return FailureModel(self.attempts)
        _, params, inputs = np.split(self.attempts, [1, 1 + len(scales.params.centre)], axis=1)
        # Like a reward, success is expected to fall away from the rollouts' centre.
        ran = 1 - self.attempts[:, 0]
        model, _ = self.model.fit(scales.params(params), scales.contexts(inputs), ran, FIT_STEPS)
        return replace(self, model=model)


def shows_a_pattern(posterior: Posterior) -> bool:
    """Whether a process of success or failure predicts each attempt from the others."""
    return bool(
        np.mean(posterior.leave_one_out_errors() ** 2) < MAX_UNEXPLAINED * posterior.scale**2
    )
