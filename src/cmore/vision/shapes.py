"""Fit the window and the template with which an object's moments are taken, from its masks."""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore.vision.moments import HARMONICS, centred, rotations, windowed_moments

NO_TEMPLATE = np.zeros(len(HARMONICS), complex)
WINDOW_RADII = 1.3  # the window's standard deviation over the object's root-mean-square radius
MIN_WIDTH = 1.0  # pixels; a narrower window would snap to pixel centres
MAX_VARIANCE = 0.7  # of a mask under its window, in widths²; it is 1 for a mask with no end
SIZE_QUANTILE = 0.7  # of an object's sizes, that its window is made for
FITTING_STEPS = 3
# A harmonic's mean over its deviation, once the masks are aligned. Aligned noise reaches about 2.
MIN_HARMONIC_SNR = 2.0
MIN_SHAPE_SNR = 5.0  # the same for the best harmonic, without which a shape has no orientation


def fit_width(masks: Array, starts: Array, width: float, limit: float) -> tuple[float, Array]:
    """The window's width for the objects near `starts`, up to `limit`, and their centres.

    A Gaussian blob of variance s² has the variance v = s² / (s² + width²) under the window.
    """
    centres = starts
    for _ in range(FITTING_STEPS):
        centres = centred(masks, centres, width)
        m = windowed_moments(masks, centres, width, 2)
        variances = (m[:, 2, 0] + m[:, 0, 2]) / (2 * m[:, 0, 0] + 1e-6)
        variance = min(float(np.quantile(variances, SIZE_QUANTILE)), MAX_VARIANCE)
        radius = width * math.sqrt(2 * variance / (1 - variance))
        width = max(MIN_WIDTH, min(WINDOW_RADII * radius, limit))
    return width, centres


def fit_template(harmonics: Array) -> Array:
    """The template of a rigid shape with these `harmonics` (n, k), or zeros if it has none.

    It alternates between aligning the frames to their mean and averaging them. Harmonics that the
    shape's symmetry rules out are 0, and the lowest of the others is real and positive.
    """
    lengths = np.abs(harmonics)
    deviations = np.abs(lengths - np.median(lengths, axis=0))
    spread = np.median(deviations, axis=0) + 1e-3
    template = harmonics[np.sum(deviations / spread, axis=1).argmin()] / spread**2
    for _ in range(FITTING_STEPS):
        aligned = harmonics * np.exp(-1j * np.outer(rotations(harmonics, template), HARMONICS))
        mean = np.median(aligned.real, axis=0) + 1j * np.median(aligned.imag, axis=0)
        spread = np.quantile(np.abs(aligned - mean), 0.7, axis=0) + 1e-3
        template = mean / spread**2
    snr = np.abs(mean) / spread
    if snr.max() < MIN_SHAPE_SNR:
        return NO_TEMPLATE
    template[snr < MIN_HARMONIC_SNR] = 0
    lowest = np.flatnonzero(template)[0]
    return template * np.exp(-1j * HARMONICS * np.angle(template[lowest]) / HARMONICS[lowest])
