"""Several Gaussian processes of the same inputs, evaluated as one. It needs NumPy alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.kernel import Kernel, prior_variances


class Moments(NamedTuple):
    """Means and standard deviations, of shape (processes, rows), and their gradients."""

    mean: Array
    std: Array
    mean_slope: Array
    std_slope: Array


@stored
@dataclass(frozen=True, eq=False)
class PosteriorStack:
    """The fields of some `Posterior`s, along a first axis. All their inputs are the kernel's x.

    Those with fewer points are padded with points that have no weight.
    """

    centre: Array
    lengths: Array
    variances: Array
    points: Array
    weights: Array
    level: Array
    inverse: Array
    scale: Array

    def moments(self, inputs: Array, slopes: int = 0) -> Moments:
        """At the present time, with the gradients in the first `slopes` of the inputs."""
        n, lengths, scale = inputs.shape[1], self.lengths[:, None], self.scale[:, None]
        rows = (np.column_stack([inputs, np.zeros(len(inputs))]) - self.centre[:, None]) / lengths
        kernel = Kernel(rows, self.points, n, self.variances)
        mean = self.level[:, None] + (kernel.values @ self.weights[..., None])[..., 0]
        solved = kernel.values @ self.inverse
        prior, prior_slope = prior_variances(rows, n, self.variances)
        std = np.sqrt(np.maximum(prior - np.sum(solved * kernel.values, axis=-1), 1e-12))
        if not slopes:
            return Moments(mean, scale * std, rows[..., :0], rows[..., :0])
        in_mean = kernel.gradient(self.weights[:, None], slice(n)) / lengths[..., :n]
        in_std = (prior_slope / 2 - kernel.gradient(solved, slice(n))) / lengths[..., :n]
        in_std *= (scale / std)[..., None]
        return Moments(mean, scale * std, in_mean[..., :slopes], in_std[..., :slopes])
