"""Pictures with more than 8 bits a value, which Pillow alone would truncate or rescale."""

import logging
import math
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile

from cmore._util.arrays import is_picture
from cmore._util.checks import Array
from cmore.readers.pixels import (
    MAX_BYTES,
    ORIENTATION_TAG,
    SizeLimit,
    UnusableError,
    orientation_of,
    upright,
)

PNG_RAW_MODES = ("RGB;16B", "RGBA;16B", "LA;16B")  # Pillow's names for 16 bits in several channels
# The pairs of TIFF's BitsPerSample and SampleFormat that Pillow reads exactly, in one channel.
_EXACT_IN_PILLOW = ((16, 1), (16, 2), (32, 2), (32, 3))
_GREY_OR_RGB = (0, 1, 2)  # values of TIFF's PhotometricInterpretation
_NULL_HANDLER = logging.NullHandler()  # tifffile logs what it then raises


def read_png(file: IO[bytes], image: Image.Image, raw_mode: str, limit: SizeLimit) -> Array:
    """A PNG in one of `PNG_RAW_MODES`."""
    channels = raw_mode.index(";")
    limit.check(image.height, image.width, 2 * channels)

    def decoded_as(mode: str) -> Array:
        again: Any = Image.open(file, formats=("PNG",))
        tile = again.tile[0]  # a named tuple since Pillow 11
        again.tile = [getattr(tile, "_make", tuple)([*tile[:3], mode])]
        return np.asarray(again)

    if channels == 2:
        pixels = decoded_as("RGBA").view(">u2")
    else:  # Pillow keeps each value's high byte. Told the wrong byte order, it keeps the low one.
        pixels = np.left_shift(decoded_as(raw_mode), 8, dtype=np.uint16)
        pixels |= decoded_as(raw_mode.replace("16B", "16L"))
    return upright(pixels, orientation_of(image))


def read_ppm(file: IO[bytes], image: ImageFile.ImageFile, limit: SizeLimit) -> Array:
    """A 16-bit PGM or PPM, whose values Pillow would stretch to the full range of its type."""
    shape = (image.height, image.width, len(image.getbands()))
    limit.check(image.height, image.width, 2 * shape[2])
    decoder, _, offset, _ = image.tile[0]
    file.seek(offset)
    if decoder == "ppm_plain":
        return np.fromstring(file.read(MAX_BYTES), np.uint16, sep=" ").reshape(shape)
    return np.frombuffer(file.read(2 * math.prod(shape)), ">u2").reshape(shape)


def read_tiff(file: IO[bytes], limit: SizeLimit) -> tuple[Array, bool] | None:
    """A TIFF of signed, real or wide values, and whether any extra channel is known to be alpha.

    None if Pillow reads the file exactly.
    """
    import tifffile

    logging.getLogger("tifffile").addHandler(_NULL_HANDLER)
    # In these dialects, tifffile would open the other files that the metadata names.
    alone = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
    with tifffile.TiffFile(file, name="picture", **alone) as tiff:  # type: ignore[arg-type]
        page, series = tiff.pages.first, tiff.series[0]
        if series.size > page.size:
            raise UnusableError(f"a stack of shape {series.shape}: save one picture to a file")
        if page.bitspersample <= 8 and page.sampleformat == 1:
            return None
        bytes_per_pixel = page.samplesperpixel * page.bitspersample / 8
        limit.check(page.imagelength, page.imagewidth, bytes_per_pixel)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.bitspersample % 8:
            is_exact = (page.bitspersample, page.sampleformat) in _EXACT_IN_PILLOW
            if is_exact and page.samplesperpixel == 1 and tiff.byteorder == "<":
                return None
            raise UnusableError("packed in a way that needs: pip install imagecodecs")
        pixels = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
        if not is_picture(pixels.shape) or page.photometric not in _GREY_OR_RGB:
            raise UnusableError(f"not grey or RGB with at most 4 channels: it is {pixels.shape}")
        is_alpha_known = page.samplesperpixel % 2 == 1 or any(page.extrasamples)
        return upright(pixels, page.tags.valueof(ORIENTATION_TAG)), is_alpha_known
