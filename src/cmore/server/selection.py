"""Which trials the page's table shows, and in what order."""

import math
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from urllib.parse import urlencode

from cmore.problem import Problem
from cmore.problem.readings import choice_key, context_reading, header_key, is_missing
from cmore.readers.labels import free_name
from cmore.server.fields import reward_name, value_text
from cmore.server.records import record
from cmore.study import Trial

ROWS = 25  # about a screen
KINDS: dict[str, Callable[[Trial], object]] = {
    "all": lambda trial: True,
    "completed": lambda trial: trial.status == "completed",
    "pending": lambda trial: trial.status == "pending",
    "failed": lambda trial: trial.status == "failed",
    "dropped": lambda trial: trial.status == "dropped",
    "past a limit": lambda trial: trial.violations,
    "far from the forecast": lambda trial: trial.surprises,
    "with a note": lambda trial: trial.note,
}
_ORDERINGS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "≠": "!=", "−": "-"})
_CONDITION = re.compile(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.*)", re.DOTALL)
_BETWEEN_CONDITIONS = re.compile(r",\s|;|\sand\s")  # a comma with no space is a decimal mark

Cells = dict[str, Any]


class Selection(NamedTuple):
    """Trials from `first` to `last` of the kind to `show` that match `where`, less those to `skip`.

    They are in the order of the column `sort`, going "up" or "down". `where` has conditions such as
    "depth > 2.4", and words to find among the choices and in the note.
    """

    show: str = "all"
    where: str = ""
    sort: str = "trial"
    order: str = "down"
    first: int = 1
    last: int | None = None
    skip: int = 0

    @property
    def needs_search(self) -> bool:
        """Whether the trials must be read to know which of them are shown."""
        return (self.show, self.where, self.sort) != ("all", "", "trial")

    def query(self, **changes: Any) -> str:
        """The query of an address for this selection, with some `changes`."""
        fields = self._replace(**changes)._asdict().items()
        return urlencode(
            {key: value for key, value in fields if value != self._field_defaults[key]}
        )

    def by_number(self, total: int) -> tuple[list[int], int]:
        """As `pick`, for a selection that needs no search, in a study of so many trials."""
        numbers = range(self.first, min(total, self.last or total) + 1)
        numbers = numbers[::-1] if self.order == "down" else numbers
        return list(numbers[self.skip : self.skip + ROWS]), len(numbers)

    def pick(self, trials: Iterable[Trial]) -> tuple[list[int], int]:
        """The numbers of the trials on one page, and how many there are on all pages.

        Those that lack the value to sort by come last.
        """
        known, lacking, tests, own = [], [], None, None
        for trial in trials:
            assert trial.problem
            own = own or own_columns(trial.problem)
            cells = cells_of(trial.problem, own, trial)
            if tests is None:
                parts = filter(str.strip, _BETWEEN_CONDITIONS.split(self.where))
                tests = [_test(trial.problem, cells, part) for part in parts]
            if trial.id >= self.first and KINDS[self.show](trial) and all(t(cells) for t in tests):
                if (value := cells.get(self.sort)) is None:
                    lacking.append(trial.id)
                else:
                    is_word = isinstance(value, str)
                    known.append((is_word, value.casefold() if is_word else value, trial.id))
        numbers = [entry[-1] for entry in sorted(known, reverse=self.order == "down")] + lacking
        return numbers[self.skip : self.skip + ROWS], len(numbers)


def own_columns(problem: Problem) -> dict[str, str]:
    """By role, the names of the columns that are no variable's, which differ from all of those."""
    has_goal = any(spec.goal for spec in problem.outcome_specs)
    words = {role: role for role in ("trial", "status", "time", "note")}
    words["score"] = "miss" if has_goal else reward_name(problem)
    return {role: free_name(problem, word) for role, word in words.items()}


def cells_of(problem: Problem, own: dict[str, str], trial: Trial) -> Cells:
    """A trial's values, by the names of the table's columns."""
    values = {"trial": trial.id, "status": trial.status, "note": trial.note}
    values["time"] = trial.told_at or trial.asked_at
    values["score"] = trial.reward if problem.has_reward else trial.cost
    cells = {name: values[role] for role, name in own.items()}
    params = {
        name: None if is_missing(value) and not isinstance(value, str) else value
        for name, value in trial.named.items()
    }
    return cells | record(problem, trial)["context"] | params | trial.named_outcomes


def _test(problem: Problem, example: Cells, text: str) -> Callable[[Cells], bool]:
    """Whether a trial's cells meet one condition, or hold one word."""
    if (found := _CONDITION.fullmatch(text.translate(_SIGNS).strip())) is None:
        word = text.strip().casefold()
        return lambda cells: any(word in x.casefold() for x in cells.values() if isinstance(x, str))
    typed, sign, wanted = found.groups()
    names = {header_key(name): name for name in example}
    if (name := names.get(header_key(typed))) is None:
        raise ValueError(
            f"there is no column {typed!r:.40}: expected one of {', '.join(example):.200}"
        )
    variables: tuple[Any, ...] = (*problem.parameters, *problem.sensors, *problem.outcome_specs)
    variable = next((each for each in variables if each.name == name), None)
    has_words = getattr(variable, "choices", ()) or (
        name in map(own_columns(problem).get, ("status", "note", "time"))
    )
    if has_words and sign in _ORDERINGS:
        raise ValueError(f"{name}: expected = or != before a word, got {sign}")
    if has_words:
        key = choice_key(wanted)
        return lambda cells: (choice_key(value_text(cells.get(name))) == key) != (sign == "!=")
    number = context_reading(name, wanted.replace(",", "."), variable and variable.unit)
    if math.isnan(number):
        raise ValueError(f"{name}: expected a number after {sign}, got none")
    compare = _ORDERINGS.get(sign, operator.ne if sign == "!=" else operator.eq)
    return lambda cells: cells.get(name) is not None and compare(cells[name], number)
