"""Register a frame to the learned background, so that a camera that has moved gives the old view.

The motion is a homography, which is exact for a camera that turns. It is fitted at the background's
strongest still edges, by robust inverse compositional Gauss-Newton steps from coarse to fine (Baker
and Matthews 2004). Exported policies hold a copy of this file, so it imports only NumPy and files
that do likewise.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmore.vision.cells import blur_matrix, blurred

_SPREADS = (32.0, 8.0, 1.5)  # of the blur at each level: twice its variance, in pixels
_STEPS = 8  # at most, at each level
_CONVERGED = 0.02  # pixels, under which a step is the last of its level
_GOOD_FIT = 0.1  # pixels of misfit, under which no other start is tried
_FLAT_MISFIT = 0.01  # pixels, that a frame with no contrast has before it is divided by that
_MAX_ZOOM = 1.5  # either way, in area; a motion that does more, or mirrors, is a false fit
_BLOCKS = 700  # into which a frame is cut; the better half each give one edge, so edges are spread
_STILL = 0.1  # pixels by which an edge may seem to vary between frames, and still count in full
_MIN_SLOPE = 0.05  # of the strong edges' slope, so that a flat block has little weight
_CUTOFFS = (3.0, 3.0, 4.0)  # median residuals, past which an edge counts no further in each pass
_RIDGE = 1e-4  # keeps at zero a motion that the edges cannot show, such as one along stripes
_LIT_PIXELS = 300  # whose median ratio to the background is a frame's gain
_EDGE_ERROR = 0.4  # of the range of the 3 × 3 pixels around it, by which resampling may alter one
_ROUNDING = 0.015  # of a channel's range, likewise, from rounding a dim frame
MIN_OVERLAP = 0.5  # of the edges, that a frame must still show
_MOTIONS = 8  # parameters of a homography


class Edges(NamedTuple):
    """The background's edges at one level of blur, which the matrices `down` and `across` apply.

    Each has its (column, row) in `points`, a value and a slope. The `basis` says how each motion
    and each change of light alters value / slope, and the `solver` is its pseudo-inverse. The first
    change of light is a gain of 1 / `gain_unit`.
    """

    down: np.ndarray
    across: np.ndarray
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    basis: np.ndarray
    solver: np.ndarray
    gain_unit: float

    def smoothed(self, grey: np.ndarray) -> np.ndarray:
        return self.down.T @ grey @ self.across

    def step(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of `samples` at the edges: a step of the motion, its size, and the misfit.

        The size and the misfit are in pixels. A sample is NaN if it lies outside the frame, which
        must then be so in every row.
        """
        is_inside = ~np.isnan(samples[0])
        residuals = ((samples - self.values) / self.slopes)[:, is_inside]
        basis, fit = self.basis[:, is_inside], np.zeros((len(samples), len(self.basis)))
        if is_inside.mean() < MIN_OVERLAP:
            return fit[:, :_MOTIONS], fit[:, 0], fit[:, 0] + np.inf
        solver = self.solver if is_inside.all() else _solver(basis)
        for cutoff in _CUTOFFS:
            left = residuals - fit @ basis
            limit = cutoff * _medians(np.abs(left))[:, None]
            fit += left.clip(-limit, limit) @ solver
        moved = fit[:, :_MOTIONS] @ basis[:_MOTIONS]
        # A gain near 0 would explain any frame that is flat, so the misfit counts at full contrast.
        contrast = (1 + fit[:, _MOTIONS] / self.gain_unit).clip(1e-3, 1)
        misfit = (
            _medians(np.abs(residuals - fit @ basis + moved)) + _FLAT_MISFIT * (1 - contrast)
        ) / contrast
        return fit[:, :_MOTIONS], np.sqrt(np.mean(moved**2, axis=1)), misfit


