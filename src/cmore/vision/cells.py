"""A coarse grid of cells over a frame, and the features of each cell that detectors weigh.

Exported policies hold a copy of this file, so it imports only NumPy. Policies of the former encoder
use it too, so what it computes must not change.
"""

from functools import lru_cache

import numpy as np

_LINEAR_RANGE = 4.0  # mean absolute deviations, past which a feature grows as its square root
_SURROUND_BLUR = 12  # twice the variance, in cells, of what a cell's contrast is measured against


def compact(frames: np.ndarray) -> np.ndarray:
    """`frames` as uint8 if that loses nothing, and as float32 otherwise."""
    if frames.dtype == np.uint8:
        return frames
    with np.errstate(invalid="ignore"):
        whole = frames.astype(np.uint8)
    return whole if (whole == frames).all() else frames.clip(-1e15, 1e15).astype(np.float32)


def mean_pooled(frames: np.ndarray, factor: int) -> np.ndarray:
    """Compact frames (n, height, width, channels) as block means, (n, channels, rows, columns)."""
    if factor == 1:
        return np.ascontiguousarray(frames.transpose(0, 3, 1, 2))
    is_uint8 = frames.dtype == np.uint8
    sizes = (np.minimum(factor, n - np.arange(0, n, factor)) for n in frames.shape[1:3])
    mean = _pooled(np.add, frames, factor, "u4" if is_uint8 else "f4") / np.outer(*sizes)
    return (np.rint(mean) if is_uint8 else mean).astype(frames.dtype)


def to_cells(frames: np.ndarray, factor: int) -> np.ndarray:
    """`mean_pooled`, then each block's maximum and minimum, in which a small object survives."""
    mean = mean_pooled(frames, factor)
    if factor == 1:
        return mean
    extremes = (_pooled(op, frames, factor, frames.dtype.str) for op in (np.maximum, np.minimum))
    return np.concatenate([mean, *extremes], axis=1)


def _pooled(operation: np.ufunc, frames: np.ndarray, factor: int, dtype: str) -> np.ndarray:
    """Pool rows and then columns, each in a few operations on long runs of memory."""
    for _ in range(2):
        pooled = frames[:, ::factor].astype(dtype, order="C")
        for first in range(1, factor):
            part = frames[:, first::factor]
            operation(pooled[:, : part.shape[1]], part, out=pooled[:, : part.shape[1]])
        frames = np.ascontiguousarray(pooled.transpose(0, 2, 3, 1))
    return frames


def blurred(maps: np.ndarray, spread: float) -> np.ndarray:
    """Maps (..., rows, columns) under the Gaussian filter exp(−distance² / `spread`)."""
    down, across = (blur_matrix(n, spread) for n in maps.shape[-2:])
    return down.T @ (maps.reshape(-1, len(across)) @ across).reshape(maps.shape)


@lru_cache(maxsize=64)
def blur_matrix(n: int, spread: float) -> np.ndarray:
    """The matrix that applies that filter to rows of `n` values. It must not be modified."""
    weights = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2 / spread).clip(0, 30))
    return (weights / weights.sum(axis=0)).astype(np.float32)


def lighting_basis(background: np.ndarray) -> np.ndarray:
    """For each channel, 8 images of norm 1 that span the `background` relit and slightly shifted.

    They are a gain and an offset, each constant and ramped along both axes, and the two gradients.
    """
    ramps = np.meshgrid(*(np.linspace(-1, 1, k) for k in background.shape[1:]), indexing="ij")
    flat, slopes = np.ones_like(background), np.gradient(background, axis=(1, 2))
    lights = [each * ramp for each in (background, flat) for ramp in (1, *ramps)]
    basis = np.stack([*lights, *slopes], axis=1).reshape(len(background), 8, -1).astype(float)
    return basis / (np.linalg.norm(basis, axis=2, keepdims=True) + 1e-30)


def least_squares(basis: np.ndarray) -> np.ndarray:
    """The matrices that take each channel's values to their coefficients in `basis`."""
    gram = basis @ basis.swapaxes(1, 2) + 1e-7 * np.eye(basis.shape[1])
    return (np.linalg.inv(gram) @ basis).astype(np.float32).swapaxes(1, 2)


def raw_features(cells: np.ndarray, background: np.ndarray) -> np.ndarray:
    """What each cell looks like, (n, features, rows, columns), whatever the light.

    For each channel: its change from the `background`, its colour, its contrast with its
    surroundings and its roughness; and in pooled cells its brightest and darkest detail.
    """
    n, channels, cells = len(cells), len(background), cells.astype(np.float32)
    colour, basis = cells[:, :channels], lighting_basis(background)
    values = colour.reshape(n, channels, -1).transpose(1, 0, 2)
    change = values - values @ least_squares(basis) @ basis.astype(np.float32)
    change = change.transpose(1, 0, 2).reshape(colour.shape)

    centred = colour - colour.mean(axis=(2, 3), keepdims=True)
    contrast = np.abs(centred).mean(axis=(1, 2, 3), keepdims=True)
    usual = np.abs(background - background.mean(axis=(1, 2), keepdims=True)).mean()
    features = [change, centred, colour - blurred(colour, _SURROUND_BLUR)]
    features.append(blurred(np.abs(change - blurred(change, 1)), 2))
    if cells.shape[1] > channels:
        features += [cells[:, k * channels : (k + 1) * channels] - colour for k in (1, 2)]
    return np.concatenate(features, axis=1) / (contrast + usual + np.float32(1e-20))


def scaled_features(raw: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Raw features on a common scale, and their squares, as (n, 2 × features, rows, columns)."""
    scaled = raw - centre
    scaled /= _LINEAR_RANGE * spread
    scaled /= np.sqrt(1 + np.abs(scaled))
    return np.concatenate([scaled, scaled * scaled], axis=1)


def responses(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A map for each row of detectors' `weights`, (n, detectors, rows, columns), with mean 0."""
    n, size, rows, columns = features.shape
    maps = weights @ features.reshape(n, size, -1)
    return (maps - maps.mean(axis=2, keepdims=True)).reshape(n, -1, rows, columns)
