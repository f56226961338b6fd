"""A study as plain objects in memory: the oracle of the stateful test.

A variable is a Python object, so it is the same one whatever it is called, and a trial is a dict
from variables to values. It shares no code with the study's storage.
"""

import math
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

import cmore
from cmore.optimizers.base import tell_quietly

TOLERANCE = 0.5
KINDS = ("params", "context", "outcomes")
NAMES = tuple("abcdefghij")  # few, so that they are often used again
CHOICES = ("w", "x", "y", "z")


def pick(items, index):
    return items[index % len(items)]


@dataclass(eq=False)
class Variable:
    """A parameter, sensor, outcome or choice. Its `choices` are those that are in use."""

    kind: str
    name: str
    choices: list = field(default_factory=list)
    former_choices: list = field(default_factory=list)
    high: float = 1.0
    target: float | None = None
    size: int = 0


@dataclass(eq=False)
class Rollout:
    values: dict
    status: str = "pending"
    reward: float | None = None
    note: str | None = None
    is_logged: bool = False


@dataclass
class Model:
    variables: list
    former: list = field(default_factory=list)  # variables that were taken out, the latest last
    goal: str | None = "minimize"
    method: str = "local"
    batch_size: int = 3
    trials: list = field(default_factory=list)

    def of(self, kind):
        return [variable for variable in self.variables if variable.kind == kind]

    @property
    def targeted(self):
        return [outcome for outcome in self.of("outcomes") if outcome.target is not None]

    @property
    def has_reward(self):
        return self.goal is not None or not self.targeted

    def problem(self):
        tables = {"params": {}, "context": {}, "outcomes": {}}
        for each in self.variables:
            entry = {"low": 0, "high": each.high} if each.kind == "params" else {}
            if each.choices:
                entry = {"choices": [choice.name for choice in each.choices]}
            if each.size:
                entry = {"shape": [each.size]}
            if each.target is not None:
                entry = {"target": each.target, "tolerance": TOLERANCE}
            tables[each.kind][each.name] = entry
        return cmore.Problem.from_dict(tables | ({"goal": self.goal} if self.goal else {}))

    def named(self, values, kind):
        """Values by today's names. One that is missing, or a sensor's lost choice, is None."""

        def shown(variable):
            value = values.get(variable)
            if isinstance(value, Variable):
                return value.name if value in variable.choices or kind == "params" else None
            return value

        return {variable.name: shown(variable) for variable in self.of(kind)}

    def has_lost_its_choice(self, trial):
        sensors = (sensor for sensor in self.of("context") if sensor.choices)
        return any(trial.values.get(s) not in (None, *s.choices) for s in sensors)

    def has_a_merged_choice(self, row):
        chosen = [(p, row.values.get(p)) for p in self.of("params") if p.choices]
        return any(choice not in p.choices + p.former_choices for p, choice in chosen)

    def reward(self, trial):
        return trial.reward if trial.status == "completed" and self.has_reward else None

    def cost(self, trial):
        measured = [trial.values.get(outcome) for outcome in self.targeted]
        if trial.status != "completed" or not measured or None in measured:
            return None
        misses = np.subtract(measured, [outcome.target for outcome in self.targeted]) / TOLERANCE
        return math.sqrt(np.mean(misses**2))

    def counts(self):
        statuses = [trial.status for trial in self.trials]
        return {status: statuses.count(status) for status in ("completed", "pending", "failed")}


def order_of_learning(study):
    with closing(sqlite3.connect(study.path)) as db:
        return [number for (number,) in db.execute("SELECT trial FROM results ORDER BY position")]


def taught(twin, study):
    """The optimiser `twin`, once it has been told a plain study's results."""
    trials = {trial.id: trial for trial in study.trials()}
    for trial in (trials[i] for i in order_of_learning(study) if trials[i].status != "dropped"):
        twin.tell(trial.context, trial.params, np.nan if trial.reward is None else trial.reward)
    return twin


