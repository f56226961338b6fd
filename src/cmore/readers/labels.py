"""A log's own ids and dates, which tell apart rows that have the same values."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple, TypeAlias

from cmore.problem import Problem
from cmore.problem.readings import header_key
from cmore.readers.numbers import is_blank
from cmore.readers.tables import NumberText, Table

Label: TypeAlias = dict[str, str]  # a row's ids and dates, by their columns' names

TOLD_KEY = "told in a study"  # in a label: when a trial that no log gave was told
PARTIAL_KEY = (
    "partial import"  # in a trial's source: the digest of a table that came in only partly
)
_ID_WORD = re.compile(
    r"ids?|uuid|guid|serial|sn|number|no|nr|num|#|run|trial|rollout|episode|experiment|exp|test"
    r"|sample|specimen|part|batch|lot|job|shot|cycle|seq|sequence|iteration|session|shift"
    r"|entry|record"
)
_TIME_WORD = re.compile(r"date|datum|day|time|zeit|timestamp|datetime|ts|epoch|when")
# A column that tells when the file was written changes each time, though its rows do not.
_FILE_TIME = re.compile(r"export|print|modif|updat|saved|download")
_FRACTION = re.compile(r"-?\d*[.,]\d{3,}(e-?\d+)?")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\dA-Z_]*|#")
_CLOCK = re.compile(r"(?:^|[T ,_]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]m)?", re.I)
_OFFSET = re.compile(r" ?(?:z|utc|gmt|([+-]\d\d):?(\d\d)?)?", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
DAY_SECONDS = 86_400.0


class Period(NamedTuple):
    """The time that a cell stands for, in seconds since 1970, or since midnight with no date.

    `length` is a day for a date, a minute for 14:30, and so on down to a millisecond. Spreadsheets
    add zeros, so 00:00:00 is a day as well, and 14:30:00 a minute. `other_start` is a second
    reading: with day and month swapped, or by the local clock if the cell has an offset from UTC.
    """

    start: float
    length: float
    other_start: float | None
    has_date: bool


class ExportColumns(NamedTuple):
    """The names of the columns that an export adds after a problem's own."""

    cost: str
    asked_at: str
    told_at: str
    source: str
    note: str

    @staticmethod
    def of(problem: Problem) -> "ExportColumns":
        """Each is its field's name, unless a variable has that."""
        return ExportColumns(*(free_name(problem, name) for name in ExportColumns._fields))


def free_name(problem: Problem, name: str) -> str:
    """A column's name, with an underscore added while one of the problem's variables has it."""
    own = (*problem.names, *problem.context_names, *problem.outcome_names, *problem.frames)
    taken = set(map(header_key, own))
    while name in taken:
        name += "_"
    return name


def is_label_column(table: Table, column: int) -> bool:
    """Whether a column's name or its cells show that it holds ids or dates."""
    name = table.header[column]
    if _FILE_TIME.search(name.casefold()):
        return False
    if is_time_name(name):
        return True
    cells = [cell for cell in table.sample(column) if not is_blank(cell)]
    if _is_id_name(name):  # but for a measurement such as loss_test, which rounding would change
        return not any(isinstance(cell, str) and _FRACTION.fullmatch(cell) for cell in cells)
    return 2 * sum(isinstance(cell, str) and bool(period(cell)) for cell in cells) > len(cells)


def is_time_name(name: str) -> bool:
    """Whether a column of this name holds times, so that its numbers may have been rounded."""
    return any(map(_TIME_WORD.fullmatch, _words(name))) and not _is_id_name(name)


def label_of(cells: Iterable[tuple[str, object]]) -> Label:
    """The label of a row, from each of its label columns' names and cells."""
    return {
        name: cell.removesuffix(".0") if isinstance(cell, NumberText) else cell
        for name, cell in cells
        if isinstance(cell, str) and not is_blank(cell)
    }


def exported_label(source: str, told_at: str | None) -> Label:
    """The label of a row of an export: that of its first log, or else when it was told."""
    with suppress(ValueError):
        if isinstance(label := json.loads(source), dict):
            return {key: str(value) for key, value in label.items()}
    return {TOLD_KEY: told_at} if told_at else {}


def utc_text(text: str) -> str | None:
    """A time as a study writes it: in UTC, to the millisecond. None unless it has a time zone."""
    with suppress(ValueError, OverflowError):
        if (time := datetime.fromisoformat(text)).tzinfo:
            return time.astimezone(UTC).isoformat(timespec="milliseconds")
    return None


def period(text: str) -> Period | None:
    """The time that a date, a time of day or both stand for. None for other text."""
    clock = _CLOCK.search(text)
    date = text[: clock.start()] if clock else text
    days = _days(date) if date else [0.0]
    if not days or not (date or clock):
        return None
    seconds, length, offset = 0.0, DAY_SECONDS, 0.0
    if clock:
        if not (zone := _OFFSET.fullmatch(text, clock.end())):
            return None
        hour, minute, second, fraction, half = clock.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
        if seconds % 60:
            length = 10.0 ** -min(len(fraction or ""), 3)
        elif seconds:
            length = 60.0
        if zone[1]:
            offset = 3600 * int(zone[1]) + 60 * int(zone[1][0] + (zone[2] or "0"))
    has_other = len(days) > 1 or offset
    other = days[-1] + seconds if has_other else None
    return Period(days[0] + seconds - offset, length, other, bool(date))


def _days(date: str) -> list[float]:
    """The start of each day that a date can mean: 02/03/2026 is in March or in February."""
    readings: list[tuple[int, int, int]] = []
    if match := _YEAR_FIRST.fullmatch(date):
        readings = [(int(match[1]), int(match[2]), int(match[3]))]
    elif match := _YEAR_LAST.fullmatch(date):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        year += 2000 * (year < 100)
        readings = [(year, second, first), (year, first, second)][: 1 if match[2] == "." else 2]
    days = []
    for reading in dict.fromkeys(readings):
        with suppress(ValueError):
            days.append(datetime(*reading, tzinfo=UTC).timestamp())
    return days


def _is_id_name(name: str) -> bool:
    """Whether a name ends in a word for an id. A bare "index" is pandas', which sorting changes."""
    words = [word for word in _words(name) if word not in ("index", "idx")]
    return bool(words and _ID_WORD.fullmatch(words[-1]))


def _words(name: str) -> list[str]:
    """The words of a name such as runID, part_no or Time (s), without the unit."""
    return [word.casefold() for word in _WORD.findall(re.split(r"[\[(]", name)[0])]
