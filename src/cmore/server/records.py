"""Stored trials as JSON, for the API and for the page."""

import math

from cmore._util.checks import Array
from cmore._util.json_values import infinities_as_text
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.protocol import replies
from cmore.study import Trial


def record(problem: Problem, trial: Trial) -> replies.Reply:
    """A trial that was read without its frame."""
    fields = {
        "trial": trial.id,
        "status": trial.status,
        "asked_at": trial.asked_at,
        "told_at": trial.told_at,
        "context": _readings(problem, trial),
        **_params(problem, trial),
        "reward": trial.reward,
        "outcomes": trial.named_outcomes,
        "cost": trial.cost,
        "violations": list(trial.violations),
        "basis": trial.basis,
        "surprises": list(trial.surprises),
        "note": trial.note,
    }
    return infinities_as_text(fields)


def _readings(problem: Problem, trial: Trial) -> replies.Reply:
    """The context without its frame and vectors. Unnamed values are c0, c1, ..."""
    if named := trial.named_context:
        return {s.name: named[s.name] for s in problem.sensors if s.name in named and not s.size}
    values = _with_nulls(trial.context)
    return dict(zip(numbered("c", len(values)), values, strict=True))


def _params(problem: Problem, trial: Trial) -> replies.Reply:
    """A failure in a log may lack its parameters."""
    values = _with_nulls(trial.params)
    return {"params": values} if None in values else replies.params_of(problem, trial.params)


def _with_nulls(values: Array) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.ravel().tolist()]
