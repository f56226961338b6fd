"""Tables of rollouts, demonstrations and photographs, as a study takes them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.readers.columns import ColumnFinder
from cmore.readers.rows import Log
from cmore.readers.sources import read_table

MAX_DEMO_VALUES = 20_000_000  # rows times context values: demonstrations are fitted all at once


def read_log(
    source: Any,
    problem: Problem,
    *,
    rewards: bool,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Iterable[str] | Mapping[str, str] | None = None,
) -> Log:
    """Read a file or a DataFrame: rollouts with `rewards`, or else demonstrations."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal: expected '.' or ',', got {decimal!r}")
    finder = ColumnFinder(problem, rewards, columns)
    table, notes = read_table(source, finder.missing_columns, encoding)
    log = Log(table, problem, finder.find(table), rewards, decimal)
    log.notes += notes
    if not rewards and len(log) * math.prod(problem.stored_shape) > MAX_DEMO_VALUES:
        raise ValueError(
            f"{table.source}: expected at most {MAX_DEMO_VALUES:,} context values in "
            "demonstrations: use fewer rows, or a smaller context"
        )
    return log


def read_photographs(folder: Path, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The frames and ball positions listed in a folder's one table: image, x, y, z."""
    tables = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".csv", ".tsv", ".xlsx"))
    tables = [p for p in tables if p.suffix.lower() != ".xlsx"] or tables
    if len(tables) != 1:
        raise ValueError(f"{folder}: expected one .csv table of image, x, y, z, got {len(tables)}")
    problem = replace(Problem.plain(3, shape, ("x", "y", "z")), eight_bit=True)
    log = read_log(tables[0], problem, rewards=False)
    return np.array([row[0] for row in log], dtype=float), log.params