class Aligner:
    """For a `background` (channels, rows, columns) whose grey values vary by `variation`."""

    def __init__(self, background: np.ndarray, variation: np.ndarray) -> None:
        self.background, self.variation = background, variation
        self.grey = background.mean(axis=0)
        self.centre = (np.array(self.grey.shape[::-1]) - 1) / 2
        self.radius = float(self.centre.max())

    @property
    def strong_slope(self) -> float:
        """The slope of the background's stronger edges."""
        return float(np.quantile(self._finest.slopes, 0.9))

    def gains(self, grey: np.ndarray) -> np.ndarray:
        """How many times as bright as the background each of the frames `grey` is."""
        if not len(lit := self._lit):
            return np.ones(len(grey))
        ratios = grey.reshape(len(grey), -1)[:, lit] / self.grey.ravel()[lit]
        return _medians(ratios)

    def at_rest(self, grey: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For frames as they are: the size of a first step, and their misfit. This is fast."""
        columns, rows = self._finest.points.T
        return self._finest.step(self._finest.smoothed(grey)[:, rows, columns])[1:]

    def registered(self, grey: np.ndarray) -> tuple[np.ndarray, float]:
        """The homography from the background's pixels to one frame's, and the misfit that is left.

        The misfit is infinite if the frame shows less than half of the edges.
        """
        best = np.eye(3), math.inf
        images = [edges.smoothed(grey) for edges in self._levels]
        # Near a frame's border the coarsest level misleads, so it is used only if need be.
        shifted = self._best_shift(grey)
        for motion, first in ((shifted, 1), (shifted, 0), (np.eye(3), 0)):
            for edges, image in zip(self._levels[first:], images[first:], strict=True):
                for _ in range(_STEPS):
                    samples = _bilinear(image, moved(motion, edges.points))
                    step, size, misfit = edges.step(samples[None])
                    motion = motion @ self._undoing(step[0])
                    if size[0] < _CONVERGED:
                        break
            if (
                misfit[0] < best[1]
                and 1 / _MAX_ZOOM < np.linalg.det(self._slopes(motion)) < _MAX_ZOOM
            ):
                best = motion, float(misfit[0])
            if best[1] < _GOOD_FIT:
                break
        return best

    def warped(self, frame: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """A `frame` in the background's view, with NaN where it shows nothing."""
        rows, columns = np.indices(self.grey.shape).reshape(2, -1)
        values = _bicubic(frame, moved(motion, np.column_stack([columns, rows])))
        return values.reshape(frame.shape)

    def cleaned(self, frames: np.ndarray) -> np.ndarray:
        """Resampled or rescaled `frames`, with the background wherever that explains a pixel.

        Resampling cannot restore a sharp edge, and what it leaves there would pass for an object.
        """
        is_same = (np.abs(frames - self.background) <= self._allowance).all(axis=-3, keepdims=True)
        return np.where(is_same, self.background, frames)

    def size_of(self, motion: np.ndarray) -> tuple[float, float]:
        """By how many pixels a `motion` moves the edges, and by how many degrees it rolls them."""
        points = self._finest.points
        shift = np.sqrt(np.mean(np.sum((moved(motion, points) - points) ** 2, axis=1)))
        (a, b), (c, d) = self._slopes(motion)
        return float(shift), abs(math.degrees(math.atan2(c - b, a + d)))

    def _slopes(self, motion: np.ndarray) -> np.ndarray:
        """The Jacobian of a `motion` at the frame's centre."""
        points = moved(motion, self.centre + np.eye(3, 2, -1))
        return (points[1:] - points[0]).T

    @cached_property
    def _allowance(self) -> np.ndarray:
        """By how much resampling and rounding may alter each still value of the background."""
        padded = np.pad(self.background, ((0, 0), (1, 1), (1, 1)), "edge")
        around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))
        spans = np.ptp(self.background, axis=(1, 2), keepdims=True)
        allowance = _EDGE_ERROR * np.ptp(around, axis=(3, 4)) + _ROUNDING * spans
        return allowance * (self.variation < _STILL * allowance.mean(axis=0) / _EDGE_ERROR)

    @cached_property
    def _lit(self) -> np.ndarray:
        """Pixels from all over the brighter half of the background."""
        sizes = np.abs(self.grey.ravel())
        bright = np.flatnonzero((sizes >= np.median(sizes)) & (sizes > 0))
        return bright[:: 1 + len(bright) // _LIT_PIXELS]

    @cached_property
    def _finest(self) -> Edges:
        return self._edges(_SPREADS[-1])

    @cached_property
    def _levels(self) -> list[Edges]:
        return [*map(self._edges, _SPREADS[:-1]), self._finest]

    def _edges(self, spread: float) -> Edges:
        down, across = (blur_matrix(n, spread) for n in self.grey.shape)
        image = down.T @ self.grey.astype(float) @ across
        dy, dx = np.gradient(image)
        slopes = np.hypot(dx, dy)
        doubt = _STILL * slopes + down.T @ self.variation @ across
        rows, columns = _best_of_blocks(slopes**2 / (doubt + 1e-30))
        dx, dy, values, slopes = (each[rows, columns] for each in (dx, dy, image, slopes))
        slopes = slopes + _MIN_SLOPE * np.quantile(slopes, 0.9) + 1e-30
        points = np.column_stack([columns, rows])
        x, y = ((points - self.centre) / self.radius).T
        outward = -(dx * x + dy * y)
        motions = np.array([dx * x, dx * y, dx, dy * x, dy * y, dy, outward * x, outward * y])
        lights = np.array([values, values * x, values * y, np.ones(len(x))]) / slopes
        units = np.sqrt(np.mean(lights**2, axis=1, keepdims=True)) + 1e-30
        basis = np.vstack([motions / slopes, lights / units])
        return Edges(down, across, points, values, slopes, basis, _solver(basis), units[0, 0])

    def _undoing(self, step: np.ndarray) -> np.ndarray:
        """The inverse of a step's homography, in pixels."""
        own = np.eye(3) + np.append(step, 0).reshape(3, 3) / self.radius
        to_pixels = np.diag([self.radius, self.radius, 1.0])
        to_pixels[:2, 2] = self.centre
        return to_pixels @ np.linalg.pinv(own) @ np.linalg.inv(to_pixels)

    def _best_shift(self, grey: np.ndarray) -> np.ndarray:
        """The homography of the shift by whole pixels at which the details correlate best."""
        ours, theirs = (np.fft.rfft2(_details(each)) for each in (self.grey, grey))
        scores, shape = np.fft.irfft2(theirs * ours.conj(), grey.shape), np.array(grey.shape)
        peak = (np.unravel_index(scores.argmax(), grey.shape) + shape // 2) % shape - shape // 2
        shifted = np.eye(3)
        shifted[:2, 2] = peak[::-1]
        return shifted


def moved(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where a homography takes rows of (column, row)."""
    mapped = points @ motion[:, :2].T + motion[:, 2]
    return mapped[:, :2] / np.where(np.abs(mapped[:, 2:]) > 1e-9, mapped[:, 2:], 1e-9)


def _details(grey: np.ndarray) -> np.ndarray:
    """A frame's middle frequencies, faded towards its border."""
    window = np.outer(*(np.hanning(n) for n in grey.shape)) ** 0.5
    return (blurred(grey, _SPREADS[-1]) - blurred(grey, _SPREADS[0])) * window


def _best_of_blocks(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of each block's best pixel, for the better half of the blocks."""
    inner = scores[1:-1, 1:-1] if min(scores.shape) > 4 else scores
    side = max(1, min(round(math.sqrt(inner.size / _BLOCKS)), *inner.shape))
    down, across = (n // side for n in inner.shape)
    grid = inner[: down * side, : across * side].reshape(down, side, across, side)
    blocks = grid.swapaxes(1, 2).reshape(down * across, -1)
    kept = np.argsort(-blocks.max(axis=1), kind="stable")[: 1 + len(blocks) // 2]
    rows, columns = np.divmod(blocks[kept].argmax(axis=1), side)
    border = (len(scores) - len(inner)) // 2
    return kept // across * side + rows + border, kept % across * side + columns + border


def _solver(basis: np.ndarray) -> np.ndarray:
    gram = basis @ basis.T + _RIDGE * basis.shape[1] * np.eye(len(basis))
    return np.linalg.solve(gram, basis).T


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row's values that are not NaN. It is several times as fast as NumPy's."""
    return np.sort(values, axis=1)[np.arange(len(values)), np.sum(~np.isnan(values), 1) // 2]


def _bilinear(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An `image` (rows, columns) at rows of (column, row), with NaN outside it."""
    last = np.array(image.shape[::-1]) - 1
    held = points.clip(0, last)
    first = np.minimum(held.astype(int), last - 1)
    (j, i), (x, y) = first.T, (held - first).T
    top, bottom = (image[k, j] * (1 - x) + image[k, j + 1] * x for k in (i, i + 1))
    return np.where((held == points).all(axis=1), top * (1 - y) + bottom * y, np.nan)


def _bicubic(frame: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The same for each channel of a `frame`, by Catmull-Rom splines, which keep edges sharp."""
    last = np.array(frame.shape[:0:-1]) - 1
    held = points.clip(0, last)
    first = held.astype(int)
    t = (held - first).astype(np.float32).T
    weights = (
        ((2 - t) * t - 1) * t / 2,
        ((3 * t - 5) * t * t + 2) / 2,
        ((4 - 3 * t) * t + 1) * t / 2,
        (t - 1) * t * t / 2,
    )
    padded = np.pad(frame.astype(np.float32), ((0, 0), (1, 2), (1, 2)), "edge")
    flat, width = padded.reshape(len(frame), -1), padded.shape[2]
    corner = first[:, 1] * width + first[:, 0]
    values = np.zeros((len(frame), len(points)), np.float32)
    for i, j in np.ndindex(4, 4):
        values += flat.take(corner + (i * width + j), axis=1) * (weights[i][1] * weights[j][0])
    return np.where(np.abs(held - points).max(axis=1) <= 0.5, values, np.nan)
