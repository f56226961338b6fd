"""Find the background, the region where things move, and objects of one colour, with no labels."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.vision.cells import blurred
from cmore.vision.moments import peaks
from cmore.vision.objects import ColourObject, Scene, View
from cmore.vision.shapes import MIN_WIDTH, NO_TEMPLATE, fit_template, fit_width

MIN_SALIENCE = 6.0  # times a pixel's usual squared change, which noise alone stays under
MIN_RELATIVE_CHANGE = 0.01  # of the strongest squared change; less is a shadow or a reflection
MIN_REGION_CHANGE = 0.001  # the same for the region, which must hold even a faint object
MIN_REGION_SIDE = 12  # pixels, so that the detectors' cells have surroundings
MAX_OBJECTS = 6
MIN_PRESENCE = 0.3  # the share of frames that must show something for it to be an object
FITTING_STEPS = 3
MIN_TOLERANCE = 0.35  # of an object's colour, which keeps blue apart from blue-grey on white
MAX_TOLERANCE = 1.5  # which takes in all of a shaded object's rim
TOLERANCE_SHARE = 0.6  # of the way to the nearest other object's colour, as tangents
OPAQUE_ODDS = 1.2  # in the vote on a first guess, as most things are opaque
NOISE_FLOOR = 0.25  # of a matte, under which pixels do not count towards an object's extent
FULL_COVER = 0.7  # of a matte's peak, over which a pixel shows the object's own colour
MIN_COVER = 0.08  # of a blurred matte, over which a pixel's change counts as explained
EXTENT = 2.5  # window widths, past which nothing belongs to the object
MIN_SCORE = 0.2  # of an object's median score, under which it is hidden or absent
MAX_RIVAL = (
    0.6  # of an object's score, for the best score elsewhere in a frame where it is distinct
)
MIN_FILL = 0.06  # of its window, that a reliable object covers; a disc covers 0.45
MIN_DISTINCT = 0.8  # the share of frames in which a reliable object is distinct


class Segmentation(NamedTuple):
    """The `objects`, their `positions`, which are `reliable`, and if they explain all motion."""

    objects: list[ColourObject]
    positions: list[Array]
    reliable: list[bool]
    complete: bool


def fit_scene(pixels: Array, earlier: Scene | None) -> Scene:
    """The scene of these frames. It keeps an `earlier` one's region and scales if they fit."""
    background = np.median(pixels, axis=0).astype(np.float32)
    _, height, width = background.shape
    scene = Scene(background, 0.0, (0, height, 0, width), np.empty(0), np.empty(0))
    squares = View(scene, pixels).squared_change
    noise = float(np.quantile(squares[:32], 0.65))  # about the mean of a chi-squared variable
    strongest = blurred(squares, 1).max(axis=0)
    moving = strongest > max(MIN_SALIENCE * noise, MIN_REGION_CHANGE * strongest.max())
    tight, padded = (_region(moving, margin) for margin in (0, 0.1 + 3 / len(pixels)))
    if earlier is not None and _still_fits(earlier.region, tight, padded):
        return replace(earlier, background=background, noise=noise)
    scene = replace(scene, noise=noise, region=padded)
    raw = View(scene, pixels[:32]).raw_features
    centre = raw.mean(axis=(0, 2, 3), keepdims=True)[0]
    spread = np.abs(raw - centre).mean(axis=(0, 2, 3), keepdims=True)[0]
    return replace(scene, centre=centre, spread=np.maximum(spread, 1e-2 * spread.max() + 1e-6))


def _region(moving: Array, margin: float) -> tuple[int, ...]:
    """The bounding box of the `moving` pixels, with a `margin` as a share of its side."""
    sides = []
    for used in (moving.max(axis=1), moving.max(axis=0)):
        first, end = int(used.argmax()), len(used) - int(used[::-1].argmax())
        pad = math.ceil(margin * (end - first) + MIN_REGION_SIDE / 2) if margin else 0
        sides += [max(0, first - pad), min(len(used), end + pad)]
    return tuple(sides)


def _still_fits(region: tuple[int, ...], tight: tuple[int, ...], padded: tuple[int, ...]) -> bool:
    """Whether `region` holds the `tight` box, and is under twice as large as the `padded` one."""
    area, needed = ((box[1] - box[0]) * (box[3] - box[2]) for box in (region, padded))
    return bool(np.all(np.subtract(tight, region) * [1, -1, 1, -1] >= 0)) and area < 2 * needed


