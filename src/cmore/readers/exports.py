"""Trials as a table that `read_log` reads back exactly."""

import hashlib
import io
import json
import math
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import PathLike, atomic_write, write_file
from cmore._util.arrays import is_picture
from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.variables import Parameter, Sensor
from cmore.readers.labels import PARTIAL_KEY, ExportColumns
from cmore.readers.sheets import exceeded_limit
from cmore.readers.sources import MAX_BYTES
from cmore.readers.tables import MAX_ROWS, NumberText
from cmore.readers.writers import write_table

MAX_INLINE_VALUES = 15_000  # of a context, each in a column: Excel has 16,384 columns
_UNSUPPORTED = (".xls", ".xlsm", ".ods", ".json", ".parquet", ".npz", ".npy", ".gz", ".zip")

SaveFrame = Callable[[Array], str]  # writes a context to a file, and gives its path from the table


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
    @property
    def cost(self) -> float | None: ...
    @property
    def asked_at(self) -> str | None: ...
    @property
    def told_at(self) -> str | None: ...
    @property
    def source(self) -> Mapping[str, str] | None: ...
    @property
    def note(self) -> str | None: ...


def check_format(path: PathLike) -> None:
    """Refuse a name that promises a format which is not written."""
    if Path(path).suffix.lower() in _UNSUPPORTED:
        raise ValueError(f"{path}: expected a name in .csv, .tsv or .xlsx, or - for the output")


def write_trials(
    path: PathLike, trials: Iterable[Trial], problem: Problem, n_outcomes: int = 0
) -> list[str]:
    """Write CSV, or what the suffix says, to a file or to standard output for "-".

    A named frame, a large context and very long vectors go to files in a folder beside the table.
    `n_outcomes` is how many a plain problem has. Returns what the user should know about it.
    """
    check_format(path)
    if os.fspath(path) == "-":
        sys.stdout.flush()
        write_table(sys.stdout.buffer, _rows(trials, problem, n_outcomes, None), "-")
        return []
    target = Path(path)
    is_stream = target.exists() and not target.is_file()
    folder = target.with_name(f"{target.stem}_frames")

    def save(context: Array) -> str:
        name, encode = _frame_file(context)
        if not (folder / name).exists():
            folder.mkdir(exist_ok=True)
            write_file(folder / name, encode())
        return f"./{folder.name}/{name}"

    has_files = _has_frame_files(problem) and not is_stream
    with atomic_write(path) as file:
        rows = _rows(trials, problem, n_outcomes, save if has_files else None)
        write_table(file, rows, target.suffix.lower(), is_ascii=_is_ascii(problem, folder.name))
    notes = [f"the contexts are in {folder}: keep it beside the table"] * has_files
    if not is_stream and _is_too_large(target):
        notes.append(f"{target} is larger than one import takes: split it to import it again")
    return notes


def write_download(
    file: IO[bytes],
    trials: Iterable[Trial],
    problem: Problem,
    n_outcomes: int = 0,
    suffix: str = ".csv",
) -> str:
    """Write the same into one binary file, which need not seek, and return a name for it.

    Where frames go to files of their own, it is a ZIP archive of the table and their folder.
    """
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise ValueError(f"expected the format .csv, .tsv or .xlsx, got {suffix!r}")
    name, is_ascii = f"trials{suffix}", _is_ascii(problem, "")
    if not _has_frame_files(problem):
        write_table(file, _rows(trials, problem, n_outcomes, None), suffix, is_ascii=is_ascii)
        return name
    written = set()

    def save(context: Array) -> str:
        name, encode = _frame_file(context)
        if name not in written:
            written.add(name)
            archive.writestr(f"trials_frames/{name}", encode())
        return f"./trials_frames/{name}"

    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile() as table:
        write_table(table, _rows(trials, problem, n_outcomes, save), suffix, is_ascii=is_ascii)
        table.seek(0)
        with archive.open(name, "w", force_zip64=True) as entry:
            shutil.copyfileobj(table, entry)
    return "trials.zip"


