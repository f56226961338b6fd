"""The lasting identity of each variable, and what each stored number stands for.

A stored trial is an array in the order of the problem of its day, and is never rewritten. A
`Layout` says which variable each of its numbers belongs to, by an id that no rename, removal or
return changes. So a change of problem costs the same however many frames there are.

An id is a kind and a serial number: "param.0", "sensor.2", "outcome.1", "frame.0". The kind of a
choice is its variable's id, as in "sensor.2.0". A sensor that becomes a parameter, or the reverse,
keeps its id, so only a layout says which of the two it is.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.readings import choice_key
from cmore.problem.variables import Parameter, Sensor

PARAM = "param"
SENSOR = "sensor"
OUTCOME = "outcome"
FRAME = "frame"
REWARD = "reward"  # the key in `Layout.past` for trials that were told with outcomes alone

# By id, in a form that no change of problem alters: a number, a choice's id, a vector's array or
# list, or None for a missing value.
Values = dict[str, Any]
Variable = Parameter | Sensor


class Layout(NamedTuple):
    """The ids of the numbers that were stored, up to the trial and the result that it names.

    `past` has the values of variables that were added later. A choice, there as in a stored
    context, is its position in the list that `choices` has for its variable. `sizes` has the
    length of each vector, and `more_frames` the id and the shape of each frame after the first.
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
    sizes: Mapping[str, int] = MappingProxyType({})
    more_frames: Sequence[Any] = ()

    @property
    def frames(self) -> dict[str, Shape]:
        """The shape of each frame, in their order."""
        pairs = [(self.frame, self.frame_shape), *self.more_frames] if self.frame else []
        return {id_: tuple(shape) for id_, shape in pairs}

    @property
    def ids(self) -> list[str]:
        """Those of all its variables but the choices."""
        return [*self.params, *self.frames, *self.sensors, *self.outcomes]


