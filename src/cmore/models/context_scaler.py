"""Put contexts of any units on one scale, from running statistics of those seen so far."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape, flatten, image_axes
from cmore.models.linalg import leading_spectrum

HORIZON = 10_000  # contexts that the statistics remember, so that they follow a slow drift
MAX_ALWAYS_WHITENED = 32  # columns: so few have a covariance that is soon known
SKETCH_RANK = 64  # principal components that are tracked when the contexts are not whitened
CAPPED_COMPONENTS = 6  # at first, the variance of this leading component sets a cap on all others
CAP_RATIO = 3.0  # the cap, in multiples of that variance
MAX_BOOST = 25.0  # on the variance of a component that stands out from the noise
MAX_PEAK = 4.0  # standard deviations, past which a column's extremes set its scale
INITIAL_CUTOFF = 0.8  # half-waves across an image: the low-pass filter's cutoff at first


@stored
@dataclass(frozen=True, eq=False)
class ContextScaler:
    """The linear map u = S(c − mean), with E‖u‖² = 1. It drops no direction that varies.

    Sensor columns are standardised one by one. An image gets one scale per channel, so that a
    still background's noise is not amplified. Then the variances of the principal components are
    capped: to equality if `whiten`, or else only those that would dominate. Last comes `damping`:
    for an image a low-pass filter whose cutoff rises, so that learning goes from coarse to fine;
    among columns, of those that are nearly constant. S changes smoothly as contexts arrive.

    `variances` and `sketch` (covariance ≈ sketchᵀ sketch) are in an image's cosine basis.
    `shrinkage` is the share that is taken off along each of the `components`.
    """

    shape: Shape
    whiten: bool
    seen: int
    mean: Array
    peaks: Array
    variances: Array
    sketch: Array
    weights: Array
    damping: Array
    components: Array
    shrinkage: Array

    @staticmethod
    def start(shape: Shape, whiten: bool) -> "ContextScaler":
        """A scaler that has seen nothing."""
        size = math.prod(shape)
        zeros, empty = np.zeros(size), np.zeros((0, size))
        whiten = (whiten or size <= MAX_ALWAYS_WHITENED) and not image_axes(shape)
        return ContextScaler(
            shape, whiten, 0, zeros, zeros, zeros, empty, zeros, zeros, empty, np.zeros(0)
        )

    def observe(self, rows: Array, detail: float) -> "ContextScaler":
        """The scaler after `rows`. It resolves `detail` times finer than at the start."""
        seen = max(len(rows), min(self.seen + len(rows), HORIZON))
        share, centre = len(rows) / seen, rows.mean(axis=0)
        drift = (centre - self.mean) * math.sqrt(share * (1 - share))
        deviations = np.vstack([(rows - centre) / math.sqrt(seen), drift])
        deviations[:, np.linalg.norm(deviations, axis=0) <= 1e-13 * np.abs(centre)] = 0  # rounding
        deviations = self._dct(deviations)
        variances = (1 - share) * self.variances + np.sum(deviations**2, axis=0)
        weights = self._weights(variances)
        spread = variances * weights**2
        mean = self.mean + share * (centre - self.mean)
        peaks = np.maximum(self.peaks * math.exp(-len(rows) / HORIZON), np.abs(rows - mean).max(0))
        damping = (
            self._low_pass(spread, detail)
            if image_axes(self.shape)
            else _rare_event_damping(peaks * weights)
        )

        stack = np.vstack([self.sketch * math.sqrt(1 - share), deviations])
        weighted = stack * weights
        power, left = leading_spectrum(weighted, stack.shape[1] if self.whiten else SKETCH_RANK)
        sketch = left @ stack
        components = sketch * weights / np.sqrt(power)[:, None]
        target = (
            self._target_variances(power, float(spread.sum()), seen, detail)
            if len(power)
            else power
        )
        changed = target != power
        total = (spread + (target - power) @ components**2) @ damping**2
        return replace(
            self,
            seen=seen,
            mean=mean,
            peaks=peaks,
            variances=variances,
            sketch=sketch,
            weights=weights,
            damping=damping / math.sqrt(total) if total > 0 else damping,
            components=components[changed],
            shrinkage=1 - np.sqrt(target / power)[changed],
        )

    def scale(self, rows: Array) -> Array:
        """u for each row."""
        return self._shrink(self._dct(rows - self.mean) * self.weights) * self.damping

    def unscale(self, constant: Array, linear: Array) -> tuple[Array, Array]:
        """The same map as constant + linear @ u, in terms of the unscaled context."""
        raw = self._dct(self._shrink(linear * self.damping) * self.weights, inverse=True)
        return constant - raw @ self.mean, raw

    def _target_variances(self, power: Array, total: float, seen: int, detail: float) -> Array:
        """The variance to give each principal component."""
        # A component's variance is not to be trusted before there are two contexts for each.
        depth = min(
            len(power),
            max(1, seen // 2),
            len(power) if self.whiten else round(CAPPED_COMPONENTS * detail),
        )
        cap = max(power[depth - 1] * (1 if self.whiten else CAP_RATIO), 1e-6 * power[0])
        if image_axes(self.shape):  # never cap the subject at the noise of its background
            cap = max(cap, 0.01 * power[0], 0.01 * (total - power[:depth].sum()))
        target, size = np.minimum(power, cap), len(self.mean)
        if self.whiten:
            return target
        # Among many columns, what several of them share is likelier to be signal than what each has
        # alone. Independent columns would reach the Marchenko-Pastur edge and no higher.
        edge = total / size * (1 + math.sqrt(size / seen)) ** 2
        return target * np.clip((target / edge) ** 4, 1, MAX_BOOST)

    def _shrink(self, rows: Array) -> Array:
        return rows - (rows @ self.components.T * self.shrinkage) @ self.components

    def _dct(self, rows: Array, inverse: bool = False) -> Array:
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

    def _low_pass(self, power: Array, detail: float) -> Array:
        """Weights that damp an image's fine detail, if its neighbouring pixels are correlated."""
        axes = image_axes(self.shape)
        waves = np.sum(np.indices(self.shape)[list(axes)] ** 2, axis=0).ravel()
        coarse = power[waves <= np.quantile(waves, 0.25)]
        by_chance = 1.02 + 5 / math.sqrt((self.seen + 2) * len(coarse))  # for white noise
        smooth = coarse.mean() > power.mean() * by_chance
        return 1 / (1 + waves / (INITIAL_CUTOFF * detail) ** 2) if smooth else np.ones(len(waves))


def _rare_event_damping(peaks: Array) -> Array:
    """Weights for columns whose extremes are `peaks` standard deviations from their means.

    Standardising magnifies a rare event, and with it the error of a gain fitted to a few of them.
    """
    return (MAX_PEAK / np.maximum(peaks, MAX_PEAK)) ** 2
