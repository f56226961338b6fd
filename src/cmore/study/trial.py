"""A trial as the caller sees it: in the user's names, units and sign."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.policy.forecast import Forecast, from_json
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.variables import Sensor


@dataclass(frozen=True, eq=False)
class Trial:
    """One rollout. `status` is "pending", "completed", "failed" or "dropped".

    Only a completed one has a `reward`, and only if its problem takes one. `params` are those that
    were run, and `asked` those that the study had asked for, if they differ. `outcomes` has NaN for
    one that is missing, and infinity for one that was over range beyond a limit. `asked_at` and
    `told_at` are UTC in ISO 8601, or None if unknown. `source` has what tells a logged row from
    others, such as its own id and date; it is None if not logged.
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
        return from_json(self.stored_forecast, params, self._problem.named(params))

    @property
    def named(self) -> dict[str, float | int]:
        """The parameters by name."""
        return self._problem.named(self.params)

    @property
    def named_context(self) -> dict[str, Any]:
        """The context by name, with None for a missing reading."""
        problem = self._problem
        if self.context.size == math.prod(problem.stored_shape):
            return problem.named_context(self.context)
        pairs = zip(problem.sensors, self.context, strict=False)  # it was read without its frame
        return {sensor.name: sensor.shown(value) for sensor, value in pairs}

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
        goals, sensors = self._problem.goals, self._problem.sensors
        if self.status != "completed" or self.outcomes is None or goals is None:
            return None
        columns = [np.empty((1, 0))]
        if goals.target_column.any():  # these count from the end, so no frame is needed
            readings = self.context[-len(sensors) :, None]
            columns = list(map(Sensor.encode, sensors, readings))
        cost = float(goals.cost(self.outcomes[None], np.hstack(columns))[0])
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
