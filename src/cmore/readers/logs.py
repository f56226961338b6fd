"""Tables of rollouts, demonstrations and photographs: which column is what."""

import csv
import io
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cmore._checks import MAX_MAGNITUDE, Array
from cmore._storage import PathLike, atomic_write
from cmore.readers.images import to_context
from cmore.readers.tables import Table, read_table
from cmore.study.settings import RESERVED, Settings, check_names, header_key, numbered
from cmore.study.study import Trial

MAX_VALUES = 2_000_000_000  # rows times context values
_IMAGE_COLUMNS = ("image", "image_path", "path", "file", "filename", "frame", "context")
_PARAM_PREFIXES, _CONTEXT_PREFIXES = ("p", "param", "params", "theta"), ("c", "ctx", "context")
_NO_REWARD = ("failed", "fail", "na", "n/a", "#n/a")


@dataclass(frozen=True)
class Log:
    """A table's `params` and `rewards` (NaN if it has none); pictures are read on demand.

    Context columns taken in file order lend `settings` their names. The study keeps these, so that
    a later table with its columns in another order is not misread.
    """

    params: Array
    rewards: Array
    settings: Settings
    _contexts: Iterator[Array]

    def __iter__(self) -> Iterator[tuple[Array, Array, float]]:
        return zip(self._contexts, self.params, self.rewards, strict=True)


def read_log(
    path: Path,
    settings: Settings,
    *,
    rewards: bool,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read contexts and parameters as `settings` describes them, and `rewards` if wanted."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal: expected '.' or ',', got {decimal!r}")
    names, needed = settings.names, ["reward"] * rewards

    def is_header(table: Table) -> bool:
        return table.find(needed) is not None and bool(_columns(table, names, _PARAM_PREFIXES))

    listed = [*needed, *names] if len(names) < 9 else [*needed, *names[:3], "...", names[-1]]
    table = read_table(path, is_header, f"the columns {', '.join(listed)}", encoding)
    reward = table.find(needed) or []
    table = _with_outcomes(table, reward[0]) if reward else table
    if not table.rows:
        raise ValueError(f"{path}: expected finished rows under the header, got none")
    if len(table.rows) * settings.context_size > MAX_VALUES:
        raise ValueError(f"{path}: expected at most {MAX_VALUES:,} context values; split the table")

    params = _columns(table, names, _PARAM_PREFIXES) or []
    columns, found_by = _context_columns(table, settings, params)
    pictures = found_by == "paths"
    finite = params if pictures else params + columns
    values = table.numbers(finite + reward, decimal)
    if len(bad := np.argwhere(~(np.abs(values[:, : len(finite)]) <= MAX_MAGNITUDE))):
        row, column = bad[0]
        cause = f"expected a finite number, got {values[row, column]}"
        raise table.error(row, finite[column], cause)
    contexts = (
        _pictures(table, columns[0], settings)
        if pictures
        else iter(
            values[:, len(params) : len(finite)].reshape(len(values), *settings.context_shape)
        )
    )
    scores = values[:, -1] if rewards else np.full(len(values), math.nan)
    if found_by == "order":
        headers = [table.header[column] for column in columns]
        try:
            _, labels = check_names(names, headers, len(names), len(headers))
        except ValueError as error:
            raise ValueError(f"{path}: the context's columns need usable {error}") from None
        settings = replace(settings, context_names=labels)
    return Log(values[:, : len(params)], scores, settings, contexts)


def read_photographs(folder: Path, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The frames and ball positions listed in a folder's one table: image, x, y, z."""
    tables = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".csv", ".tsv"))
    if len(tables) != 1:
        raise ValueError(f"{folder}: expected one .csv table of image, x, y, z, got {len(tables)}")
    log = read_log(tables[0], Settings(shape, 0, ("x", "y", "z"), (), 0), rewards=False)
    return np.array([context for context, _, _ in log]), log.params


