"""Notice frames that turn from 0–255 to 0–1 or back, or whose red and blue are exchanged.

Each frame is summed up in a few statistics, and the screen keeps the range of each. It only warns:
the frames are used as given.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import flatten, image_axes
from cmore.vision.frames import Shapes, each

MAX_SAMPLED_SIDE = 48  # pixels read along each side of a frame, which bounds the cost of an `ask`
MIN_BYTE_PEAK = 32.0  # a frame with a value above this is not on the scale 0–1, even overexposed
MIN_FRAMES_FOR_SCALE = 3  # one dark frame at the start must not pass for the scale 0–1
MIN_FRAMES_FOR_COLOUR = 16  # so many statistics share a sign by chance once in 30,000 runs
MIN_EXCESS = 0.5  # of a statistic's range: how far outside it an exchanged frame lies
MAX_MIRRORED_EXCESS = 0.25  # and how far it may still lie outside once exchanged back

_RESCALED = (
    "a frame's values run {}, where those of the frames so far ran {}. The policy takes "
    "frames as they are: scale this one as those were"
)
_EXCHANGED = (
    "a frame's colours are like those so far only with red and blue exchanged, as from RGB to "
    "BGR. The policy takes frames as they are: if so, reverse this one's channels"
)


@stored
@dataclass(frozen=True, eq=False)
class FrameScreen:
    """How many frames were `seen`, and the `low` and `high` of each of their `frame_statistics`."""

    seen: int
    low: Array
    high: Array

    @staticmethod
    def start() -> FrameScreen:
        """A screen that has seen nothing."""
        return FrameScreen(0, np.full(4, np.inf), np.full(4, -np.inf))

    def told(self, statistics: Array) -> FrameScreen:
        """The screen after more frames. Those that got a warning are now among the usual ones."""
        low = np.fmin.reduce(np.vstack([self.low, statistics]))
        high = np.fmax.reduce(np.vstack([self.high, statistics]))
        return FrameScreen(self.seen + len(statistics), low, high)

    def messages(self, statistics: Array) -> list[str]:
        """A warning if any of these frames is encoded unlike all that were seen."""
        if self.seen >= MIN_FRAMES_FOR_SCALE and self.low[0] == self.high[0]:
            scales = ("from 0 to 1", "far above 1, as from 0 to 255")
            usual = int(self.low[0])
            if np.any(statistics[:, 0] == 1 - usual):
                return [_RESCALED.format(scales[1 - usual], scales[usual])]
        if self.seen >= MIN_FRAMES_FOR_COLOUR and self._exchanged(statistics[:, 1:]):
            return [_EXCHANGED]
        return []

    def _exchanged(self, colours: Array) -> bool:
        """Whether a frame has a sign that none had before, and is usual once all are negated."""
        low, high = self.low[1:], self.high[1:]
        span = np.maximum(high - low, 0.1 * np.maximum(high, -low))  # a still scene has no range
        below = (low >= 0) & (colours < low - MIN_EXCESS * span) & (colours < 0)
        above = (high <= 0) & (colours > high + MIN_EXCESS * span) & (colours > 0)
        margin = MAX_MIRRORED_EXCESS * span
        usual_if_exchanged = (low - margin <= -colours) & (-colours <= high + margin)
        return bool(np.any((below | above).any(axis=1) & usual_if_exchanged.all(axis=1)))


def frame_statistics(batch: Array, frame: Shapes | None) -> Array:
    """A row for each context of a checked batch, or no rows if they hold no frame.

    A context is a frame, or starts with those of `frame`, of which the first counts. The first
    column is 0 for the scale 0–1, 1 for a much larger one, and NaN if there is no telling. The
    other three change sign when red and blue are exchanged, and are 0 without colour.
    """
    shape = each(frame)[0] if frame else batch.shape[1:]
    sides = image_axes(shape)
    if not sides or not len(batch):
        return np.empty((0, 4))
    frames = flatten(batch)[:, : math.prod(shape)].reshape(len(batch), *shape)
    steps = (slice(None, None, math.ceil(side / MAX_SAMPLED_SIDE)) for side in shape)
    frames = frames[:, *steps]
    statistics = np.zeros((len(frames), 4))
    peaks = flatten(frames).max(axis=1)
    unit = (peaks > 0) & (peaks <= 1) & (frames.dtype.kind == "f")
    statistics[:, 0] = np.where(unit, 0, np.where(peaks > MIN_BYTE_PEAK, 1, np.nan))
    channels = [axis for axis, size in enumerate(shape) if axis not in sides and size in (3, 4)]
    if len(channels) == 1:
        planes = np.moveaxis(frames, channels[0] + 1, 0)[:3]
        red, green, blue = (flatten(plane).astype(float) for plane in planes)
        redness = red - blue
        statistics[:, 1] = redness.mean(axis=1)
        statistics[:, 2] = redness.max(axis=1) + redness.min(axis=1)
        statistics[:, 3] = np.mean(redness * (green - (red + blue) / 2), axis=1)
    return statistics
