"""The lasting identity of each variable, and what each stored number stands for.

A stored trial is an array in the order of the problem of its day, and is never rewritten. A
`Layout` says which variable each of its numbers belongs to, by an id that no rename, removal or
return changes. So a change of problem costs the same however many frames there are.

An id is a kind and a serial number: "param.0", "sensor.2", "outcome.1", "frame.0". The kind of a
choice is its sensor's id, as in "sensor.2.0".
"""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.readings import choice_key
from cmore.problem.variables import Sensor

PARAM = "param"
SENSOR = "sensor"
OUTCOME = "outcome"
FRAME = "frame"
REWARD = "reward"  # the key in `Layout.past` for trials that were told with outcomes alone

Values = dict[str, Any]  # by id: a number, or None for a missing one


class Layout(NamedTuple):
    """The ids of the numbers that were stored, up to the trial and the result that it names.

    `past` has the values of variables that were added later. A choice, there as in a stored
    context, is its position in the list that `choices` has for its sensor.
    """

    params: list[str]
    frame: str | None
    frame_shape: list[int]
    sensors: list[str]
    choices: dict[str, list[str]]
    outcomes: list[str]
    past: Values
    last_trial: int = 0
    last_result: int = 0

    @property
    def ids(self) -> list[str]:
        """Those of all its variables but the choices."""
        return [*self.params, *filter(None, [self.frame]), *self.sensors, *self.outcomes]


class Variables(NamedTuple):
    """Every variable that a study has had, and the layouts of today's and of earlier problems.

    `names` lists each id's names, from its first to its latest. Ids come in the order in which they
    were last in use, so that a name that returns finds the variable that had it last.
    """

    names: dict[str, list[Any]]
    current: Layout
    earlier: tuple[Layout, ...] = ()

    @staticmethod
    def of(problem: Problem, n_outcomes: int = 0, *, with_context: bool = True) -> Variables:
        """Those of a study that has always had `problem`. A plain one has `n_outcomes`."""
        names: dict[str, list[Any]] = {}

        def declare(kind: str, labels: Any) -> list[str]:
            declared = {f"{kind}.{i}": [label] for i, label in enumerate(labels)}
            names.update(declared)
            return list(declared)

        shape = list(problem.picture_shape or ())
        size = len(problem.separate_sensors) or problem.array_size * (with_context and not shape)
        sensor_ids = declare(SENSOR, problem.context_names[:size] or numbered("c", size))
        layout = Layout(
            params=declare(PARAM, problem.names),
            frame=declare(FRAME, [problem.frame or "image"])[0] if shape else None,
            frame_shape=shape,
            sensors=sensor_ids,
            choices={
                id_: declare(id_, sensor.choices)
                for id_, sensor in zip(sensor_ids, problem.sensors, strict=False)
                if sensor.choices
            },
            outcomes=declare(OUTCOME, problem.outcome_names or numbered("outcome", n_outcomes)),
            past={},
        )
        return Variables(names, layout)

    @staticmethod
    def from_json(text: str) -> Variables:
        """The inverse of `to_json`."""
        content = json.loads(text)
        earlier = tuple(Layout(**fields) for fields in content["earlier"])
        return Variables(content["names"], Layout(**content["current"]), earlier)

    def to_json(self) -> str:
        """The form in which a study holds them."""
        current, earlier = self.current._asdict(), [layout._asdict() for layout in self.earlier]
        return json.dumps({"names": self.names, "current": current, "earlier": earlier})

    def name(self, id_: str) -> Any:
        """A variable's latest name."""
        return self.names[id_][-1]

    def former_names(self, id_: str) -> list[Any]:
        """The other names that a variable has had, latest first."""
        return [name for name in dict.fromkeys(self.names[id_][::-1]) if name != self.name(id_)]

    def of_trial(self, number: int) -> Layout:
        """The layout of a trial's context and of the parameters that were asked for."""
        return next((each for each in self.earlier if number <= each.last_trial), self.current)

    def of_result(self, position: int) -> Layout:
        """The layout of the outcomes, and of the parameters that were run."""
        return next((each for each in self.earlier if position <= each.last_result), self.current)

    def readings(self, layout: Layout, stored: Array, problem: Problem, strict: bool) -> Array:
        """Sensor readings in `layout`, as today's `problem` stores them.

        One that the problem cannot take, such as a removed choice, is an error if `strict`, and
        otherwise missing.
        """
        found = layout.past | by_id(layout.sensors, stored)
        readings = np.full(len(problem.sensors), math.nan)
        for i, (id_, sensor) in enumerate(zip(self.current.sensors, problem.sensors, strict=True)):
            if found[id_] is None or math.isnan(found[id_]):
                continue
            try:
                then, now = layout.choices.get(id_), self.current.choices.get(id_)
                readings[i] = self._reading(sensor, found[id_], then, now)
            except ValueError:
                if strict:
                    raise
        return readings

    def _reading(
        self, sensor: Sensor, value: float, then: list[str] | None, now: list[str] | None
    ) -> float:
        """`then` and `now` are the sensor's choices, or None where it gives a number."""
        if then is None:
            # A number that became a choice is the one that had that number as its name first.
            matches = [
                (age, position)
                for position, choice in enumerate(now or ())
                for age, name in enumerate(self.names[choice])
                if choice_key(name) == value
            ]
            return min(matches)[1] if matches else sensor.read(value)
        choice = then[int(value)]
        if now is None:
            return sensor.read(self.name(choice))
        if choice not in now:
            raise ValueError(
                f"context {sensor.name!r}: expected one of {', '.join(map(repr, sensor.choices))}, "
                f"got {self.name(choice)!r}, a choice that was taken out (one is renamed with "
                "--past NEW=OLD)"
            )
        return now.index(choice)


def kind_of(id_: str) -> str:
    """One of the four kinds, or for a choice its sensor's id."""
    return id_.rpartition(".")[0]


def by_id(ids: list[str], values: Array | None) -> Values:
    """An array's values under their variables' ids."""
    return {} if values is None else dict(zip(ids, values.tolist(), strict=True))


def in_order(ids: list[str], values: Values) -> Array:
    """The inverse of `by_id`, with NaN for each value that is missing."""
    return np.array([values.get(id_) for id_ in ids], dtype=float)
