"""Describe an object by the moments of its soft mask, weighted by a Gaussian window around it.

Exported policies hold a copy of this file, so it imports only NumPy.
"""

import math

import numpy as np

POSITION, SIZE, AXIS, ORIENTATION = PAIRS = range(4)  # the pairs of numbers in a descriptor
HARMONICS = np.arange(1, 5)  # they show the orientation of shapes of up to 4-fold symmetry
_INNER_WINDOW = 0.65  # of the width; the wide window finds the centre, and this one the shape
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)  # 12 to a period of the 4th harmonic
_TURNS = np.exp(-1j * np.outer(HARMONICS, _ANGLES))
_CENTRING_STEPS = 3  # of Newton's method, from the pixel at a peak
_PATCH_WIDTHS = 3.5  # from a start, past which a window's weight is negligible

Width = float | np.ndarray  # a window's standard deviation: one, or a column with one per mask


def peaks(scores: np.ndarray) -> np.ndarray:
    """The (column, row) of the maximum of each of `scores` (n, rows, columns)."""
    row, column = np.divmod(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[2])
    return np.column_stack([column, row]).astype(float)


def patches(maps: np.ndarray, starts: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The part of each map that a window near its start can reach, and that part's first pixel."""
    sides = np.minimum(2 * math.ceil(_PATCH_WIDTHS * width) + 1, maps.shape[:0:-1])
    corners = (starts.astype(int) - sides // 2).clip(0, maps.shape[:0:-1] - sides)
    windows = np.lib.stride_tricks.sliding_window_view(maps, sides[::-1], axis=(1, 2))
    return windows[np.arange(len(maps)), corners[:, 1], corners[:, 0]], corners


def windowed_moments(
    masks: np.ndarray, centres: np.ndarray, width: Width, order: int
) -> np.ndarray:
    """Mᵢⱼ = Σ mask · exp(−(x² + y²) / 2) · xⁱ yʲ, with x and y in `width`s from the centre."""
    factors = []
    for axis, size in enumerate(masks.shape[:0:-1]):
        offsets = ((np.arange(size) - centres[:, axis, None]) / width).astype(np.float32)
        powers = np.empty((len(masks), order + 1, size), np.float32)
        powers[:, 0] = np.exp(-np.minimum(offsets * offsets / 2, 40))
        for k in range(order):
            powers[:, k + 1] = powers[:, k] * offsets
        factors.append(powers)
    return (factors[0] @ (factors[1] @ masks).swapaxes(1, 2)).astype(float)


def centred(masks: np.ndarray, starts: np.ndarray, width: Width) -> np.ndarray:
    """The points near `starts` at which a Gaussian window has its own centre as the centroid.

    This is mean shift, with each step divided by 1 − variance, which is Newton's method.
    """
    centres = starts
    for _ in range(_CENTRING_STEPS):
        m = windowed_moments(masks, centres, width, 2)
        m /= m[:, :1, :1] + 1e-6
        shift = m[:, [1, 0], [0, 1]]
        variance = (m[:, 2, 0] + m[:, 0, 2] - np.sum(shift**2, axis=1)) / 2
        centres = centres + width * shift / (1 - variance.clip(0, 0.5))[:, None]
    return centres


def measure(strengths: np.ndarray, starts: np.ndarray, width: Width) -> tuple[np.ndarray, ...]:
    """The position, the size and the harmonics of the object near each of `starts`.

    `strengths` (n, rows, columns) are about 1 on the object; clipped to [0, 1] they are its mask.
    The size is the logarithms of its total strength and of its radius. Harmonic k is the complex
    moment Σ mask · (x + iy)ᵏ, which turns by kθ when the object turns by θ. For k = 1 that is about
    0 around the centre, so each term is weighted by x² + y².
    """
    masks, inner = strengths.clip(0, 1), _INNER_WINDOW * width
    centres = centred(masks, starts, width)
    m = windowed_moments(masks, centres, inner, HARMONICS[-1])
    m /= m[:, :1, :1] + 1e-6
    total = np.maximum(windowed_moments(strengths, centres, width, 0)[:, 0], 0)
    squared_radius = inner**2 * (m[:, 2, :1] + m[:, :1, 2])
    size = np.hstack([np.log(total + 0.1), np.log(squared_radius + 0.1) / 2])  # finite for no mask
    harmonics = [m[:, 3, 0] + m[:, 1, 2] + 1j * (m[:, 2, 1] + m[:, 0, 3])]
    for k in HARMONICS[1:].tolist():
        harmonics.append(sum(math.comb(k, j) * 1j**j * m[:, k - j, j] for j in range(k + 1)))
    return centres, size, np.column_stack(harmonics)


def rotations(harmonics: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The angles θ that maximise Re Σₖ harmonicₖ · conj(templateₖ) · exp(−ikθ).

    The weak low harmonics decide which way the object faces, and the strong ones the exact angle.
    """
    products = harmonics * template.conj()
    angles = _ANGLES[(products @ _TURNS).real.argmax(axis=-1)]
    terms = products * np.exp(-1j * angles[..., None] * HARMONICS)
    newton = terms.imag @ HARMONICS / np.maximum(terms.real @ HARMONICS**2, 1e-30)
    return angles + newton.clip(-_ANGLES[1], _ANGLES[1])


def descriptors(measures: tuple[np.ndarray, ...], template: np.ndarray) -> np.ndarray:
    """The `PAIRS` for what `measure` gave, as (n, pairs, 2).

    The axis is harmonic 2. The orientation is (cos sθ, sin sθ) for a `template` of s-fold symmetry,
    and (1, 0) for a template of zeros. There is one template, or one per row.
    """
    centres, size, harmonics = measures
    symmetry = np.gcd.reduce(HARMONICS * (template != 0), axis=-1)
    turns = harmonics[:, 1], np.exp(1j * symmetry * rotations(harmonics, template))
    return np.stack([centres, size, *(np.column_stack([z.real, z.imag]) for z in turns)], axis=1)
