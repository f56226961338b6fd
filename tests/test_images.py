import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from cmore.readers.images import to_context

SHAPE = (6, 8, 3)
SMALL = np.random.default_rng(0).integers(0, 256, SHAPE).astype(np.uint8)
LARGE = np.random.default_rng(1).integers(0, 256, (45, 70, 3)).astype(np.uint8)


def saved(image, path, **options):
    image.save(path, **options)
    return path


@pytest.mark.parametrize("pixels", [SMALL, LARGE])
def test_a_picture_gives_one_context_in_every_form(pixels, tmp_path):
    image, grey = Image.fromarray(pixels), pixels[..., 0]
    np.save(tmp_path / "a.npy", pixels)
    files = [saved(image, tmp_path / f"a.{suffix}") for suffix in ("png", "bmp", "tiff")]
    opaque = saved(image.convert("RGBA"), tmp_path / "alpha.png")
    expected = np.asarray(image.resize((8, 6), Image.Resampling.BILINEAR))
    np.testing.assert_allclose(to_context(pixels, SHAPE), expected, atol=1)
    for source in (image, tmp_path / "a.npy", opaque, *files):
        np.testing.assert_array_equal(to_context(source, SHAPE), to_context(pixels, SHAPE))

    deep = Image.fromarray(grey.astype(np.uint16) * 257)
    greys = [Image.fromarray(grey), deep, Image.fromarray(grey).convert("P")]
    for each in greys:
        for shape in (SHAPE, SHAPE[:2], (6, 8, 1)):
            context = to_context(saved(each, tmp_path / "grey.png"), shape)
            np.testing.assert_array_equal(context, to_context(np.dstack([grey] * 3), shape))


def test_a_small_matrix_is_never_resized():
    matrix = np.arange(6).reshape(3, 2)
    with pytest.raises(ValueError, match=r"expected shape \(2, 3\), got shape \(3, 2\)"):
        to_context(matrix, (2, 3))


def test_sixteen_bits_keep_their_precision(tmp_path):
    levels = np.arange(48, dtype=np.uint16).reshape(6, 8)
    path = saved(Image.fromarray(levels), tmp_path / "a.tiff")
    np.testing.assert_array_equal(to_context(path, (6, 8)), levels)
    for source in (path, levels):  # as studies of format 1 go on reading them
        context = to_context(source, (6, 8), eight_bit=True)
        np.testing.assert_allclose(context, levels / 257, rtol=1e-6)


def test_transparent_pixels_are_white():
    clear = Image.fromarray(np.dstack([SMALL, np.zeros((6, 8), np.uint8)]))
    with pytest.warns(UserWarning, match="blank"):
        assert np.all(to_context(clear, SHAPE) == 255)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tiff"])
def test_exif_rotation_is_applied_once(tmp_path, suffix):
    upright = np.zeros((60, 80, 3), np.uint8)
    upright[:30, :20] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    path = saved(Image.fromarray(np.rot90(upright)), tmp_path / f"a.{suffix}", exif=exif)
    with Image.open(path) as opened:
        for source in (path, opened):
            np.testing.assert_allclose(
                to_context(source, SHAPE), to_context(upright, SHAPE), atol=5
            )


def test_bad_files_are_named(tmp_path):
    path = saved(Image.fromarray(LARGE), tmp_path / "a.png")
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", 12_000, 12_000) + data[24:29]
    huge = data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
    for content, message in [
        (data[:900], "truncated"),
        (b"hi", "not a PNG"),
        (huge, "over the limit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"a.png is {message}"):
            to_context(path, SHAPE)
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="not made of numbers"):
        to_context(tmp_path / "a.npy", SHAPE)
