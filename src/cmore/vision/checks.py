"""Align frames to the learned scene, and check that they show what the encoder needs.

Every check compares a frame with those that the encoder was fitted to. So a camera that shakes or
moves by design has wide tolerances, and is left alone. Exported policies hold a copy of this file,
so it imports only NumPy and files that do likewise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore.vision.alignment import Aligner
from cmore.vision.findings import COLOURS, DARK, DOUBLE, MISSING, MOVED, SCENE, Finding
from cmore.vision.objects import Scene, Source, View, describe_view, sightings

MAX_GAIN = 4.0  # either way beyond the usual light, past which too little is left of a frame
MIN_REPORTED_SHIFT = 0.4  # pixels; a smaller one is undone in silence
MIN_IMPROVEMENT = 0.9  # of a frame's misfit, that a motion must get under to be believed


@dataclass(frozen=True, eq=False)
class Tolerances:
    """How far a frame may differ from the background, and its objects from their usual looks.

    Attributes:
        variation: How much each pixel's grey value varies between frames.
        gains: The least and the most light that is taken as it is.
        shift, misfit: Those of `Aligner.at_rest`, up to which a frame is taken as it is. They are
            infinite if the frames have no common scene.
        worst_misfit: That of an aligned frame, past which it shows another scene.
        has_colours: Whether red less blue always correlates with the background's.
        heights, rivals: For each keypoint, the limits on what `sightings` gives.
        may_repeat: Whether one frame has often been exactly like the one before it.
        n_frames: How many frames these were set from.
    """

    variation: np.ndarray
    gains: tuple[float, float]
    shift: float
    misfit: float
    worst_misfit: float
    has_colours: bool
    heights: np.ndarray
    rivals: np.ndarray
    may_repeat: bool
    n_frames: int


class Reading(NamedTuple):
    """Aligned `pixels`, the sources' descriptors, and each frame's findings and motion."""

    pixels: np.ndarray
    values: np.ndarray
    findings: list[list[Finding]]
    motions: np.ndarray


class Reader:
    """Describes the `sources` in frames that were pooled by `factor`. It needs no `tolerances`."""

    def __init__(
        self, scene: Scene, sources: Sequence[Source], tolerances: Tolerances | None, factor: int
    ) -> None:
        self.scene, self.sources, self.tolerances, self.factor = scene, sources, tolerances, factor
        self.aligner = tolerances and Aligner(scene.background, tolerances.variation)

    def read(self, pixels: np.ndarray) -> Reading:
        """For a few frames, (n, channels, rows, columns)."""
        findings: list[list[Finding]] = [[] for _ in pixels]
        motions = np.tile(np.eye(3), (len(pixels), 1, 1))
        if (usual := self.tolerances) is not None:
            pixels = self._aligned(pixels, findings, motions)
        view = View(self.scene, pixels)
        values = describe_view(view, self.sources)
        if usual is not None and len(usual.heights):
            heights, rivals = sightings(view, self.sources)
            is_readable = [not any(each.is_unreadable for each in own) for own in findings]
            is_missing = heights < usual.heights
            for i, j in np.argwhere(is_missing | (rivals > usual.rivals)).tolist():
                if is_readable[i]:
                    findings[i].append(Finding(MISSING if is_missing[i, j] else DOUBLE, keypoint=j))
        return Reading(pixels, values, findings, motions)

    def _aligned(
        self, pixels: np.ndarray, findings: list[list[Finding]], motions: np.ndarray
    ) -> np.ndarray:
        """The frames in the background's view and light. It fills in the other two arguments."""
        usual, aligner = self.tolerances, self.aligner
        assert usual and aligner
        grey, (least, most) = pixels.mean(axis=1, dtype=np.float32), usual.gains
        gains = aligner.gains(grey) if np.isfinite(most) else np.ones(len(grey))
        is_dark = (gains < least / MAX_GAIN) | (gains > most * MAX_GAIN)
        grey /= np.where(is_dark, 1, gains)[:, None, None]
        shifts, misfits = aligner.at_rest(grey) if np.isfinite(usual.shift) else 2 * [0 * gains]
        is_off = (shifts > usual.shift) | (misfits > usual.misfit)
        gains[(least <= gains) & (gains <= most)] = 1
        if len(unusual := np.flatnonzero(is_dark | is_off | (gains != 1))):
            pixels = pixels.copy()
        for i in unusual.tolist():
            if is_dark[i]:
                findings[i].append(Finding(DARK))
                continue
            motion, misfit = aligner.registered(grey[i]) if is_off[i] else (np.eye(3), misfits[i])
            if min(misfit, misfits[i]) > usual.worst_misfit:
                findings[i].append(Finding(SCENE))
                continue
            frame = pixels[i] / np.float32(gains[i])
            if misfit < MIN_IMPROVEMENT * misfits[i]:
                frame, motions[i] = aligner.warped(pixels[i], motion), motion
                if np.isfinite(most):  # which is measured better now that the pixels correspond
                    gain = aligner.gains(frame.mean(axis=0)[None])[0]
                    frame /= 1 if least <= gain <= most else max(gain, least / MAX_GAIN)
                frame = np.where(np.isnan(frame), aligner.background, frame)
                shift, roll = aligner.size_of(motion)
                if shift > MIN_REPORTED_SHIFT:
                    findings[i].append(Finding(MOVED, shift=shift * self.factor, roll=roll))
            elif gains[i] == 1:
                continue
            frame = aligner.cleaned(frame)
            pixels[i] = np.rint(frame).clip(0, 255) if pixels.dtype == np.uint8 else frame
        if usual.has_colours:
            for i in np.flatnonzero(colour_agreement(pixels, aligner.background) < -0.5).tolist():
                findings[i] = [Finding(COLOURS)]
        return pixels


def colour_agreement(pixels: np.ndarray, background: np.ndarray) -> np.ndarray:
    """The correlation of each frame's red less blue with the background's, on a coarse grid."""
    ours, theirs = (
        (each[:, 0, ::4, ::4].astype(np.float32) - each[:, 2, ::4, ::4]).reshape(len(each), -1)
        for each in (background[None], pixels)
    )
    ours, theirs = (each - each.mean(axis=1, keepdims=True) for each in (ours, theirs))
    return theirs @ ours[0] / (np.linalg.norm(theirs, axis=1) * np.linalg.norm(ours) + 1e-30)
