"""Compare logged rows' ids and dates with those of stored trials, however they are written."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.readers.labels import DAY_SECONDS, Label, is_time_name, period
from cmore.readers.numbers import number
from cmore.study.importing.rounding import Numbers

_FAR_SECONDS = 2 * DAY_SECONDS  # more than any two time zones, or a night shift, can explain
_NONE = 0  # the kinds of a label's entry
_ID = 1
_DATE = 2
_CLOCK = 3  # a time of day with no date
_ELAPSED = 4  # a time as a number, such as seconds since 1970


class _Entries(NamedTuple):
    """One column of many labels. The fields are those of `Period`; an id's `start` is its hash."""

    kind: Array
    start: Array
    length: Array
    other_start: Array

    def at(self, index: int | Array) -> "_Entries":
        return _Entries(*(field[index] for field in self))

    @property
    def readings(self) -> Array:
        """Both starts of each entry; twice the same where it has one."""
        other = np.where(np.isnan(self.other_start), self.start, self.other_start)
        return np.column_stack([self.start, other])


class Relation(NamedTuple):
    """Masks over trials. In a column that both have, a row's label is the `same` or `different`.

    With no such column, it is `distant` if it has a date that is days from the trial's.
    """

    same: Array
    different: Array
    distant: Array


class Labels:
    """The labels of many rows or trials, parsed when they are first compared."""

    def __init__(self, labels: Sequence[Label]) -> None:
        self.labels = labels

    @cached_property
    def identifying(self) -> Array:
        """Which labels no other rollout is likely to have.

        A date with a time of day is one. So is an id or a number for a time that no other row has,
        unless its column counts from 0 or 1, as the next log's may do too.
        """
        found = np.zeros(len(self.labels), bool)
        for name, entries in self._columns.items():
            texts = [label.get(name, "") for label in self.labels]
            counts = Counter(texts)
            found |= (entries.kind == _DATE) & (entries.length < DAY_SECONDS)
            if not any(number(text, ".") in (0, 1) for text in counts):
                is_unique = np.array([counts[text] == 1 for text in texts])
                found |= is_unique & np.isin(entries.kind, (_ID, _ELAPSED))
        return found

    def unlike_all(self, trials: "Labels") -> Array:
        """A quick mask of labels that differ from those of all `trials`, as a new day's do."""
        unlike = np.zeros(len(self.labels), bool)
        for name in self._columns.keys() & trials._columns.keys():
            ours, theirs = self._columns[name], trials._columns[name]
            starts = np.sort(theirs.readings.ravel())
            reach = np.maximum(ours.length, theirs.length.max())
            near = sum(
                np.searchsorted(starts, start + reach, "right")
                - np.searchsorted(starts, start - reach)
                for start in ours.readings.T
            )
            if (theirs.kind == theirs.kind[0]).all():
                unlike |= (ours.kind == theirs.kind[0]) & (near == 0)
        return unlike

    def compare(self, row: int, trials: "Labels", candidates: Array) -> Relation:
        """How one of these labels stands to those of `trials` at the indices `candidates`."""
        same, different = np.zeros((2, len(candidates)), bool)
        if not self.labels[row]:
            return Relation(same, different, different)
        for name in self.labels[row].keys() & trials._columns.keys():
            ours, theirs = self._columns[name].at(row), trials._columns[name].at(candidates)
            is_common, agrees = theirs.kind == ours.kind, _agree(ours, theirs)
            same |= is_common & agrees & (ours.kind != _ELAPSED)  # which rounding blurs
            different |= is_common & ~agrees
        gaps = np.abs(self._dates[row, :, None] - trials._dates[candidates, None, :])
        distant = (gaps > _FAR_SECONDS).all(axis=(1, 2))
        return Relation(same & ~different, different, distant & ~same)

    @cached_property
    def _columns(self) -> dict[str, _Entries]:
        names = dict.fromkeys(name for label in self.labels for name in label)
        return {name: _parsed(name, (each.get(name) for each in self.labels)) for name in names}

    @cached_property
    def _dates(self) -> Array:
        """Both readings of one date in each label, or NaN."""
        dates = np.full((len(self.labels), 2), math.nan)
        for entries in self._columns.values():
            dates[entries.kind == _DATE] = entries.readings[entries.kind == _DATE]
        return dates


def _agree(a: _Entries, b: _Entries) -> Array:
    if a.kind == _ID:
        return np.asarray(a.start == b.start)
    if a.kind == _ELAPSED:
        return np.asarray(np.abs(a.start - b.start) <= np.maximum(a.length, b.length))
    # A second reading counts only against a cell that has none: in one format, one is meant.
    start = np.where(np.isnan(a.other_start), a.start, math.nan)
    their_start = np.where(np.isnan(b.other_start), b.start, math.nan)
    pairs = ((a.start, b.start), (start, b.other_start), (a.other_start, their_start))
    return np.logical_or.reduce([_overlap(x, a.length, y, b.length) for x, y in pairs])


def _overlap(a: Array, a_length: Array, b: Array, b_length: Array) -> Array:
    """Whether the shorter period starts within the longer, which may be rounded to a second."""
    longer = np.maximum(a_length, b_length)
    offset = np.where(a_length < b_length, a - b, b - a)
    early = np.where(a_length == b_length, 0.99 * longer, np.minimum(longer, 1) / 2)
    return np.asarray((offset >= -early) & (offset < longer - 0.01 * np.minimum(longer, 0.01)))


def _parsed(name: str, texts: Iterable[str | None]) -> _Entries:
    is_time = is_time_name(name)
    entries = _Entries(*np.array([_entry(text, is_time) for text in texts], float).T)
    if (is_elapsed := entries.kind == _ELAPSED).any():
        times = Numbers.of(entries.start[is_elapsed, None])
        float32_error = 2.0**-23 * np.abs(times.values) * times.is_float32
        entries.length[is_elapsed] = np.maximum(np.minimum(times.slack, 0.5), float32_error)[:, 0]
    return entries


@lru_cache(maxsize=1024)  # many rows share a date
def _entry(text: str | None, is_time: bool) -> tuple[int, float, float, float | None]:
    if text is None:
        return _NONE, math.nan, math.nan, None
    if time := period(text):
        return _DATE if time.has_date else _CLOCK, time.start, time.length, time.other_start
    value = number(text, "," if "," in text and "." not in text else ".")
    if is_time and value is not None and math.isfinite(value):
        return _ELAPSED, value, 0.0, None
    # A spreadsheet drops an id's leading zeros, and pandas writes 17.0 in a column with a gap.
    bare = text.removesuffix(".0").lstrip("0").casefold()
    return _ID, hash(bare) % 2**53, 0.0, None
