"""Learn the template of a rigid object that colour alone cannot follow well.

A large object that hardly moves is mostly part of the median background. Only slivers of its rim
then differ from that, and they change with the least move of the camera.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from cmore._util.checks import Array
from cmore.vision.cells import blurred
from cmore.vision.objects import TemplateObject, View, sightings

MAX_FRAMES = 32  # to which a template is fitted
REACH = 1.5  # widths of the colour object that it starts from, besides a margin
MARGIN, MIN_HALF, MAX_HALF = 4, 6, 14  # pixels: that margin, and the limits on half its side
ROUNDS = 3  # of finding it in each frame, and averaging what is found
VARIANCE_FLOOR = 0.02  # of the template's contrast, so that no pixel has all the weight
MIN_HEIGHT = 0.55  # of its fit in nearly all frames; an exact one has 1, and another place 0.37
MIN_MOVEMENT = 0.3  # pixels of standard deviation, under which it has stuck to the background


def fit_template_object(view: View, positions: Array, width: float) -> TemplateObject | None:
    """The object around a part that has these rough `positions` and `width`, if it is rigid."""
    view = View(view.scene, view.pixels[:MAX_FRAMES])
    images, positions = view.softened, positions[:MAX_FRAMES] - view.scene.corner
    half = int(np.clip(REACH * width + MARGIN, MIN_HALF, MAX_HALF))
    if min(images.shape[2:]) < 2 * half:
        return None
    usual = np.linalg.norm(positions - np.median(positions, axis=0), axis=1).argmin()
    first, at = images[usual : usual + 1], positions[usual : usual + 1]
    change = blurred(images.var(axis=0).sum(axis=0), 4)[None, None] ** 0.5
    window = np.outer(*[np.hanning(2 * half + 3)[1:-1]] * 2)
    found = _weighted(_patches(first, at, half)[0], window * _patches(change, at, half)[0, 0])
    for _ in range(ROUNDS):
        patches = _patches(images, found.positions(view) - view.scene.corner, half)
        spread = patches.var(axis=0).sum(axis=0)
        floor = VARIANCE_FLOOR * found.scale
        found = _weighted(np.median(patches, axis=0), window**0.5 / (blurred(spread, 1) + floor))
    rivals = np.prod(sightings(view, [found]), axis=0)
    found = replace(found, scale=-found.scale * float(np.log(np.median(rivals) + 1e-30)) + 1e-30)
    moves = np.linalg.norm(found.positions(view).std(axis=0)) > MIN_MOVEMENT
    is_distinct = np.quantile(sightings(view, [found])[0], 0.1) > MIN_HEIGHT
    return found if moves and is_distinct else None


def _weighted(image: Array, weights: Array) -> TemplateObject:
    """For now its scale is its contrast: its difference from a plain surface."""
    weights = (weights + 1e-30) / np.sum(weights + 1e-30)
    mean = np.sum(weights * image, axis=(1, 2), keepdims=True)
    contrast = float(np.sum(weights * (image - mean) ** 2)) + 1e-30
    return TemplateObject(image.astype(np.float32), weights.astype(np.float32), contrast)


def _patches(images: Array, centres: Array, half: int) -> Array:
    """The square around each image's centre (column, row), as (n, channels, side, side)."""
    offsets = np.indices((2 * half + 1,) * 2) - half
    return np.array(
        [
            [
                map_coordinates(plane, offsets + at[::-1, None, None], order=1, mode="nearest")
                for plane in image
            ]
            for image, at in zip(images, centres, strict=True)
        ]
    )
