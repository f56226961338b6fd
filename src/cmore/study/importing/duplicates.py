"""Decide which logged rows a study holds already.

Each trial accounts for one row at most, so a rollout that was truly repeated comes in as often as
the log has it more than the study. A row and a trial with the same values are the same rollout
unless their labels differ. That is certain if a label identifies them, or if they share too many
digits for a coincidence.
"""

import math
from bisect import bisect
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.study.importing.agreement import CROWD_SLACKS, compare_values
from cmore.study.importing.spool import Spool
from cmore.study.importing.stored import StoredTrials
from cmore.study.importing.summaries import Summaries

SAFE_DIGITS = 5  # a row is taken for a trial by chance less than once in 10 to this power


class Verdict(Enum):
    """What a trial is to a row. With the first three, the row is left out."""

    HELD = auto()
    CORRECTS = auto()  # the row is the trial's, but may have a later or corrected result
    UNCERTAIN = auto()  # the values are the same, but a repeat could have them too
    RESEMBLES = auto()  # one may be the other, rounded to too few digits to tell
    OTHER_LABEL = auto()  # the values are the same, in many digits, but the id or date is not
    OTHER_VALUES = auto()  # the label and the parameters are the same, but the row may be new


class Match(NamedTuple):
    """A verdict, and the number of the trial that it concerns.

    Where the trial holds the row, its result or its missing readings `may_differ` from the row's.
    """

    verdict: Verdict
    trial: int
    may_differ: bool = False

    @property
    def is_left_out(self) -> bool:
        """Whether the trial accounts for the row."""
        return self.verdict in (Verdict.HELD, Verdict.CORRECTS, Verdict.UNCERTAIN)


def find_matches(spool: Spool, rows: list[int], stored: StoredTrials) -> dict[int, Match]:
    """A match for each of these rows of `spool` that has one."""
    if not rows or not len(stored.summaries):
        return {}
    matcher = _Matcher(spool, stored)
    # Exact matches come first, so that no rounded row takes the trial of another.
    matcher.match_exactly(rows, lambda summaries, i: summaries.told_at[i], is_certain=True)
    matcher.match_exactly(rows, _label_key, is_certain=False)
    matcher.match_closely(rows)
    matcher.confirm_uncertain()
    matcher.find_corrections(rows)
    return matcher.matches


