"""Frames of simple shapes, each pixel drawn by the share of it that is covered."""

import numpy as np

WALL = np.random.default_rng(0).uniform(60, 140, (20, 20, 3))
RED, BLUE = (230, 30, 30), (30, 30, 230)


def _offsets(behind, centres):
    """How far right of each (column, row) the pixels lie, and how far down."""
    height, width = behind.shape[-3:-1]
    across, down = np.arange(width) - centres[:, :1], np.arange(height) - centres[:, 1:]
    return across[:, None], down[:, :, None]


def _painted(behind, depth, colour):
    """A shape whose pixels lie at this `depth` inside its edge."""
    return behind + np.clip(depth + 0.5, 0, 1)[..., None] * (colour - behind)


def discs(behind, centres, radii, colour):
    depth = np.reshape(radii, (-1, 1, 1)) - np.hypot(*_offsets(behind, centres))
    return _painted(behind, depth, colour)


def tees(behind, centres, angles, colour):
    across, down = _offsets(behind, centres)
    turned = (across + 1j * down) * np.exp(-1j * angles)[:, None, None]
    x, y = np.abs(turned.real), turned.imag
    bar, stem = np.minimum(7 - x, 2 - np.abs(y + 4)), np.minimum(2 - x, 7 - np.abs(y - 1))
    return _painted(behind, np.maximum(bar, stem), colour)


def noisy(pictures, noise, rng):
    return (pictures + rng.uniform(-noise, noise, pictures.shape)).clip(0, 255).astype(np.uint8)


def bench(points):
    """A smooth pattern of brown patches at (column, row) `points`, so any view of it is exact."""
    waves = np.random.default_rng(1).normal(0, 0.3, (2, 8))
    pattern = np.tanh(np.sin(points @ waves + np.arange(8)).sum(axis=-1))[..., None]
    return np.array([120, 105, 90]) + pattern * [55, 35, 10]


def seen(places, motion=None, shape=(40, 52)):
    """Frames of red discs at `places` (n, 2) on the bench.

    The camera's `motion` is an affine map from its pixels to those of the usual view.
    """
    points = np.indices(shape)[::-1].transpose(1, 2, 0).astype(float)
    points = points if motion is None else points @ motion[:, :2].T + motion[:, 2]
    depth = 2.5 - np.linalg.norm(points - np.reshape(places, (-1, 1, 1, 2)), axis=-1)
    return np.rint(_painted(bench(points), depth, RED)).astype(np.uint8)


def turn(degrees, right=0.0, down=0.0, centre=(25.5, 19.5)):
    """The `motion` of a camera that has rolled about the frame's centre, and shifted."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[cos, -sin], [sin, cos]])
    return np.column_stack([matrix, centre - matrix @ centre + [right, down]])
