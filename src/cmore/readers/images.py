"""Pictures and arrays, from files or from memory, as contexts."""

import os
import sys
from typing import Any

from cmore._util.arrays import eight_bit_scale, is_picture, one_context
from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore.problem.variables import Sensor


def to_context(
    source: Any,
    shape: Shape,
    *,
    eight_bit: bool = False,
    max_pixels: int | None = None,
    vector: Sensor | None = None,
) -> Array:
    """A path, a file's bytes, a Pillow image or an array as an array of `shape`.

    The result is uint8 if the source was, and float64 otherwise. Values keep their scale, unless
    `eight_bit` asks for 16-bit ones to be divided by 257. Bytes are decoded in memory, and no file
    is opened for them. `max_pixels` lowers the limit on a picture's size. For a `vector`, the
    source is the path or the bytes of an `.npy` file or of text.
    """
    if vector:
        from cmore.readers.vector_files import read_vector_file

        return read_vector_file(source, vector)
    name, is_decoded_picture = "context", False
    pillow = sys.modules.get("PIL.Image")  # a sensor study never pays for importing it
    if isinstance(source, str | os.PathLike | bytes) or (
        pillow and isinstance(source, pillow.Image)
    ):
        from cmore.readers.pictures import name_of, read_picture

        name = name_of(source)
        source, is_decoded_picture = read_picture(source, npy=True, max_pixels=max_pixels)
    if is_decoded_picture and not is_picture(shape):
        raise ValueError(
            f"{name} is a picture, but the study's contexts have shape {shape}, not "
            "(height, width) or (height, width, channels)"
        )
    values = eight_bit_scale(source) if eight_bit else source
    return one_context(values, shape, name, picture=is_decoded_picture)
