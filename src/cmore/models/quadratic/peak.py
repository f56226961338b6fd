"""One peak that moves linearly with the context: the model for hundreds of context variables.

It is C-MORE's quadratic with the square completed, which leaves no block for the context alone, and
with a profile that may flatten far from the peak.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData

FIT_STEPS = 12  # of L-BFGS in an update; the next one goes on from there
RESTART_STEPS = 36  # for a second fit from scratch, while that is cheap
MAX_RESTARTED = 1200  # rollouts times context variables, up to which it is
MIN_ROLLOUTS = 60  # with fewer the Gaussian process is better
SHAPE_PRIOR_STD = 0.3  # of each row of `shape`, so that the peak starts out nearly isotropic
GAIN_PRIOR_STD = 1.0  # at first, of each parameter's change with the whole context
POOLED_SHARE = 0.2  # of a context variable's prior variance that is common to all, so none gets 0


@stored
@dataclass(frozen=True, eq=False)
class SinglePeak:
    """The score is [u, 1] @ `level` + `profile` @ [e^−q, −ln(1 + q)].

    q is the mean square of (x − [u, 1] @ `gain`) @ (I + `shape`), times e^`size`.
    """

    gain: Array = field(default_factory=lambda: np.empty((0, 0)))
    shape: Array = field(default_factory=lambda: np.empty((0, 0)))
    level: Array = field(default_factory=lambda: np.empty(0))
    profile: Array = field(default_factory=lambda: np.ones(2))
    size: Array = field(default_factory=lambda: np.zeros(1))

    def ready(self) -> bool:
        return bool(self.gain.size)

    def fitted(self, data: TrainingData, rng: np.random.Generator) -> SinglePeak:
        (n, p), k = data.x.shape, data.u.shape[1] + 1
        if n < MIN_ROLLOUTS:
            return self
        x, u, y = (a.astype(np.float32) for a in (data.x, _with_ones(data.u), data.y))
        blank = SinglePeak(np.zeros((k, p)), np.zeros((p, p)), np.zeros(k))
        start = self if self.ready() else blank
        shapes = [part.shape for part in start._parts()]
        ends = np.cumsum([part.size for part in start._parts()])[:-1]
        # Automatic relevance determination: a variable with small gains gets a narrower prior.
        variance = np.mean(start.gain[:-1] ** 2, axis=1) + GAIN_PRIOR_STD**2 / k / (1 + n / (p * k))
        variance = np.append((1 - POOLED_SHARE) * variance + POOLED_SHARE * variance.sum() / k, 1e4)
        priors = [
            1 / variance[:, None],
            p / SHAPE_PRIOR_STD**2,
            np.append(np.full(k - 1, 4.0 * k), 0),
            0.1,
            0.1,
        ]
        precision = np.concatenate(
            [np.broadcast_to(a, s).ravel() for a, s in zip(priors, shapes, strict=True)]
        )
        # A diagonal preconditioner, which gives the loss a like curvature in every part.
        unit = np.repeat([np.sqrt(p), np.sqrt(p), 0.5, 1, 1], [np.prod(s) for s in shapes])

        def unflattened(flat: Array) -> SinglePeak:
            return SinglePeak(
                *(a.reshape(s) for a, s in zip(np.split(flat, ends), shapes, strict=True))
            )

        def loss(scaled: Array) -> tuple[float, Array]:
            flat = scaled * unit
            squares, gradient = unflattened(flat.astype(np.float32))._squared_error(x, u, y)
            value = np.log(squares) + flat**2 @ precision / n
            return value, (gradient / squares + 2 * flat * precision / n) * unit

        first = np.concatenate([part.ravel() for part in start._parts()]) / unit
        starts = [(first, FIT_STEPS)]
        if self.ready() and n * k <= MAX_RESTARTED:  # a fit to the first few may be a local optimum
            starts += [
                (np.concatenate([part.ravel() for part in blank._parts()]) / unit, RESTART_STEPS)
            ]
        fits = []
        for at, steps in starts:
            limits = {"maxiter": steps, "maxfun": 2 * steps}
            with np.errstate(invalid="ignore"):  # BLAS can flag a float32 product that is finite
                fits.append(minimize(loss, at, jac=True, method="L-BFGS-B", options=limits))
        found = min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf)).x
        return unflattened(found * unit) if np.isfinite(found).all() else self

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        scores, _, _, in_shaped, _ = self._at(x, _with_ones(u))
        return scores, in_shaped + in_shaped @ self.shape.T

    def _parts(self) -> tuple[Array, ...]:
        return self.gain, self.shape, self.level, self.profile, self.size

    def _at(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Scores, offsets, the profile's terms, and the gradients in `shaped` and `size`."""
        offset, weight = x - u @ self.gain, np.exp(np.clip(self.size, -15, 15)) / x.shape[1]
        shaped = offset + offset @ self.shape
        q = np.einsum("ij,ij->i", shaped, shaped) * weight
        terms = np.stack([np.exp(-np.minimum(q, 40)), -np.log1p(q)])
        in_q = -self.profile[0] * terms[0] - self.profile[1] / (1 + q)
        return (
            u @ self.level + self.profile @ terms,
            offset,
            terms,
            shaped * (2 * weight * in_q)[:, None],
            in_q * q,
        )

    def _squared_error(self, x: Array, u: Array, y: Array) -> tuple[float, Array]:
        """The mean squared error, and its gradient in the flattened parts."""
        scores, offset, terms, in_shaped, in_size = self._at(x, u)
        errors = scores - y
        in_shaped *= errors[:, None]
        in_gain = -u.T @ in_shaped
        parts = (
            in_gain + in_gain @ self.shape.T,
            offset.T @ in_shaped,
            errors @ u,
            terms @ errors,
            errors @ in_size,
        )
        gradient = np.concatenate([part.ravel() for part in parts], dtype=float)
        return float(np.mean(errors.astype(float) ** 2)) + 1e-10, 2 * gradient / len(y)


def _with_ones(u: Array) -> Array:
    return np.column_stack([u, np.ones(len(u))])
