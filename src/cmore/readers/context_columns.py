"""Which columns hold the context: sensors, vectors, an array's values, or pictures' paths."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from cmore.problem import Problem
from cmore.problem.names import RESERVED, check_names, numbered
from cmore.problem.readings import header_key
from cmore.readers.column_names import ColumnNames
from cmore.readers.labels import is_label_column
from cmore.readers.tables import Table, listed
from cmore.readers.vector_columns import find_vectors

_PICTURE_COLUMNS = ("image", "image_path", "path", "file", "filename", "frame", "context")
_UNNAMED = re.compile(r"(Unnamed: \d+)?")  # pandas names a column with no header so


@dataclass
class ContextColumns:
    """`array` holds the frames' values or a plain context's, unless `pictures` hold paths to them.

    `sensors` has a column for each stored reading. That is None for the values of a vector that is
    whole in one cell, such as a file's name: `whole_vectors` has those columns by name.
    `new_names` are the headers of a plain context that had no names. The study should keep them,
    so that a later log with the columns in another order is not misread.
    """

    sensors: list[int | None] = field(default_factory=list)
    whole_vectors: dict[str, int] = field(default_factory=dict)
    array: list[int] = field(default_factory=list)
    pictures: list[int] = field(default_factory=list)
    new_names: tuple[str, ...] = ()
    vector_notes: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int | None]:
        """All of them."""
        return [*self.sensors, *self.whole_vectors.values(), *self.array, *self.pictures]

    @property
    def notes(self) -> list[str]:
        """What the user should know about the choice."""
        note = (
            f"the context's columns are taken to be, from now on: {', '.join(self.new_names):.200}"
        )
        return self.vector_notes + [note] * bool(self.new_names)


def find_context(
    table: Table, problem: Problem, names: ColumnNames, taken: Collection[int]
) -> ContextColumns:
    """The context's columns, given those that are `taken` for something else."""
    sensors = _find_sensors(table, problem, names, taken)
    if not (size := problem.array_size):
        return sensors
    taken = {*taken, *(column for column in sensors.used if column is not None)}
    if problem.more_frames:
        return replace(sensors, pictures=_required(table, names, list(problem.frames)))
    named = () if problem.frame else problem.context_names
    takes_names = not (problem.frame or named)
    prefix = f"{problem.frame}_" if problem.frame else "c"
    if len(table.header) >= size:
        for own in filter(None, (named, numbered(prefix, size))):
            array = [at for at in names.find_all(table, own, prefix) if at is not None]
            if len(array) == size and taken.isdisjoint(array):
                is_mapped = takes_names and set(own) <= names.mapping.keys()
                new_names = _names_from_header(table, problem, array) if is_mapped else ()
                return replace(sensors, array=array, new_names=new_names)
    for name in filter(None, (problem.frame, *_PICTURE_COLUMNS)):
        at = names.find(table, name)
        if at is not None and at not in taken and any(map(_is_path, table.sample(at))):
            return replace(sensors, pictures=[at])
    if named:
        _required(table, names, named)

    rest = [
        at
        for at, name in enumerate(table.header)
        if at not in taken and not _UNNAMED.fullmatch(name) and header_key(name) not in RESERVED
    ]
    if takes_names:
        array = rest if len(rest) == size else [i for i in rest if not is_label_column(table, i)]
        if len(array) == size:
            return ContextColumns(array=array, new_names=_names_from_header(table, problem, array))
    pairs = ",".join(f"c{i}=NAME" for i in range(min(size, 2))) + ",..." * (size > 2)
    fix = f"{problem.frame or 'image'}=NAME" if problem.picture_shape else pairs
    raise ValueError(
        f"{table.source}: expected the context as an {problem.frame or 'image'!r} column of "
        f"paths or as the {size} column(s) {prefix}0 to {prefix}{size - 1}, got {len(rest)} "
        f"other column(s): {listed([table.header[at] for at in rest])}. Say which with "
        f"--columns {fix}" + ", or give init --context-names" * (not problem.picture_shape)
    )


def _find_sensors(
    table: Table, problem: Problem, names: ColumnNames, taken: Collection[int]
) -> ContextColumns:
    singles = [sensor.name for sensor in problem.separate_sensors if not sensor.size]
    columns = dict(zip(singles, _required(table, names, singles), strict=True))
    vectors = [sensor for sensor in problem.separate_sensors if sensor.size]
    of_vectors, notes = find_vectors(table, vectors, names, {*taken, *columns.values()})
    found = ContextColumns(vector_notes=notes)
    for sensor in problem.separate_sensors:
        own = of_vectors[sensor.name] if sensor.size else [columns[sensor.name]]
        if isinstance(own, int):
            found.whole_vectors[sensor.name] = own
        found.sensors += [None] * sensor.size if isinstance(own, int) else own
    return found


def _required(table: Table, names: ColumnNames, wanted: Sequence[str]) -> list[int]:
    found = [names.find(table, name) for name in wanted]
    if absent := [name for name, at in zip(wanted, found, strict=True) if at is None]:
        got = listed(table.header) if table.has_header else "no header"
        example = f"{absent[0]}={'NAME' if table.has_header else 'POSITION'}"
        raise ValueError(
            f"{table.source}: expected the context's columns {listed(absent)}, got {got}: say "
            f"which is which, as in --columns {example}"
        )
    return [at for at in found if at is not None]


def _names_from_header(table: Table, problem: Problem, array: list[int]) -> tuple[str, ...]:
    headers = [table.header[at] for at in array]
    if not table.has_header or not all(headers):
        return ()
    try:
        return check_names(problem.names, headers, len(problem.names), len(headers))[1]
    except ValueError as error:
        raise ValueError(f"{table.source}: the context's columns need usable {error}") from None


def _is_path(cell: object) -> bool:
    return not isinstance(cell, str) or cell.rpartition(".")[2].isalpha()
