"""Each call on a study, and its reply as a JSON object. Arguments are the request's fields."""

import math
from typing import Any

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.study import Study

Reply = dict[str, Any]


def ask(study: Study, context: Any = ()) -> Reply:
    """A new trial's number, and the parameters to try."""
    trial = study.ask(context)
    return {"trial": trial.id, **_params(trial.problem or study.problem, trial.params)}


def tell(
    study: Study,
    trial: int,
    reward: float | None = None,
    failed: bool = False,
    outcomes: Any = None,
    params: Any = None,
) -> Reply:
    """The acknowledgement that a trial's result is on disk."""
    if failed == (reward is not None):
        raise ValueError(f"expected a reward or failed, got {'both' if failed else 'neither'}")
    reward = math.nan if reward is None else reward
    study.tell(trial, reward, outcomes, params)
    return {"trial": int(trial), "status": "completed" if math.isfinite(reward) else "failed"}


def predict(study: Study, context: Any = ()) -> Reply:
    """The best known parameters."""
    while True:
        problem, params = study.problem, study.predict(context)
        if problem.names == study.names:  # otherwise it was configured between the two reads
            return _params(problem, params)


def status(study: Study, answers: bool = False) -> Reply:
    """The counts, and if they are wanted the `answers`, which are null while it is too early."""
    if not answers:
        return study.status()
    given = study.answers()
    return study.status() | {"answers": given and given.to_dict()}


def untrained_warning(study: Study) -> str | None:
    """What to say beside a prediction that is only the start, lest it be taken for an answer."""
    counts = study.status()
    if counts["updates"] and counts["completed"]:
        return None
    return (
        "nothing has been learned yet, so these are the starting parameters "
        f"({counts['completed']} completed trial(s), which have made no update)"
    )


def _params(problem: Problem, params: Array) -> Reply:
    if problem.is_plain:
        return {"params": params.tolist()}
    named = problem.named(params)
    return {"params": list(named.values()), "named": named}
