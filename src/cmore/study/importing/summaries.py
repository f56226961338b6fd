"""Logged rows and stored trials in the compact form in which they are compared."""

import math
from array import array
from functools import cached_property

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.readers.labels import Label
from cmore.study.importing.labels import Labels
from cmore.study.importing.rounding import Numbers
from cmore.study.store import trials

_KEY_VALUES = 16  # parameters, and as many readings and outcomes, that are kept in memory
_PLAIN_OUTCOMES = 4  # that are kept where the problem does not say how many there are


class Summaries:
    """For each rollout: its key, its label, its row or trial number, and when it was told.

    A key is the reward, a flag for failure, and the first parameters, readings and outcomes.
    Masks such as `is_result` say which of its columns are which. It `is_complete` if it leaves
    out no parameter and nothing of the context, and `has_all_outcomes` if it leaves out none.
    """

    def __init__(self, problem: Problem) -> None:
        bulk = trials.bulk_size(problem)
        sizes = [len(problem.names), math.prod(problem.stored_shape) - bulk]
        self.is_complete = not bulk and max(sizes) <= _KEY_VALUES
        sizes.append(len(problem.outcome_names) or _PLAIN_OUTCOMES)
        self.has_all_outcomes = 0 < len(problem.outcome_names) <= _KEY_VALUES
        self._sizes = [min(size, _KEY_VALUES) for size in sizes]
        parts = np.repeat(["reward", "failed", "param", "reading", "outcome"], [1, 1, *self._sizes])
        self.is_outcome, self.is_parameter = parts == "outcome", parts == "param"
        self.is_result = self.is_outcome | (parts == "reward")
        self.is_input = self.is_parameter | (parts == "reading")
        self.numbers: list[int] = []
        self.told_at: list[str | None] = []
        self._labels: list[Label] = []
        self._keys = array("d")

    def __len__(self) -> int:
        return len(self.numbers)

    def append(
        self,
        number: int,
        label: Label,
        told_at: str | None,
        result: tuple[bool, float | None, Array | None],
        params: Array,
        readings: Array,
    ) -> None:
        """Add one. `result` is whether it failed, its reward and its outcomes."""
        failed, reward, outcomes = result
        self._keys.extend((math.nan if reward is None else reward, float(failed)))
        for values, size in zip((params, readings, outcomes), self._sizes, strict=True):
            kept = [] if values is None else values[:size].tolist()
            self._keys.extend(kept + [math.nan] * (size - len(kept)))
        self.numbers.append(number)
        self.told_at.append(told_at)
        self._labels.append(label)

    def is_earlier_version(self, i: int) -> bool:
        """Whether this is a trial as it was before a correction, which follows it as it is."""
        return i > 0 and self.numbers[i - 1] == self.numbers[i]

    @cached_property
    def labels(self) -> Labels:
        """Their labels. This and the properties below are cached, so append all rollouts first."""
        return Labels(self._labels)

    @cached_property
    def keys(self) -> Numbers:
        """One row for each rollout."""
        values = np.frombuffer(self._keys).reshape(len(self), len(self.is_outcome))
        return Numbers.of(np.where(np.isnan(values), math.nan, values))  # one bit pattern for NaN

    @cached_property
    def own_digits(self) -> Array:
        """The digits of each value that no other rollout has. One that recurs was set by hand."""
        digits, numbers = self.keys.digits.copy(), np.array(self.numbers)
        for column, values in enumerate(self.keys.values.T):
            order = np.argsort(values, kind="stable")
            recurs = (np.diff(values[order]) == 0) & (np.diff(numbers[order]) != 0)
            digits[np.isin(values, values[order[1:][recurs]]), column] = 0
        return digits
