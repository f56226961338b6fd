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
        "context": _readings(trial),
        **_params(problem, trial),
        "reward": trial.reward,
        "outcomes": trial.named_outcomes,
        "cost": trial.cost,
        "violations": list(trial.violations),
        "basis": trial.basis,
    }
    return infinities_as_text(fields)


def _readings(trial: Trial) -> replies.Reply:
    """The context of a trial that was read without its frame. Unnamed values are c0, c1, ..."""
    values = _with_nulls(trial.context)
    return trial.named_context or dict(zip(numbered("c", len(values)), values, strict=True))


def _params(problem: Problem, trial: Trial) -> replies.Reply:
    """A failure in a log may lack its parameters."""
    values = _with_nulls(trial.params)
    return {"params": values} if None in values else replies.params_of(problem, trial.params)


def _with_nulls(values: Array) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.ravel().tolist()]
