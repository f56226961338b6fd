"""Recognise a logged rollout that the study holds, also after a program has rounded its numbers."""

import math
import sqlite3

import numpy as np

from cmore._util.checks import MAX_MAGNITUDE, Array
from cmore.study.store import trials
from cmore.study.store.snapshot import Snapshot

NOISE = 1e-12  # the relative error that a spreadsheet's 15 digits and a fast parser leave together
COARSEST = 5e-3  # that of three digits: 0.5 may be 0.500 with its zeros cut, but is not 0.54
SAFE_DIGITS = 5  # a row is taken for a trial by chance less than once in 10 to this power
CROWD = 30.0  # roundings, within which other trials show that runs there are alike anyway
UNTYPED = 5.0  # digits after the first: so many, and a value was computed, not set by hand
_RESEMBLES = 2.0  # digits
_KEY = 16  # parameters, and sensors, by which candidates are found
_EXAMINED = 64  # rounded values whose digits are counted, which is plenty

_HELD = """
WHERE position IS NOT NULL
AND (reward IS NULL OR reward BETWEEN ? AND ? OR id IN (SELECT trial FROM amendments))
"""


class StoredTrials:
    """The study's finished trials, each of which can account for one logged row.

    An amended trial also answers to its old rewards, or its old log would bring them back.
    Only those whose reward is about `low` to `high` are looked at. `doubtful` lists the trials
    that a row resembled, but in too few digits to be sure.
    """

    def __init__(self, db: sqlite3.Connection, head: Snapshot, low: float, high: float) -> None:
        self._db, self._head, self._bulk = db, head, trials.bulk_size(head.problem)
        self._needed = SAFE_DIGITS + math.log10(1 + head.told)
        self._sums: dict[int, float] = {}
        self.doubtful: list[int] = []
        earlier: dict[int, set[float | None]] = {}
        for each in trials.amendments(db):
            if each.old_status in ("completed", "failed"):
                earlier.setdefault(each.trial, set()).add(each.old_reward)
        limits = (low - _last_place(low), high + _last_place(high)) if low <= high else (1, 0)
        ids, rewards, keys = [], [], []
        for trial in trials.select(db, head, _HELD, limits, bulk=False):
            now = set() if trial.status == "dropped" else {trial.reward}
            for reward in now | earlier.get(trial.id, set()):
                ids.append(trial.id)
                rewards.append(reward)
                keys.append(_key(trial.params, reward, trial.context))
        totals = np.array([key.sum() for key in keys])
        order = np.argsort(totals, kind="stable")
        self._totals, self._keys = totals[order], np.array(keys)[order]
        self._ids, self._rewards = np.array(ids, int)[order], np.array(rewards, float)[order]
        self._used = np.zeros(head.asked + 1, bool)

    def take(self, params: Array, context: Array, reward: float | None) -> bool:
        """Whether a trial that no earlier row has taken is this rollout."""
        if not len(self._ids):
            return False
        key = _key(params, reward, context[self._bulk :])
        places = np.array([_last_place(value) for value in key.tolist()])
        finest = float(places.min())
        slack = np.minimum(places / 2, _loosest(key, finest)) + NOISE * np.abs(key)
        near = np.arange(
            np.searchsorted(self._totals, key.sum() - CROWD * slack.sum()),
            np.searchsorted(self._totals, key.sum() + CROWD * slack.sum(), "right"),
        )
        gaps = np.abs(self._keys[near] - key)
        is_crowded = len(set(self._ids[near[(gaps <= CROWD * slack).all(axis=1)]])) > 1
        fits = (gaps <= slack).all(axis=1) & ~self._used[self._ids[near]]
        row = np.concatenate([params, np.array([reward], float), context])
        total, resembled = float(np.nansum(np.abs(context))), []
        for i in near[fits][np.argsort((gaps[fits] / slack).sum(axis=1), kind="stable")]:
            number = int(self._ids[i])
            if self._bulk and not math.isclose(self._sums.get(number, total), total, rel_tol=1e-5):
                continue  # a log of one setting has many candidates, and their frames are large
            trial = next(trials.select(self._db, self._head, "WHERE id = ?", (number,)))
            self._sums[number] = float(np.nansum(np.abs(trial.context)))
            held = np.concatenate([trial.params, self._rewards[i : i + 1], trial.context.ravel()])
            digits = _agreement(row, held, finest)
            if digits.sum() >= self._needed and (digits.max() >= UNTYPED or not is_crowded):
                self._used[number] = True
                return True
            resembled += [number] * bool(digits.sum() >= _RESEMBLES)
        self.doubtful += resembled[:1]
        return False


def _key(params: Array, reward: float | None, sensors: Array) -> Array:
    values = np.concatenate([params[:_KEY], [reward or 0.0], sensors[:_KEY]])
    return np.where(np.isnan(values), 0.0, values.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE))


def _last_place(value: float) -> float:
    """What a one in the last digit of `value` is worth, written as briefly as it can be."""
    digits, _, exponent = np.format_float_scientific(value, trim="-").partition("e")
    return max(10.0 ** (int(exponent) - len(digits.partition(".")[2])), 1e-300)


def _loosest(values: Array, finest: float) -> Array:
    """A row is rounded to so many digits, or to so many decimals: those of its `finest` value."""
    return np.maximum(COARSEST * np.abs(values), finest / 2)


def _agreement(row: Array, held: Array, finest: float) -> Array:
    """How many digits of each value show that `row` is `held` rounded: infinite if it is equal."""
    if not np.array_equal(np.isnan(row), np.isnan(held)):
        return np.zeros(1)
    with np.errstate(over="ignore"):
        rounded = np.abs(row - held) > NOISE * np.abs(row)
        row, errors = row[rounded], np.abs(row - held)[rounded] - NOISE * np.abs(row[rounded])
    if not len(row):
        return np.array([math.inf])
    slack = _loosest(row, finest)
    places = np.array([_last_place(value) for value in row[:_EXAMINED].tolist()])
    slack[:_EXAMINED] = np.minimum(slack[:_EXAMINED], places / 2)
    if (errors > slack).any():
        return np.zeros(1)
    return np.log10(np.maximum(np.abs(row) / slack / 2, 1))
