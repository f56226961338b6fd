"""Which variable of a new problem is which of the study's, and what the new ones were before."""

from collections.abc import Mapping, Sequence
from typing import Any

from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.readings import choice_key, header_key
from cmore.study.store.variables import (
    FRAME,
    OUTCOME,
    PARAM,
    REWARD,
    SENSOR,
    Layout,
    Variable,
    Variables,
    declared_by_id,
    frame_fields,
    kind_of,
    sizes_of,
)


class Matching:
    """The ids of a new problem's variables, given the study's `old` ones and the user's `past`.

    A variable is the one whose old name `past` gives it. Otherwise it is the one that had its name
    last, unless that was just renamed. A parameter may so have been a sensor until now, and the
    reverse. Otherwise it is new.

    Attributes:
        names: Every id's names, as `Variables` has them.
        layout: That of the new problem.
        values: By id, the entries of `past` that are values and not old names.
        merged: For each choice that becomes another of the old choices, the id of that one.
        numbered: The new names that a plain study's numbered values took by their order.
    """

    def __init__(
        self, old: Variables, was_plain: bool, problem: Problem, past: Mapping[str, Any]
    ) -> None:
        self._old, self._problem = old, problem
        self._past = _by_variable(problem, past)
        self.names = dict(old.names)
        self.merged: dict[str, str] = {}
        self.numbered = self._by_order() if was_plain else {}
        self.values = {REWARD: self._past[REWARD]} if REWARD in self._past else {}
        frames = self._match(FRAME, list(problem.frames))
        sensors = self._match(SENSOR, problem.context_names)
        params = self._match(PARAM, problem.names)
        declared = declared_by_id(problem, params, sensors)
        self.layout = Layout(
            params=params,
            **frame_fields(frames, problem),
            sensors=sensors,
            choices={
                id_: self._match_choices(id_, variable.name, variable.choices)
                for id_, variable in declared.items()
                if variable.choices
            },
            outcomes=self._match(OUTCOME, problem.outcome_names),
            past={},
            sizes=sizes_of(declared),
        )

    def _match(self, kind: str, labels: Sequence[str]) -> list[str]:
        known = self._by_name(kind)
        declared = {each.name: each for each in _with_choices(self._problem)}
        renamed, values = {}, {}
        for label in labels:
            if label not in self._past and label not in self.numbered:
                continue
            given = self._past.get(label, self.numbered.get(label))
            choices = declared[label].choices if label in declared else ()
            is_choice = choice_key(given) in map(choice_key, choices)
            if isinstance(given, str) and header_key(given) in known and not is_choice:
                renamed[label] = known[header_key(given)]
            elif kind in (PARAM, SENSOR):
                values[label] = given
            else:
                raise self._unknown(label, kind, given)
        if kind == FRAME and not renamed and len(labels) == len(self._old.current.frames) == 1:
            renamed[labels[0]] = next(iter(self._old.current.frames))  # it can be no other
        renamed |= self._moved(kind, [label for label in labels if label not in self._past])
        ids = self._assign(kind, labels, renamed)
        self.values |= {id_: values[n] for id_, n in zip(ids, labels, strict=True) if n in values}
        return ids

    def _moved(self, kind: str, labels: Sequence[str]) -> dict[str, str]:
        """The ids of the parameters that were sensors until now, or the reverse."""
        layout = self._old.current
        others = {PARAM: layout.sensors, SENSOR: layout.params}.get(kind, [])
        given = {header_key(value) for value in self._past.values() if isinstance(value, str)}
        given |= set(map(header_key, self.numbered.values()))
        ids = {header_key(self._old.name(id_)): id_ for id_ in others}
        keys = {label: header_key(label) for label in labels if label not in self.numbered}
        return {label: ids[key] for label, key in keys.items() if key in ids and key not in given}

    def _match_choices(self, variable: str, name: str, choices: Sequence[Any]) -> list[str]:
        known = self._by_name(variable)
        renamed = {}
        for choice in choices:
            if (name, choice) in self._past:
                if (old := known.get(choice_key(self._past[name, choice]))) is None:
                    raise self._unknown(f"{name}.{choice}", variable, self._past[name, choice])
                renamed[choice] = old
        taken = set(renamed.values())
        for choice, old in renamed.items():
            # A misspelt choice that was used beside the right one joins it.
            own = known.get(choice_key(choice))
            if own and own in self._old.current.choices.get(variable, ()) and own not in taken:
                self.merged[old] = renamed[choice] = own
                self.names[own] = [*self.names[own], *self.names[old]]
        return self._assign(variable, choices, renamed)

    def _assign(self, kind: str, labels: Sequence[Any], renamed: dict[Any, str]) -> list[str]:
        """The id of each label, whose name is noted."""
        if len(taken := set(renamed.values())) < len(renamed):
            listed = ", ".join(map(str, renamed))
            raise ValueError(f"past: expected another old name for each of {listed}, got one twice")
        known, ids = self._by_name(kind), []
        count = sum(kind_of(id_) == kind for id_ in self.names)
        for label in labels:
            id_ = known.get(_key(kind, label))
            id_ = renamed.get(label, None if id_ in taken or id_ in self.merged else id_)
            if id_ is None:
                id_, count = f"{kind}.{count}", count + 1
            names = self.names.pop(id_, [])  # and put last, as the latest in use
            self.names[id_] = names if names[-1:] == [label] else [*names, label]
            ids.append(id_)
        return ids

    def _by_name(self, kind: str) -> dict[Any, str]:
        """The old variables of a kind. Of several with one name, the one that was in use last."""
        old, layout = self._old, self._old.current
        roles = dict.fromkeys(layout.params, PARAM) | dict.fromkeys(layout.sensors, SENSOR)
        ids = [*old.names, *layout.ids, *layout.choices.get(kind, ())]
        return {
            _key(kind, old.name(id_)): id_
            for id_ in ids
            if roles.get(id_, kind_of(id_)) == kind and id_ not in old.merged
        }

    def _by_order(self) -> dict[str, str]:
        """Values that were only numbered take the new names in order, if there are as many."""
        problem, layout = self._problem, self._old.current
        free = tuple(parameter.name for parameter in problem.free)
        taken: dict[str, str] = {}
        for prefix, ids, candidates in (
            ("p", layout.params, (problem.names, free)),
            ("c", layout.sensors, (problem.context_names,)),
            ("outcome", layout.outcomes, (problem.outcome_names,)),
        ):
            old = tuple(map(self._old.name, ids))
            fitting = [new for new in candidates if len(new) == len(old)]
            if fitting and old == numbered(prefix, len(old)):
                if not set(old) & set(map(header_key, fitting[0])):
                    taken |= zip(fitting[0], old, strict=True)
            elif prefix == "outcome" and old and problem.outcome_names:
                raise ValueError(
                    f"outcomes: expected {len(old)} names for those that past trials have, got "
                    f"{len(problem.outcome_names)}. Name those first, and change them afterwards"
                )
        given = {header_key(value) for value in self._past.values() if isinstance(value, str)}
        return {
            new: old for new, old in taken.items() if new not in self._past and old not in given
        }

    def _unknown(self, label: str, kind: str, given: Any) -> ValueError:
        names = ", ".join(str(self._old.name(id_)) for id_ in self._by_name(kind).values())
        return ValueError(
            f"past {label!r}: expected its old name ({names or 'none':.200}), got {given!r}"
        )


