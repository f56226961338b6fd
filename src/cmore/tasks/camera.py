"""A fixed pinhole camera that draws a shaded ball over a photograph."""

import numpy as np

from cmore._checks import Array
from cmore.tasks.frames import FRAME

BALL_RADIUS = 0.1  # a hit is then a touch; about 2 pixels, like the planar arm's ball
_EYE = np.array([0.6, -0.3, 2.2])
_FOCAL = 38.0  # in pixels of the frame
_SAMPLES = 4  # rays per pixel, along each side
_LIGHT = np.array([-0.48, -0.64, -0.6])  # towards it: up, left and behind the camera
_GREEN = np.array([0.0, 255.0, 0.0])

_FORWARD = np.array([0.6, 0.0, 0.4]) - _EYE
_RIGHT = np.cross(_FORWARD, [0.0, 0.0, 1.0])
_AXES = np.array([_RIGHT, np.cross(_FORWARD, _RIGHT), _FORWARD])
_AXES /= np.linalg.norm(_AXES, axis=1, keepdims=True)
_MIDDLE = (np.array(FRAME[1::-1]) - 1) / 2


def project(points: Array) -> tuple[Array, Array]:
    """The (column, row) of world points (..., 3), and the pixels that a metre spans at each."""
    seen = (points - _EYE) @ _AXES.T
    scale = _FOCAL / seen[..., 2]
    return _MIDDLE + seen[..., :2] * scale[..., None], scale


def photograph(ball: Array, background: Array) -> Array:
    """The frame of a ball at a world position, in [0, 255], by casting rays at it."""
    rows, columns = (np.mgrid[: FRAME[0] * _SAMPLES, : FRAME[1] * _SAMPLES] + 0.5) / _SAMPLES - 0.5
    rays = np.dstack([columns - _MIDDLE[0], rows - _MIDDLE[1], np.full(rows.shape, _FOCAL)])
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    centre = _AXES @ (ball - _EYE)
    along = rays @ centre
    inside = BALL_RADIUS**2 - centre @ centre + along**2
    depth = along - np.sqrt(np.maximum(inside, 0))
    normals = (rays * depth[..., None] - centre) / BALL_RADIUS
    shade = 0.4 + 0.6 * np.clip(normals @ _LIGHT, 0, 1)
    behind = background.repeat(_SAMPLES, axis=0).repeat(_SAMPLES, axis=1)
    fine = np.where(inside[..., None] > 0, shade[..., None] * _GREEN, behind)
    return fine.reshape(FRAME[0], _SAMPLES, FRAME[1], _SAMPLES, 3).mean(axis=(1, 3))
