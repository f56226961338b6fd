"""A starting policy from demonstrations."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, check_bounds, shaped
from cmore._util.contexts import Features, Shape, as_batch, as_values, featurize
from cmore.models.context_scaler import ContextScaler
from cmore.policy.base import LinearGaussianPolicy, initial_policy
from cmore.policy.network import NetworkPolicy, linear_layers
from cmore.vision import frames
from cmore.vision.observations import DictLayout, is_dict_list, leaves

if TYPE_CHECKING:
    from cmore.vision.encoder import FrameEncoder

MIN_FRAMES = 6  # with fewer, their median is no background
_PENALTIES = np.logspace(-6, 3, 28)  # ridge penalties to try, three a decade, on scaled contexts
_MIN_SHARE = 0.1  # of a parameter's spread over the demonstrations, left for exploring
_IMAGE_DETAIL = 3.0  # the scaler's resolution: that of CMORE after 40 rollouts per parameter


def imitate(
    contexts: ArrayLike,
    params: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    features: Features | None = None,
    frame_shape: frames.FrameShapes | None = None,
) -> LinearGaussianPolicy:
    """The policy that imitates a batch of demonstrations; start from it with `from_policy`.

    The mean is a ridge regression, tuned by leaving one demonstration out at a time. The covariance
    is that of those held-out errors, so it is not too small with far fewer demonstrations than
    pixels. Where the contexts hold frames, keypoints are learned from them too, and
    `GlobalCMORE.from_policy` starts from a regression on those if its errors are smaller.

    Args:
        contexts: One for each demonstration: an array, or a list of dict observations.
        params: A row for each demonstration.
        sigma: The least that each parameter explores by. By default a tenth of its spread.
        bounds, features, frame_shape: As for `GlobalCMORE`.

    Returns:
        A linear policy.

    Raises:
        ValueError: If the shapes do not match, or nothing varies and there is no `sigma`.
    """
    theta, layout = shaped("params", params, (None, None)), None
    if is_dict_list(observations := cast(Any, contexts)):
        layout = DictLayout.of_entries((k, np.shape(v)) for k, v in leaves(observations[0]))
        contexts, frame_shape = layout.flatten(contexts), None if features else layout.frame_shape
    given = as_values("contexts", contexts)
    n, p = theta.shape
    if n == 0 or given.shape[:1] != (n,):
        raise ValueError(
            f"contexts: expected one for each of one or more rows of params ({n}), "
            f"got shape {given.shape}"
        )
    shape = given.shape[1:] or (1,)
    rows = featurize(batch := as_batch(given, shape)[0], features)
    shapes = frames.declared(frame_shape, shape, features is not None)
    mean, spread = theta.mean(axis=0), theta.std(axis=0)
    varies = np.ptp(theta, axis=0) > 0
    if sigma is None and not varies.any():
        raise ValueError("sigma: expected a number, as the demonstrations do not vary, got None")
    spread[~varies] = np.median(spread[varies]) if varies.any() else 1.0
    least = initial_policy(mean, _MIN_SHARE * spread if sigma is None else sigma, 0).factor

    y, limits = (theta - mean) / spread, check_bounds(bounds, p)
    offset, gain, errors = _regression(rows, shape if features is None else rows.shape[1:], y)
    offset, gain = mean + spread * offset, spread[:, None] * gain
    factor = _factor(errors * spread, least)
    linear = LinearGaussianPolicy(offset, gain, factor, shape, limits, features, layout)
    if shapes is None or n < MIN_FRAMES or not (found := _keypoints(shapes, batch, y)):
        return linear
    encoder, inputs = found
    offset, gain, own_errors = _sparse_regression(inputs, len(encoder.columns), y)
    if np.median(np.sum(own_errors**2, axis=1)) > np.median(np.sum(errors**2, axis=1)):
        return linear
    layers = linear_layers(mean + spread * offset, gain.T * spread)
    factor = _factor(own_errors * spread, least)
    return replace(linear, _on_keypoints=NetworkPolicy(layers, factor, shape, encoder=encoder))


def _regression(rows: Array, shape: Shape, y: Array) -> tuple[Array, Array, Array]:
    """The offset and gain for standardised `y` on flat contexts, and the held-out errors."""
    scaler = ContextScaler.start(shape, whiten=False).observe(rows, _IMAGE_DETAIL)
    linear, errors = _leave_one_out(scaler.scale(rows), y)
    return *scaler.unscale(np.zeros(y.shape[1]), linear.T), errors


def _sparse_regression(inputs: Array, n_features: int, y: Array) -> tuple[Array, Array, Array]:
    """The same for each parameter alone: on one pair of features and any sensors, or on all inputs.

    A grip often follows one object, and a few demonstrations show that better than a ridge does.
    """
    columns = np.arange(inputs.shape[1])
    pairs = [(columns // 2 == i) | (columns >= n_features) for i in range(n_features // 2)]
    offsets, gain, errors = np.empty(y.shape[1]), np.zeros((y.shape[1], len(columns))), 0 * y
    for j in range(y.shape[1]):
        subsets = [*pairs, columns >= 0]
        fits = [_regression(inputs[:, used], (int(used.sum()),), y[:, [j]]) for used in subsets]
        best = int(np.argmin([np.sum(each[2] ** 2) for each in fits]))
        offsets[j : j + 1], gain[j, subsets[best]], errors[:, j : j + 1] = fits[best]
    return offsets, gain, errors


def _factor(errors: Array, least: Array) -> Array:
    """The Cholesky factor of the covariance of held-out `errors`, and of the `least` one."""
    (n, p), covariance = errors.shape, errors.T @ errors / len(errors)
    shrinkage = p / (p + n)  # few demonstrations say little about correlations
    diagonal = shrinkage * np.diag(covariance.diagonal())
    return np.linalg.cholesky((1 - shrinkage) * covariance + diagonal + least**2)


def _keypoints(shapes: frames.Shapes, batch: Array, y: Array) -> tuple[FrameEncoder, Array] | None:
    """An encoder of what the parameters `y` follow, and the inputs that it gives, if any."""
    from cmore.vision.review import imitating  # it needs SciPy

    pixels, sensors = frames.working_pixels(shapes, batch), frames.sensors(shapes, batch)
    if (pixels == pixels[0]).all() or not y.any():
        return None
    found = imitating(shapes, pixels, y, sensors, np.random.default_rng(0))
    return found and (found.encoder, np.hstack([found.encoded, sensors]))


def _leave_one_out(u: Array, y: Array) -> tuple[Array, Array]:
    """The ridge fit of centred y on centred u with the least held-out error, and those errors."""
    left, values, right = np.linalg.svd(u, full_matrices=False)

    def errors(penalty: float) -> Array:
        kept = left * values**2 / (values**2 + penalty)
        leverage = np.sum(kept * left, axis=1) + 1 / len(y)
        return (y - kept @ (left.T @ y)) / np.maximum(1 - leverage, 1e-12)[:, None]

    best = min(_PENALTIES, key=lambda penalty: float(np.sum(errors(penalty) ** 2)))
    return (right.T * values / (values**2 + best)) @ (left.T @ y), errors(best)
