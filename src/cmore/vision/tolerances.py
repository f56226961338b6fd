"""Set the tolerances of an encoder's checks from the frames that it was fitted to."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cmore._util.checks import Array
from cmore.vision.alignment import Aligner
from cmore.vision.checks import Tolerances, colour_agreement
from cmore.vision.frames import chunks
from cmore.vision.objects import Components, Scene, Source, TemplateObject, View, sightings

MAX_FRAMES = 100  # the latest, from which the tolerances are set
MIN_FRAMES = 12  # with fewer, too little is known of an object's looks to call it missing
RARE = 0.05  # the share of those frames that may be odd themselves, and is ignored at each end
GAIN_MARGIN = 1.08  # beyond the usual light, within which rescaling would gain nothing
MAX_GAIN_RATIO = 5.0  # of the most usual light to the least; past it, the background shows none
MAX_VARIATION = 0.5  # of the background's level, that the frames may differ by and still show light
MAX_USUAL_MISFIT = 1.5  # pixels; frames that differ by more have no common scene to be aligned to
MIN_SLOPE = 0.002  # of the frames' range, for each pixel; a plainer background shows no motion
MARGIN = 2.0  # times a usual shift or misfit, from which a frame is unusual
MIN_SHIFT, MIN_MISFIT = 0.08, 0.08  # pixels, that resampling a frame would not improve on
MIN_WORST_MISFIT = 0.45  # pixels; an aligned view leaves under 0.3, and another view over 0.7
MIN_AGREEMENT = 0.5  # of the colours with the background's, for an exchange to show
HEIGHT_SHARE = 0.65  # of a low usual height, under which an object counts as covered
TEMPLATE_HEIGHT_SHARE = 0.87  # the same for a template, which the bare background also fits in part
MIN_RIVAL = 0.7  # of an object's own height, from which another peak is a look-alike
RIVAL_MARGIN = 1.3  # times a high usual rival


def fit_tolerances(scene: Scene, sources: Sequence[Source], pixels: Array) -> Tolerances:
    """For the `sources` of a `scene`, from its aligned frames, oldest first."""
    pixels, background = pixels[-MAX_FRAMES:], scene.background
    grey, plain = pixels.mean(axis=1, dtype=np.float32), background.mean(axis=0)
    gains = Aligner(background, plain).gains(grey)
    (least, most), limits = _usual(gains), (-math.inf, math.inf)
    if least > 0 and most < MAX_GAIN_RATIO * least:
        relit = grey / gains.clip(least / 2, 2 * most)[:, None, None]
        if np.abs(relit - plain).mean() < MAX_VARIATION * np.abs(plain).mean():
            grey, limits = relit, (float(least / GAIN_MARGIN), float(most * GAIN_MARGIN))
    variation = np.abs(grey - plain).mean(axis=0)
    aligner = Aligner(background, variation)
    shift, misfit = (float(_usual(each)[1]) for each in aligner.at_rest(grey))
    if misfit > MAX_USUAL_MISFIT or aligner.strong_slope < MIN_SLOPE * np.ptp(grey):
        shift = misfit = math.inf
    has_colours = len(background) in (3, 4)
    has_colours = has_colours and _usual(colour_agreement(pixels, background))[0] > MIN_AGREEMENT
    repeats = (pixels[1:] == pixels[:-1]).all(axis=(1, 2, 3))
    return Tolerances(
        variation,
        limits,
        max(MIN_SHIFT, MARGIN * shift),
        max(MIN_MISFIT, MARGIN * misfit),
        max(MIN_WORST_MISFIT, MARGIN * misfit),
        bool(has_colours),
        *_of_objects(scene, sources, pixels),
        may_repeat=bool(len(pixels) < MIN_FRAMES or repeats.mean() > 2 * RARE),
        n_frames=len(pixels),
    )


def _of_objects(scene: Scene, sources: Sequence[Source], pixels: Array) -> tuple[Array, Array]:
    """Each keypoint's least height and greatest rival. A height that varies may be lower still."""
    if len(pixels) < MIN_FRAMES:
        return np.empty(0), np.empty(0)
    parts = [sightings(View(scene, each), sources) for each in chunks(pixels, scene.region_size)]
    heights, rivals = map(np.concatenate, zip(*parts, strict=True))
    low = _usual(heights)[0]
    is_template = [isinstance(s, TemplateObject) for s in sources if not isinstance(s, Components)]
    shares = np.where(is_template, TEMPLATE_HEIGHT_SHARE, HEIGHT_SHARE)
    shares = np.minimum(shares, low / (np.median(heights, axis=0) + 1e-30))
    return low * shares, np.maximum(MIN_RIVAL, RIVAL_MARGIN * _usual(rivals)[1])


def _usual(values: Array) -> Array:
    """The low and the high of each column, without the rare values."""
    return np.quantile(values, [RARE, 1 - RARE], axis=0)
