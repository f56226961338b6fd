"""Which column of a table is what."""

from dataclasses import dataclass, field

from cmore.problem import Problem
from cmore.problem.readings import header_key
from cmore.readers.column_names import LABEL_NAMES, ColumnNames
from cmore.readers.context_columns import ContextColumns, find_context
from cmore.readers.labels import free_name, is_label_column
from cmore.readers.numbers import is_blank, is_number
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Table, listed

CODE_COLUMN = "sheet_code"  # which makes a table a run sheet
_STATE_COLUMNS = ("state", "trial_status")  # Optuna's and Ax's
_EXPORT_COLUMNS = ["asked_at", "told_at", "source", "note"]  # its last, which are no context


@dataclass
class Columns:
    """Positions in a table, or None for what it need not have and does not.

    `times` are asked_at and told_at. Only a table that is a study's export has a `source`.
    A `note` is read from an export and from a run sheet, and a `trial` from a run sheet alone.
    """

    params: list[int | None]
    reward: int | None
    negated: bool
    status: int | None
    outcomes: list[int | None]
    context: ContextColumns = field(default_factory=ContextColumns)
    times: tuple[int | None, int | None] = (None, None)
    source: int | None = None
    note: int | None = None
    trial: int | None = None
    labels: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int]:
        """The columns that give a rollout's values."""
        columns = [*self.params, self.reward, self.status, *self.outcomes, *self.context.used]
        return [column for column in (*columns, self.trial) if column is not None]