def replay(model, trials, parameters):
    """A new optimiser that has been told the full batches of `trials`, and its problem.

    The study's `parameters` give the positions of the withdrawn choices.
    """
    problem, is_local = replace(model.problem(), parameters=parameters), model.method == "local"
    start = problem.mean, problem.sigma, problem.context_shape
    options = {"bounds": problem.bounds, "batch_size": model.batch_size, "seed": 0}
    if is_local:
        optimizer = cmore.CMORE(*start, **options)
    else:
        optimizer = cmore.GlobalCMORE(*start, **options, **problem.optimizer_options)
    while len(trials) >= optimizer.due:
        batch, trials = trials[: optimizer.due], trials[optimizer.due :]
        params, contexts, outcomes = ([model.named(t.values, k) for t in batch] for k in KINDS)
        stored = np.array([problem.context(context) for context in contexts])
        problem = problem.seen(stored)
        rewards = [np.nan if t.status == "failed" else model.reward(t) or 0 for t in batch]
        rewards = np.array(rewards, float) * (-1 if model.goal == "minimize" else 1)
        if is_local and model.targeted:
            rewards -= np.array([model.cost(trial) for trial in batch], dtype=float)
        params = np.array([problem.params(row) for row in params])
        outcomes = np.array([[*row.values()] for row in outcomes], float)
        asked = sum(not trial.is_logged for trial in batch)
        tell_quietly(optimizer, problem.encode_contexts(stored), params, rewards, outcomes, asked)
    return optimizer, problem


class Edits:
    """Changes to a model's problem. Each returns its `past`, or None if it does not apply."""

    def __init__(self, model):
        self.model = model

    def free_name(self, index):
        used = [variable.name for variable in self.model.variables]
        return pick([name for name in NAMES if name not in used] or [None], index)

    def rename(self, which, index):
        variable, name = pick(self.model.variables, which), self.free_name(index)
        if name is None:
            return None
        old, variable.name = variable.name, name
        return {name: old}

    def swap(self, which, other):
        first = pick(self.model.variables, which)
        second = pick(self.model.of(first.kind), other)
        first.name, second.name = second.name, first.name
        return {first.name: second.name, second.name: first.name}

    def remove(self, which, _):
        variable = pick(self.model.variables, which)
        if self.model.of("params") == [variable]:
            return None
        self.model.variables.remove(variable)
        self.model.former.append(variable)
        return {}

    def add(self, kind, index):
        """A new variable, or the one that had this name last."""
        model, kind, name = self.model, pick(KINDS, kind), self.free_name(index)
        if index % 2 and model.former:
            kind, name = pick(model.former, index // 2).kind, pick(model.former, index // 2).name
        if name is None or name in [variable.name for variable in model.variables]:
            return None
        earlier = [each for each in model.former if (each.kind, each.name) == (kind, name)]
        model.variables.append(variable := earlier[-1] if earlier else Variable(kind, name))
        model.former = [each for each in model.former if each is not variable]
        if kind == "outcomes":
            return {}
        value = variable.choices[0] if variable.choices else (1 + index) / 32
        value = [value] * variable.size or value
        for trial in model.trials:
            trial.values.setdefault(variable, value)
        return {name: getattr(value, "name", value)}

    def choice(self, which, index):
        """Rename, merge, take out, or add one, which may so come back."""
        owners = [variable for variable in self.model.variables if variable.choices]
        if not owners:
            return None
        owner, name = pick(owners, index // len(CHOICES)), pick(CHOICES, index)
        choice, is_rename = pick(owner.choices, which // 2), which % 2
        named = [each for each in owner.former_choices + owner.choices if each.name == name]
        is_in_use = bool(named) and named[-1] in owner.choices
        if is_in_use and len(owner.choices) <= 1 + (owner.kind == "params"):
            return None
        if is_rename and name != choice.name:
            past = {f"{owner.name}.{name}": choice.name}
            if is_in_use:
                owner.choices.remove(choice)
                self.merge(owner, [choice], named[-1])
            else:
                choice.name = name
                if owner.kind == "params":  # whose withdrawn choices keep their names
                    self.merge(owner, named, choice)
            return past
        if is_in_use:
            owner.choices.remove(named[-1])
            owner.former_choices.append(named[-1])
        else:
            owner.choices.insert(0, named[-1] if named else Variable("choice", name))
            owner.former_choices = [c for c in owner.former_choices if c not in owner.choices]
        return {}

    def merge(self, owner, choices, into):
        owner.former_choices = [each for each in owner.former_choices if each not in choices]
        for trial in self.model.trials:
            if trial.values.get(owner) in choices:
                trial.values[owner] = into

    def reorder(self, *_):
        self.model.variables.reverse()
        for variable in self.model.variables:
            variable.choices.reverse()
        return {}

    def range(self, which, index):
        pick(self.model.of("params"), which).high = 0.6 + index / 10
        return {}

    def target(self, which, index):
        if not self.model.of("outcomes"):
            return None
        pick(self.model.of("outcomes"), which).target = index / 24 if index % 4 else None
        self.model.goal = self.model.goal if which % 3 else None
        return {}

    def goal(self, which, _):
        self.model.goal = pick([None, "minimize", "maximize"], which)
        return {}

    def batch(self, which, _):
        self.model.batch_size = 2 + which % 4
        return {}
