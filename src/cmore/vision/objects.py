"""The encoder's inference: from the pixels of a frame to a descriptor of each object in it.

Exported policies hold a copy of this file, so it imports only NumPy and files that do likewise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore.vision.cells import (
    blurred,
    least_squares,
    lighting_basis,
    raw_features,
    responses,
    scaled_features,
    to_cells,
)
from cmore.vision.moments import PAIRS, descriptors, measure, patches, peaks

MAX_CELLS = 2000  # in the detectors' grid, whose features cost more than all the rest
MAX_DETECTOR_WIDTH = 2.5  # cells; a wider window takes in clutter that a detector also responds to
_LIGHTING_PIXELS = 800  # enough to fit the 8 numbers of a channel's lighting
_LIGHTING_STEPS = 3
_LIGHTING_CLIP = 3.0  # median residuals; past this a pixel shows an object, not the light
_MIN_CONTRAST = 0.03  # of the mean squared contrast; where it is less, the mask fades out
_NOISE_ALLOWANCE = 3.0  # noise variances, by which a pixel's colour may be off at no cost
_MAX_STRENGTH = 2.5  # of a matte; a stronger change is another object of the same hue
MAX_TEMPLATE_HALF = 14  # pixels on each side of a template's centre
_FAST_SIZES = sorted(k * 2**i for k in (8, 9, 10, 12, 15) for i in range(16))  # for an FFT
_TEMPLATE_BLUR = 1.5  # twice its variance, in pixels
_RIVAL_WIDTHS = 2.5  # of an object's window, beyond which a peak is another object's
_MASK_THRESHOLD = 0.4  # the share of a detector's peak at which its object ends


@dataclass(frozen=True, eq=False)
class Scene:
    """What the frames have in common.

    Attributes:
        background: The frame without its moving objects, (channels, rows, columns).
        noise: The variance of a pixel's noise, summed over its channels.
        region: The top, bottom, left and right of the part of the frame where things move.
        centre, spread: The scale of each feature of the detectors' cells.
    """

    background: np.ndarray
    noise: float
    region: tuple[int, ...]
    centre: np.ndarray
    spread: np.ndarray

    @property
    def corner(self) -> np.ndarray:
        """The (column, row) of the region's first pixel."""
        return np.array([self.region[2], self.region[0]])

    @property
    def region_size(self) -> int:
        """The number of pixels in the region."""
        return self.cropped(self.background[0]).size

    @property
    def cell_size(self) -> int:
        """The side of a detector's cell, in pixels."""
        height, width = self.cropped(self.background).shape[1:]
        return min(math.ceil(math.sqrt(height * width / MAX_CELLS)), height // 2, width // 2)

    def cropped(self, images: np.ndarray) -> np.ndarray:
        """The region of `images` (..., rows, columns)."""
        top, bottom, left, right = self.region
        return images[..., top:bottom, left:right]

    def cells(self, pixels: np.ndarray) -> np.ndarray:
        """The detectors' grid over the region of `pixels` (n, channels, rows, columns)."""
        region = self.cropped(pixels)
        # With each channel as a frame of its own, pooling runs along contiguous memory.
        pooled = to_cells(region.reshape(-1, *region.shape[2:], 1), self.cell_size)
        pooled = pooled.reshape(*pixels.shape[:2], *pooled.shape[1:]).swapaxes(1, 2)
        return pooled.reshape(len(pixels), -1, *pooled.shape[3:])

    @cached_property
    def level(self) -> np.ndarray:
        """The background's mean in each channel, as (channels, 1, 1)."""
        return self.background.mean(axis=(1, 2), keepdims=True)

    @cached_property
    def background_cells(self) -> np.ndarray:
        """The background's mean in each cell."""
        return self.cells(self.background[None])[0, : len(self.background)]

    def cell_centres(self, cells: np.ndarray) -> np.ndarray:
        """The (column, row) in pixels, for a (column, row) in cells."""
        return (cells + 0.5) * self.cell_size - 0.5 + self.corner

    def change(self, pixels: np.ndarray) -> np.ndarray:
        """The region of `pixels` less the background, under the lighting that fits each frame.

        The fit is Huber's robust regression, so that objects do not pass for a change of light.
        """
        (channels, *_), n = self.background.shape, len(pixels)
        sampled, basis, solver, region_basis = self._lighting
        residuals = pixels.reshape(n, channels, -1)[:, :, sampled]
        residuals = (residuals - self.background.reshape(channels, -1)[:, sampled]).swapaxes(0, 1)
        light = np.zeros((channels, n, basis.shape[1]), np.float32)
        for _ in range(_LIGHTING_STEPS):
            left = residuals - light @ basis
            middle = len(sampled) // 2
            limit = _LIGHTING_CLIP * np.partition(np.abs(left), middle)[..., middle, None]
            light += left.clip(-limit, limit) @ solver
        change = self.cropped(pixels) - self.cropped(self.background)
        if light.any():
            change -= (light @ region_basis).swapaxes(0, 1).reshape(change.shape)
        return change

    @cached_property
    def _lighting(self) -> tuple[np.ndarray, ...]:
        """Pixels spread over the frame, their lighting basis and its solver, and the region's."""
        basis, size = lighting_basis(self.background), self.background[0].size
        golden = np.arange(_LIGHTING_PIXELS) * (math.sqrt(5) - 1) / 2 % 1
        sampled = np.unique((size * golden).astype(int))
        region = self.cropped(basis.reshape(*basis.shape[:2], *self.background.shape[1:]))
        region = region.reshape(*basis.shape[:2], -1).astype(np.float32)
        return (
            sampled,
            basis[..., sampled].astype(np.float32),
            least_squares(basis[..., sampled]),
            region,
        )


class View:
    """A few frames of a `scene`, with what several objects need of them computed once."""

    def __init__(self, scene: Scene, pixels: np.ndarray) -> None:
        self.scene, self.pixels = scene, pixels
        self.maps: dict[object, np.ndarray] = {}  # how well each object fits at each place
        self.places: dict[object, np.ndarray] = {}  # where each template object has been found

    @cached_property
    def change(self) -> np.ndarray:
        return self.scene.change(self.pixels)

    @cached_property
    def squared_change(self) -> np.ndarray:
        return np.einsum("ncij,ncij->nij", self.change, self.change)

    @cached_property
    def softened(self) -> np.ndarray:
        """The region in the background's light, blurred so that the pixel grid does not show."""
        return blurred(self.change + self.scene.cropped(self.scene.background), _TEMPLATE_BLUR)

    @cached_property
    def spectra(self) -> tuple[np.ndarray, tuple[int, ...]]:
        """The transforms of its channels and of their sum of squares, padded; and that shape."""
        before, sides = MAX_TEMPLATE_HALF + 1, self.softened.shape[2:]
        shape = tuple(next(m for m in _FAST_SIZES if m >= n + 2 * before) for n in sides)
        pads = [(before, m - n - before) for m, n in zip(shape, sides, strict=True)]
        images = np.pad(self.softened - self.scene.level, [(0, 0), (0, 0), *pads], "edge")
        squares = np.einsum("ncij,ncij->nij", images, images)[:, None]
        return np.fft.rfft2(np.concatenate([images, squares], axis=1)), shape

    @cached_property
    def cells(self) -> np.ndarray:
        return self.scene.cells(self.pixels)

    @cached_property
    def raw_features(self) -> np.ndarray:
        return raw_features(self.cells, self.scene.background_cells)

    @cached_property
    def features(self) -> np.ndarray:
        return scaled_features(self.raw_features, self.scene.centre, self.scene.spread)


@dataclass(frozen=True, eq=False)
class ColourObject:
    """An object of about one colour in front of the background.

    Attributes:
        colour, transparency: It shows as `colour` + `transparency` × the background.
        tolerance: The tangent of the angle in colour space at which a change counts half.
        home, reach: Of several look-alikes, it is the one within about `reach` of this position.
        width: The standard deviation of the window over its mask, in pixels.
        template: Its harmonics at an angle of 0, each over its variance.
    """

    colour: np.ndarray
    transparency: float
    tolerance: float
    home: np.ndarray
    reach: float
    width: float
    template: np.ndarray

    def contrast(self, scene: Scene) -> np.ndarray:
        """The change that it makes to each pixel of the region, by covering it."""
        behind = scene.cropped(scene.background)
        return self.colour[:, None, None] - np.float32(1 - self.transparency) * behind

    def strengths(self, view: View) -> np.ndarray:
        """Its alpha matte: how much of each pixel it must cover to give that pixel's change.

        A change in another direction of colour space is another object's, and counts as 0.
        """
        contrast = self.contrast(view.scene)
        squared = np.sum(contrast**2, axis=0) + np.float32(1e-30)
        along = np.einsum("ncij,cij->nij", view.change, contrast / np.sqrt(squared))
        explained = along * along
        allowed = self.tolerance**2 * explained + (_NOISE_ALLOWANCE * view.scene.noise + 1e-30)
        mismatch = np.minimum(view.squared_change - explained, 100 * allowed) / allowed
        along *= np.sqrt(squared) / np.maximum(squared, _MIN_CONTRAST * squared.mean())
        return along / (1 + np.square(mismatch * mismatch))

    def fits(self, strengths: np.ndarray) -> np.ndarray:
        """How well it would fit at each pixel. A change far stronger than its own fits badly."""
        return blurred(np.minimum(strengths, _MAX_STRENGTH - strengths).clip(0, 1), self.width**2)

    def scores(self, fits: np.ndarray, scene: Scene) -> np.ndarray:
        """Its `fits`, which count up to twice near its home."""
        rows, columns = np.ogrid[: fits.shape[1], : fits.shape[2]]
        x, y = self.home - scene.corner
        near = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * self.reach**2))
        return fits * (1 + near).astype(np.float32)

    def measure(self, view: View) -> tuple[np.ndarray, ...]:
        """Its position, size and harmonics in each frame."""
        strengths = self.strengths(view)
        view.maps[self] = fits = self.fits(strengths)
        starts = peaks(self.scores(fits, view.scene))
        parts, corners = patches(strengths, starts, self.width)
        centres, size, harmonics = measure(parts, starts - corners, self.width)
        return centres + corners + view.scene.corner, size, harmonics

    def describe(self, view: View) -> np.ndarray:
        return descriptors(self.measure(view), self.template)


