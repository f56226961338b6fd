"""Which columns of a table hold a vector: numbered ones, wavelengths, or one of files' names."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby, pairwise

from cmore.problem.readings import header_key
from cmore.problem.variables import Sensor
from cmore.readers.column_names import ColumnNames
from cmore.readers.tables import Table, listed

# A position on the axis, and any unit of that axis: 7, [7], 1100.5, 1100 nm, 4000 (cm-1).
_POSITION = r"[ _.:\[(]*(-?\d+(?:[.,]\d+)?(?:e[+-]\d+)?)(?: ?[\[(_]?(?:[^\W\d_]|°)\S{0,6})?[\])]?"
# What programs put before a wavelength to make a name of it, as R does with X1100.
_AXIS_PREFIX = r"(?:x|nm|wl|w|λ|wavelength|wavenumber|band|ch|channel)?"
_BARE_HEADING = re.compile(_AXIS_PREFIX + _POSITION)

_Axis = dict[int, float]  # by column, the position that its heading gives


def find_vectors(
    table: Table, vectors: Sequence[Sensor], names: ColumnNames, taken: Collection[int]
) -> tuple[dict[str, list[int] | int], list[str]]:
    """For each vector its values' columns, or the one that holds it whole; and notes on that."""
    keys = dict(enumerate(map(header_key, table.header if vectors else ())))
    free = {at: key for at, key in keys.items() if at not in taken and key not in names.variables}
    found: dict[str, list[int] | int] = {}
    for vector in sorted(vectors, key=lambda each: -len(each.name)):  # nir2_0 is not of nir
        if (columns := _by_name(table, vector, names, free)) is not None:
            found[vector.name] = columns
            for at in [columns] if isinstance(columns, int) else columns:
                free.pop(at, None)
    unnamed, notes = [vector for vector in vectors if vector.name not in found], []
    axis = _axis(_BARE_HEADING, free) if unnamed and table.has_header else {}
    for vector in unnamed:
        if theirs := names.mapping.get(header_key(vector.name)):
            raise ValueError(
                f"{table.source}: expected the columns {theirs!r} that --columns gives for "
                f"{vector.name}, got {listed(table.header)}"
            )
        runs = [axis] if len(axis) == vector.size and len(unnamed) == 1 else list(_runs(axis))
        fitting = [run for run in runs if len(run) == vector.size]
        if len(fitting) != 1 or sum(other.size == vector.size for other in unnamed) > 1:
            raise _not_found(table, vector, runs if fitting or len(unnamed) > 1 else [axis])
        found[vector.name] = columns = _in_order(fitting[0])
        notes.append(f"{vector.name} is read from the columns {_span(table, columns)}")
    return found, notes


def _by_name(
    table: Table, vector: Sensor, names: ColumnNames, free: dict[int, str]
) -> list[int] | int | None:
    """The columns that `--columns` gives for a vector, or that have its name in their headings."""
    columns = names.find_range(table, vector.name)
    for name in names.spellings(vector.name) if columns is None else ():
        if axis := _axis(re.compile(re.escape(header_key(name)) + _POSITION), free):
            is_counted = set(axis.values()) - {len(axis)} <= set(range(len(axis)))
            columns = sorted(axis, key=axis.__getitem__) if is_counted else _in_order(axis)
            if len(set(axis.values())) < len(axis):
                raise ValueError(
                    f"{table.source}: expected each of the columns of {vector.name} once, but two "
                    f"among {_span(table, columns)} have the same number"
                )
            break
    if columns is None or len(columns) == 1 < vector.size:  # such as spectrum (532 nm)
        return names.find(table, vector.name)
    if len(columns) != vector.size:
        raise ValueError(
            f"{table.source}: expected {vector.size} columns for {vector.name}, got "
            f"{len(columns)}: {_span(table, columns)}"
        )
    return columns


def _axis(heading: re.Pattern[str], free: dict[int, str]) -> _Axis:
    matches = ((at, heading.fullmatch(key)) for at, key in free.items())
    return {at: float(match[1].replace(",", ".")) for at, match in matches if match}


def _runs(axis: _Axis) -> Iterator[_Axis]:
    """The stretches of neighbouring columns whose positions only rise, or only fall."""
    for _, neighbours in groupby(enumerate(axis), lambda pair: pair[1] - pair[0]):
        run: _Axis = {}
        for _, at in neighbours:
            if len(run) > 1 and (axis[at] - axis[at - 1]) * (axis[at - 1] - axis[at - 2]) <= 0:
                yield run
                run = {}
            run[at] = axis[at]
        yield run


def _in_order(axis: _Axis) -> list[int]:
    """The columns as they stand if their positions fall, as wavenumbers do, and else sorted."""
    is_falling = all(a > b for a, b in pairwise(axis.values()))
    return list(axis) if is_falling else sorted(axis, key=axis.__getitem__)


def _span(table: Table, columns: Sequence[int]) -> str:
    return f"{table.name_of(columns[0])} to {table.name_of(columns[-1])}"


def _not_found(table: Table, vector: Sensor, runs: list[_Axis]) -> ValueError:
    name, size = vector.name, vector.size
    longest = sorted(filter(None, runs), key=len, reverse=True)[:3]
    got = " and ".join(f"{len(run)} from {_span(table, list(run))}" for run in longest)
    return ValueError(
        f"{table.source}: expected {size} columns for {name}, headed {name}_0 to {name}_{size - 1} "
        f"or by their wavelengths, or a column {name!r} of files' names, got {got or 'neither'}. "
        f"To say which they are, give --columns {name}=FIRST:LAST"
    )
