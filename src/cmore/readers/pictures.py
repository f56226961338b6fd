"""Picture files and Pillow images as upright arrays, with every value kept."""

import logging
import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile, UnidentifiedImageError

from cmore._storage import PathLike
from cmore._util.arrays import is_picture, one_context
from cmore._util.checks import Array
from cmore._util.warning_filters import ignore_warnings

MAX_PIXELS = 80_000_000  # below Pillow's own limit, and decoded in under 1 GiB
MAX_BYTES = 320_000_000  # once decoded
MAX_SIDE = 65_535  # pixels: JPEG's limit
_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "TIFF", "WEBP")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION_TAG = 274  # the same in EXIF and in TIFF
# For each orientation: whether to swap the axes, and then the steps down and across.
_EXIF_TRANSFORMS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
# Pillow keeps the high byte of 16-bit colour. Told the wrong byte order, it keeps the low one.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
_NULL_HANDLER = logging.NullHandler()  # tifffile logs what it then raises


class _RefusedError(ValueError):
    """An undamaged file that cannot be used. The message continues "NAME is ..."."""


def read_picture(source: PathLike | Image.Image, *, npy: bool = False) -> tuple[Array, bool]:
    """A picture's values, and whether it is known to have channels last and any extra as alpha.

    With `npy`, an `.npy` file is mapped into memory too, and nothing is known about it.
    """
    if isinstance(source, Image.Image):
        pixels, known = _decoded(source, "the image", npy)
    else:
        with Path(source).open("rb") as file:
            pixels, known = _decoded(file, str(source), npy)
    return _as_eight_bit(pixels) if known else pixels, known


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
    shades = np.unique(pixels[(pixels > 0) & (pixels < 65535)][:100_000])
    return (pixels // 257).astype(np.uint8) if len(shades) > 2 else pixels  # fewer can be chance


def _decoded(source: IO[bytes] | Image.Image, name: str, npy: bool) -> tuple[Array, bool]:
    try:
        with ignore_warnings():  # of odd metadata, and of a size that is checked here
            if not isinstance(source, Image.Image):
                return _from_file(source, npy)
            unread = getattr(source, "fp", None) if getattr(source, "tile", None) else None
            whole = source.format in ("PNG", "PPM", "TIFF") and getattr(source, "n_frames", 1) == 1
            return _from_file(unread, False) if unread and whole else (_from_image(source), True)
    except _RefusedError as error:
        raise ValueError(f"{name} is {error}") from None
    except Image.DecompressionBombError as error:
        raise ValueError(f"{name} is over the limit of {MAX_PIXELS:,} pixels: {error}") from None
    except UnidentifiedImageError:
        kinds = "PNG, JPEG, BMP, TIFF, WebP, PGM" + (", PPM or .npy" if npy else " or PPM")
        raise ValueError(f"{name} is not a {kinds} file") from None
    except MemoryError:
        raise
    except Exception as error:  # decoders raise a dozen types between them
        raise ValueError(f"{name} is truncated, damaged or not made of numbers ({error})") from None


def _from_file(file: IO[bytes], npy: bool) -> tuple[Array, bool]:
    file.seek(0)
    head = file.read(6)
    file.seek(0)
    if npy and head == b"\x93NUMPY":
        mapped = np.load(file.name, mmap_mode="r", allow_pickle=False)  # nothing is read yet
        if mapped.nbytes > MAX_BYTES:
            raise _RefusedError(f"over the limit of {MAX_BYTES:,} bytes: it is {mapped.shape}")
        return mapped, False
    if head.startswith(_TIFF_SIGNATURES) and (found := _high_bit_depth_tiff(file)):
        return found
    # By its file, never by its name: Pillow would map that, and scramble a rotated grey TIFF.
    image = Image.open(file, formats=_FORMATS)
    layout: Any = image.tile[0][3] if image.tile else None
    if image.format == "PNG" and layout in (*_LOW_BYTES, "LA;16B"):
        return _sixteen_bit_png(file, image, layout), True
    if image.format == "PPM":  # its layout ends in the largest value, unless that is 255 or 65535
        most = layout[-1] if isinstance(layout, tuple) else 255
        if image.mode == "I" or (image.mode == "RGB" and most > 255):
            return _sixteen_bit_ppm(file, image), True
    return _from_image(image), True


def _from_image(image: Image.Image) -> Array:
    _check_size(image.height, image.width, 1)
    image.load()
    orientation = _orientation(image)  # after loading, which turns a TIFF and drops its tag
    if image.mode not in ("I", "F") and not image.mode.startswith("I;16"):
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode == "L" else "RGB"
        image = image if image.mode == mode else image.convert(mode)
    return _upright(np.asarray(image), orientation)


def _sixteen_bit_png(file: IO[bytes], image: Image.Image, layout: str) -> Array:
    _check_size(image.height, image.width, 2 * layout.index(";"))

    def unpacked(as_layout: str) -> Array:
        again: Any = Image.open(file, formats=("PNG",))
        tile = again.tile[0]  # a named tuple since Pillow 11
        again.tile = [getattr(tile, "_make", tuple)([*tile[:3], as_layout])]
        return np.asarray(again)

    if layout == "LA;16B":
        pixels = unpacked("RGBA").view(">u2")
    else:
        pixels = np.left_shift(unpacked(layout), 8, dtype=np.uint16)
        pixels |= unpacked(_LOW_BYTES[layout])
    return _upright(pixels, _orientation(image))


def _sixteen_bit_ppm(file: IO[bytes], image: ImageFile.ImageFile) -> Array:
    """Pillow would stretch the values to a full range, of only 8 bits for colour."""
    shape = (image.height, image.width, len(image.getbands()))
    _check_size(shape[0], shape[1], 2 * shape[2])
    file.seek(image.tile[0][2])
    if image.tile[0][0] == "ppm_plain":
        pixels = np.fromstring(file.read(MAX_BYTES), np.uint16, sep=" ")
    else:
        pixels = np.frombuffer(file.read(2 * math.prod(shape)), ">u2")
    return _upright(pixels.reshape(shape), 1)


def _high_bit_depth_tiff(file: IO[bytes]) -> tuple[Array, bool] | None:
    """A TIFF of signed, real or wide values, many of which Pillow misreads; None for the rest."""
    import tifffile

    logging.getLogger("tifffile").addHandler(_NULL_HANDLER)
    with tifffile.TiffFile(file, name="picture") as tiff:
        page, series = tiff.pages.first, tiff.series[0]
        if series.size > page.size:
            raise _RefusedError(f"a stack of shape {series.shape}: save one picture to a file")
        if page.bitspersample <= 8 and page.sampleformat == 1:
            return None
        _check_size(
            page.imagelength, page.imagewidth, page.samplesperpixel * page.bitspersample / 8
        )
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.bitspersample % 8:
            exact = (page.bitspersample, page.sampleformat) in ((16, 1), (16, 2), (32, 2), (32, 3))
            if exact and page.samplesperpixel == 1 and tiff.byteorder == "<":
                return None
            raise _RefusedError("packed in a way that needs: pip install imagecodecs")
        pixels = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
        if not is_picture(pixels.shape) or page.photometric not in (0, 1, 2):
            raise _RefusedError(f"not grey or RGB with at most 4 channels: it is {pixels.shape}")
        known = page.samplesperpixel % 2 == 1 or any(page.extrasamples)
        return _upright(pixels, page.tags.valueof(_ORIENTATION_TAG)), known


def _check_size(height: int, width: int, bytes_per_pixel: float) -> None:
    for what, got, most in (
        ("pixels", height * width, MAX_PIXELS),
        ("pixels a side", max(height, width), MAX_SIDE),
        ("bytes", height * width * bytes_per_pixel, MAX_BYTES),
    ):
        if got > most:
            raise _RefusedError(f"over the limit of {most:,} {what}: it is {width} × {height}")
    if not height * width:
        raise _RefusedError("empty")


def _orientation(image: Image.Image) -> Any:
    try:
        return image.getexif().get(_ORIENTATION_TAG)
    except Exception:  # viewers too show a picture with unreadable EXIF as it is stored
        return None


def _upright(pixels: Array, orientation: Any) -> Array:
    swap, down, across = _EXIF_TRANSFORMS.get(orientation, (False, 1, 1))
    return (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
