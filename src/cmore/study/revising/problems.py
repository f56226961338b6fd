"""A change of problem: whether the stored trials can be read under the new one, and how."""

import sqlite3
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.values import unusable
from cmore.problem.variables import by_name, header_key, is_missing, reading
from cmore.study.store import trials
from cmore.study.store.layouts import Layout
from cmore.study.store.snapshot import Snapshot


def under(snapshot: Snapshot, problem: Problem, past: Mapping[str, Any]) -> Snapshot:
    """The study as it reads under `problem`. `past` has new variables' values, or old names."""
    if problem.is_plain and not past:
        return snapshot._replace(problem=problem)
    if problem.is_plain:
        raise ValueError("past: expected it together with a problem that adds variables")
    old = Layout.of(snapshot.problem, snapshot.outcomes)
    layouts = [
        *snapshot.layouts,
        old._replace(last_trial=snapshot.asked, last_result=snapshot.told),
    ]
    given = by_name("past", past, problem.names + problem.context_names)
    known = set(map(header_key, _gone(old, problem)))
    renames = {header_key(str(v)): k for k, v in given.items() if header_key(str(v)) in known}
    given = {name: value for name, value in given.items() if name not in renames.values()}
    if snapshot.problem.is_plain:
        guessed = _by_position(old, problem).items()
        renames = {was: name for was, name in guessed if name not in past} | renames
    layouts = [_renamed(layout, renames) for layout in layouts]

    last = snapshot.layouts[-1] if snapshot.layouts else old
    is_empty = (snapshot.asked, snapshot.told) == (last.last_trial, last.last_result)
    if is_empty or layouts[-1][:5] == Layout.of(problem)[:5]:
        layouts.pop()
    completed = tuple(_completed(layout, problem, given) for layout in layouts)
    return snapshot._replace(problem=problem, layouts=completed)


def check_trials(db: sqlite3.Connection, snapshot: Snapshot, after: int = 0) -> None:
    """Refuse a problem under which a trial that is pending, or told `after`, cannot be learned."""
    where = "WHERE position IS NULL OR (position > ? AND NOT dropped)"
    try:
        for trial in trials.select(db, snapshot, where, (after,), bulk=False):
            check_params(trial)
    except ValueError as error:
        raise ValueError(
            f"{error}. Keep room for that value in the problem, or first drop the trials that "
            "have it with `cmore amend --drop`"
        ) from None


def check_params(trial: trials.Trial) -> None:
    """Refuse a trial whose parameters its problem has no scale for."""
    if trial.problem and not trial.problem.is_plain:
        for parameter, value in zip(trial.problem.parameters, trial.params.tolist(), strict=True):
            if parameter.log and parameter.value is None and (cause := unusable(parameter, value)):
                raise ValueError(f"trial {trial.id}: {parameter.name}: {cause}")


def warn_of_changes(snapshot: Snapshot, new: Problem, past: Mapping[str, Any]) -> None:
    """Say where past trials will mean something else than they did."""
    old = snapshot.problem
    if old.is_plain and not new.is_plain:
        guessed = _by_position(Layout.of(old, snapshot.outcomes), new).items()
        if pairs := [f"{was} is {name}" for was, name in guessed if name not in past]:
            warnings.warn(f"in past trials, by their order, {', '.join(pairs):.300}", stacklevel=4)
    if old.minimize != new.minimize:
        better = "lower" if new.minimize else "higher"
        warnings.warn(f"past rewards stay as told, and {better} is now better", stacklevel=4)
    before = {header_key(parameter.name): parameter.value for parameter in old.parameters}
    for name, *_, value, _, _ in new.parameters:
        if value is not None and before.get(header_key(name), value) != value:
            warnings.warn(
                f"{name} is now held at {value:g}: past trials, which ran other values, are "
                "learned from as if it made no difference",
                stacklevel=4,
            )


def _by_position(old: Layout, problem: Problem) -> dict[str, str]:
    """Values that were only numbered take the new names in order, if there are as many."""
    free = tuple(parameter.name for parameter in problem.free)
    renames: dict[str, str] = {}
    for prefix, names, choices in (
        ("p", old.params, (problem.names, free)),
        ("c", old.sensors, (problem.context_names,)),
        ("outcome", old.outcomes, (problem.outcome_names,)),
    ):
        fitting = [new for new in choices if len(new) == len(names)]
        if fitting and tuple(names) == numbered(prefix, len(names)):
            if not set(names) & set(map(header_key, fitting[0])):
                renames |= zip(names, fitting[0], strict=True)
        elif prefix == "outcome" and names and problem.outcome_names:
            raise ValueError(
                f"outcomes: expected {len(names)} names for those that past trials have, got "
                f"{len(problem.outcome_names)}. Name those first, and change them afterwards"
            )
    return renames


def _renamed(layout: Layout, renames: dict[str, str]) -> Layout:
    def new(names: Sequence[str]) -> list[str]:
        return [renames.get(header_key(name), name) for name in names]

    past = dict(zip(map(header_key, new(list(layout.past))), layout.past.values(), strict=True))
    return layout._replace(
        params=new(layout.params),
        sensors=new(layout.sensors),
        outcomes=new(layout.outcomes),
        past=past,
    )


def _completed(layout: Layout, problem: Problem, given: dict[str, Any]) -> Layout:
    """The layout with a past value for each variable that it did not store."""
    if problem.frame and not layout.frame:
        raise ValueError(
            f"{problem.frame}: past trials have no frame. Start a new study for the camera"
        )
    past, needed = dict(layout.past), []
    stored = {header_key(name) for name in layout.params}
    for parameter in problem.parameters:
        name, key = parameter.name, header_key(parameter.name)
        value = given.get(name, past.get(key, parameter.value))
        if key not in stored and is_missing(value):
            needed.append(name)
        elif key not in stored:
            past[key] = reading(f"past {name!r}", value)
            if cause := unusable(parameter, past[key]):
                raise ValueError(f"past {name!r}: {cause}")
    stored = {header_key(name) for name in layout.sensors}
    for sensor in problem.sensors:
        if (key := header_key(sensor.name)) not in stored and sensor.name in given:
            past[key] = sensor.shown(sensor.read(given[sensor.name]))
        elif key not in stored and key not in past:
            needed.append(sensor.name)
    if needed:
        example = ",".join(f"{name}=VALUE" for name in needed)
        gone = ", ".join(_gone(layout, problem)[:20])
        raise ValueError(
            f"past trials have no value for {', '.join(needed)}: give what it was with --past "
            f"{example} (past= in Python). A sensor that was not read takes nan"
            + (f", and a renamed variable its old name ({gone})" if gone else "")
        )
    return layout._replace(past=past)


def _gone(layout: Layout, problem: Problem) -> list[str]:
    """The variables of `layout` that `problem` does not have."""
    kept = set(map(header_key, problem.names + problem.context_names))
    return [name for name in layout.params + layout.sensors if header_key(name) not in kept]