class _Matcher:
    """Pairs rows with trials. `i` is a row's index, and `j` one into the trials' summaries."""

    def __init__(self, spool: Spool, stored: StoredTrials) -> None:
        self._spool, self._stored = spool, stored
        self._rows, self._trials = spool.summaries, stored.summaries
        self._numbers = np.array(self._trials.numbers)
        self._is_taken = np.zeros(stored.last + 1, bool)
        self._needed_digits = SAFE_DIGITS + math.log10(1 + stored.told)
        self.matches: dict[int, Match] = {}

    def match_exactly(
        self, rows: list[int], key_of: Callable[[Summaries, int], Hashable], is_certain: bool
    ) -> None:
        """Pair rows and trials that have the same values and the same key, which is not None."""
        wanted = {i: key for i in self._open(rows) if (key := key_of(self._rows, i)) is not None}
        index: dict[Hashable, deque[int]] = defaultdict(deque)
        for j, values in enumerate(self._trials.keys.values if wanted else ()):
            if not self._is_taken[self._numbers[j]]:
                index[values.tobytes(), key_of(self._trials, j)].append(j)
        for i, key in wanted.items():
            candidates = index.get((self._rows.keys.values[i].tobytes(), key), deque())
            while candidates and self._is_taken[self._numbers[candidates[0]]]:
                candidates.popleft()
            for j in candidates:
                digits = np.minimum(self._rows.own_digits[i], self._trials.own_digits[j]).sum()
                is_identified = is_certain or digits >= self._needed_digits
                if self._take(i, j, is_identified or self._rows.labels.identifying[i]):
                    break

    def match_closely(self, rows: list[int]) -> None:
        """Pair the rest where values or labels are written in another way, or only one has them."""
        if not (rows := list(self._open(rows))):
            return
        # In a log of few digits every row has many candidates, so its labels rule them out first.
        has_few_digits = self._rows.own_digits.sum(axis=1) < self._needed_digits
        is_new = has_few_digits & self._rows.labels.unlike_all(self._trials.labels)
        rows, keys = [i for i in rows if not is_new[i]], self._trials.keys
        # Candidates are found by bisection, in the column that tells most trials apart. Beside a
        # reward, that is never an outcome, as outcomes may differ.
        is_optional = self._rows.is_outcome & ~np.isnan(keys.values[:, 0]).all()
        distinct = [len(np.unique(column)) for column in keys.values.T]
        column = int(np.argmax(np.where(is_optional, 0, distinct)))
        order = np.argsort(keys.values[:, column], kind="stable")
        ordered = keys.values[order, column]
        missing = order[np.isnan(ordered)]
        values = self._rows.keys.values[rows, column]
        widest = np.fmax.reduce(keys.slack[:, column], initial=0)
        reach = np.maximum(CROWD_SLACKS * self._rows.keys.slack[rows, column], widest)
        reach += 2.0**-23 * np.abs(values)  # for a float32 copy
        starts = np.searchsorted(ordered, values - reach)
        ends = np.searchsorted(ordered[: len(order) - len(missing)], values + reach, "right")
        for i, value, start, end in zip(rows, values, starts, ends, strict=True):
            is_unknown = math.isnan(value) and self._rows.is_outcome[column]
            near = order if is_unknown else np.concatenate([order[start:end], missing])
            if len(near):
                self._match_among(i, near)

    def confirm_uncertain(self) -> None:
        """Settle the matches that their neighbours, or an earlier import of this table, confirm.

        Consecutive rows that match consecutive trials are one copied stretch of a log, if any of
        them is certain, or if their results together have too many digits for a coincidence.
        """
        pairs = sorted((i, match.trial) for i, match in self.matches.items() if match.is_left_out)
        needed = self._needed_digits + math.log10(
            len(self._rows)
        )  # as a stretch can start anywhere
        for _, group in groupby(pairs, lambda pair: pair[0] - pair[1]):
            stretch = dict(group)
            digits = self._rows.own_digits[list(stretch)][:, self._rows.is_result].sum()
            is_copy = len(stretch) > 1 and digits >= needed
            is_copy |= any(self.matches[i].verdict is Verdict.HELD for i in stretch)
            for i, number in stretch.items():
                if is_copy or self._stored.partial_imports.get(number) == self._spool.digest:
                    self.matches[i] = self.matches[i]._replace(verdict=Verdict.HELD)

    def find_corrections(self, rows: list[int]) -> None:
        """Find the rows that have other results than trials which no row has matched.

        A row is a trial's if it has its parameters and context, and a label that identifies it.
        With a weaker label it must lie beside a row that is held by the trial's neighbour, and with
        none between two such rows.
        """
        unmatched = np.flatnonzero(~self._is_taken[self._numbers]).tolist()
        by_label, by_number = defaultdict(list), defaultdict(list)
        for j in unmatched:
            by_label[_label_key(self._trials, j)].append(j)
            by_number[self._trials.numbers[j]].append(j)
        paired = sorted(i for i, match in self.matches.items() if match.is_left_out)
        for i in rows if unmatched else ():
            if i in self.matches and self.matches[i].verdict is not Verdict.RESEMBLES:
                continue
            if self._rows.labels.identifying[i]:
                self._correct(i, by_label.get(_label_key(self._rows, i), []), is_certain=True)
                continue
            at, label = bisect(paired, i), _label_key(self._rows, i)
            beside = [(k, self.matches[k]) for k in paired[max(at - 1, 0) : at + 1]]
            for number in {match.trial + i - k for k, match in beside} & by_number.keys():
                agreeing = [match.verdict for k, match in beside if match.trial + i - k == number]
                own = [j for j in by_number[number] if _label_key(self._trials, j) == label]
                if held := agreeing.count(Verdict.HELD):
                    self._correct(i, own, is_certain=held >= (1 if label else 2))

    def _correct(self, i: int, candidates: list[int], is_certain: bool) -> None:
        """Give a row the one trial among these that has its parameters, if there is just one."""
        row, found = self._rows.keys.at(i), dict[int, bool]()
        for j in candidates:
            stored = self._trials.keys.at(j)
            same = row.equals(stored) | (np.abs(row.values - stored.values) <= row.slack)
            if same[self._rows.is_parameter].all() and not self._is_taken[self._numbers[j]]:
                same |= np.isnan(stored.values)  # a variable that was added later
                is_whole = same[self._rows.is_input].all() and self._has_all_values(i, j)
                number = self._trials.numbers[j]
                found[number] = found.get(number) or is_whole
        for number, is_whole in found.items():
            self.matches[i] = Match(Verdict.OTHER_VALUES, number)
            if is_certain and is_whole and len(found) == 1:
                self._is_taken[number] = True
                self.matches[i] = Match(Verdict.CORRECTS, number, may_differ=True)

    def _match_among(self, i: int, near: Array) -> None:
        """Give a row the closest of the trials `near` that may be the same rollout."""
        values = compare_values(self._rows, i, self._trials, near, self._needed_digits)
        labels = self._rows.labels.compare(i, self._trials.labels, near)
        fits = values.fits & ~self._is_taken[self._numbers[near]]
        identified = values.is_certain | (labels.same & self._rows.labels.identifying[i])
        possible = ~labels.distant & (values.is_equal | (values.resembles & labels.same))
        chosen = np.flatnonzero(fits & ~labels.different & (identified | possible))
        order = np.lexsort((near[chosen], values.distance[chosen], ~labels.same[chosen]))
        for k in chosen[order]:
            if self._take(i, near[k], identified[k]):
                return
        for verdict, found in (
            (Verdict.OTHER_LABEL, values.is_certain & labels.different),
            (Verdict.RESEMBLES, values.resembles & ~labels.different & ~labels.distant),
        ):
            for j in near[fits & found][:1]:
                if self._has_all_values(i, j):
                    self.matches[i] = Match(verdict, self._trials.numbers[j])

    def _take(self, i: int, j: int, is_identified: bool) -> bool:
        """Let a trial account for a row with the same key, unless it is taken or differs beyond."""
        number = self._trials.numbers[j]
        # A frame that was exported between two resizes equals none that is stored.
        is_excused = is_identified and self._stored.was_resized
        if self._is_taken[number] or not (is_excused or self._has_all_values(i, j)):
            return False
        is_held = is_identified or self._spool.has_own_frame(i)
        self._is_taken[number] = True
        verdict = Verdict.HELD if is_held else Verdict.UNCERTAIN
        self.matches[i] = Match(verdict, number, self._may_differ(i, j))
        return True

    def _may_differ(self, i: int, j: int) -> bool:
        """Whether the keys leave it open that a trial, as it is now, has all that a row has."""
        rows = self._rows
        row, stored = rows.keys.values[i], self._trials.keys.values[j]
        may_have_more = not (rows.is_complete and (rows.has_all_outcomes or math.isnan(row[-1])))
        return (
            may_have_more
            or row[rows.is_result].tobytes() != stored[rows.is_result].tobytes()
            or bool((np.isnan(stored) > np.isnan(row)).any())
            or self._trials.is_earlier_version(j)
        )

    def _has_all_values(self, i: int, j: int) -> bool:
        return self._rows.is_complete or self._stored.has_all_values(j, self._spool.whole(i))

    def _open(self, rows: list[int]) -> Iterator[int]:
        return (i for i in rows if i not in self.matches)


def _label_key(summaries: Summaries, i: int) -> tuple[tuple[str, str], ...]:
    return tuple(sorted(summaries.labels.labels[i].items()))
