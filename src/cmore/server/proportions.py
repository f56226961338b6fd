"""Question a picture that would be stretched unlike the others, as from a phone held upright."""

import io
import math
import statistics
from collections import defaultdict, deque

from PIL import ExifTags, Image

from cmore._util.contexts import Shape
from cmore._util.warning_filters import ignore_warnings
from cmore.server import notices

_RECENT = 15  # pictures that decide what is usual, so that a new camera soon becomes it
_MIN_PICTURES = 3  # the fewest among which one odd picture is outvoted
_TOLERANCE = 1.1  # a factor that allows for cropping, but tells 4:3 from 3:2
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "PPM", "TIFF")
_QUARTER_TURNS = (5, 6, 7, 8)  # the EXIF orientations that swap width and height
ADVICE = (
    "has other proportions than this study's pictures, so it is stretched differently: is the "
    "camera held as before?"
)


class Proportions:
    """The width over the height of the pictures that recent asks sent, for each frame shape.

    A study stores its frames already scaled, so this is known only since the server started.
    """

    def __init__(self) -> None:
        self._recent: dict[Shape, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))

    def expected(self, shape: Shape) -> tuple[float, float]:
        """The least and the greatest usual ratio. At first, any that lies as the frame does."""
        if len(recent := list(self._recent[shape])) >= _MIN_PICTURES:
            usual = statistics.median_low(recent)
            return usual / _TOLERANCE, usual * _TOLERANCE
        height, width = shape[:2]
        return 1.0 if width > height else 0.0, 1.0 if width < height else math.inf

    def check(self, file: bytes, shape: Shape, *, remember: bool) -> None:
        """Warn if the picture in this file, which has been decoded already, is unusual."""
        if size := _upright_size(file):
            (width, height), (least, most) = size, self.expected(shape)
            if not least <= width / height <= most:
                notices.add(f"the picture, {width} wide and {height} high, {ADVICE}")
            if remember:
                self._recent[shape].append(width / height)


def _upright_size(file: bytes) -> tuple[int, int] | None:
    """The width and height from the header. None for an array, or a header that Pillow refuses."""
    try:
        with ignore_warnings(), Image.open(io.BytesIO(file), formats=_FORMATS) as image:
            # The base class's method, as the one for PNG would decode the picture again.
            orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation)
            is_turned = orientation in _QUARTER_TURNS and image.format != "TIFF"  # Pillow turns it
            return (image.height, image.width) if is_turned else image.size
    except (OSError, ValueError, SyntaxError):
        return None
