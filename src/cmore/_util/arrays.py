"""What an array means as one context. Its values are never rescaled, whatever their type.

Exported policies hold a copy of this file, so it imports only NumPy and the standard library.
"""

import math
import warnings
from typing import Any

import numpy as np

IMAGE_SIDE = 6  # a context with two or more axes this long is an image
MAX_CHANNELS = 4  # colour and alpha
_MAX_STRETCH = 8  # no camera's frame is this much wider or taller in proportion than another's
_LUMA = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue in grey: ITU-R BT.601
_BAND_ROWS = 512  # resized at a time, so that a large picture is never whole as floats
_MAX_INTERMEDIATE = 10_000_000  # pixels, once a picture has its new width but its old height
_ROUND_UP_FROM = np.float64(0.499)  # so that an exact half rounds alike in any order of summing


def is_picture(shape: tuple[int, ...]) -> bool:
    """Whether a picture can be brought to this shape."""
    return 0 not in shape and (len(shape) == 2 or (len(shape) == 3 and shape[2] <= MAX_CHANNELS))


def one_context(
    given: Any, shape: tuple[int, ...], name: str = "context", *, picture: bool = False
) -> Any:
    """`given` as a new array of `shape`: uint8 if it was, and float64 otherwise.

    It is reshaped or resized only where its meaning is certain. `picture` says that it is known to
    be one, with channels last and alpha as the second of two or the fourth of four.
    """
    array = _real_array(given, name)
    framed = is_picture(shape) and min(shape[:2]) >= IMAGE_SIDE
    certain = _squeezed(array.shape) in (_squeezed(shape), _squeezed((math.prod(shape),)))
    if certain and (not picture or array.shape[:2] == shape[:2]):
        array = array.reshape(shape)
    elif not is_picture(shape) or not (picture or framed or array.dtype == np.uint8):
        raise ValueError(f"{name}: expected shape {shape}, got shape {array.shape}")
    elif not picture:
        array = _as_picture(array, shape, name)
    if array.dtype.kind == "f" and not (known := np.isfinite(array)).all():
        if not (picture or framed):
            index = tuple(np.argwhere(~known)[0].tolist())
            raise ValueError(
                f"{name}: expected finite numbers, got {array[index]} at index {index}"
            )
        array = _without_holes(array, known, name)
    if array.shape != shape:
        array = _converted(array.reshape(*array.shape[:2], -1), shape, name)
    return np.array(array, dtype=np.uint8 if array.dtype == np.uint8 else float, order="C")


