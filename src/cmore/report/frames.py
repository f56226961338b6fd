"""The user's frames, with what the policy sees drawn on them."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from cmore._util.checks import Array
from cmore.answers.study_view import encoder_of
from cmore.answers.wording import counted
from cmore.policy.base import LinearGaussianPolicy, Policy
from cmore.problem import Problem
from cmore.vision.encoder import FrameEncoder
from cmore.vision.findings import MISSING
from cmore.vision.frames import packed, pictures, split
from cmore.vision.rig import blank

SIDE = 384  # pixels along a shown frame's longer side
RADIUS = 20  # pixels: the ring around a keypoint
GAP = 6  # pixels between two frames
COLOURS = ("#ffe600", "#00e5ff", "#ff5ce1", "#6dff4d", "#ff9a1f", "#ffffff")
_STRETCH_PERCENTILES = (0.5, 99.5)  # of a depth picture, which become black and white


@dataclass(frozen=True)
class Viewer:
    """Shows the frames of a policy's contexts. With no encoder of its own, it has no keypoints."""

    policy: Policy
    encoder: FrameEncoder

    @staticmethod
    def of(policy: Policy, problem: Problem) -> Viewer | None:
        """None if the contexts hold no picture."""
        shapes = problem.picture_shape and packed(problem.array_shapes)
        encoder = encoder_of(policy) or (blank(shapes) if shapes else None)
        return Viewer(policy, encoder) if encoder else None

    @property
    def n_keypoints(self) -> int:
        """How many things the policy finds in a frame."""
        return self.encoder.keypoints(np.empty((0, *self.policy.context_shape))).shape[1]

    def describe(self) -> str:
        """What the policy takes from a frame."""
        if encoder_of(self.policy) is None:
            if self.policy.features is not None:
                return "The policy takes the study's own features from each frame."
            if isinstance(self.policy, LinearGaussianPolicy) and not self.policy.gain.any():
                return "The policy takes nothing from the frames yet."
            return "The policy takes every pixel as it is, so it has no keypoints to show."
        n, columns = self.n_keypoints, self.encoder.columns
        if not len(columns):
            return (
                "The policy takes nothing from the frames yet: so far, nothing in them has been "
                "found to matter. It looks again as the trials add up."
            )
        whole = self.encoder.n_components
        components = f"{whole} components of the whole frame, which have no one place to mark"
        if not n:
            return f"The policy has no keypoints. It uses {components}."
        return (
            f"The policy follows {counted(n, 'keypoint')}, ringed here. Check that each ring "
            "stays on something that matters." + (f" It also uses {components}." if whole else "")
        )

    def picture(self, context: Array) -> Image.Image:
        """The frames of one encoded context, side by side, with their keypoints."""
        parts = split(self.encoder.shape, np.asarray(context)[None])
        shown = list(map(_with_keypoints, self.encoder.cameras, parts))
        size = sum(each.width + GAP for each in shown) - GAP, max(each.height for each in shown)
        whole, left = Image.new("RGB", size, "white"), 0
        for each in shown:
            whole.paste(each, (left, 0))
            left += each.width + GAP
        return whole

    def jpeg(self, context: Array) -> bytes:
        """`picture` as a file."""
        buffer = io.BytesIO()
        self.picture(context).save(buffer, "JPEG", quality=85, subsampling=0)
        return buffer.getvalue()

    def sheet(self, contexts: Sequence[Array], columns: int = 4) -> bytes:
        """Several pictures in one PNG file."""
        shown = [self.picture(context) for context in contexts]
        width, height = (side + GAP for side in shown[0].size)
        rows, buffer = -(-len(shown) // columns), io.BytesIO()
        sheet = Image.new("RGB", (columns * width - GAP, rows * height - GAP), "white")
        for i, picture in enumerate(shown):
            sheet.paste(picture, (i % columns * width, i // columns * height))
        sheet.save(buffer, "PNG")
        return buffer.getvalue()


def _with_keypoints(camera: FrameEncoder, batch: Array) -> Image.Image:
    """One frame with a numbered ring on each object. One that has not been found gets none."""
    frame = Image.fromarray(_eight_bit(pictures(camera.shape, batch)[0])).convert("RGB")
    zoom = SIDE / max(frame.size)
    size = (max(1, round(zoom * frame.width)), max(1, round(zoom * frame.height)))
    shown = frame.resize(size, Image.Resampling.NEAREST if zoom > 2 else Image.Resampling.LANCZOS)
    pen, findings = ImageDraw.Draw(shown), camera.read(batch)[1][0]
    for i, point in enumerate(camera.keypoints(batch)[0]):
        if any(f.is_of_whole_frame or (f.kind, f.keypoint) == (MISSING, i) for f in findings):
            continue
        centre, colour = (point + 0.5) * zoom, COLOURS[i % len(COLOURS)]
        for radius, width, ink in ((RADIUS + 2, 8, "black"), (RADIUS, 4, colour)):
            pen.ellipse([*(centre - radius), *(centre + radius)], outline=ink, width=width)
        at = centre[0] + RADIUS, centre[1] - RADIUS
        pen.text(
            at,
            str(i + 1),
            colour,
            anchor="lb",
            font_size=1.6 * RADIUS,
            stroke_width=2,
            stroke_fill="black",
        )
    return shown


def _eight_bit(frame: Array) -> Array:
    """Colour or grey. Values that are not already of 8 bits are stretched over them."""
    pixels = (frame[..., :3] if frame.shape[2] >= 3 else frame[..., 0]).astype(float)
    is_whole = bool(np.all(pixels == np.rint(pixels)))
    if pixels.min() < 0 or not 1 < pixels.max() <= 255 or not (is_whole or pixels.ndim == 3):
        low, high = np.percentile(pixels, _STRETCH_PERCENTILES)
        low, high = (low, high) if low < high else (pixels.min(), pixels.max())
        pixels = 255 * (pixels - low) / ((high - low) or 1)
    return pixels.clip(0, 255).astype(np.uint8)
