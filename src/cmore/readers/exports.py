"""Trials as a table that `read_log` reads back exactly."""

import csv
import hashlib
import io
import math
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from cmore._storage import PathLike, atomic_write, write_file
from cmore._util.arrays import is_picture
from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.readers.sheets import SHEET_COLUMNS, SHEET_ROWS, exceeded_limit
from cmore.readers.sources import MAX_BYTES
from cmore.readers.tables import MAX_ROWS, NumberText

MAX_INLINE_VALUES = (
    15_000  # values of a context that get a column each: a spreadsheet can open that
)
_UNSUPPORTED_SUFFIXES = (
    ".xls",
    ".xlsm",
    ".ods",
    ".json",
    ".parquet",
    ".npz",
    ".npy",
    ".gz",
    ".zip",
)


class Trial(Protocol):
    """What is written of a study's trial, all in the user's units."""

    @property
    def id(self) -> int: ...
    @property
    def status(self) -> str: ...
    @property
    def reward(self) -> float | None: ...
    @property
    def params(self) -> Array: ...
    @property
    def context(self) -> Array: ...
    @property
    def outcomes(self) -> Array | None: ...


def check_format(path: PathLike) -> None:
    """Refuse a name that promises a format which is not written."""
    if Path(path).suffix.lower() in _UNSUPPORTED_SUFFIXES:
        raise ValueError(f"{path}: expected a name in .csv, .tsv or .xlsx, or - for the output")


def write_trials(
    path: PathLike, trials: Iterable[Trial], problem: Problem, n_outcomes: int = 0
) -> list[str]:
    """Write CSV, or what the suffix says, to a file or to standard output for "-".

    A named frame and a large context go to files in a folder beside the table. `n_outcomes` is
    how many a plain problem has. Returns what the user should know about the result.
    """
    check_format(path)
    target, suffix = Path(path), Path(path).suffix.lower()
    streams = os.fspath(path) == "-" or (target.exists() and not target.is_file())
    large = problem.frame or (
        problem.is_plain and math.prod(problem.array_shape) > MAX_INLINE_VALUES
    )
    folder = target.with_name(f"{target.stem}_frames") if large and not streams else None
    outcomes = problem.outcome_names or numbered("outcome", n_outcomes)
    header = ["trial", "status", "reward", *problem.names, *_labels(problem, folder), *outcomes]
    rows = (_row(trial, problem, len(outcomes), folder) for trial in trials)
    if os.fspath(path) == "-":
        sys.stdout.flush()
        _write_text(sys.stdout.buffer, header, rows, "utf-8", lineterminator="\n")
        return []
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_workbook(file, header, rows)
        else:
            words = "".join([*header, *(str(c) for s in problem.sensors for c in s.choices)])
            encoding = "utf-8" if words.isascii() else "utf-8-sig"  # by which spreadsheets know it
            _write_text(file, header, rows, encoding, delimiter="\t" if suffix == ".tsv" else ",")
    notes = [f"the contexts are in {folder}: keep it beside the table"] if folder else []
    if not streams and _is_too_large(target):
        notes.append(f"{target} is larger than one import takes: split it to import it again")
    return notes


def _is_too_large(path: Path) -> bool:
    if path.suffix.lower() == ".xlsx":
        return exceeded_limit(path) is not None
    with path.open("rb") as file:
        return path.stat().st_size > MAX_BYTES or sum(1 for _ in file) > MAX_ROWS


def _labels(problem: Problem, folder: Path | None) -> tuple[str, ...]:
    if problem.is_plain:
        inline = problem.context_names or numbered("c", math.prod(problem.array_shape))
        return ("image",) if folder else inline
    inline = numbered(f"{problem.frame}_", problem.frame_size)
    return *((problem.frame or "",) if folder else inline), *problem.context_names


def _row(trial: Trial, problem: Problem, n_outcomes: int, folder: Path | None) -> list[str]:
    flat = np.ravel(trial.context)
    array, readings = np.split(flat, [len(flat) if problem.is_plain else problem.frame_size])
    cells = [*_numbers([trial.id]), trial.status]
    cells += _numbers([math.nan if trial.reward is None else trial.reward, *trial.params])
    cells += [_saved(array.reshape(problem.array_shape), folder)] if folder else _numbers(array)
    for sensor, stored in zip(problem.sensors, readings.tolist(), strict=False):
        shown = sensor.shown(stored)
        cells += [str(shown)] if isinstance(shown, str | bool) else _numbers([shown])
    measured = () if trial.outcomes is None else trial.outcomes
    if len(measured) > n_outcomes:
        raise ValueError("the study got its first outcomes during the export: export it again")
    return cells + _numbers(measured) + [""] * (n_outcomes - len(measured))


def _numbers(values: Any) -> list[str]:
    floats = np.asarray(values, dtype=float).tolist()
    return [
        "" if math.isnan(value) else NumberText(repr(value).removesuffix(".0")) for value in floats
    ]


def _saved(array: Array, folder: Path) -> str:
    """Write one context under a name made from its content, so that older tables stay right."""
    from PIL import Image

    if np.isnan(array).any():  # a failed rollout that was logged without it
        return ""
    small = np.clip(array, 0, 255).astype(np.uint8)
    array = small if np.array_equal(small, array) else array
    as_png = array is small and is_picture(array.shape) and 1 not in array.shape[:2]
    digest = hashlib.blake2b(repr(array.shape).encode() + array.tobytes(), digest_size=10)
    path = folder / (digest.hexdigest() + (".png" if as_png else ".npy"))
    if not path.exists():
        buffer = io.BytesIO()
        if as_png:
            Image.fromarray(array.squeeze()).save(buffer, "PNG", compress_level=1)
        else:
            np.save(buffer, array)
        folder.mkdir(exist_ok=True)
        write_file(path, buffer.getvalue())
    return f"./{folder.name}/{path.name}"


def _write_text(
    file: IO[bytes], header: list[str], rows: Iterator[list[str]], encoding: str, **dialect: Any
) -> None:
    def escaped(cell: str) -> str:  # a spreadsheet would run =A1; the apostrophe marks it as text
        runs = not isinstance(cell, NumberText) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if runs else cell

    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        writer = csv.writer(text, **dialect)
        writer.writerow(map(escaped, header))
        writer.writerows(map(escaped, row) for row in rows)
    finally:
        text.detach()


def _write_workbook(file: IO[bytes], header: list[str], rows: Iterator[list[str]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def typed(text: str) -> Any:
        cell = WriteOnlyCell(sheet, text or None)
        # Given a float, openpyxl writes 16 digits where 17 may be needed; text goes in as it is.
        cell.data_type = "n" if isinstance(text, NumberText) or not text else "s"
        return cell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("trials")
    try:
        for line, row in enumerate(chain([header], rows), 1):
            if line > SHEET_ROWS or len(row) > SHEET_COLUMNS:
                raise ValueError("the trials do not fit in a spreadsheet: export them as .csv")
            sheet.append(list(map(typed, row)))
    finally:
        book.save(file)  # which also removes openpyxl's own temporary file