def eight_bit_scale(frame: Any) -> Any:
    """A 16-bit frame from 0 to 255, as studies of format 1 learned it; anything else as it is."""
    deep = isinstance(frame, np.ndarray) and frame.dtype.kind == "u" and frame.itemsize == 2
    if not deep or frame.ndim < 2:
        return frame
    return frame / np.float32(257) if (frame % 257).any() else (frame // 257).astype(np.uint8)


def _real_array(given: Any, name: str) -> Any:
    if hasattr(given, "filled") and given.dtype.kind in "biuf" and np.ma.is_masked(given):
        given = given.astype(float).filled(np.nan)
    try:
        array = np.asarray(given)
        if array.dtype == object:  # such as a row of a table that also has text
            array = np.array(array.tolist())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected an array of real numbers, got {error}") from None
    if array.dtype.kind not in "biuf":
        got = f"{given!r:.60}" if array.ndim == 0 else f"dtype {array.dtype}"
        raise ValueError(f"{name}: expected real numbers, got {got}")
    return array


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _as_picture(array: Any, shape: tuple[int, ...], name: str) -> Any:
    """An array that is surely a picture, with its channels last."""

    def refuse(why: str = "") -> ValueError:
        return ValueError(f"{name}: expected shape {shape}, got shape {array.shape}{why}")

    pixels, wanted = array.squeeze(), math.prod(shape[2:])
    if pixels.shape[1:] in (_squeezed(shape), (math.prod(shape),)):
        raise refuse(", which looks like a batch: pass one context at a time")
    if pixels.ndim == 3 and pixels.shape[2] > MAX_CHANNELS and len(pixels) in (3, wanted):
        pixels = np.moveaxis(pixels, 0, 2)
    if not is_picture(pixels.shape) or min(pixels.shape[:2]) < IMAGE_SIDE:
        raise refuse()
    down, across = pixels.shape[0] / shape[0], pixels.shape[1] / shape[1]
    if down != across:
        if pixels.shape[1::-1] == shape[:2]:
            raise refuse(", which looks transposed: swap its first two axes")
        matrix = pixels.ndim == 2 and pixels.dtype != np.uint8 and min(down, across) < 2
        refolded = pixels.ndim == 2 and pixels.size == math.prod(shape)
        if matrix or refolded or max(down / across, across / down) > _MAX_STRETCH:
            raise refuse(
                ": reshape it, or pass a picture that is to be stretched as a Pillow image"
            )
    channels = math.prod(pixels.shape[2:])
    if channels % 2 == 0 and channels != wanted:
        if pixels[..., -1].min() != pixels[..., -1].max():  # else it is padding, or opaque
            raise refuse(
                ", whose last channel could be alpha or depth: drop it with frame[..., :-1], "
                "or pass a Pillow image if it is alpha"
            )
        pixels = pixels[..., :-1]
    if wanted % 2 == 0 and channels != wanted:
        warnings.warn(f"{name} lacks the last of {wanted} channels: made opaque", stacklevel=5)
    return pixels


def _without_holes(pixels: Any, known: Any, name: str) -> Any:
    """Each NaN or infinity replaced by the median of the rest of its channel."""
    filled = np.array(pixels)
    for plane, good in zip(*(np.atleast_3d(a).T for a in (filled, known)), strict=True):
        if not good.any():
            raise ValueError(f"{name}: expected finite numbers, got a picture with none")
        plane[~good] = np.median(plane[good], overwrite_input=True)
    warnings.warn("a picture has holes (NaN or infinity): filled with its median", stacklevel=5)
    return filled


def _converted(pixels: Any, shape: tuple[int, ...], name: str) -> Any:
    """A picture of (height, width, channels) at the size and with the channels of `shape`."""
    wanted, channels = math.prod(shape[2:]), pixels.shape[2]
    has_alpha, keeps_alpha = channels % 2 == 0, wanted % 2 == 0
    if pixels.dtype.kind == "f" and max(-float(pixels.min()), float(pixels.max())) > 1e38:
        raise ValueError(f"{name}: expected magnitudes up to 1e38 in a picture that is resized")
    deep = pixels.dtype.kind == "u" and pixels.itemsize == 2
    white = 65535 if deep else 1 if pixels.dtype.kind == "f" and pixels.max() <= 1 else 255
    blends = has_alpha and not keeps_alpha and pixels[..., -1].min() < white
    if blends and pixels[..., -1].max() < white:
        message = f"{name} has no opaque pixel, so it is faded or blank: is its last channel alpha?"
        warnings.warn(message, stacklevel=5)
    if len(pixels) * shape[1] > max(_MAX_INTERMEDIATE, pixels.shape[1] * shape[0]):
        turned = (shape[1], shape[0], *shape[2:])  # so that the long side is shrunk first
        return _converted(pixels.swapaxes(0, 1), turned, name).swapaxes(0, 1)
    bands = []
    for top in range(0, len(pixels), _BAND_ROWS):
        band = pixels[top : top + _BAND_ROWS]
        if blends:  # over a white background
            band = band.astype(np.float32)
            band += (white - band) * (1 - band[..., -1:] / white)
        bands.append(_resized(band.transpose(1, 2, 0), shape[1]))
    small = _resized(np.concatenate(bands, axis=2).transpose(2, 0, 1), shape[0])
    colours = small[..., : channels - has_alpha]
    if colours.shape[2] == 3 and wanted < 3:
        colours = (colours @ _LUMA)[..., None]
    result = np.full((*shape[:2], wanted), white, colours.dtype)
    result[..., : wanted - keeps_alpha] = colours
    if has_alpha and keeps_alpha:
        result[..., -1] = small[..., -1]
    if pixels.dtype != np.uint8:
        return result.astype(np.float32).reshape(shape)
    whole = np.floor(result)
    return (whole + (result - whole >= _ROUND_UP_FROM)).astype(np.uint8).reshape(shape)


def _resized(array: Any, size: int) -> Any:
    """The first axis at another length, as float32, by the triangle filter of Pillow's BILINEAR."""
    if len(array) == size:
        return array.astype(np.float32)
    rows, scale = np.ascontiguousarray(array).reshape(len(array), -1), len(array) / size
    reach, centres = max(scale, 1.0), (np.arange(size) + 0.5) * scale
    span = min(len(rows), math.ceil(2 * reach))
    firsts = np.clip((centres - reach + 0.5).astype(int), 0, len(rows) - span)
    distances = firsts[:, None] + np.arange(span) + 0.5 - centres[:, None]
    weights = np.maximum(1 - np.abs(distances) / reach, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    result = np.empty((size, rows.shape[1]), np.float32)
    for i, first in enumerate(firsts):
        result[i] = weights[i] @ rows[first : first + span].astype(float)
    return result.reshape(size, *array.shape[1:])
