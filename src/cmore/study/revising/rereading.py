"""The stored trials as they read under a new problem, and whether they can be learned so."""

import math
import sqlite3
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cmore.problem import Problem
from cmore.problem.readings import is_missing, reading
from cmore.problem.values import unusable
from cmore.problem.variables import Parameter, Sensor
from cmore.study.revising.matching import Matching
from cmore.study.store import trials
from cmore.study.store.snapshot import Snapshot
from cmore.study.store.variables import (
    PARAM,
    REWARD,
    SENSOR,
    Layout,
    Variables,
    as_json,
    declared_by_id,
    kind_of,
)

_MAX_LISTED = 20  # names in a message


def variables_of(snapshot: Snapshot, new: Problem) -> Variables:
    """The study's variables, with those of a bare context, which a snapshot leaves out.

    Its numbered values are grouped as the vectors of the `new` problem, if they are as many.
    """
    problem = snapshot.problem
    if not problem.has_bare_context:
        return snapshot.variables
    is_numbered = not (problem.sensors or problem.picture_shape)
    if is_numbered and new.vector_spans and new.stored_shape == (problem.array_size,):
        grouped = (Sensor(f"c{i}", size=sensor.size) for i, sensor in enumerate(new.sensors))
        problem = replace(problem, sensors=tuple(grouped), array_shape=())
    return Variables.of(problem, snapshot.n_outcomes)


def match(snapshot: Snapshot, problem: Problem, past: Mapping[str, Any]) -> Matching:
    """Which of `problem`'s variables are which of the study's."""
    return Matching(variables_of(snapshot, problem), snapshot.problem.is_plain, problem, past)


def with_withdrawn(
    db: sqlite3.Connection, snapshot: Snapshot, problem: Problem, past: Mapping[str, Any]
) -> Problem:
    """`problem`, whose parameters also have the choices that it lacks and past trials ran.

    They come last, beyond the parameter's `high`, so they are learned from and never chosen.
    """
    if not any(parameter.choices for parameter in problem.parameters):
        return problem
    parameters = [each._replace(choices=each.offered) for each in problem.parameters]
    matching = match(snapshot, replace(problem, parameters=tuple(parameters)), past)
    old, layout = snapshot.variables, matching.layout
    used = set(map(old.after_merges, trials.choices_used(db, snapshot)))
    gone = used - set(matching.merged).union(*layout.choices.values())
    for i, id_ in enumerate(layout.params):
        if parameters[i].choices:
            words = [old.name(choice) for choice in sorted(gone) if kind_of(choice) == id_]
            parameters[i] = parameters[i]._replace(choices=(*parameters[i].choices, *words))
    return replace(problem, parameters=tuple(parameters))


def under(snapshot: Snapshot, problem: Problem, past: Mapping[str, Any]) -> Snapshot:
    """The study as it reads under `problem`. `past` has new variables' values, or old names."""
    if problem.is_plain:  # so no new problem was given
        if past:
            raise ValueError("past: expected it together with a problem that adds variables")
        return snapshot._replace(problem=problem)
    old, matching = variables_of(snapshot, problem), match(snapshot, problem, past)
    layouts, last = list(old.earlier), old.earlier[-1] if old.earlier else old.current
    is_in_use = (snapshot.asked, snapshot.told) != (last.last_trial, last.last_result)
    if is_in_use and (old.current != matching.layout or REWARD in matching.values):
        layouts.append(old.current._replace(last_trial=snapshot.asked, last_result=snapshot.told))

    earlier, last_trial = [], 0
    for layout in layouts:
        layout = layout._replace(choices=dict(layout.choices), past=dict(layout.past))
        if REWARD in matching.values:
            layout.past.setdefault(REWARD, _past_number(REWARD, matching.values[REWARD]))
        if layout.last_trial > last_trial:  # or it has only results of trials that were pending
            _add_past(layout, old.current, matching, problem)
        earlier.append(layout)
        last_trial = layout.last_trial
    variables = Variables(
        matching.names, matching.layout, tuple(earlier), {**old.merged, **matching.merged}
    )
    return snapshot._replace(problem=problem, variables=variables)


