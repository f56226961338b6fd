"""Put contexts of any units on one scale, from running statistics of those seen so far."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape, flatten, image_axes
from cmore.models.linalg import principal

HORIZON = 10_000  # contexts that the statistics remember
FEW = 32  # columns that are always whitened
SKETCH = 64  # principal components tracked when not all of them are
DOMINANT, LEAD = 6, 3.0  # at first, no component may have over LEAD times this one's variance
MAX_BOOST = 25.0  # of the variance of a component that stands out from the noise
SPIKE = 4.0  # standard deviations, past which a column's extremes set its scale
COARSEST = 0.8  # half-waves across an image above which detail is damped at first


@stored
@dataclass(frozen=True, eq=False)
class ContextScaler:
    """The linear map u = S(c − mean), with E‖u‖² = 1. It drops no direction that varies.

    Sensor columns are standardised one by one. An image gets one scale per channel, so that a quiet
    background is not raised to the level of the subject. Then the principal components are
    levelled: all of them if `whiten`, or else just those that would drown the rest. Last, an
    image's fine detail is damped, less and less, so that learning goes from coarse to fine;
    among columns, those that are nearly always the same are damped.
    S changes smoothly as contexts arrive.

    `variances` and `sketch` (covariance ≈ sketchᵀ sketch) are in an image's cosine basis.
    """

    shape: Shape
    whiten: bool
    seen: int
    mean: Array
    peaks: Array
    variances: Array
    sketch: Array
    weights: Array
    focus: Array
    components: Array
    cuts: Array

    @staticmethod
    def start(shape: Shape, whiten: bool) -> "ContextScaler":
        """A scaler that has seen nothing."""
        size = math.prod(shape)
        zeros, empty = np.zeros(size), np.zeros((0, size))
        whiten = (whiten or size <= FEW) and not image_axes(shape)
        return ContextScaler(
            shape, whiten, 0, zeros, zeros, zeros, empty, zeros, zeros, empty, np.zeros(0)
        )

    def observe(self, rows: Array, detail: float) -> "ContextScaler":
        """The scaler after `rows`. It resolves `detail` times more than at the start."""
        seen = max(len(rows), min(self.seen + len(rows), HORIZON))
        share, centre = len(rows) / seen, rows.mean(axis=0)
        drift = (centre - self.mean) * math.sqrt(share * (1 - share))
        news = np.vstack([(rows - centre) / math.sqrt(seen), drift])
        news[:, np.linalg.norm(news, axis=0) <= 1e-13 * np.abs(centre)] = 0  # rounding, not news
        news = self._cosines(news)
        variances = (1 - share) * self.variances + np.sum(news**2, axis=0)
        weights = self._weights(variances)
        spread = variances * weights**2
        mean = self.mean + share * (centre - self.mean)
        peaks = np.maximum(self.peaks * math.exp(-len(rows) / HORIZON), np.abs(rows - mean).max(0))
        focus = (
            self._focus(spread, detail) if image_axes(self.shape) else _steadiness(peaks * weights)
        )

        stack = np.vstack([self.sketch * math.sqrt(1 - share), news])
        weighted = stack * weights
        power, mixes = principal(weighted, stack.shape[1] if self.whiten else SKETCH)
        sketch = mixes @ stack
        components = sketch * weights / np.sqrt(power)[:, None]
        wanted = self._wanted(power, float(spread.sum()), seen, detail) if len(power) else power
        changed = wanted != power
        total = (spread + (wanted - power) @ components**2) @ focus**2
        return replace(
            self,
            seen=seen,
            mean=mean,
            peaks=peaks,
            variances=variances,
            sketch=sketch,
            weights=weights,
            focus=focus / math.sqrt(total) if total > 0 else focus,
            components=components[changed],
            cuts=1 - np.sqrt(wanted / power)[changed],
        )

    def scale(self, rows: Array) -> Array:
        """u for each row."""
        return self._level(self._cosines(rows - self.mean) * self.weights) * self.focus

    def unscale(self, constant: Array, linear: Array) -> tuple[Array, Array]:
        """The same map as constant + linear @ u, in terms of the unscaled context."""
        raw = self._cosines(self._level(linear * self.focus) * self.weights, inverse=True)
        return constant - raw @ self.mean, raw

    def _wanted(self, power: Array, total: float, seen: int, detail: float) -> Array:
        """The variance to give each principal component."""
        # A component's variance is not to be trusted before there are two contexts for each.
        depth = min(
            len(power), max(1, seen // 2), len(power) if self.whiten else round(DOMINANT * detail)
        )
        level = max(power[depth - 1] * (1 if self.whiten else LEAD), 1e-6 * power[0])
        if image_axes(self.shape):  # never level the subject down to the noise of its background
            level = max(level, 0.01 * power[0], 0.01 * (total - power[:depth].sum()))
        wanted, size = np.minimum(power, level), len(self.mean)
        if self.whiten:
            return wanted
        # Among many columns, what several of them share is likelier to be signal than what each has
        # alone. Independent columns would reach the Marchenko-Pastur edge and no higher.
        edge = total / size * (1 + math.sqrt(size / seen)) ** 2
        return wanted * np.clip((wanted / edge) ** 4, 1, MAX_BOOST)

    def _level(self, rows: Array) -> Array:
        return rows - (rows @ self.components.T * self.cuts) @ self.components

    def _cosines(self, rows: Array, inverse: bool = False) -> Array:
        axes = [axis + 1 for axis in image_axes(self.shape)]
        if not axes:
            return rows
        transform = idctn if inverse else dctn
        return flatten(transform(rows.reshape(len(rows), *self.shape), axes=axes, norm="ortho"))

    def _weights(self, variances: Array) -> Array:
        """One scale for each sensor column, or for each channel of an image."""
        pooled = variances.reshape(self.shape).mean(axis=image_axes(self.shape), keepdims=True)
        scales = np.divide(1, np.sqrt(pooled), out=np.zeros_like(pooled), where=pooled > 0)
        return np.broadcast_to(scales, self.shape).ravel()

    def _focus(self, power: Array, detail: float) -> Array:
        """Weights that damp an image's fine detail, if its neighbouring pixels are alike."""
        axes = image_axes(self.shape)
        waves = np.sum(np.indices(self.shape)[list(axes)] ** 2, axis=0).ravel()
        coarse = power[waves <= np.quantile(waves, 0.25)]
        alike = coarse.mean() > power.mean() * (1.02 + 5 / math.sqrt((self.seen + 2) * len(coarse)))
        return 1 / (1 + waves / (COARSEST * detail) ** 2) if alike else np.ones(len(waves))


def _steadiness(peaks: Array) -> Array:
    """Weights for columns whose extremes are `peaks` standard deviations from their means.

    Standardising magnifies a rare event, and with it the error of a gain fitted to a few of them.
    """
    return (SPIKE / np.maximum(peaks, SPIKE)) ** 2
