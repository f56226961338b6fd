"""Read a table or a picture at each stated limit under a cap on memory, and one just past it.

Each case runs in a process of its own. Linux only, as the cap is `RLIMIT_AS`. Arguments name the
cases to run; by default all.
"""

import io
import multiprocessing
import os
import resource
import struct
import sys
import tempfile
import time
import zipfile
import zlib
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space

import numpy as np
import openpyxl
import tifffile
from PIL import Image

from cmore import Problem
from cmore.cli.create import init
from cmore.readers import logs, sheets, sources, tables
from cmore.readers.images import to_context
from cmore.readers.pixels import MAX_BYTES, MAX_PIXELS, MAX_SIDE

MEMORY_CAP = 2 * 2**30  # bytes of address space


def read_picture(path):
    assert to_context(path, (480, 640, 3)).shape == (480, 640, 3)


def read_table(path, size):
    assert sum(1 for _ in logs.read_log(path, Problem.plain(1, size), rewards=True))


def read_demonstrations(path):
    init(path.with_name("s.db"), params=1, context_shape="500x500", sigma="1", demos=path)


def header(size):
    return "reward,p0" + "".join(f",c{i}" for i in range(size)) + "\n"


# Each case writes a file that is `extra` past its limit, and gives a reader and its arguments.


def pixels(path, extra):
    size = (10_000, MAX_PIXELS // 10_000 + extra)
    image = Image.new("RGBA", size, (1, 2, 3, 128))
    image.putpixel((0, 0), (0, 0, 0, 255))
    image.save(path, "PNG", compress_level=1)
    return (read_picture,)


def side(path, extra):
    Image.new("RGB", (1200, MAX_SIDE + extra)).save(path, "PNG", compress_level=1)
    return (read_picture,)


def bytes_of_depth_with_holes(path, extra):
    depth = np.ones((MAX_BYTES // 40_000 + extra, 10_000), np.float32)
    depth[::2] = np.nan
    tifffile.imwrite(path, depth, compression="zlib", compressionargs={"level": 1})
    return (read_picture,)


def bytes_of_deep_colour(path, extra):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    height = MAX_BYTES // 60_000 + extra
    parts = [b"IHDR" + struct.pack(">IIBB3x", 10_000, height, 16, 2)]
    parts += [b"IDAT" + zlib.compress((b"\0" + b"\7" * 60_000) * height, 1), b"IEND"]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts)))
    return (read_picture,)


def bytes_of_table(path, extra):
    row, head = "1," * 1001 + "1\n", header(1000)  # the most numbers that so many bytes can hold
    text = head + row * ((sources.MAX_BYTES - len(head)) // len(row))
    path.write_text(text.ljust(sources.MAX_BYTES + extra))
    return read_table, 1000


def lines(path, extra):
    path.write_text(header(1) + "0.5,0.25,1\n" * (tables.MAX_ROWS - 1 + extra))
    return read_table, 1


def columns(path, extra):
    size, others = 1_000_000, tables.MAX_COLUMNS - 1_000_002 + extra
    path.write_text("x," * others + header(size) + "0.5," * (others + size + 1) + "1\n")
    return read_table, size


def demonstrations(path, extra):
    rng, rows = np.random.default_rng(0), range(logs.MAX_DEMO_VALUES // 250_000 + extra)
    for i in rows:
        np.save(path.with_name(f"{i}.npy"), rng.random((20, 20)))
    path.write_text("p0,image\n" + "".join(f"{i},{i}.npy\n" for i in rows))
    return (read_demonstrations,)


def bytes_of_workbook(path, extra):
    row = b"<row>" + b"<c><v>0.12345678901234567</v></c>" * 10 + b"</row>"
    return workbook(path, 8, lambda room: (row * (room // len(row))).ljust(room + extra))


def cells_of_workbook(path, extra):
    def row(i):  # with a remark in column 100, and empty cells before it
        return b'<row><c><v>1</v></c><c><v>1</v></c><c r="CV%d"><v>1</v></c></row>' % (i + 2)

    rows = b"".join(map(row, range(sheets.MAX_CELLS // 100 - 1 + extra)))
    return workbook(path, 0, lambda room: rows, ["note"] * 98)


def rows_of_workbook(path, extra):
    row = b"<row><c><v>1</v></c><c><v>1</v></c></row>"
    return workbook(path, 0, lambda room: row * (tables.MAX_ROWS - 1 + extra))


def workbook(path, size, rows, others=()):
    book, empty = openpyxl.Workbook(), io.BytesIO()
    book.active.append([*header(size).strip().split(","), *others])
    book.save(empty)
    with zipfile.ZipFile(empty) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        room = sheets.MAX_XML - sum(part.file_size for part in old.infolist())
        end = b"</sheetData>"
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(end, rows(room) + end))
    return read_table, size


def measure(path, read, *arguments):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    start, result = time.process_time(), "read"
    try:
        read(path, *arguments)
    except ValueError as error:
        result = "refused" if "at most" in str(error) or "limit" in str(error) else str(error)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return result, time.process_time() - start, int(peak) / 1024


if __name__ == "__main__":
    cases = [pixels, side, bytes_of_depth_with_holes, bytes_of_deep_colour]
    cases += [bytes_of_table, lines, columns, demonstrations]
    cases += [bytes_of_workbook, cells_of_workbook, rows_of_workbook]
    for case in [case for case in cases if case.__name__ in sys.argv or len(sys.argv) == 1]:
        for extra, expected in enumerate(("read", "refused")):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "input")
                arguments = (path, *case(path, extra))
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    result, seconds, peak = pool.apply(measure, arguments)
            print(f"{case.__name__:26} {result:8} {seconds:5.1f} s {peak:6.0f} MiB", flush=True)
            assert result == expected
