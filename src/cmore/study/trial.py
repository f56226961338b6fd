"""A trial as the caller sees it: in the user's names, units and sign."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.policy.forecast import Expected, Forecast, from_json
from cmore.problem import Problem
from cmore.problem.goals import miss_cost
from cmore.problem.names import numbered

# A surprise lies this many widths of its forecast's range outside that range, and also this share
# of the range's level, as the models are overconfident of readings that have little noise.
SURPRISE_WIDTHS = 2.0
SURPRISE_SHARE = 0.5
# A forecast for another setting or context still shows a misplaced decimal point, by this factor.
SURPRISE_FACTOR = 5.0


@dataclass(frozen=True, eq=False)
class Trial:
    """One attempt: what was observed, what was run, and what came of it.

    Attributes:
        id: Its number in the study, from 1.
        params: What was run, in order. A choice is its position; `named` has its word.
        context: What was observed, with NaN for a missing reading.
        status: "pending", "completed", "failed" or "dropped".
        reward: As it was told. Only a completed trial has one, and only if its problem takes one.
        outcomes: In order, with NaN for one that is missing, and infinity for one that was over
            range beyond a limit. None if nothing was measured.
        asked: The parameters that the study had asked for, if others were run.
        asked_at, told_at: UTC in ISO 8601, or None if unknown.
        source: What tells a logged row from others, such as its own id and date. None if the trial
            is not from a log.
        note: The text that `Study.amend` has given it, or None.
    """

    id: int
    params: Array
    context: Array
    status: str = "pending"
    reward: float | None = None
    outcomes: Array | None = None
    asked: Array | None = None
    problem: Problem | None = field(default=None, repr=False)
    asked_at: str | None = None
    told_at: str | None = None
    source: dict[str, Any] | None = field(default=None, repr=False)
    stored_forecast: str | None = field(default=None, repr=False)
    note: str | None = None
    outcome_ids: Sequence[str] = field(default=(), repr=False)  # as `stored_forecast` has them
    has_corrected_context: bool = field(default=False, repr=False)

    @property
    def basis(self) -> str | None:
        """What `ask` gave: "start", "exploring" or "learned". None if that is not on record."""
        return json.loads(self.stored_forecast)["basis"] if self.stored_forecast else None

    @property
    def forecast(self) -> Forecast | None:
        """Why `ask` gave its setting, and what it expected then. None if that is not on record."""
        if self.stored_forecast is None:
            return None
        params = self.params if self.asked is None else self.asked
        found = from_json(self.stored_forecast, params, self._problem.named(params))
        names = self._problem.outcome_names or numbered("outcome", len(self.outcome_ids))
        pairs = zip(names, self.outcome_ids, strict=False)
        return replace(
            found, outcomes={n: found.outcomes[i] for n, i in pairs if i in found.outcomes}
        )

    @property
    def surprises(self) -> tuple[str, ...]:
        """The names of the outcomes, and "reward", that lie far outside its `forecast`."""
        if (found := self.forecast) is None:
            return ()
        is_as_asked = self.asked is None and not self.has_corrected_context
        readings = [(n, v, found.outcomes.get(n)) for n, v in self.named_outcomes.items()]
        return tuple(
            name
            for name, value, expected in [*readings, ("reward", self.reward, found.reward)]
            if value is not None and expected and is_surprise(value, expected, is_as_asked)
        )

    @property
    def named(self) -> dict[str, Any]:
        """The parameters by name, with a choice as its word."""
        return self._problem.named(self.params)

    @property
    def named_context(self) -> dict[str, Any]:
        """The context by name, with an array for a vector and None for a missing reading."""
        problem = self._problem
        if self.context.size == math.prod(problem.stored_shape):
            return problem.named_context(self.context)
        return problem.named_readings(self.context)  # it was read without its frame

    @property
    def named_outcomes(self) -> dict[str, float | None]:
        """The outcomes by name, with None for a missing one."""
        values = [] if self.outcomes is None else self.outcomes.tolist()
        names = self._problem.outcome_names or numbered("outcome", len(values))
        measured = zip(names, values, strict=False)
        return dict.fromkeys(names) | {name: v for name, v in measured if not math.isnan(v)}

    @property
    def cost(self) -> float | None:
        """The root mean square of the misses of today's targets, each in its tolerance.

        None unless the trial is completed, and its targets and their outcomes are all known.
        """
        problem, goals = self._problem, self._problem.goals
        if self.status != "completed" or self.outcomes is None or goals is None:
            return None
        columns = np.empty((1, 0))
        if goals.target_column.any():  # these count from the end, so no frame is needed
            columns = problem.encode_readings(self.context[None, -problem.sensor_spans[-1].stop :])
        misses = goals.misses(self.outcomes[None], columns)[0]
        cost = float(miss_cost(misses[goals.targeted]))
        return cost if goals.targeted.any() and not math.isnan(cost) else None

    @property
    def violations(self) -> tuple[str, ...]:
        """The names of the outcomes that are outside today's limits."""
        problem = self._problem
        if problem.goals is None or self.outcomes is None:
            return ()
        broken = problem.goals.violations(self.outcomes[None])[0]
        return tuple(problem.outcome_names[i] for i in np.flatnonzero(broken))

    @property
    def _problem(self) -> Problem:
        return self.problem or Problem.plain(len(self.params), self.context.shape)


def is_surprise(value: float, expected: Expected, is_as_asked: bool) -> bool:
    """Whether a value looks mistyped. An over-range reading never does."""
    _, low, high = expected
    outside, level = max(low - value, value - high), max(-low, high)
    is_far = outside > max(SURPRISE_WIDTHS * (high - low), SURPRISE_SHARE * level)
    return math.isfinite(value) and is_far and (is_as_asked or abs(value) > SURPRISE_FACTOR * level)
