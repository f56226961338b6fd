"""Picture files, their bytes and Pillow images as upright arrays, with every value kept."""

import io
import math
import os
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from PIL import Image, UnidentifiedImageError

from cmore._storage import PathLike
from cmore._util.arrays import one_context
from cmore._util.checks import Array
from cmore._util.warning_filters import ignore_warnings
from cmore.readers import high_bit_depth
from cmore.readers.errors import TooLargeError
from cmore.readers.pixels import (
    MAX_BYTES,
    MAX_PIXELS,
    OverLimitError,
    SizeLimit,
    UnusableError,
    orientation_of,
    upright,
)

_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "TIFF", "WEBP")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NPY_SIGNATURE = b"\x93NUMPY"
_MIN_SHADES = 3  # with fewer, 16-bit values can all be multiples of 257 by chance
_SHADE_SAMPLE = 100_000  # values among which shades are counted

Source: TypeAlias = PathLike | bytes | Image.Image


def read_picture(
    source: Source, *, npy: bool = False, max_pixels: int | None = None
) -> tuple[Array, bool]:
    """A picture's values, and whether it is known to have channels last and any extra as alpha.

    With `npy`, an `.npy` file is read too, of which neither is known.
    """
    name, limit = name_of(source), SizeLimit(min(max_pixels or MAX_PIXELS, MAX_PIXELS))
    if isinstance(source, Image.Image):
        pixels, is_picture = _decoded(source, name, npy, limit)
    else:
        with io.BytesIO(source) if isinstance(source, bytes) else Path(source).open("rb") as file:
            pixels, is_picture = _decoded(file, name, npy, limit)
    return _as_eight_bit(pixels) if is_picture else pixels, is_picture


def name_of(source: Source) -> str:
    """What to call a picture in a message."""
    return "the image" if isinstance(source, bytes | Image.Image) else os.fspath(source)


def read_photograph(path: PathLike) -> Image.Image:
    """Any picture as 8-bit RGB. A deeper one is scaled so that its brightest value is white."""
    pixels, _ = read_picture(path)
    colours = one_context(pixels, (*pixels.shape[:2], 3), str(path), picture=True)
    if colours.dtype != np.uint8:
        colours -= min(colours.min(), 0)
        colours = np.rint(colours * (255 / (colours.max() or 1))).astype(np.uint8)
    return Image.fromarray(colours)


def _as_eight_bit(pixels: Array) -> Array:
    """The 8-bit picture, if this is one that was widened to 16 bits by doubling each byte."""
    if pixels.dtype.kind != "u" or pixels.itemsize != 2 or (pixels % 257).any():
        return pixels
    shades = np.unique(pixels[(pixels > 0) & (pixels < 65535)][:_SHADE_SAMPLE])
    return (pixels // 257).astype(np.uint8) if len(shades) >= _MIN_SHADES else pixels


def _decoded(
    source: IO[bytes] | Image.Image, name: str, npy: bool, limit: SizeLimit
) -> tuple[Array, bool]:
    """Decode, and turn every decoder's error into one that names the picture."""
    try:
        with ignore_warnings():  # of odd metadata, and of a size that is checked here
            if not isinstance(source, Image.Image):
                return _from_file(source, npy, limit)
            if file := _undecoded_file(source):
                return _from_file(file, False, limit)
            return _from_image(source, limit), True
    except OverLimitError as error:
        raise TooLargeError(f"{name} is {error}") from None
    except Image.DecompressionBombError:
        raise TooLargeError(f"{name} is over the limit of {limit.pixels:,} pixels") from None
    except UnusableError as error:
        raise ValueError(f"{name} is {error}") from None
    except UnidentifiedImageError:
        kinds = "PNG, JPEG, BMP, TIFF, WebP, PGM" + (", PPM or .npy" if npy else " or PPM")
        raise ValueError(f"{name} is not a {kinds} file") from None
    except MemoryError:
        raise
    except Exception as error:  # decoders raise a dozen types between them
        raise ValueError(f"{name} is truncated, damaged or not made of numbers ({error})") from None


def _undecoded_file(image: Image.Image) -> IO[bytes] | None:
    """The file behind an image that is not loaded yet, if Pillow might drop some of its bits."""
    if image.format not in ("PNG", "PPM", "TIFF") or not getattr(image, "tile", None):
        return None
    return getattr(image, "fp", None) if getattr(image, "n_frames", 1) == 1 else None


def _from_file(file: IO[bytes], npy: bool, limit: SizeLimit) -> tuple[Array, bool]:
    file.seek(0)
    signature = file.read(len(_NPY_SIGNATURE))
    file.seek(0)
    if npy and signature == _NPY_SIGNATURE:
        return _from_npy(file), False
    if signature.startswith(_TIFF_SIGNATURES) and (tiff := high_bit_depth.read_tiff(file, limit)):
        return tiff
    # Given a file's name, Pillow would map it into memory, and scramble a rotated grey TIFF.
    image = Image.open(file, formats=_FORMATS)
    decoder_arguments = image.tile[0][3] if image.tile else None
    if image.format == "PNG" and decoder_arguments in high_bit_depth.PNG_RAW_MODES:
        return high_bit_depth.read_png(file, image, str(decoder_arguments), limit), True
    if image.format == "PPM":  # the arguments end in the largest value, unless it is 255 or 65535
        largest = decoder_arguments[-1] if isinstance(decoder_arguments, tuple) else 255
        if image.mode == "I" or (image.mode == "RGB" and largest > 255):
            return high_bit_depth.read_ppm(file, image, limit), True
    return _from_image(image, limit), True


def _from_npy(file: IO[bytes]) -> Array:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise OverLimitError(f"over the limit of {MAX_BYTES:,} bytes: it is {shape}")
    file.seek(0)
    return np.asarray(np.load(file, allow_pickle=False))


def _from_image(image: Image.Image, limit: SizeLimit) -> Array:
    limit.check(image.height, image.width, 1)
    image.load()
    orientation = orientation_of(image)  # after loading, which turns a TIFF and drops its tag
    if image.mode not in ("I", "F") and not image.mode.startswith("I;16"):
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode == "L" else "RGB"
        image = image if image.mode == mode else image.convert(mode)
    return upright(np.asarray(image), orientation)
