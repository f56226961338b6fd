"""Pictures and arrays, from files or from memory, as contexts."""

import os
import sys
from typing import Any

from cmore._util.arrays import eight_bit_scale, is_picture, one_context
from cmore._util.checks import Array
from cmore._util.contexts import Shape


def to_context(source: Any, shape: Shape, *, eight_bit: bool = False) -> Array:
    """A path, a Pillow image or an array as an array of `shape`: uint8 if it was, else float64.

    Values keep their scale, unless `eight_bit` asks for 16-bit ones to be divided by 257.
    """
    name, known = "context", False
    is_path = isinstance(source, str | os.PathLike)
    pillow = sys.modules.get("PIL.Image")  # a sensor study never pays for importing it
    if is_path or (pillow and isinstance(source, pillow.Image)):
        from cmore.readers.pictures import read_picture

        name = os.fspath(source) if is_path else name
        source, known = read_picture(source, npy=True)
    if known and not is_picture(shape):
        raise ValueError(
            f"{name} is a picture, but the study's contexts have shape {shape}, not "
            "(height, width) or (height, width, channels)"
        )
    return one_context(eight_bit_scale(source) if eight_bit else source, shape, name, picture=known)
