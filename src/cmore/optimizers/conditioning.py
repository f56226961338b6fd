"""Keep the covariance of exploration within what floating point can hold."""

import numpy as np

from cmore._util.checks import Array

SPREADS = (1e-12, 1e8)  # limits on exploration, in starting standard deviations
MAX_CONDITION = 1e6  # of the factor, which keeps the covariance positive definite in float64


def worsens_conditioning(new: Array, old: Array, first_spread: Array) -> bool:
    """Whether changing a covariance factor from `old` to `new` takes it further past a limit."""
    values = np.linalg.svd(np.stack([new, old]) / first_spread[:, None], compute_uv=False)
    most, least = values[:, 0], np.maximum(values[:, -1], 1e-100)
    strain = np.max([SPREADS[0] / least, most / SPREADS[1], most / least / MAX_CONDITION], axis=0)
    return bool(strain[0] > max(1.0, strain[1]))