class ColumnFinder:
    """Finds a problem's columns in a log, or with no `results` in demonstrations."""

    def __init__(self, problem: Problem, results: bool, names: ColumnNames) -> None:
        self._problem, self._results, self._names = problem, results, names
        scored = [spec.name for spec in problem.outcome_specs if spec.is_scored]
        self._result_names = (["reward"] if problem.has_reward else scored) if results else []

    def oriented(self, table: Table) -> Table:
        """The table with no header, if its columns are given by position and that row is data."""
        needed = [parameter.name for parameter in self._problem.free] + self._result_names
        positions = [self._names.position(name) for name in needed]
        if table.header_line is None or any(
            column is None or column >= len(table.header) for column in positions
        ):
            return table
        cells = [table.header[column or 0] for column in positions]
        is_numbered_by_pandas = table.header == [str(i) for i in range(len(table.header))] and all(
            theirs.removeprefix("-") in table.header for theirs in self._names.mapping.values()
        )
        is_data = any(map(is_number, cells)) or any(map(parse_status, cells))
        return table.without_header() if is_data and not is_numbered_by_pandas else table

    def missing_columns(self, table: Table) -> list[str]:
        """The columns that a header must have and this one does not."""
        problem, names = self._problem, self._names
        if self._results and table.column(CODE_COLUMN) is not None:
            return []  # the study has a sheet's settings, and tells first if it is another's
        params = zip(problem.parameters, names.find_all(table, problem.names, "p"), strict=True)
        needed = {name: names.find(table, name) for name in self._result_names}
        needed |= {p.name: column for p, column in params if p.value is None}
        # Positions fit any row that is long enough, but a title leaves most cells empty.
        is_title = all(names.position(name) is not None for name in needed) and any(
            column is not None and is_blank(table.header[column]) for column in needed.values()
        )
        return [name for name, column in needed.items() if column is None or is_title]

    def names_any(self, table: Table) -> bool:
        """Whether a header has the name of any parameter or result."""
        names = (*self._problem.names, *self._result_names)
        return any(
            self._names.position(n) is None and self._names.find(table, n) is not None
            for n in names
        )

    def find(self, table: Table) -> Columns:
        """Every column of a table for which `missing_columns` is empty."""
        problem, names = self._problem, self._names
        found = self._find_settings_and_results(table)
        pairs = zip(problem.parameters, found.params, strict=True)
        if absent := [p.name for p, column in pairs if column is None and p.value is None]:
            raise ValueError(f"{table.source}: expected the columns {listed(absent)} for new rows")
        named_labels = self._named_labels(table)
        taken = {*found.used, *named_labels}
        last = [header_key(name).rstrip("_") for name in table.header[-len(_EXPORT_COLUMNS) :]]
        for added in (_EXPORT_COLUMNS, _EXPORT_COLUMNS[:-1]):  # older exports have no note
            if last[-len(added) :] == added:
                taken.update(range(len(table.header) - len(added), len(table.header)))
        found.context = find_context(table, problem, names, taken)
        if len(set(found.used)) < len(found.used):
            raise ValueError(f"{table.source}: expected each column to be used once; see --columns")
        unused = sorted(set(range(len(table.header))) - set(found.used))
        # An export adds an underscore to a column's name where a variable has it, or once had.
        others = {header_key(table.header[at]).rstrip("_").replace(" ", "_"): at for at in unused}
        found.times = others.get("asked_at"), others.get("told_at")
        if "trial" in others and None not in found.times:
            found.source, found.note = others.get("source"), others.get("note")
        found.labels = named_labels
        if self._results and found.source is None and not self._label_names():
            found.labels = [column for column in unused if is_label_column(table, column)]
        found.notes = self._notes(table, found)
        return found

    def find_in_sheet(self, table: Table, shown: Problem) -> Columns:
        """The columns of a run sheet that shows this part of the problem. It needs only results."""
        if absent := [name for name in self._result_names if self._names.find(table, name) is None]:
            raise ValueError(
                f"{table.source}: expected the run sheet's columns {listed(absent)}, got "
                f"{listed(table.header)}"
            )
        found = self._find_settings_and_results(table)
        found.context.sensors = [self._names.find(table, name) for name in shown.context_names]
        found.note = table.column(free_name(self._problem, "note"))
        found.trial = table.column("trial")
        found.notes = self._notes(table, found)
        return found

    def _find_settings_and_results(self, table: Table) -> Columns:
        problem, names = self._problem, self._names
        unchecked = {"reward", *(header_key(s.name) for s in problem.sensors if s.size)}
        for ours, theirs in names.mapping.items():
            if theirs and ours not in unchecked and names.find(table, ours) is None:
                raise ValueError(
                    f"{table.source}: expected the column {theirs!r} that --columns gives for "
                    f"{ours}, got {listed(table.header)}"
                )
        return Columns(
            params=names.find_all(table, problem.names, "p"),
            reward=names.find(table, "reward") if problem.has_reward else None,
            negated=names.negates_reward(table),
            status=self._status(table),
            outcomes=self._outcomes(table),
        )

    def _notes(self, table: Table, found: Columns) -> list[str]:
        problem, notes = self._problem, list(found.context.notes)
        if not table.has_header:
            notes.append(f"row {table.header_line} has numbers: the table is read with no header")
        pairs = zip(problem.outcome_names, found.outcomes, strict=False)
        if self._results and (absent := [name for name, column in pairs if column is None]):
            notes.append(f"no column has the outcomes {listed(absent)}: left missing")
        if self._results and not problem.has_reward and table.column("reward") is not None:
            notes.append("the problem is scored by its outcomes, so the column reward is not read")
        return notes

    def _status(self, table: Table) -> int | None:
        names = self._names
        column = names.find(table, "status")
        if column is not None or "status" in names.mapping:
            return column
        taken = {*names.variables, *map(header_key, names.mapping.values())}
        for column in (table.column(name) for name in _STATE_COLUMNS if name not in taken):
            if column is not None and any(map(parse_status, table.sample(column))):
                return column
        return None

    def _outcomes(self, table: Table) -> list[int | None]:
        if self._problem.numbers_outcomes:
            return self._names.find_numbered(table, "outcome")
        return [self._names.find(table, name) for name in self._problem.outcome_names]

    def _label_names(self) -> list[str]:
        names = self._names
        return [key for key in LABEL_NAMES if key in names.mapping and key not in names.variables]

    def _named_labels(self, table: Table) -> list[int]:
        columns = (self._names.find(table, name) for name in self._label_names())
        return [column for column in columns if column is not None]
