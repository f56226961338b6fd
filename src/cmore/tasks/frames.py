"""The camera frames of the arm tasks."""

from pathlib import Path

import numpy as np
from PIL import Image

from cmore._storage import PathLike
from cmore._util.checks import Array
from cmore.readers.pictures import read_photograph

FRAME = (24, 32, 3)
NOISE = 30  # the most that noise adds to a value, or takes from it
COFFEE = Path(__file__).parent / "data" / "coffee.png"  # CC0, by Rachel Michetti


def read_background(path: PathLike, scale: int = 1) -> Array:
    """A photograph at `scale` times the frame's size, in [0, 255]."""
    size = (scale * FRAME[1], scale * FRAME[0])
    return np.asarray(read_photograph(path).resize(size, Image.Resampling.LANCZOS), dtype=float)


def noisy(frames: Array, rng: np.random.Generator, *, uint8: bool = False) -> Array:
    """`frames` with fresh noise of up to ±30, scaled to [−1, 1] or left as a camera gives them."""
    seen = np.clip(frames + rng.uniform(-NOISE, NOISE, frames.shape), 0, 255)
    return np.rint(seen).astype(np.uint8) if uint8 else seen / 127.5 - 1
