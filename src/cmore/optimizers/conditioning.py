"""Keep the covariance of exploration within what floating point can hold."""

import numpy as np

from cmore._util.checks import Array

MIN_RELATIVE_SIGMA = 1e-12  # of the initial σ: a smaller draw is lost in rounding the mean
MAX_RELATIVE_SIGMA = 1e8  # of the initial σ: stops the growth on a reward with no optimum
MAX_CONDITION = 1e6  # of the factor, which keeps the covariance positive definite in float64


def worsens_conditioning(new: Array, old: Array, initial_sigma: Array) -> bool:
    """Whether changing a covariance factor from `old` to `new` takes it further past a limit."""
    values = np.linalg.svd(np.stack([new, old]) / initial_sigma[:, None], compute_uv=False)
    most, least = values[:, 0], np.maximum(values[:, -1], 1e-100)
    ratios = [MIN_RELATIVE_SIGMA / least, most / MAX_RELATIVE_SIGMA, most / least / MAX_CONDITION]
    new_excess, old_excess = np.max(ratios, axis=0)
    return bool(new_excess > max(1.0, old_excess))
