"""Which column of a table is what."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, islice, takewhile

from cmore.problem import Problem
from cmore.problem.names import RESERVED, check_names, numbered
from cmore.problem.variables import header_key
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Table, listed

_IMAGE_COLUMNS = ("image", "image_path", "path", "file", "filename", "frame", "context")
_STATE_COLUMNS = ("state", "trial_status")  # Optuna's and Ax's
_PREFIXES = {
    "p": ("p", "param", "params", "theta"),
    "c": ("c", "ctx", "context"),
    "outcome": ("outcome", "outcomes"),
}
_SAMPLE_ROWS = 100  # rows that are looked at to tell what a column holds


@dataclass
class Columns:
    """Positions in a table, or None for what it need not have and does not.

    `array` holds the frame's values or a plain context's, unless `picture` holds paths to them.
    """

    params: list[int | None]
    reward: int | None = None
    negated: bool = False
    status: int | None = None
    picture: int | None = None
    array: list[int] = field(default_factory=list)
    sensors: list[int] = field(default_factory=list)
    outcomes: list[int | None] = field(default_factory=list)
    context_names: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


class ColumnFinder:
    """Finds a problem's columns. `mapping` has "ours=theirs" for those under other names."""

    def __init__(
        self, problem: Problem, rewards: bool, mapping: Iterable[str] | Mapping[str, str] | None
    ) -> None:
        self.problem, self.rewards = problem, rewards
        self.mapping = _parse(mapping or (), problem)

    def missing_columns(self, table: Table) -> list[str]:
        """The columns that a header must have and this one does not."""
        found = zip(
            self.problem.parameters, self._group(table, self.problem.names, "p"), strict=True
        )
        absent = [p.name for p, column in found if column is None and p.value is None]
        return ["reward"] * (self.rewards and self._reward(table)[0] is None) + absent

    def find(self, table: Table) -> Columns:
        """Every column of a table for which `missing_columns` is empty."""
        problem = self.problem
        for ours, theirs in self.mapping.items():
            if theirs and self._one(table, ours) is None and ours != "reward":
                raise ValueError(
                    f"{table.source}: expected the column {theirs!r} that --columns gives for "
                    f"{ours}, got {listed(table.header)}"
                )
        found = Columns(self._group(table, problem.names, "p"), *self._reward(table))
        found.context_names = problem.context_names
        found.outcomes = self._outcomes(table)
        found.status = self._status(table)
        if not problem.is_plain:
            found.sensors = self._all(table, problem.context_names, "")
            pairs = zip(problem.outcome_names, found.outcomes, strict=True)
            if self.rewards and (absent := [name for name, at in pairs if at is None]):
                found.notes.append(f"no column has the outcomes {listed(absent)}: left missing")
        if problem.frame or (problem.is_plain and math.prod(problem.array_shape)):
            self._find_array(table, found)
        used = [at for at in (*_used(found), *found.array, found.picture) if at is not None]
        if len(set(used)) < len(used):
            raise ValueError(f"{table.source}: expected each column to be used once; see --columns")
        return found

    def _one(self, table: Table, name: str) -> int | None:
        return table.column(self.mapping.get(header_key(name), name) if self.mapping else name)

    def _reward(self, table: Table) -> tuple[int | None, bool]:
        column, theirs = self._one(table, "reward"), self.mapping.get("reward", "")
        if column is None and theirs.startswith("-"):
            return table.column(theirs[1:]), True
        return column, False

    def _status(self, table: Table) -> int | None:
        column = self._one(table, "status")
        if column is not None or "status" in self.mapping:
            return column
        ours = {*self.mapping.values(), *self.problem.names, *self.problem.context_names}
        for name in [name for name in _STATE_COLUMNS if name not in set(map(header_key, ours))]:
            column = table.column(name)
            if column is not None and any(parse_status(row[column]) for row in _sample(table)):
                return column
        return None

    def _outcomes(self, table: Table) -> list[int | None]:
        if not self.problem.is_plain:
            return [self._one(table, name) for name in self.problem.outcome_names]
        ours = set(map(header_key, (*self.problem.names, *self.problem.context_names)))
        stem, first = self._stem(table, "outcome") or ("outcome", 0)
        names = (f"{stem}{i}" for i in count(first))
        columns = (None if name in ours else self._one(table, name) for name in names)
        return list(takewhile(lambda column: column is not None, columns))

    def _stem(self, table: Table, prefix: str) -> tuple[str, int] | None:
        """How the table spells numbered names, such as theta_ from 1."""
        return next(iter(self._stems(table, prefix)), None)

    def _stems(self, table: Table, prefix: str) -> Iterable[tuple[str, int]]:
        for stem in (p + gap for p in _PREFIXES.get(prefix, (prefix,)) for gap in ("", "_", " ")):
            firsts = [i for i in (0, 1) if self._one(table, f"{stem}{i}") is not None]
            yield from ((stem, first) for first in firsts[:1])

    def _group(self, table: Table, names: Sequence[str], prefix: str) -> list[int | None]:
        """The columns of `names`. Default names also match theta_1, param0 and their like."""
        n = len(names)
        if tuple(names) == numbered(prefix, n):
            for stem, first in self._stems(table, prefix):
                found = [self._one(table, f"{stem}{first + i}") for i in range(n)]
                if None not in found:
                    if self._one(table, extra := f"{stem}{first + n}") not in (None, *found):
                        raise ValueError(
                            f"{table.source}: expected {n} {stem}… columns, got {extra} too"
                        )
                    return found
        return [self._one(table, name) for name in names]

    def _all(self, table: Table, names: Sequence[str], prefix: str) -> list[int]:
        found = self._group(table, names, prefix)
        if absent := [name for name, at in zip(names, found, strict=True) if at is None]:
            raise ValueError(
                f"{table.source}: expected the context's columns {listed(absent)}, got "
                f"{listed(table.header)}: say which is which, as in --columns {absent[0]}=NAME"
            )
        return [at for at in found if at is not None]

    def _find_array(self, table: Table, found: Columns) -> None:
        problem, size = self.problem, math.prod(self.problem.array_shape)
        taken = set(_used(found))
        rest = [
            at
            for at, name in enumerate(table.header)
            if at not in taken and not re.fullmatch(r"(Unnamed: \d+)?", name)
            if header_key(name) not in RESERVED
        ]
        prefix = f"{problem.frame}_" if problem.frame else "c"
        named = problem.context_names if problem.is_plain else ()
        if len(rest) >= size:
            for labels in filter(None, (named, numbered(prefix, size))):
                columns = self._group(table, labels, prefix)
                if None not in columns:
                    found.array = [at for at in columns if at is not None]
                    if problem.is_plain and not named and set(labels) <= self.mapping.keys():
                        _name_context(
                            table, problem, found, [self.mapping[label] for label in labels]
                        )
                    return
        for name in filter(None, (problem.frame, *_IMAGE_COLUMNS)):
            at = self._one(table, name)
            if at is not None and at not in taken and any(_is_path(r[at]) for r in _sample(table)):
                found.picture = at
                return
        if problem.is_plain and not named and len(rest) == size:
            found.array = rest
            return _name_context(table, problem, found, [table.header[at] for at in rest])
        if named:
            self._all(table, named, "c")
        pairs = ",".join(f"c{i}=NAME" for i in range(min(size, 2))) + ",..." * (size > 2)
        fix = f"{problem.frame or 'image'}=NAME" if problem.picture_shape else pairs
        raise ValueError(
            f"{table.source}: expected the context as an {problem.frame or 'image'!r} column of "
            f"paths or as the {size} column(s) {prefix}0 to {prefix}{size - 1}, got {len(rest)} "
            f"other column(s): {listed([table.header[at] for at in rest])}. Say which with "
            f"--columns {fix}" + ", or give init --context-names" * (not problem.picture_shape)
        )


