"""What all picture decoders share: the limits on size, and turning a picture upright."""

from dataclasses import dataclass

from PIL import Image

from cmore._util.checks import Array

MAX_PIXELS = 80_000_000  # below Pillow's own limit, and decoded in under 1 GiB
MAX_BYTES = 320_000_000  # once decoded: as many pixels with four channels of 8 bits
MAX_SIDE = 65_535  # pixels: JPEG's limit
ORIENTATION_TAG = 274  # the same in EXIF and in TIFF
# For each EXIF orientation: whether to swap the axes, and then the steps down and across.
_TRANSFORMS: dict[object, tuple[bool, int, int]] = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


class UnusableError(Exception):
    """An undamaged file that cannot be used. The message continues "NAME is ..."."""


class OverLimitError(UnusableError):
    """A picture that is too large to decode."""


@dataclass(frozen=True)
class SizeLimit:
    """The largest picture that may be decoded."""

    pixels: int

    def check(self, height: int, width: int, bytes_per_pixel: float) -> None:
        """Refuse a picture whose header gives this size, if it is too large or empty."""
        for unit, size, limit in (
            ("pixels", height * width, self.pixels),
            ("pixels a side", max(height, width), MAX_SIDE),
            ("bytes", height * width * bytes_per_pixel, MAX_BYTES),
        ):
            if size > limit:
                raise OverLimitError(
                    f"over the limit of {limit:,} {unit}: it is {width} × {height}"
                )
        if not height * width:
            raise UnusableError("empty")


def orientation_of(image: Image.Image) -> object:
    """The value of a picture's EXIF orientation, or None."""
    try:
        return image.getexif().get(ORIENTATION_TAG)
    except Exception:  # viewers too show a picture with unreadable EXIF as it is stored
        return None


def upright(pixels: Array, orientation: object) -> Array:
    """The pixels as a viewer shows them."""
    swap, down, across = _TRANSFORMS.get(orientation, (False, 1, 1))
    return (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