def write_trials(path: PathLike, trials: Iterable[Trial], settings: Settings) -> None:
    """Write every number of every trial, exactly, as a table that `read_log` reads back."""
    header = ["trial", "status", "reward", *settings.names, *settings.context_labels()]
    with atomic_write(path) as file:
        text = io.TextIOWrapper(
            file, "utf-8" if "".join(header).isascii() else "utf-8-sig", newline=""
        )
        writer = csv.writer(text)
        # A spreadsheet would run a name such as =A1 as a formula; the apostrophe marks it as text.
        writer.writerow("'" + name if name.lstrip()[0] in "=+-@" else name for name in header)
        for trial in trials:
            numbers = np.append(trial.params, trial.context).tolist()
            cells = (repr(number).removesuffix(".0") for number in numbers)
            writer.writerow([trial.id, trial.status, trial.reward, *cells])
        text.detach()


def _columns(table: Table, names: Sequence[str], prefixes: Sequence[str]) -> list[int] | None:
    """The columns of `names`. Default names also match theta_1, param0 and their like."""
    n = len(names)
    if tuple(names) != numbered(prefixes[0], n):
        return table.find(names)
    keys = set(map(header_key, table.header))
    for stem in (prefix + gap for prefix in prefixes for gap in ("", "_", " ")):
        first = 0 if f"{stem}0" in keys else 1
        if f"{stem}{first}" in keys and (
            found := table.find([f"{stem}{first + i}" for i in range(n)])
        ):
            if f"{stem}{first + n}" in keys:
                raise ValueError(
                    f"{table.path}: expected {n} {stem}… columns, got {stem}{first + n} too"
                )
            return found
    return None


def _context_columns(table: Table, settings: Settings, params: list[int]) -> tuple[list[int], str]:
    """The context's columns, found by their "names", by their "order", or as one of "paths"."""
    if not settings.context_size:
        return [], "names"
    for labels in (settings.context_labels(), numbered("c", settings.context_size)):
        if found := _columns(table, labels, _CONTEXT_PREFIXES):
            return found, "names"
    keys = {i: header_key(name) for i, name in enumerate(table.header) if name and i not in params}
    for column, key in keys.items():
        if key in _IMAGE_COLUMNS and table.rows[0][column].rpartition(".")[2].isalpha():
            return [column], "paths"
    rest = [column for column, key in keys.items() if key not in RESERVED]
    if len(rest) == settings.context_size and not settings.context_names:
        return rest, "order"
    labels = settings.context_labels()
    raise ValueError(
        f"{table.path}: expected the context as an 'image' column of paths or as the "
        f"{len(labels)} column(s) {labels[0]} to {labels[-1]}, got {len(rest)} other column(s): "
        + ", ".join(repr(table.header[column]) for column in rest[:12])
    )


def _with_outcomes(table: Table, reward: int) -> Table:
    """The table without its pending trials, and with NaN as the reward of those that failed."""
    status = table.find(["status"])
    rows, lines = [], []
    for i, row in enumerate(table.rows):
        state = row[status[0]].casefold() if status else ""
        if state == "pending":
            continue
        if state == "failed" or row[reward].casefold() in _NO_REWARD:
            row[reward] = "nan"
        elif not row[reward]:
            raise table.error(i, reward, "the cell is empty; write nan if the rollout failed")
        rows.append(row)
        lines.append(table.lines[i])
    return replace(table, rows=rows, lines=lines)


def _pictures(table: Table, column: int, settings: Settings) -> Iterator[Array]:
    for i, row in enumerate(table.rows):
        cell = row[column]
        spellings = (cell, unicodedata.normalize("NFC", cell).replace("\\", "/"))
        paths = [table.path.parent / spelling for spelling in spellings]
        try:
            context = to_context(
                next(filter(Path.is_file, paths), paths[0]), settings.context_shape
            )
        except (OSError, ValueError) as error:
            hint = "" if cell.isascii() else " (if the name looks garbled, give --encoding)"
            raise table.error(i, column, f"{error}{hint}") from None
        if context.size != settings.context_size:
            cause = f"expected shape {settings.context_shape}, got shape {context.shape}"
            raise table.error(i, column, cause)
        yield context.reshape(settings.context_shape)
