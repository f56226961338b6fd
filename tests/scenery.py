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
