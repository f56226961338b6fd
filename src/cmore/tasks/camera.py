"""A fixed pinhole camera that draws a shaded ball over a photograph."""

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.tasks.frames import FRAME

_RAYS_PER_SIDE = 4  # of a pixel, for anti-aliasing
_LIGHT = np.array([-0.48, -0.64, -0.6])  # towards it: up, left and behind the camera
_GREEN = np.array([0.0, 255.0, 0.0])
_PRINCIPAL_POINT = (np.array(FRAME[1::-1]) - 1) / 2


@dataclass(frozen=True)
class View:
    """Where the camera stands and looks, and the ball's size, in metres."""

    eye: tuple[float, float, float]
    looks_at: tuple[float, float, float]
    focal: float  # in pixels of the frame
    ball_radius: float

    @property
    def axes(self) -> Array:
        """Rightwards, downwards and forwards, as rows."""
        forward = np.subtract(self.looks_at, self.eye)
        right = np.cross(forward, [0.0, 0.0, 1.0])
        axes = np.array([right, np.cross(forward, right), forward])
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)


OVERHEAD = View((0.6, -0.3, 2.2), (0.6, 0.0, 0.4), focal=38.0, ball_radius=0.1)
SIDE = View((1.0, -1.7, 1.2), (0.55, 0.0, 0.4), focal=30.0, ball_radius=0.07)


def project(points: Array, view: View = OVERHEAD) -> tuple[Array, Array]:
    """The (column, row) of world points (..., 3), and the pixels that a metre spans at each."""
    seen = (points - view.eye) @ view.axes.T
    scale = view.focal / seen[..., 2]
    return _PRINCIPAL_POINT + seen[..., :2] * scale[..., None], scale


def photograph(ball: Array, background: Array, view: View = OVERHEAD) -> Array:
    """The frame of a ball at a world position, in [0, 255], by casting rays at it."""
    rows, columns = (
        np.mgrid[: FRAME[0] * _RAYS_PER_SIDE, : FRAME[1] * _RAYS_PER_SIDE] + 0.5
    ) / _RAYS_PER_SIDE - 0.5
    rays = np.dstack(
        [columns - _PRINCIPAL_POINT[0], rows - _PRINCIPAL_POINT[1], np.full(rows.shape, view.focal)]
    )
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    centre = view.axes @ (ball - view.eye)
    along = rays @ centre
    inside = view.ball_radius**2 - centre @ centre + along**2
    depth = along - np.sqrt(np.maximum(inside, 0))
    normals = (rays * depth[..., None] - centre) / view.ball_radius
    shade = 0.4 + 0.6 * np.clip(normals @ _LIGHT, 0, 1)
    behind = background.repeat(_RAYS_PER_SIDE, axis=0).repeat(_RAYS_PER_SIDE, axis=1)
    fine = np.where(inside[..., None] > 0, shade[..., None] * _GREEN, behind)
    return fine.reshape(FRAME[0], _RAYS_PER_SIDE, FRAME[1], _RAYS_PER_SIDE, 3).mean(axis=(1, 3))
