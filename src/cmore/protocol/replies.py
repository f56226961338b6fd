"""Each call on a study, and its reply as a JSON object. Arguments are the request's fields."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from cmore._util import checks
from cmore._util.checks import Array
from cmore._util.json_values import infinities_as_text
from cmore.policy.base import Policy
from cmore.policy.forecast import Forecast
from cmore.problem import Problem
from cmore.study import Study, Trial, asking
from cmore.study.store.amendments import Amendment

Reply = dict[str, Any]


def ask(
    study: Study,
    context: Any = (),
    request_id: str | None = None,
    hold: Any = None,
    shared: Any = (),
    count: int | None = None,
    contexts: Any = None,
) -> Reply:
    """A new trial's number and the parameters to try, or those that `request_id` got before.

    With a `count` or with `contexts`, it is a list of such `trials`.
    """
    if count is None and contexts is None:
        if shared:
            raise ValueError("shared: expected it with a count or with contexts, for a batch")
        return asked(study.ask(context, hold=hold, request_id=request_id))
    if contexts is not None and not (isinstance(context, tuple) and not context):
        raise ValueError("expected a context or contexts, got both")
    rows = repeated(study.problem, [context] if contexts is None else contexts, count)
    return {"trials": list(map(asked, study.ask_batch(rows, hold, shared, request_id=request_id)))}


def repeated(problem: Problem, contexts: Any, times: int | None) -> list[Any]:
    """The contexts of a batch that has so many trials in each of them: one, unless it says."""
    rows, times = (
        asking.rows_of(contexts, problem),
        checks.count("count", 1 if times is None else times),
    )
    asking.check_count("count", len(rows) * times, problem)
    return [row for row in rows for _ in range(times)]


def asked(trial: Trial) -> Reply:
    """A trial's number, its setting, and what that rests on."""
    assert trial.problem is not None
    return {
        "trial": trial.id,
        **params_of(trial.problem, trial.params),
        **grounds_of(trial.forecast),
        **_units(trial.problem, [*trial.problem.names, *trial.problem.outcome_names]),
    }


def tell(
    study: Study,
    trial: int,
    reward: float | None = None,
    failed: bool = False,
    outcomes: Any = None,
    params: Any = None,
) -> Reply:
    """The acknowledgement that a trial's result is on disk."""
    status = study.tell(trial, reward, outcomes, params, failed=failed)
    return {"trial": int(trial), "status": status}


def predict(study: Study, context: Any = (), params: Any = None, hold: Any = None) -> Reply:
    """The best known parameters, or those with some `params` changed, and what to expect."""
    return _setting(study.problem, study.forecast(context, params, hold=hold))


def front(study: Study, context: Any = (), hold: Any = None) -> Reply:
    """A reply like `predict`'s for each of the settings along the Pareto front."""
    problem = study.problem
    return {"front": [_setting(problem, found) for found in study.front(context, hold=hold)]}


def amend(study: Study, trial: int, **correction: Any) -> Reply:
    """The record of a correction, which is null if the trial was already so."""
    made = study.amend(trial, **correction)
    return {"trial": int(trial), "amendment": made and amendment(study.problem, made)}


def amendment(problem: Problem, made: Amendment) -> Reply:
    """A correction, with its old values and their units."""
    return infinities_as_text(made._asdict()) | _units(problem, made.changes)


def status(study: Study, answers: bool = False) -> Reply:
    """The counts, and each outcome against its target and limits if there are any.

    The `answers` are added if they are wanted, and are null while it is too early.
    """
    reply: Reply = dict(study.status())
    if study.problem.goals:
        from cmore.study.view import outcome_report

        if report := outcome_report(study.path):
            reply |= infinities_as_text(asdict(report))
    if answers:
        given = study.answers()
        reply["answers"] = given and given.to_dict()
    return reply


def untrained_warning(study: Study) -> str | None:
    """What to say beside a prediction that is only the start, lest it be taken for an answer."""
    counts = study.status()
    if counts["updates"] and counts["completed"]:
        return None
    trials = f"({counts['completed']} completed trial(s), which have made no update)"
    if not counts["updates"] and _depends_on_context(study.policy):
        return f"these come from the demonstrations or the starting policy alone {trials}"
    return f"nothing has been learned yet, so these are the starting parameters {trials}"


def params_of(problem: Problem, params: Array) -> Reply:
    """The parameters in order, and also by name if the study has a problem file."""
    if not problem.names_params:
        return {"params": params.tolist()}
    named = problem.named(params)
    return {"params": list(named.values()), "named": named}


def grounds_of(found: Forecast | None) -> Reply:
    """What a setting rests on, and the readings to expect by name, with any reward among them."""
    if found is None:  # a log's trial, or one that an earlier release asked for
        return {"basis": None, "reason": None, "expected": {}, "is_safe": None}
    readings = found.outcomes | ({"reward": found.reward} if found.reward else {})
    expected = {name: each._asdict() for name, each in readings.items()}
    return {
        "basis": found.basis,
        "reason": found.reason,
        "expected": expected,
        "is_safe": found.is_safe,
    }


def _setting(problem: Problem, found: Forecast) -> Reply:
    """It is named by the forecast, as the study may have been configured since `problem`."""
    named = {"named": found.named} if problem.names_params else {}
    units = _units(problem, [*found.named, *problem.outcome_names])
    return {"params": list(found.named.values())} | named | grounds_of(found) | units


def _units(problem: Problem, names: Iterable[str]) -> Reply:
    """The field "units" for the variables of these names, if any of them has one."""
    variables: list[Any] = [*problem.parameters, *problem.sensors, *problem.outcome_specs]
    known = {variable.name: variable.unit for variable in variables if variable.unit}
    units = {name: known[name] for name in names if name in known}
    return {"units": units} if units else {}


def _depends_on_context(policy: Policy) -> bool:
    """A start that is one setting does not; one that imitates demonstrations does."""
    low, high = (policy.predict(np.full(policy.context_shape, value)) for value in (0.0, 2.0))
    return not np.allclose(low, high)
