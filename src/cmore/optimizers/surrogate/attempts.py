"""Which attempts failed. They give no reward, so the buffer of rollouts cannot hold them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.outcomes.coverage import covering
from cmore.optimizers.surrogate.scales import context_scale

MAX_ATTEMPTS = 200  # that are kept; the time of a fit to them grows with their cube


@stored
@dataclass(frozen=True, eq=False)
class Attempts:
    """`rows` of [failed, parameters, inputs], oldest first: the latest, and some of all others."""

    rows: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.rows)

    def columns(self, n_params: int) -> tuple[Array, Array, Array]:
        """Whether each failed, its parameters and its inputs."""
        failed, params, inputs = np.split(self.rows, [1, 1 + n_params], axis=1)
        return failed.sum(axis=1) > 0, params, inputs

    def told(self, params: Array, inputs: Array, failed: bool, sigma: Array) -> Attempts:
        """With more attempts. `sigma` is the scale of each parameter."""
        rows = np.column_stack([np.full(len(params), failed), params, inputs])
        joined = Attempts(np.vstack([self.rows, rows]) if len(self) else rows)
        if len(joined) <= MAX_ATTEMPTS:
            return joined
        # Failures are thinned like the rest, or their share would not be the machine's.
        _, params, inputs = joined.columns(len(sigma))
        u, kinds = context_scale(inputs)(inputs), np.zeros(len(joined))
        return Attempts(joined.rows[covering(params / sigma, u, kinds, MAX_ATTEMPTS)])

    def failures(self, n: int) -> tuple[Array, float]:
        """The [parameters, inputs] that failed in the last `n` attempts, and the rest's share."""
        last = self.rows[-n:]
        failed = last[last[:, :1].any(axis=1), 1:]
        return failed, 1 - len(failed) / max(1, len(last))

    def with_inputs(self, matrix: Array, offset: Array) -> Attempts:
        """The same attempts, once the policy's inputs have become inputs @ `matrix` + `offset`."""
        rest, inputs = np.split(self.rows, [self.rows.shape[1] - len(matrix)], axis=1)
        return Attempts(np.hstack([rest, inputs @ matrix + offset]))