@dataclass(frozen=True, eq=False)
class DetectedObject:
    """An object at the peak of a linear detector on the cells' features. It needs no background.

    `width` and `template` are as for a `ColourObject`, with the width in cells.
    """

    weights: np.ndarray
    width: float
    template: np.ndarray


def detector_masks(maps: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """From `responses`, each frame's and each detector's mask in a patch around its peak, as rows.

    Also each peak's position in its patch, the patch's first cell, and the peak's height.
    """
    maps = maps.reshape(-1, *maps.shape[2:])
    starts = peaks(maps)
    parts, corners = patches(maps, starts, width)
    heights = np.maximum(parts.max(axis=(1, 2)), 1e-6)
    masks = (parts / (_MASK_THRESHOLD * heights[:, None, None]) - 1).clip(0, 1)
    return masks, starts - corners, corners, heights


def _describe_detected(view: View, found: list[DetectedObject]) -> np.ndarray:
    """All at once, which is several times faster than singly: (n, objects, pairs, 2)."""
    n, weights = len(view.pixels), np.stack([each.weights for each in found])
    maps = responses(view.features, weights)
    view.maps.update(zip(found, maps.swapaxes(0, 1), strict=True))
    masks, starts, corners, heights = detector_masks(maps, MAX_DETECTOR_WIDTH)
    centres, size, harmonics = measure(masks, starts, np.tile([[f.width] for f in found], (n, 1)))
    size[:, 0] += np.log(heights)
    measures = view.scene.cell_centres(centres + corners), size, harmonics
    templates = np.tile([each.template for each in found], (n, 1))
    return descriptors(measures, templates).reshape(n, len(found), -1, 2)


@dataclass(frozen=True, eq=False)
class TemplateObject:
    """A rigid object, where its `image` (channels, side, side) has the least squared difference.

    The `weights` of its pixels sum to 1, and are low where the background shows. `scale` is the
    usual difference at the best place elsewhere. Its descriptor is 0 but for the position.
    """

    image: np.ndarray
    weights: np.ndarray
    scale: float

    @property
    def width(self) -> float:
        return len(self.weights) / 6

    def positions(self, view: View) -> np.ndarray:
        """The (column, row) of its centre in each frame, to a fraction of a pixel."""
        if self not in view.places:
            view.places[self] = self._search(view)
        return view.places[self]

    def _search(self, view: View) -> np.ndarray:
        (spectra, shape), half = view.spectra, len(self.weights) // 2
        own, (height, width) = self.image - view.scene.level, view.softened.shape[2:]
        filters = np.fft.rfft2(np.array([*(-2 * self.weights * own), self.weights], "f4"), shape)
        squares = np.fft.irfft2(np.einsum("ncij,cij->nij", spectra, filters.conj()), shape)
        first = MAX_TEMPLATE_HALF - half
        squares = squares[:, first : first + height + 2, first : first + width + 2]
        squares = squares + np.float32(np.sum(self.weights * own**2))
        view.maps[self] = np.exp(-squares[:, 1:-1, 1:-1].clip(0) / self.scale)
        starts = peaks(-squares[:, 1:-1, 1:-1])
        return starts + _towards_minimum(squares, starts.astype(int)) + view.scene.corner

    def describe(self, view: View) -> np.ndarray:
        return np.pad(self.positions(view)[:, None], ((0, 0), (0, len(PAIRS) - 1), (0, 0)))


def _towards_minimum(maps: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A Newton step of at most a pixel, from the middle of each map's 3 × 3 block at `corners`."""
    blocks = np.lib.stride_tricks.sliding_window_view(maps, (3, 3), axis=(1, 2))
    b = blocks[np.arange(len(maps)), corners[:, 1], corners[:, 0]].astype(float)
    dx, dy = (b[:, 1, 2] - b[:, 1, 0]) / 2, (b[:, 2, 1] - b[:, 0, 1]) / 2
    xx, yy = b[:, 1] @ [1, -2, 1], b[:, :, 1] @ [1, -2, 1]
    xy = (b[:, 2, 2] + b[:, 0, 0] - b[:, 0, 2] - b[:, 2, 0]) / 4
    determinant = np.maximum(xx * yy - xy**2, 0.01 * np.abs(xx * yy) + 1e-30)
    return (np.column_stack([xy * dy - yy * dx, xy * dx - xx * dy]) / determinant[:, None]).clip(
        -1, 1
    )


@dataclass(frozen=True, eq=False)
class Components:
    """The cells' coordinates along principal `axes`, for frames that are not about an object."""

    axes: np.ndarray

    def describe(self, view: View) -> np.ndarray:
        colours = view.cells[:, : len(view.scene.background)]
        return (colours.reshape(len(colours), -1) @ self.axes.T).reshape(len(colours), -1, 2)


Source = ColourObject | DetectedObject | TemplateObject | Components


def describe_view(view: View, sources: Sequence[Source]) -> np.ndarray:
    """The descriptor of each source in each frame, (n, sources, pairs, 2)."""
    values = np.empty((len(view.pixels), len(sources), len(PAIRS), 2))
    detected = {i: each for i, each in enumerate(sources) if isinstance(each, DetectedObject)}
    if detected:
        values[:, list(detected)] = _describe_detected(view, list(detected.values()))
    for i, source in enumerate(sources):
        if not isinstance(source, DetectedObject):
            values[:, i] = source.describe(view)
    return values


def sightings(view: View, sources: Sequence[Source]) -> tuple[np.ndarray, np.ndarray]:
    """For each frame and object: the height of its best fit, and the best elsewhere over that."""
    followed = [source for source in sources if not isinstance(source, Components)]
    describe_view(view, [source for source in followed if source not in view.maps])
    heights, rivals = np.empty((2, len(view.pixels), len(followed)))
    for j, source in enumerate(followed):
        maps = view.maps[source]
        (x, y), reach = peaks(maps).T[:, :, None, None], _RIVAL_WIDTHS * source.width
        rows, columns = np.ogrid[: maps.shape[1], : maps.shape[2]]
        is_near = (np.abs(columns - x) <= reach) & (np.abs(rows - y) <= reach)
        heights[:, j] = np.maximum(maps.max(axis=(1, 2)), 1e-30)
        rivals[:, j] = np.where(is_near, 0, maps).max(axis=(1, 2)) / heights[:, j]
    return heights, rivals
