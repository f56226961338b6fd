"""Put contexts of any units on one scale, from running statistics of those seen so far."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn

from cmore._checks import Array
from cmore._linalg import principal
from cmore._storage import stored
from cmore.contexts import Shape, flatten, image_axes

HORIZON = 10_000  # contexts that the statistics remember
SKETCH = 64  # principal components tracked when not all of them are
FEW = 32  # columns that are always whitened
DOMINANT, LEAD = 6, 3.0  # no component may have more than LEAD times the variance of this one
MAX_BOOST = 25.0
BP = 4
COARSEST = 1.5  # half-waves across an image above which detail is damped at the start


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
    focus: Array
    components: Array
    cuts: Array

    @staticmethod
    def start(shape: Shape, whiten: bool) -> "ContextScaler":
        """A scaler that has seen nothing."""
        size = math.prod(shape)
        zeros, empty = np.zeros(size), np.zeros((0, size))
        whiten = (whiten or size <= FEW) and not image_axes(shape)
        return ContextScaler(shape, whiten, 0, zeros, zeros, empty, zeros, zeros, empty, np.zeros(0))

    def observe(self, rows: Array, detail: float) -> "ContextScaler":
        """The scaler after `rows`. An image is resolved `detail` times finer than at the start."""
        seen = max(len(rows), min(self.seen + len(rows), HORIZON))
        share, centre = len(rows) / seen, rows.mean(axis=0)
        drift = (centre - self.mean) * math.sqrt(share * (1 - share))
        news = np.vstack([(rows - centre) / math.sqrt(seen), drift])
        news[:, np.linalg.norm(news, axis=0) <= 1e-13 * np.abs(centre)] = 0  # rounding, not news
        news = self._cosines(news)
        variances = (1 - share) * self.variances + np.sum(news**2, axis=0)
        weights = self._weights(variances)
        focus = self._focus(variances * weights**2, detail)

        stack = np.vstack([self.sketch * math.sqrt(1 - share), news])
        weighted = stack * weights
        power, mixes = principal(weighted, stack.shape[1] if self.whiten else SKETCH)
        sketch = mixes @ stack
        components = sketch * weights / np.sqrt(power)[:, None]
        spread = variances * weights**2
        wanted = self._wanted(power, float(spread.sum()), seen) if len(power) else power
        changed = wanted != power
        total = (spread + (wanted - power) @ components**2) @ focus**2
        return replace(
            self,
            seen=seen,
            mean=self.mean + share * (centre - self.mean),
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

    def _wanted(self, power: Array, total: float, seen: int) -> Array:
        """The variance to give each principal component."""
        # A component's variance is not to be trusted before there are two contexts for each.
        depth = min(len(power), max(1, seen // 2), len(power) if self.whiten else DOMINANT)
        level = max(power[depth - 1] * (1 if self.whiten else LEAD), 1e-6 * power[0])
        wanted, size = np.minimum(power, level), len(self.mean)
        if self.whiten:
            return wanted
        # Among many columns, what several of them share is likelier to be signal than what each has
        # alone. Independent columns would reach the Marchenko-Pastur edge and no higher.
        edge = total / size * (1 + math.sqrt(size / seen)) ** 2
        return wanted * np.clip((wanted / edge) ** BP, 1, MAX_BOOST)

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
        if not axes:
            return np.ones(len(power))
        waves = np.sum(np.indices(self.shape)[list(axes)] ** 2, axis=0).ravel()
        coarse = power[waves <= np.quantile(waves, 0.25)]
        alike = coarse.mean() > power.mean() * (1.02 + 5 / math.sqrt((self.seen + 2) * len(coarse)))
        return 1 / (1 + alike * waves / (COARSEST * detail) ** 2)
