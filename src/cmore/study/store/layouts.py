"""How trials that were stored under an earlier problem read under today's.

A stored trial is never rewritten. So a change of problem costs the same however many frames there
are, and a variable that was taken out comes back with its values.
"""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.variables import header_key


class Layout(NamedTuple):
    """What each stored number is, up to a trial and a result. `past` has what was not stored."""

    params: list[str]
    frame: list[int]
    sensors: list[str]
    choices: list[list[Any]]
    outcomes: list[str]
    past: dict[str, Any]
    last_trial: int = 0
    last_result: int = 0

    @staticmethod
    def of(problem: Problem, outcomes: int = 0) -> "Layout":
        """The layout in which `problem` stores. A plain one has so many `outcomes`."""
        frame = list(problem.picture_shape or ())
        if not problem.is_plain:
            sensors, measured = problem.context_names, problem.outcome_names
            choices = [list(sensor.choices) for sensor in problem.sensors]
        else:
            size = 0 if frame else math.prod(problem.array_shape)
            sensors = (problem.context_names or numbered("c", size))[:size]
            choices, measured = [[]] * size, numbered("outcome", outcomes)
        return Layout(list(problem.names), frame, list(sensors), choices, list(measured), {})

    def read_params(self, stored: Array, problem: Problem) -> Array:
        """Parameters in this layout, in that of `problem`."""
        return np.array(self._picked(self.params, stored.tolist(), problem.names), dtype=float)

    def read_outcomes(self, stored: Array, problem: Problem) -> Array:
        """Outcomes in this layout, in that of `problem`."""
        found = dict(zip(map(header_key, self.outcomes), stored.tolist(), strict=True))
        return np.array([found.get(header_key(name), math.nan) for name in problem.outcome_names])

    def read_sensors(self, stored: Array, problem: Problem, strict: bool) -> Array:
        """Readings likewise. A choice that is no longer one is an error if `strict`, or missing."""
        shown = [
            choices[int(value)] if choices and not math.isnan(value) else value
            for choices, value in zip(self.choices, stored.tolist(), strict=True)
        ]
        readings = np.full(len(problem.sensors), math.nan)
        for i, value in enumerate(self._picked(self.sensors, shown, problem.context_names)):
            try:
                readings[i] = problem.sensors[i].read(value)
            except ValueError:
                if strict:
                    raise
        return readings

    def read_frame(self, stored: Array, problem: Problem) -> Array:
        """A flat frame likewise, at the size that `problem` has."""
        from cmore.readers.images import to_context

        if tuple(self.frame) == problem.array_shape:
            return stored
        if np.isnan(stored).any():  # of a logged failure that had none
            return np.full(problem.frame_size, math.nan)
        return to_context(stored.reshape(self.frame), problem.array_shape).ravel()

    def _picked(self, names: list[str], values: list[Any], wanted: tuple[str, ...]) -> list[Any]:
        found = self.past | dict(zip(map(header_key, names), values, strict=True))
        return [found[header_key(name)] for name in wanted]


def to_json(layouts: tuple[Layout, ...]) -> str:
    """The form in which a study holds them."""
    return json.dumps([layout._asdict() for layout in layouts])


def from_json(text: str) -> tuple[Layout, ...]:
    """The inverse of `to_json`."""
    return tuple(Layout(**fields) for fields in json.loads(text))