def _name_context(table: Table, problem: Problem, found: Columns, headers: list[str]) -> None:
    """Name the context after its columns, so that another order is never misread later."""
    try:
        _, names = check_names(problem.names, headers, len(problem.names), len(headers))
    except ValueError as error:
        raise ValueError(f"{table.source}: the context's columns need usable {error}") from None
    found.context_names = names
    found.notes.append(
        f"the context's columns are taken to be, from now on: {', '.join(names):.200}"
    )


def _used(found: Columns) -> list[int | None]:
    return [*found.params, found.reward, found.status, *found.outcomes, *found.sensors]


def _sample(table: Table) -> Iterable[list[str]]:
    return (cells for _, cells in islice(table, _SAMPLE_ROWS))


def _is_path(cell: object) -> bool:
    return not isinstance(cell, str) or cell.rpartition(".")[2].isalpha()


def _parse(mapping: Iterable[str] | Mapping[str, str], problem: Problem) -> dict[str, str]:
    if not isinstance(mapping, Mapping):
        items = [item for text in mapping for item in re.split(r",(?=[^,=]*=)", text)]
        if wrong := [item for item in items if "=" not in item]:
            raise ValueError(f"--columns: expected pairs such as reward=value, got {wrong[0]!r}")
        mapping = dict(item.split("=", 1) for item in items)
    parsed = {header_key(ours): theirs.strip() for ours, theirs in mapping.items()}
    if len(set(map(header_key, filter(None, parsed.values())))) < sum(map(bool, parsed.values())):
        raise ValueError("--columns: expected each of the table's columns once")
    known = ["reward", "status", *problem.names, *problem.context_names, *problem.outcome_names]
    known += [problem.frame or "image"]
    for ours in parsed.keys() - set(map(header_key, known)):
        if not (problem.is_plain and re.fullmatch(r"(c|outcome)\d+", ours)):
            raise ValueError(
                f"--columns: expected one of the study's names ({listed(known)}) before the =, "
                f"and the table's after it, got {ours!r}"
            )
    return parsed