def _rows(
    trials: Iterable[Trial], problem: Problem, n_outcomes: int, save: SaveFrame | None
) -> Iterator[list[str]]:
    """The header, and then each trial. Later columns are added last, as programs count them."""
    outcome_names = problem.outcome_names or numbered("outcome", n_outcomes)
    has_cost = any(spec.target is not None for spec in problem.outcome_specs)
    added = ExportColumns.of(problem)[0 if has_cost else 1 :]
    first = ("trial", "status", "reward")[: 3 if problem.has_reward else 2]
    yield [*first, *problem.names, *_context_header(problem, save), *outcome_names, *added]
    for trial in trials:
        outcomes = [] if trial.outcomes is None else trial.outcomes.tolist()
        if len(outcomes) > len(outcome_names):
            raise ValueError("the study got its first outcomes during the export: export it again")
        outcomes += [None] * (len(outcome_names) - len(outcomes))
        yield [
            NumberText(trial.id),
            trial.status,
            *_numbers([trial.reward] * problem.has_reward),
            *value_cells(problem.parameters, trial.params),
            *_context_cells(trial.context, problem, save),
            *_numbers(outcomes + [trial.cost] * has_cost),
            trial.asked_at or "",
            trial.told_at or "",
            _source_cell(trial.source),
            trial.note or "",
        ]


def value_cells(variables: Sequence[Parameter | Sensor], stored: Array) -> list[str]:
    """One cell for each variable's stored number: that number exactly, or its choice."""
    cells = []
    for variable, value in zip(variables, stored.tolist(), strict=True):
        shown = variable.shown(value) if variable.choices else value
        cells += [str(shown)] if isinstance(shown, str | bool) else _numbers([shown])
    return cells


def _context_header(problem: Problem, save: SaveFrame | None) -> list[str]:
    if save and problem.array_size:
        header = [*(problem.frames or ["image"])]
    elif problem.has_bare_context and problem.sensors:
        header = list(problem.context_names)
    else:
        header = list(numbered(f"{problem.frame}_" if problem.frame else "c", problem.array_size))
    in_files = save and _has_vector_files(problem)
    for sensor in problem.separate_sensors:
        is_run = sensor.size and not in_files
        header += numbered(f"{sensor.name}_", sensor.size) if is_run else [sensor.name]
    return header


def _context_cells(context: Array, problem: Problem, save: SaveFrame | None) -> list[str]:
    array, readings = np.split(np.ravel(context), [problem.array_size])
    if save is None or not array.size:
        cells = _numbers(array)
    else:  # a failed rollout may have been logged without its frame
        cells = ["" if np.isnan(each).any() else save(each) for each in problem.arrays(array)]
    for sensor, span in zip(problem.separate_sensors, problem.sensor_spans, strict=False):
        if not sensor.size:
            cells += value_cells([sensor], readings[span])
        elif save and _has_vector_files(problem):
            cells.append("" if np.isnan(readings[span]).all() else save(readings[span]))
        else:
            cells += _numbers(readings[span])
    return cells


def _source_cell(source: Mapping[str, str] | None) -> str:
    if source is None:
        return ""
    return json.dumps({name: text for name, text in source.items() if name != PARTIAL_KEY})


def _numbers(values: ArrayLike | list[float | None]) -> list[str]:
    floats = np.asarray(values, dtype=float).tolist()
    return ["" if math.isnan(v) else NumberText(repr(v).removesuffix(".0")) for v in floats]


def _frame_file(context: Array) -> tuple[str, Callable[[], bytes]]:
    """A name made from a context's content, so that older tables stay right, and its encoder."""
    small = np.clip(np.nan_to_num(context), 0, 255).astype(np.uint8)
    array = small if np.array_equal(small, context) else context
    is_png = array is small and is_picture(array.shape) and 1 not in array.shape[:2]
    digest = hashlib.blake2b(repr(array.shape).encode() + array.tobytes(), digest_size=10)

    def encode() -> bytes:
        from PIL import Image

        buffer = io.BytesIO()
        if is_png:
            Image.fromarray(array.squeeze()).save(buffer, "PNG", compress_level=1)
        else:
            np.save(buffer, array)
        return buffer.getvalue()

    return digest.hexdigest() + (".png" if is_png else ".npy"), encode


def _has_frame_files(problem: Problem) -> bool:
    is_large = problem.array_size > MAX_INLINE_VALUES or _has_vector_files(problem)
    return bool(problem.frame) or is_large


def _has_vector_files(problem: Problem) -> bool:
    return sum(sensor.size for sensor in problem.separate_sensors) > MAX_INLINE_VALUES


def _is_ascii(problem: Problem, folder: str) -> bool:
    words = [*problem.names, *problem.context_names, *problem.outcome_names, *problem.frames]
    variables: list[Parameter | Sensor] = [*problem.parameters, *problem.sensors]
    words += [str(choice) for variable in variables for choice in variable.choices]
    return "".join(words + [folder] * _has_frame_files(problem)).isascii()


def _is_too_large(path: Path) -> bool:
    if path.suffix.lower() == ".xlsx":
        return exceeded_limit(path) is not None
    with path.open("rb") as file:
        return path.stat().st_size > MAX_BYTES or sum(1 for _ in file) > MAX_ROWS