class Variables(NamedTuple):
    """Every variable that a study has had, and the layouts of today's and of earlier problems.

    `names` lists each id's names, from its first to its latest. Ids come in the order in which they
    were last in use, so that a name that returns finds the variable that had it last. `merged` has,
    for each choice that was made one with another, the id of that one.
    """

    names: dict[str, list[Any]]
    current: Layout
    earlier: tuple[Layout, ...] = ()
    merged: Mapping[str, str] = MappingProxyType({})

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
        param_ids = declare(PARAM, problem.names)
        declared = declared_by_id(problem, param_ids, sensor_ids)
        frames = declare(FRAME, problem.frames or ["image"] * bool(shape))
        layout = Layout(
            params=param_ids,
            **frame_fields(frames, problem),
            sensors=sensor_ids,
            choices={id_: declare(id_, v.choices) for id_, v in declared.items() if v.choices},
            outcomes=declare(OUTCOME, problem.outcome_names or numbered("outcome", n_outcomes)),
            past={},
            sizes=sizes_of(declared),
        )
        return Variables(names, layout)

    @staticmethod
    def from_json(text: str) -> Variables:
        """The inverse of `to_json`."""
        content = json.loads(text)
        layouts = []
        for fields in (content["current"], *content["earlier"]):
            more = tuple((id_, tuple(shape)) for id_, shape in fields.get("more_frames", ()))
            layouts.append(Layout(**fields | {"more_frames": more}))
        return Variables(
            content["names"], layouts[0], tuple(layouts[1:]), content.get("merged", {})
        )

    def to_json(self) -> str:
        """The form in which a study holds them."""
        current, earlier = self.current._asdict(), [layout._asdict() for layout in self.earlier]
        return json.dumps(self._asdict() | {"current": current, "earlier": earlier}, default=dict)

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

    def values(self, layout: Layout, ids: Sequence[str], stored: Array | None) -> Values:
        """The values of the variables `ids`, from an array that `layout` describes."""
        if stored is None:
            return {}
        found, at = Values(), 0
        for id_ in ids:
            size = layout.sizes.get(id_, 0)
            part: Any = stored[at : at + size].astype(float) if size else float(stored[at])
            part = None if size and np.isnan(part).all() else part
            found[id_], at = self._lasting(layout, id_, part), at + (size or 1)
        return found

    def past(self, layout: Layout) -> Values:
        """The values, in the trials of `layout`, of the variables that were added later."""
        return {id_: self._lasting(layout, id_, value) for id_, value in layout.past.items()}

    def params(self, values: Values, problem: Problem, strict: bool = False) -> Array:
        """The parameters as today's `problem` stores them.

        One that it cannot take, such as a removed choice, is an error if `strict`, and otherwise
        missing.
        """
        return self._array(self.current.params, problem.parameters, values, strict)

    def readings(self, values: Values, problem: Problem, strict: bool = False) -> Array:
        """The same for its sensors."""
        return self._array(self.current.sensors, problem.separate_sensors, values, strict)

    def outcomes(self, values: Values) -> Array | None:
        """Today's outcomes in order, or None unless one was measured."""
        outcomes = np.array([values.get(id_) for id_ in self.current.outcomes], dtype=float)
        return None if np.isnan(outcomes).all() else outcomes

    def after_merges(self, choice: str) -> str:
        """The id that a choice has today."""
        while choice in self.merged:
            choice = self.merged[choice]
        return choice

    def _lasting(self, layout: Layout, id_: str, stored: Any) -> Any:
        if stored is None or (isinstance(stored, float) and math.isnan(stored)):
            return None
        return layout.choices[id_][int(stored)] if id_ in layout.choices else stored

    def _array(
        self, ids: list[str], declared: Sequence[Variable], values: Values, strict: bool
    ) -> Array:
        widths = [self.current.sizes.get(id_, 1) for id_ in ids]
        array, at = np.full(sum(widths), math.nan), 0
        for id_, variable, width in zip(ids, declared, widths, strict=True):
            try:
                if values.get(id_) is not None:
                    array[at : at + width] = self._stored(id_, variable, values[id_])
            except ValueError:
                if strict:
                    raise
            at += width
        return array

    def _stored(self, id_: str, variable: Variable, value: Any) -> Any:
        """A value that is not missing, as today's `variable` stores it."""
        now, size = self.current.choices.get(id_), self.current.sizes.get(id_, 0)
        what = f"{'context' if isinstance(variable, Sensor) else 'params'} {variable.name!r}"
        if (length := len(value) if isinstance(value, list | np.ndarray) else 0) != size:
            raise ValueError(
                f"{what}: expected {size or 1} value(s), got {length or 1} (under a new name, it "
                "would be a new sensor)"
            )
        if not isinstance(value, str):
            # A number that became a choice is the one that had that number as its name first.
            matches = [
                (age, position)
                for position, choice in enumerate(now or ())
                for age, name in enumerate(self.names[choice])
                if choice_key(name) == value
            ]
            return value if now is None else min(matches)[1] if matches else variable.read(value)
        choice = self.after_merges(value)
        if now is None:
            return variable.read(self.name(choice))
        if choice not in now:
            raise ValueError(
                f"{what}: expected one of {', '.join(map(repr, variable.choices))}, "
                f"got {self.name(choice)!r}, a choice that was taken out (one is renamed with "
                "--past NEW=OLD)"
            )
        return now.index(choice)


def kind_of(id_: str) -> str:
    """One of the four kinds, or for a choice its variable's id."""
    return id_.rpartition(".")[0]


def declared_by_id(problem: Problem, params: list[str], sensors: list[str]) -> dict[str, Variable]:
    """A problem's parameters and sensors under these ids. A bare context may have neither."""
    declared: list[Variable] = [*problem.parameters, *problem.sensors]
    return dict(zip(params + sensors, declared, strict=False))


def frame_fields(ids: Sequence[str], problem: Problem) -> dict[str, Any]:
    """The fields of a `Layout` for a problem whose frames have these ids."""
    pairs = tuple(zip(ids, problem.array_shapes, strict=False))
    frame, shape = pairs[0] if pairs else (None, ())
    return {"frame": frame, "frame_shape": list(shape), "more_frames": pairs[1:]}


def sizes_of(declared: Mapping[str, Variable]) -> dict[str, int]:
    """The length of each vector among them."""
    return {id_: v.size for id_, v in declared.items() if isinstance(v, Sensor) and v.size}


def as_json(value: Any) -> Any:
    """One of `Values` as JSON holds it: a vector is a list, with None for each gap."""
    if isinstance(value, np.ndarray):
        return [None if math.isnan(each) else each for each in value.tolist()]
    return value
