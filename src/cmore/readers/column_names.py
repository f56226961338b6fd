"""Find a variable's column: as the user maps it, by its name, or by a former name."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count, takewhile

from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.readings import header_key
from cmore.readers.tables import Table, listed

LABEL_NAMES = ("id", "date")  # for --columns, unless a variable has the name
_OTHER_PREFIXES = {
    "p": ("param", "params", "theta"),
    "c": ("ctx", "context"),
    "outcome": ("outcomes",),
}


class ColumnNames:
    """`mapping` has "ours=theirs" pairs, in which theirs is a header or a position from 1.

    `former` gives the names that each of the problem's variables had before it was renamed.
    """

    def __init__(
        self,
        problem: Problem,
        mapping: Iterable[str] | Mapping[str, str],
        former: Mapping[str, Sequence[str]],
    ) -> None:
        variables = [*problem.names, *problem.context_names, *problem.outcome_names]
        variables += problem.frames or ["image"]
        self.variables = {header_key(name): name for name in variables}
        self.mapping = _parsed(mapping)
        unsigned = (theirs.removeprefix("-") for theirs in self.mapping.values())
        self._numbers = [theirs for theirs in unsigned if theirs.isdecimal()]
        taken = {*self.variables, *map(header_key, self.mapping.values())}
        self._former = {
            name: [old for old in names if header_key(old) not in taken]
            for name, names in former.items()
        }
        known = ["reward"] * problem.has_reward + ["status", *self.variables.values()]
        for ours in self.mapping.keys() - {*map(header_key, known), *LABEL_NAMES}:
            if not (problem.has_bare_context and re.fullmatch(r"(c|outcome)\d+", ours)):
                raise ValueError(
                    f"--columns: expected one of the study's names ({listed(known)}), id or date "
                    f"before the =, and the table's name or position after it, got {ours!r}"
                )

    def find(self, table: Table, name: str) -> int | None:
        """The column for one name. A minus sign before the reward's column is passed over."""
        theirs = self.mapping.get(header_key(name)) if self.mapping else None
        if theirs is None:
            columns = (table.column(each) for each in (name, *self._former.get(name, ())))
            return next((column for column in columns if column is not None), None)
        column = self._mapped(table, theirs)
        if column is None and name == "reward" and theirs.startswith("-"):
            return self._mapped(table, theirs[1:])
        return column

    def find_range(self, table: Table, name: str) -> list[int] | None:
        """The columns that the mapping gives as FIRST:LAST, by their headings or positions."""
        ends = [end.strip() for end in self.mapping.get(header_key(name), "").split(":")]
        if len(ends) != 2:
            return None
        first, last = map(table.column, ends)
        if None in (first, last) and all(end.isdecimal() for end in ends):
            first, last = (int(end) - 1 for end in ends)
        if first is None or last is None or not {first, last} <= set(range(len(table.header))):
            return None
        return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))

    def spellings(self, name: str) -> list[str]:
        """What a table may call a variable: as the mapping does, or by its names, latest first."""
        theirs = self.mapping.get(header_key(name))
        return [theirs] if theirs else [name, *self._former.get(name, ())]

    def negates_reward(self, table: Table) -> bool:
        """Whether the mapping turns the reward over."""
        theirs = self.mapping.get("reward", "")
        return theirs.startswith("-") and self._mapped(table, theirs) is None

    def position(self, name: str) -> int | None:
        """The column, counted from 0, if the mapping gives one as a number."""
        theirs = self.mapping.get(header_key(name), "").removeprefix("-")
        return int(theirs) - 1 if theirs.isdecimal() and int(theirs) else None

    def find_all(self, table: Table, names: Sequence[str], prefix: str) -> list[int | None]:
        """The columns of `names`. Default names also match theta_1, param0 and their like."""
        n = len(names)
        if tuple(names) == numbered(prefix, n):
            for stem, first in self._numberings(table, prefix):
                found = [self.find(table, f"{stem}{first + i}") for i in range(n)]
                if None not in found:
                    if self.find(table, extra := f"{stem}{first + n}") not in (None, *found):
                        raise ValueError(
                            f"{table.source}: expected {n} {stem}… columns, got {extra} too"
                        )
                    return found
        return [self.find(table, name) for name in names]

    def find_numbered(self, table: Table, prefix: str) -> list[int | None]:
        """As many columns as the table has of prefix0, prefix1, ..."""
        stem, first = next(self._numberings(table, prefix), (prefix, 0))
        names = (f"{stem}{i}" for i in count(first))
        columns = (None if name in self.variables else self.find(table, name) for name in names)
        return list(takewhile(lambda column: column is not None, columns))

    def _numberings(self, table: Table, prefix: str) -> Iterator[tuple[str, int]]:
        """Each way in which the table spells numbered names, and its first number."""
        prefixes = (prefix, *_OTHER_PREFIXES.get(prefix, ()))
        for stem in (each + gap for each in prefixes for gap in ("", "_", " ")):
            firsts = [i for i in (0, 1) if self.find(table, f"{stem}{i}") is not None]
            yield from ((stem, first) for first in firsts[:1])

    def _mapped(self, table: Table, theirs: str) -> int | None:
        """Numbers are positions, unless the header has every one of them as a name."""
        if theirs.isdecimal() and any(table.column(number) is None for number in self._numbers):
            return int(theirs) - 1 if 1 <= int(theirs) <= len(table.header) else None
        return table.column(theirs)


def _parsed(mapping: Iterable[str] | Mapping[str, str]) -> dict[str, str]:
    if isinstance(mapping, Mapping):
        pairs = [[ours, str(theirs)] for ours, theirs in mapping.items()]
    else:
        items = [item for text in mapping for item in re.split(r",(?=[^,=]*=)", text)]
        if wrong := [item for item in items if "=" not in item]:
            raise ValueError(f"--columns: expected pairs such as reward=value, got {wrong[0]!r}")
        pairs = [item.split("=", 1) for item in items]
    parsed: dict[str, str] = {}
    for ours, theirs in pairs:
        if parsed.setdefault(header_key(ours), theirs.strip()) != theirs.strip():
            raise ValueError(f"--columns: expected one column for {ours.strip()}, got two")
    columns = [header_key(theirs) for theirs in parsed.values() if theirs]
    if len(set(columns)) < len(columns):
        raise ValueError("--columns: expected each of the table's columns once")
    return parsed
