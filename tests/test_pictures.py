"""Picture files keep their values, and arrays are reshaped only where that is certain."""

import io
import struct
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from cmore._util.contexts import as_batch
from cmore.readers.errors import TooLargeError
from cmore.readers.images import to_context
from cmore.readers.pictures import read_photograph

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
SHAPE = (6, 8, 3)
FRAME = np.random.default_rng(0).integers(0, 256, SHAPE).astype(np.uint8)


def png(pixels):
    """A 16-bit PNG, written from the specification."""

    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    height, width, channels = pixels.shape
    header = struct.pack(">IIBB3x", width, height, 16, (0, 4, 2, 6)[channels - 1])
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (b"IHDR" + header, b"IDAT" + rows, b"IEND")))


def pnm(pixels):
    height, width, channels = pixels.shape
    head = f"P{5 if channels == 1 else 6} {width} {height} {max(int(pixels.max()), 256)}\n"
    return head.encode() + pixels.astype(">u2").tobytes()


def written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


@st.composite
def files(draw):
    """A picture and its bytes, in any format that holds it exactly."""
    kind = draw(st.sampled_from(["png", "pnm", "tiff", "tiff", "npy", "pillow"]))
    types = {"png": ["u2"], "pnm": ["u2"], "pillow": ["u1"]}
    dtype = draw(st.sampled_from(types.get(kind, ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])))
    channels = draw(st.sampled_from([1, 2, 3, 4] if kind in ("png", "npy") else [1, 3]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shape = (draw(st.integers(6, 9)), draw(st.integers(6, 9)), channels)
    pixels = rng.integers(0, 2 ** draw(st.sampled_from([10, 32])), shape).astype(dtype)
    if kind == "tiff":
        planar = channels == 3 and draw(st.booleans())
        return pixels, written(
            tifffile.imwrite,
            np.moveaxis(pixels, 2, 0) if planar else pixels.squeeze(),
            photometric="rgb" if channels == 3 else "minisblack",
            planarconfig="separate" if planar else None,
            byteorder=draw(st.sampled_from("<>")),
            compression=draw(st.sampled_from([None, "zlib"])),
        )
    if kind == "pillow":
        name = draw(st.sampled_from(["PNG", "BMP", "PPM", "TIFF", "WEBP"]))
        return pixels, written(Image.fromarray(pixels.squeeze()).save, name, lossless=True)
    return pixels, {"png": png, "pnm": pnm, "npy": lambda a: written(np.save, a)}[kind](pixels)


@SEEDED
@given(files())
def test_a_file_gives_back_its_values(tmp_path_factory, file):
    pixels, data = file
    path = tmp_path_factory.getbasetemp() / "picture"
    path.write_bytes(data)
    for source in (path, data):
        np.testing.assert_array_equal(to_context(source, pixels.shape), pixels)


@pytest.mark.filterwarnings("ignore::UserWarning")
@SEEDED
@given(files(), st.integers(0, 200), st.binary(max_size=2), st.booleans())
def test_a_damaged_file_gives_a_context_or_its_name(tmp_path_factory, file, at, noise, cut):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(file[1][:at] + noise + (b"" if cut else file[1][at + len(noise) :]))
    try:
        context = to_context(path, SHAPE)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert context.shape == SHAPE and np.isfinite(context).all()


@SEEDED
@given(st.integers(1, 700), st.integers(1, 40), st.integers(1, 12), st.integers(1, 12))
def test_resizing_is_pillows(height, width, rows, columns):
    image = Image.fromarray(np.random.default_rng(0).random((height, width), dtype=np.float32))
    expected = image.resize((columns, rows), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(to_context(image, (rows, columns)), expected, rtol=1e-5)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("dtype", [np.uint8, np.int16])
def test_a_tiff_is_turned_upright(tmp_path, orientation, dtype):
    stored, path = Image.fromarray(FRAME[..., 0]), tmp_path / "a.tif"
    tifffile.imwrite(path, FRAME[..., 0].astype(dtype), extratags=[(274, "H", 1, orientation)])
    stored.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(stored))
    with Image.open(path) as opened:
        for source in (path, opened):
            np.testing.assert_array_equal(to_context(source, upright.shape), upright)


def test_exif_that_cannot_be_written_again_is_still_obeyed(tmp_path):
    tags = struct.pack("<HHHII HHI4sI", 2, 274, 3, 1, 3, 282, 2, 3, b"72\0\0", 0)
    for name, exif in (("a.jpg", b"Exif\0\0II*\0\x08\0\0\0" + tags), ("b.jpg", b"")):
        Image.fromarray(FRAME).save(tmp_path / name, exif=exif)
    turned, plain = (to_context(tmp_path / name, SHAPE) for name in ("a.jpg", "b.jpg"))
    np.testing.assert_array_equal(turned, plain[::-1, ::-1])


def test_holes_get_the_median():
    depth = np.arange(48.0).reshape(6, 8)
    depth[0, :3] = np.nan, np.inf, -np.inf
    for source in (depth, np.ma.masked_invalid(depth)):
        with pytest.warns(UserWarning, match="holes"):
            assert to_context(source, (6, 8))[0, :4].tolist() == [25, 25, 25, 3]
    with pytest.raises(ValueError, match="finite"):
        to_context(depth.ravel(), (48,))


def test_certain_layouts_are_reshaped_and_stay_small():
    padded = np.dstack([FRAME, np.zeros((6, 8), np.uint8)])
    for source in (FRAME[None], FRAME.reshape(1, -1), FRAME.transpose(2, 0, 1), padded):
        context = to_context(source, SHAPE)
        assert context.dtype == np.uint8 and np.array_equal(context, FRAME)
    assert as_batch([FRAME, FRAME], SHAPE)[0].dtype == np.uint8


@pytest.mark.parametrize(
    ("given", "shape", "why"),
    [
        ((5, 144), SHAPE, "batch"),
        ((120, 144), SHAPE, "batch"),
        ((3, 6, 8), (6, 8), "batch"),
        ((6, 8), (8, 6), "transposed"),
        ((8, 7), (8, 6), "reshape it"),
        ((6, 24), SHAPE, "reshape it"),
        ((6, 8, 4), SHAPE, "alpha or depth"),
    ],
)
def test_doubtful_layouts_are_refused(given, shape, why):
    with pytest.raises(ValueError, match=why):
        to_context(np.random.default_rng(0).random(given), shape)


def test_a_deep_photograph_is_neither_white_nor_black(tmp_path):
    for gain in (16, 256):
        (tmp_path / "a.png").write_bytes(png(FRAME[..., :1].astype(int) * gain))
        seen = np.asarray(read_photograph(tmp_path / "a.png"))[..., 2]
        np.testing.assert_allclose(seen, FRAME[..., 0] * (255 / FRAME[..., 0].max()), atol=0.51)


def test_a_tall_picture_is_shrunk_along_its_length_first():
    tall = np.random.default_rng(0).random((20_000, 3), dtype=np.float32)
    expected = Image.fromarray(tall).resize((600, 8), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(to_context(Image.fromarray(tall), (8, 600)), expected, rtol=1e-5)


def test_bytes_are_held_to_a_limit_before_they_are_decoded():
    array = written(np.save, FRAME)
    claims_too_much = array.replace(b"(6, 8, 3), }" + b" " * 7, b"(60000, 8000, 3), }")
    with pytest.raises(TooLargeError, match="320,000,000 bytes"):
        to_context(claims_too_much, SHAPE)
    deep = FRAME.astype(np.uint16) * 3
    jpeg = written(Image.fromarray(FRAME).save, "JPEG")
    for data in (jpeg, png(deep), pnm(deep), written(tifffile.imwrite, deep)):
        assert to_context(data, SHAPE, max_pixels=48).shape == SHAPE
        with pytest.raises(TooLargeError, match="the image is over the limit of 47 pixels"):
            to_context(data[:-20], SHAPE, max_pixels=47)  # cut short, so it cannot be decoded


def test_bytes_never_lead_to_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grey = FRAME[..., 0].astype(np.int16)
    tifffile.imwrite("other.tif", grey)
    with pytest.raises(ValueError, match="the image is not a PNG"):
        to_context(b"other.tif", grey.shape)
    continued_elsewhere = (
        '<?xml version="1.0"?><OME UUID="a"><Image><Pixels DimensionOrder="XYCZT" SizeX="8" '
        'SizeY="6" SizeC="1" SizeZ="2" SizeT="1"><TiffData PlaneCount="1"/><TiffData FirstZ="1" '
        'PlaneCount="1"><UUID FileName="other.tif">b</UUID></TiffData></Pixels></Image></OME>'
    )
    data = written(tifffile.imwrite, grey, description=continued_elsewhere, metadata=None)
    np.testing.assert_array_equal(to_context(data, grey.shape), grey)


def test_threads_leave_the_warning_filters_as_they_were():
    data, before = (
        written(Image.fromarray(FRAME).resize((320, 240)).save, "PNG"),
        [*warnings.filters],
    )
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: to_context(data, SHAPE), range(40)))
    assert warnings.filters == before