def check_trials(db: sqlite3.Connection, snapshot: Snapshot, after: int, is_reshaped: bool) -> None:
    """Refuse a problem under which a trial that is pending, or told `after`, cannot be learned."""
    # Any frame can be resized, but whether it can change its channels depends on its values.
    bulk = is_reshaped and len({tuple(s[2:] for s in each) for each in snapshot.frame_shapes()}) > 1
    where = """WHERE id IN (
        SELECT trial FROM results WHERE position > ? AND NOT dropped
        UNION ALL SELECT trial FROM pending
    )"""
    unrewarded = None
    try:
        for trial in trials.select(db, snapshot, where, (after,), bulk=bulk, strict=True):
            check_trial(snapshot.problem, trial)
            if trial.status == "completed" and trial.reward is None:
                unrewarded = unrewarded or trial.id
    except ValueError as error:
        raise ValueError(
            f"{error}. Keep room for that in the problem, or first drop the trials that have it "
            "with `cmore amend --drop`"
        ) from None
    if unrewarded and snapshot.problem.has_reward:
        raise ValueError(
            f"past trials, such as trial {unrewarded}, were told with no reward, which this "
            "problem needs: give what it was with --past reward=VALUE (past= in Python)"
        )


def once_varied(db: sqlite3.Connection, snapshot: Snapshot) -> tuple[str, ...]:
    """The names of the fixed parameters that some trial has, or was given, at another value."""
    problem = snapshot.problem
    fixed = {j: p.value for j, p in enumerate(problem.parameters) if p.value is not None}
    stored = trials.select(db, snapshot, "WHERE NOT coalesce(dropped, 0)", bulk=False)
    found = {j for t in (stored if fixed else ()) for j in fixed if abs(t.params[j] - fixed[j]) > 0}
    return tuple(problem.names[j] for j in sorted(found))


def check_trial(problem: Problem, trial: trials.Trial) -> None:
    """Refuse a trial with a value that its problem has no scale for, or without its target."""
    for parameter, value in zip(problem.parameters, trial.params.tolist(), strict=True):
        if math.isnan(value):  # as it was a sensor
            raise ValueError(f"trial {trial.id} has no value for the parameter {parameter.name}")
        if cause := unusable(parameter, value, logged=True):
            raise ValueError(f"trial {trial.id}: {parameter.name}: {cause}")
    targets = [sensor.name for sensor in problem.separate_sensors if sensor.required]
    for name in targets if trial.status != "failed" else ():
        if trial.named_context[name] is None:
            raise ValueError(f"trial {trial.id} has no reading of {name}, which gives a target")


def _add_past(layout: Layout, before: Layout, matching: Matching, problem: Problem) -> None:
    """Give `layout` a past value for each variable of the problem that it did not store.

    A value that it has already is replaced only for a variable that was in use `before`, where
    giving one can only be meant as a correction.
    """
    new = matching.layout
    for id_, name in zip(new.frames, problem.frames, strict=True):
        if id_ not in layout.frames:
            remedy = "start a new study for the camera"
            if gone := [each for each in layout.frames if each not in new.frames]:
                remedy += f", or give --past {name}={matching.names[gone[0]][-1]}"
            raise ValueError(f"{name}: past trials have no frame of that name: {remedy}")
    stored, in_use, needed = set(layout.ids), set(before.ids), []
    for id_, variable in declared_by_id(problem, new.params, new.sensors).items():
        is_given = id_ in matching.values
        if id_ in stored or (id_ in layout.past and not (is_given and id_ in in_use)):
            continue
        if is_given:
            layout.past[id_] = _past_value(variable, matching.values[id_])
        elif isinstance(variable, Parameter) and variable.value is not None:
            layout.past[id_] = variable.value
        else:
            needed.append(variable.name)
        layout.choices.pop(id_, None)
        if variable.choices:
            layout.choices[id_] = new.choices[id_]
    if needed:
        example = ",".join(f"{name}=VALUE" for name in needed)
        kept = set(new.ids)
        gone = [id_ for id_ in layout.ids if id_ not in kept and kind_of(id_) in (PARAM, SENSOR)]
        listed = ", ".join(matching.names[id_][-1] for id_ in gone[:_MAX_LISTED])
        raise ValueError(
            f"past trials have no value for {', '.join(needed)}: give what it was with --past "
            f"{example} (past= in Python). A sensor that was not read takes nan"
            + (f", and a renamed variable its old name ({listed})" if gone else "")
        )


def _past_value(variable: Parameter | Sensor, given: Any) -> Any:
    """What a new variable was in past trials, as a layout holds it."""
    if isinstance(variable, Sensor):
        value = variable.read(given)
        return None if np.isnan(value).all() else as_json(value)
    if math.isnan(value := variable.read(given, "past")):
        kind = "choice" if variable.choices else "number"
        raise ValueError(f"past {variable.name!r}: expected a {kind}, got none")
    if cause := unusable(variable, value):
        raise ValueError(f"past {variable.name!r}: {cause}")
    return value


def _past_number(name: str, given: Any) -> float:
    if is_missing(given):
        raise ValueError(f"past {name!r}: expected a number, got none")
    return reading(f"past {name!r}", given)