def _with_choices(problem: Problem) -> list[Variable]:
    declared: list[Variable] = [*problem.parameters, *problem.sensors]
    return [variable for variable in declared if variable.choices]


def _key(kind: str, name: Any) -> Any:
    return header_key(name) if kind in (PARAM, SENSOR, OUTCOME, FRAME) else choice_key(name)


def _by_variable(problem: Problem, past: Mapping[str, Any]) -> dict[Any, Any]:
    """`past` under the problem's own spellings: a name, or a variable's name and a choice."""
    names = [*problem.names, *problem.frames, *problem.context_names, *problem.outcome_names]
    known: dict[Any, list[Any]] = {}
    for variable in _with_choices(problem):
        for choice in variable.choices:
            for label in (choice, f"{variable.name}.{choice}"):
                known.setdefault(choice_key(label), []).append((variable.name, choice))
    known |= {choice_key(name): [name] for name in [*names, REWARD]}
    found = {}
    for label, value in past.items():
        matches = known.get(choice_key(label), [])
        if not matches:
            listed = ", ".join(names)
            raise ValueError(f"past: expected one of {listed:.200}, or a choice, got {label!r}")
        if len(matches) > 1:
            full = " or ".join(f"{sensor}.{choice}" for sensor, choice in matches)
            raise ValueError(f"past: expected {full}, as several variables have it, got {label!r}")
        if matches[0] in found:
            raise ValueError(f"past: expected each name once, got {label!r} twice")
        found[matches[0]] = value
    return found