def segment(view: View) -> Segmentation:
    """Explain what moves greedily: fit an object to the strongest change, remove it, and repeat."""
    squares = np.minimum(blurred(view.squared_change, 1), view.squared_change)
    faint = MIN_RELATIVE_CHANGE * np.median(squares.max(axis=(1, 2))) / MIN_SALIENCE
    usual = np.maximum(np.quantile(squares, 0.25, axis=0), max(view.scene.noise, faint) + 1e-30)
    salience = squares / usual.astype(np.float32)
    objects: list[ColourObject] = []
    positions: list[Array] = []
    reliable: list[bool] = []
    is_complete = True
    for _ in range(MAX_OBJECTS):
        shown = np.flatnonzero(salience.max(axis=(1, 2)) > MIN_SALIENCE)
        if len(shown) < MIN_PRESENCE * len(salience):
            objects = [_with_tolerance(each, objects, view.scene) for each in objects]
            return Segmentation(
                objects, positions, reliable, is_complete and all(reliable) and any(reliable)
            )
        strongest = peaks(salience[shown])
        found = _first_guess(view, shown, strongest)
        for _ in range(FITTING_STEPS):
            found = _refitted(view, found)
        centres, sizes, harmonics = found.measure(view)
        strengths = found.strengths(view)
        inside = _distances(centres - view.scene.corner, strengths.shape) < EXTENT * found.width
        salience[inside & (blurred(strengths.clip(0, 1), 2) > MIN_COVER)] = 0
        salience[shown] *= _distances(strongest, salience.shape) > EXTENT * MIN_WIDTH
        is_repeat = any(np.median(np.hypot(*(centres - each).T)) < MIN_WIDTH for each in positions)
        if is_repeat or found.width >= _max_width(view):  # scattered, and not one object
            is_complete = False
            continue
        scores = found.scores(view.maps[found], view.scene)
        rivals, own = np.where(inside, 0, scores).max(axis=(1, 2)), scores.max(axis=(1, 2))
        distinct = (rivals < MAX_RIVAL * own) & (own > MIN_SCORE * np.median(own))
        fill = np.exp(np.median(sizes[:, 0])) / (2 * math.pi * found.width**2)
        objects.append(replace(found, template=fit_template(harmonics)))
        reliable.append(bool(distinct.mean() >= MIN_DISTINCT and fill > MIN_FILL))
        positions.append(centres)
    return Segmentation(objects, positions, reliable, False)


def _with_tolerance(own: ColourObject, objects: list[ColourObject], scene: Scene) -> ColourObject:
    """`own` with the widest tolerance that keeps the other `objects` out of its mask."""
    directions = [each.contrast(scene) for each in (own, *objects)]
    directions = [each / (np.linalg.norm(each, axis=0) + 1e-30) for each in directions]
    cosines = [
        np.quantile(np.sum(directions[0] * direction, axis=0), 0.9)
        for each, direction in zip(objects, directions[1:], strict=True)
        if each is not own
    ]
    tangent = math.tan(math.acos(min(1.0, max([0.0, *cosines]))))
    return replace(own, tolerance=min(max(TOLERANCE_SHARE * tangent, MIN_TOLERANCE), MAX_TOLERANCE))


def _first_guess(view: View, frames: Array, places: Array) -> ColourObject:
    """The object with the commonest colour at these `places`, opaque or else adding its colour."""
    columns, rows = places.astype(int).T
    change = view.change[frames, :, rows, columns]
    behind = view.scene.cropped(view.scene.background)[:, rows, columns].T
    colours = np.stack([change + behind, change])
    misses = np.sum((colours[:, :, None] - colours[:, None]) ** 2, axis=3)
    alike = misses < MIN_TOLERANCE**2 * np.sum(change**2, axis=1)
    votes = alike.sum(axis=2) * [[OPAQUE_ODDS], [1]]
    transparency, best = np.unravel_index(votes.argmax(), votes.shape)
    reach = math.sqrt(places[alike[transparency, best]].var(axis=0).sum()) + MIN_WIDTH
    return ColourObject(
        colours[transparency, best],
        float(transparency),
        MIN_TOLERANCE,
        view.scene.corner + places[best],
        reach,
        2 * MIN_WIDTH,
        NO_TEMPLATE,
    )


def _refitted(view: View, guess: ColourObject) -> ColourObject:
    """Find the object in each frame, and fit its attributes to the pixels that it fully covers."""
    scene, strengths = view.scene, guess.strengths(view)
    starts = peaks(guess.scores(guess.fits(strengths), scene))
    masks = (strengths - NOISE_FLOOR).clip(0, 1 - NOISE_FLOOR)
    width, centres = fit_width(masks, starts, guess.width, _max_width(view))
    near = strengths * (_distances(centres, masks.shape) < 2 * width)
    tops = near.max(axis=(1, 2), keepdims=True)
    covered = near > np.maximum(FULL_COVER * np.minimum(tops, 1), NOISE_FLOOR * np.median(tops))
    frames, rows, columns = np.nonzero(covered)
    if not len(frames):
        return guess
    change = view.change[frames, :, rows, columns]
    behind = scene.cropped(scene.background)[:, rows, columns].T
    colour = np.mean(change + (1 - guess.transparency) * behind, axis=0, dtype=float)
    home = np.median(centres, axis=0)
    reach = 1.5 * float(np.median(np.linalg.norm(centres - home, axis=1))) + width
    home += scene.corner
    return replace(guess, colour=colour.astype(np.float32), home=home, reach=reach, width=width)


def _max_width(view: View) -> float:
    return max(view.change.shape[2:]) / 4


def _distances(centres: Array, shape: tuple[int, ...]) -> Array:
    """Each pixel's distance from its frame's centre, for a `shape` of (n, rows, columns)."""
    across, down = (np.arange(n) - centres[:, [k]] for k, n in enumerate(shape[:0:-1]))
    return np.sqrt(down.astype("f4")[:, :, None] ** 2 + across.astype("f4")[:, None] ** 2)
