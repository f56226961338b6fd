"""Pictures and arrays, from files or from memory, as contexts."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from cmore._checks import Array, real_array
from cmore.contexts import Shape, image_axes

MAX_PIXELS = 80_000_000
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF")
_LUMA = np.array([0.299, 0.587, 0.114])


def to_context(source: Any, shape: Shape) -> Array:
    """A path, a Pillow image or an array as an array for a study of `shape`.

    Where `shape` is a picture's, any picture is brought to it, on a scale of 0 to 255. Other arrays
    are passed on as they are, for the caller to check.
    """
    name = "context"
    if isinstance(source, str | os.PathLike):
        name, source = os.fspath(source), _read(Path(source))
    pictorial = bool(image_axes(shape))  # a small matrix of the wrong shape is not a photograph
    if isinstance(source, Image.Image):
        if not _is_picture(shape):
            raise ValueError(
                f"{name} is a picture, but the study's contexts have shape {shape}, not "
                "(height, width) or (height, width, channels)"
            )
        source, pictorial = _pixels(source), True
    elif not isinstance(source, np.ndarray):
        source = real_array(name, source)
    pictorial = source.dtype == np.uint8 or (pictorial and source.dtype.kind in "biuf")
    if not (pictorial and _is_picture(shape) and _is_picture(source.shape)):
        return real_array(name, source)
    _check_pixels(name, *source.shape[:2])
    return real_array(name, _fitted(source, shape))


def _is_picture(shape: Shape) -> bool:
    return 0 not in shape and (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4))


def _check_pixels(name: str, *sides: int) -> None:
    if math.prod(sides) > MAX_PIXELS:
        size = " × ".join(map(str, sides))
        raise ValueError(f"{name}: expected at most {MAX_PIXELS:,} pixels, got {size}")


def _read(path: Path) -> Image.Image | Array:
    with path.open("rb") as file:
        is_array = file.read(6) == b"\x93NUMPY"
    try:
        if is_array:
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)  # nothing is read yet
            if mapped.size > 4 * MAX_PIXELS:
                raise Image.DecompressionBombError(f"its shape is {mapped.shape}")
            return mapped
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path, formats=_FORMATS) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError(f"it is {image.width} × {image.height}")
                image.load()
                return ImageOps.exif_transpose(image)
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path} is over the limit of {MAX_PIXELS:,} pixels: {error}") from None
    except UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, JPEG, BMP, TIFF or .npy file") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise ValueError(f"{path} is truncated, damaged or not made of numbers ({error})") from None


def _pixels(image: Image.Image) -> Array:
    """The upright picture as an array of grey, grey and alpha, RGB or RGBA."""
    image = ImageOps.exif_transpose(image)
    if image.mode == "I" or image.mode.startswith("I;16"):
        return np.clip(np.asarray(image), 0, 65535).astype(np.uint16)
    if image.mode != "F":
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return np.asarray(image)


def _fitted(pixels: Array, shape: Shape) -> Array:
    """`pixels` at the size and with the channels of `shape`."""
    wide = pixels.dtype.kind == "u" and pixels.dtype.itemsize == 2
    if pixels.shape == shape and not wide:
        return pixels
    whole = pixels.dtype == np.uint8 or (wide and not (pixels % 257).any())
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    wanted = shape[2] if len(shape) == 3 else 1
    has_alpha, keeps_alpha = pixels.shape[2] % 2 == 0, wanted % 2 == 0
    white = 255.0 if pixels.dtype.kind != "f" or pixels.max() > 1 else 1.0

    def plane(channel: int) -> Array:
        return pixels[..., channel].astype(np.float32) / np.float32(257 if wide else 1)

    planes = []
    for channel in range(pixels.shape[2]):  # one at a time, as a photograph can be large
        values = plane(channel)
        if has_alpha and not keeps_alpha:  # over a white background
            values += (white - values) * (1 - plane(-1) / white)
        small = Image.fromarray(values).resize((shape[1], shape[0]), Image.Resampling.BILINEAR)
        planes.append(np.asarray(small, dtype=np.float64))
    alpha = planes.pop() if has_alpha else np.full(shape[:2], white)
    if len(planes) == 3 and wanted < 3:
        planes = [np.dstack(planes) @ _LUMA]
    colours = planes * (3 // len(planes)) if wanted >= 3 else planes
    result = np.dstack(colours + [alpha] * keeps_alpha).reshape(shape)
    # The nudge keeps a value of exactly one half from rounding either way with the file's layout.
    return np.floor(result + 0.501) if whole else result.astype(np.float32)
