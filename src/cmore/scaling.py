"""Put contexts of any units on one scale, from running statistics of those seen so far."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn

from cmore._checks import Array
from cmore._storage import stored
from cmore.contexts import Shape, flatten

HORIZON = 2000  # contexts that the statistics remember
SKETCH = 32  # principal components tracked when not all of them are
DOMINANT, LEAD = 6, 3.0  # no component may have more than LEAD times the variance of this one
IMAGE_SIDE = 6  # a context with two or more axes this long is an image
COARSEST = 1.5  # half-waves across an image above which detail is damped at the start


def image_axes(shape: Shape) -> tuple[int, ...]:
    """The axes along which a context of this shape is an image, if it is one."""
    axes = tuple(axis for axis, size in enumerate(shape) if size >= IMAGE_SIDE)
    return axes if len(axes) > 1 else ()


@stored
@dataclass(frozen=True, eq=False)
class ContextScaler:
    """The linear map u = S(c − mean), with E‖u‖² = 1. It drops no direction that varies.

    Sensor columns are standardised one by one. An image is not, as that would raise a quiet
    background to the level of the subject; it is weighted by spatial frequency, so that learning
    goes from coarse to fine. Then the principal components are levelled: all of them if `whiten`,
    or else just those that would drown the rest. S changes smoothly as contexts arrive.

    `variances` and `sketch` (covariance ≈ sketchᵀ sketch) are in an image's cosine basis.
    """

    shape: Shape
    whiten: bool
    seen: int
    mean: Array
    variances: Array
    sketch: Array
    weights: Array
    components: Array
    cuts: Array

    @staticmethod
    def start(shape: Shape, whiten: bool) -> "ContextScaler":
        """A scaler that has seen nothing."""
        size = math.prod(shape)
        zeros, empty = np.zeros(size), np.zeros((0, size))
        whiten = (whiten or size <= SKETCH) and not image_axes(shape)
        return ContextScaler(shape, whiten, 0, zeros, zeros, empty, zeros, empty, np.zeros(0))

    def observe(self, rows: Array, detail: float) -> "ContextScaler":
        """The scaler after `rows`. An image is resolved `detail` times finer than at the start."""
        seen = max(len(rows), min(self.seen + len(rows), HORIZON))
        share, centre = len(rows) / seen, rows.mean(axis=0)
        drift = (centre - self.mean) * math.sqrt(share * (1 - share))
        news = np.vstack([(rows - centre) / math.sqrt(seen), drift])
        news[:, np.linalg.norm(news, axis=0) <= 1e-13 * np.abs(centre)] = 0  # rounding, not news
        news = self._cosines(news)
        variances = (1 - share) * self.variances + np.sum(news**2, axis=0)
        weights = self._weights(variances, detail)

        stack = np.vstack([self.sketch * math.sqrt(1 - share), news])
        weighted = stack * weights
        power, mixes = _principal(weighted, stack.shape[1] if self.whiten else SKETCH)
        sketch = mixes @ stack
        components = sketch * weights / np.sqrt(power)[:, None]
        cuts = np.zeros(0)
        if len(power):
            # A component's variance is not to be trusted before there are two contexts for each.
            depth = min(len(power), max(1, seen // 2), len(power) if self.whiten else DOMINANT)
            level = max(power[depth - 1] * (1 if self.whiten else LEAD), 1e-6 * power[0])
            cuts = 1 - np.sqrt(level / power[power > level])
            weights = weights / math.sqrt(
                variances @ weights**2 - np.sum(power[: len(cuts)] - level)
            )
        return replace(
            self,
            seen=seen,
            mean=self.mean + share * (centre - self.mean),
            variances=variances,
            sketch=sketch,
            weights=weights,
            components=components[: len(cuts)].copy(),
            cuts=cuts,
        )

    def scale(self, rows: Array) -> Array:
        """u for each row."""
        return self._level(self._cosines(rows - self.mean) * self.weights)

    def unscale(self, constant: Array, linear: Array) -> tuple[Array, Array]:
        """The same map as constant + linear @ u, in terms of the unscaled context."""
        raw = self._cosines(self._level(linear) * self.weights, inverse=True)
        return constant - raw @ self.mean, raw

    def _level(self, rows: Array) -> Array:
        return rows - (rows @ self.components.T * self.cuts) @ self.components

    def _cosines(self, rows: Array, inverse: bool = False) -> Array:
        axes = [axis + 1 for axis in image_axes(self.shape)]
        if not axes:
            return rows
        transform = idctn if inverse else dctn
        return flatten(transform(rows.reshape(len(rows), *self.shape), axes=axes, norm="ortho"))

    def _weights(self, variances: Array, detail: float) -> Array:
        axes = image_axes(self.shape)
        if not axes:
            return _inverse_root(variances)
        spectrum = variances.reshape(self.shape)
        per_channel = _inverse_root(spectrum.mean(axis=axes, keepdims=True))
        waves = np.sum(np.indices(self.shape)[list(axes)] ** 2, axis=0)
        # Damping detail presumes that neighbouring pixels are alike, so check that they are.
        power = spectrum * per_channel**2
        alike = power[waves <= np.quantile(waves, 0.25)].mean() > 1.25 * power.mean()
        return (per_channel / (1 + alike * waves / (COARSEST * detail) ** 2)).ravel()


def _inverse_root(variances: Array) -> Array:
    return np.divide(1, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)


def _principal(rows: Array, most: int) -> tuple[Array, Array]:
    """The largest squared singular values of `rows`, and their left singular vectors as rows."""
    if len(rows) > rows.shape[1]:
        left, values, _ = np.linalg.svd(rows, full_matrices=False)
        power = values**2
    else:
        power, left = (a[..., ::-1] for a in np.linalg.eigh(rows @ rows.T))
    kept = min(most, int(np.sum(power > 1e-12 * power.max(initial=0.0))))
    return power[:kept], left.T[:kept]
