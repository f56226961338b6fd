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
from cmore.vision.objects import MAX_TEMPLATE_HALF, TemplateObject, View, sightings
from cmore.vision.shapes import fit_width

REACH = 1.5  # widths of a window over what moves, besides a margin
MARGIN, MIN_HALF = 4, 6  # pixels: that margin, and the least on each side of a template's centre
ROUNDS = 3  # of finding it in each frame, and averaging what is found
VARIANCE_FLOOR = 0.02  # of the template's contrast, so that no pixel has all the weight
MIN_WEIGHT = 0.01  # of a pixel that looks like the background's
MAX_UNEXPLAINED = 0.2  # of the change around it; a true fit leaves about 0.1, and a false one 0.4
GOOD_FIT = 0.08  # the same, under which no other start is tried
MIN_HEIGHT = 0.55  # of its fit in nearly all frames; an exact one has 1, and another place 0.37
MIN_MOVEMENT = 0.3  # pixels of standard deviation, under which it has stuck to the background


def best_template(view: View, positions: Array, width: float) -> TemplateObject | None:
    """The rigid object around a part that has these rough `positions` and `width`, if any.

    One fit starts from where the part is in each frame. As a sliver of the rim may move otherwise
    than its object, another starts from one frame alone.
    """
    images, positions = view.softened, positions - view.scene.corner
    if (room := min(images.shape[2:]) // 2) < MIN_HALF:
        return None
    usual = np.linalg.norm(positions - np.median(positions, axis=0), axis=1).argmin()
    change = blurred(images.var(axis=0).sum(axis=0), 4)[None] ** 0.5
    width, at = fit_width(change / change.max(), positions[[usual]], width, MAX_TEMPLATE_HALF)
    half = int(np.clip(REACH * width + MARGIN, MIN_HALF, min(MAX_TEMPLATE_HALF, room)))
    moving = _patches(change[None], at, half)[0, 0]
    single = _weighted(_patches(images[[usual]], at, half)[0], _window(half) * moving)
    starts = at + positions - positions[usual], single.positions(view) - view.scene.corner
    fits = filter(
        None, (_refined(view, own, moving, VARIANCE_FLOOR * single.scale) for own in starts)
    )
    errors: dict[TemplateObject, float] = {}
    for each in fits:
        errors[each] = unexplained(view, each)
        if errors[each] < GOOD_FIT:
            break
    best = min(errors, key=errors.__getitem__, default=None)
    return best if best and errors[best] < MAX_UNEXPLAINED else None


def unexplained(view: View, found: TemplateObject) -> float:
    """The share of the change around an object that neither it nor the background explains.

    A template that has slid along an edge of the background fits well, but leaves much.
    """
    centres, half = found.positions(view) - view.scene.corner, len(found.weights) // 2
    patches = _patches(view.softened, centres, half)
    still = np.broadcast_to(np.median(view.softened, axis=0), view.softened.shape)
    change = np.sum((patches - _patches(still, centres, half)) ** 2, axis=1)
    left = np.minimum(change, np.sum((patches - found.image) ** 2, axis=1))
    return float(left.sum() / (change.sum() + 1e-30))


def _refined(view: View, centres: Array, moving: Array, floor: float) -> TemplateObject | None:
    """The object that is near these `centres`, if it is distinct and moves.

    `moving` is how much each pixel of its template varies, in frames that do not follow it.
    """
    for _ in range(ROUNDS):
        patches = _patches(view.softened, centres, half := len(moving) // 2)
        spread = blurred(patches.var(axis=0).sum(axis=0), 4)
        # A pixel is the object's as far as following the object makes it steadier.
        own = (1 - spread / (moving**2 + 1e-30)).clip(MIN_WEIGHT, 1)
        found = _weighted(np.median(patches, axis=0), _window(half) ** 0.5 * own / (spread + floor))
        centres = found.positions(view) - view.scene.corner
    rivals = np.prod(sightings(view, [found]), axis=0)
    found = replace(found, scale=-found.scale * float(np.log(np.median(rivals) + 1e-30)) + 1e-30)
    is_distinct = np.quantile(sightings(view, [found])[0], 0.1) > MIN_HEIGHT
    return found if is_distinct and np.linalg.norm(centres.std(axis=0)) > MIN_MOVEMENT else None


def _window(half: int) -> Array:
    return np.outer(*[np.hanning(2 * half + 3)[1:-1]] * 2)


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
