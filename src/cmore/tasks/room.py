"""The planar arm in a room that is not kept still: other balls, shake, changing light."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import PathLike
from cmore._util.checks import Array, count
from cmore.policy.base import initial_policy
from cmore.tasks.base import Scene, Situations
from cmore.tasks.frames import COFFEE, FRAME, NOISE, read_background
from cmore.tasks.planar_arm import BALL_PIXELS, REACH, PlanarArm, draw_balls, opacity, project

_COLORS = np.array([(230, 40, 40), (60, 90, 230), (0, 255, 0)], np.float32)  # the target is last
_SHAKE_STEPS = 4  # per pixel of 24 × 32
_SCORED_AT_ONCE = 25  # frames, which can be a megabyte each


@dataclass(frozen=True)
class Shots(Situations):
    """`shifts` says how far the shake moved each picture: (columns, rows) of 24 × 32."""

    shifts: Array


class Room(PlanarArm):
    """`PlanarArm` seen in uint8 frames of `scale` times 24 × 32, with effects drawn for each frame.

    `clutter` adds two other balls, `shake` moves the camera and `light` varies the lighting.
    Neither these switches nor `scale` change what else a seed draws.
    """

    iterations = 200

    def __init__(
        self,
        seed: int = 0,
        *,
        scale: int = 1,
        clutter: bool = True,
        shake: bool = True,
        light: bool = True,
        background: PathLike = COFFEE,
    ) -> None:
        super().__init__(seed, background=background)
        self._scale = count("scale", scale)
        self._clutter, self._shake, self._light = clutter, shake, light
        self._shape = (scale * FRAME[0], scale * FRAME[1], 3)
        margin = ((scale, scale), (scale, scale), (0, 0))
        padded = np.pad(read_background(background, scale), margin, "edge").astype(np.float32)
        self._shifted_backgrounds = {(0, 0): padded}  # keyed by the shift's sub-pixel part
        # Where the rows and the columns lie, in pixels of 24 × 32.
        self._rows, self._columns = ((np.arange(n) + 0.5) / scale - 0.5 for n in self._shape[:2])
        self.start = initial_policy(self.start.offset, 1.0, self._shape)

    def sample(self, n: int, rng: np.random.Generator) -> Shots:
        return self.photograph(draw_balls(n, rng), rng)

    def photograph(self, balls: Array, rng: np.random.Generator) -> Shots:
        """A frame for each position of the target."""
        n = len(balls)
        others = rng.uniform(-REACH, REACH, (n, 2, 2))
        steps = rng.integers(-_SHAKE_STEPS, _SHAKE_STEPS + 1, (n, 2)) * self._shake
        gains = rng.uniform(0.6, 1.3, (n, 1)) * rng.uniform(0.9, 1.1, (n, 3))
        slopes = rng.uniform(-0.25, 0.25, (n, 2))
        noise_rng = np.random.default_rng(rng.integers(2**63))

        shifts = steps / _SHAKE_STEPS
        centres = project(np.concatenate([others, balls[:, None]], axis=1)) + shifts[:, None]
        shown = slice(None) if self._clutter else slice(-1, None)
        frames = np.empty((n, *self._shape), np.uint8)
        for i in range(n):  # one at a time, so that a large frame stays in the processor's cache
            frame = self._shifted_background(steps[i])
            for centre, color in zip(centres[i, shown], _COLORS[shown], strict=True):
                self._paint(frame, centre, color)
            if self._light:
                _illuminate(frame, gains[i], slopes[i])
            frames[i] = _add_noise(frame, noise_rng)
        return Shots(frames, balls, shifts)

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        rng = self.stream("scoring")
        balls = draw_balls(self.n_scored, rng)
        parts = np.split(balls, range(_SCORED_AT_ONCE, len(balls), _SCORED_AT_ONCE))
        params = [predict(self.photograph(part, rng).contexts) for part in parts]
        return self.rollout(np.concatenate(params), balls).means()

    def scenes(self, params: Array, situations: Situations) -> list[Scene]:
        """Each rollout over the very frame that the camera took."""
        scenes = super().scenes(params, situations)
        if not isinstance(situations, Shots):
            return scenes

        def seen(points: Array, shift: Array) -> Array:
            return (points + shift + 0.5) * self._scale - 0.5

        return [
            replace(
                scene,
                frame=frame,
                limbs=seen(scene.limbs, shift),
                target=seen(scene.target, shift),
                target_radii=scene.target_radii * self._scale,
            )
            for scene, frame, shift in zip(
                scenes, situations.contexts, situations.shifts, strict=True
            )
        ]

    def _shifted_background(self, steps: Array) -> Array:
        """A copy of the background, moved by `steps` to the right and down."""
        whole, (across, down) = np.divmod(steps * self._scale, _SHAKE_STEPS)
        if (across, down) not in self._shifted_backgrounds:
            from scipy.ndimage import shift  # slow to import, and needed only here

            by = np.array([down, across, 0]) / _SHAKE_STEPS
            self._shifted_backgrounds[across, down] = shift(
                self._shifted_backgrounds[0, 0], by, mode="nearest"
            ).clip(0, 255)
        left, top = self._scale - whole
        height, width, _ = self._shape
        return self._shifted_backgrounds[across, down][
            top : top + height, left : left + width
        ].copy()

    def _paint(self, frame: Array, centre: Array, color: Array) -> None:
        down, across = self._rows - centre[1], self._columns - centre[0]
        rows, columns = (
            slice(*x.searchsorted((-BALL_PIXELS, BALL_PIXELS))) for x in (down, across)
        )
        patch = frame[rows, columns]
        patch += opacity(down[rows], across[columns]) * (color - patch)


def _illuminate(frame: Array, gains: Array, slopes: Array) -> None:
    """Multiply by each channel's gain, and by 1 + a·row + b·column."""
    height, width, _ = frame.shape
    down = 1 + slopes[0] * np.linspace(-1, 1, height)
    across = slopes[1] * np.linspace(-1, 1, width)
    # As one product of rank 2, since broadcasting over three channels is slow.
    by_row = np.column_stack([down, np.ones(height)]).astype(np.float32)
    by_value = np.array([np.tile(gains, width), np.outer(across, gains).ravel()], np.float32)
    frame *= (by_row @ by_value).reshape(frame.shape)


def _add_noise(frame: Array, rng: np.random.Generator) -> Array:
    """Add the noise, and round into [0, 255]. A random byte a value is finer than the rounding."""
    noise = rng.bit_generator.random_raw(frame.size // 8).view(np.uint8).reshape(frame.shape)
    frame += noise * np.float32(2 * NOISE / 255)
    frame -= NOISE
    return np.rint(frame.clip(0, 255, out=frame), out=frame)
