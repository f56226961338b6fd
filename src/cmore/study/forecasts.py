"""A policy's decisions and forecasts in a study's names, units and sign."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import LinearGaussianPolicy, Policy
from cmore.policy.decision import CAUSES, START, Decision
from cmore.policy.forecast import Expected, Forecast, forecast, to_json
from cmore.policy.request import Request
from cmore.problem import Problem
from cmore.problem.labels import labelled
from cmore.study.checks.warn import warn
from cmore.study.store.snapshot import Snapshot

_MILD = ("missed", "unseen")  # causes that warn, yet matter less than a broken limit


def request_of(problem: Problem, policy: Policy, hold: Any, shared: Any = ()) -> Request:
    """The caller's `hold` and `shared` in the optimiser's terms."""
    if hold is not None and labelled(hold) is None:
        raise ValueError(f"hold: expected values by name, such as {{'speed': 2}}, got {hold!r:.60}")
    holds, shares = bool(labelled(hold)), shared is not None and np.size(shared) > 0
    if not (holds or shares):
        return Request()
    require_models(policy, "hold" if holds else "shared")
    problem = problem.with_policy_bounds(policy.bounds)
    return Request(
        problem.held(hold) if holds else None, problem.shared(shared) if shares else None
    )


def require_models(policy: Policy, what: str) -> None:
    """Refuse what a linear policy cannot give."""
    if isinstance(policy, LinearGaussianPolicy):
        raise ValueError(
            f"{what}: expected a study with the global method, as a linear policy gives one "
            "setting for each context. Change it with `cmore configure --method global`"
        )


def decide(
    snapshot: Snapshot,
    policy: Policy,
    encoded: Array,
    rng: np.random.Generator | None,
    request: Request,
) -> list[Decision]:
    """The best setting for each of a batch of encoded contexts, or with `rng` one to try."""
    decisions = policy._decisions(encoded, rng, request)
    is_untrained = not snapshot.updates or snapshot.failed + snapshot.dropped >= snapshot.told
    if isinstance(policy, LinearGaussianPolicy) and rng is None and is_untrained:
        return [decision._replace(basis=START, cause="untrained") for decision in decisions]
    return decisions


def holding_back(
    snapshot: Snapshot, policy: Policy, encoded: Array, request: Request
) -> list[Decision]:
    """The settings to run while a broken limit has yet to be learned: the best known."""
    decisions = decide(snapshot, policy, encoded, None, request)
    return [d if _is_warning_of_risk(d) else d._replace(cause="violation") for d in decisions]


def _is_warning_of_risk(decision: Decision) -> bool:
    return CAUSES[decision.cause][0] and decision.cause not in _MILD


def warn_of(problem: Problem, decisions: Iterable[Decision]) -> None:
    """Give each reason that must not be missed as a warning, once.

    A choice that is new is left out here, as `UntriedChoices` names it.
    """
    names, found = problem.input_names, {}
    choices = {sensor.name for sensor in problem.sensors if sensor.choices}
    for decision in decisions:
        far = [i for i in decision.far if not names or names[i] not in choices]
        decision = decision._replace(far=far)
        if decision.warns:
            if decision.cause == "exploring":  # which is no part of the warning
                decision = decision._replace(cause="")
            message = decision.warning(*_names(problem))
            found[message] = RuntimeWarning if far else UserWarning
    for message, category in found.items():
        warn(message, category)


def of(
    problem: Problem, policy: Policy, context: Array, decision: Decision, params: Array
) -> Forecast:
    """The forecast in a stored `context`, for a decision whose stored parameters are `params`."""
    encoded = policy._batch(problem.encode_contexts(context, params))[0][0]
    found = forecast(policy, encoded, decision, *_names(problem))
    reward = found.reward
    if reward and problem.minimize:
        reward = Expected(-reward.mean, -reward.high, -reward.low)
    return replace(found, params=params, named=problem.named(params), reward=reward)


def as_stored(snapshot: Snapshot, found: Forecast) -> str:
    """A trial's forecast as JSON, with its outcomes by id, so that it outlasts a rename."""
    ids = {snapshot.variables.name(id_): id_ for id_ in snapshot.variables.current.outcomes}
    return to_json(replace(found, outcomes={ids[name]: e for name, e in found.outcomes.items()}))


def _names(problem: Problem) -> tuple[Sequence[str], ...]:
    """Those of the outcomes, inputs, tuned parameters and cameras, which a reason may mention."""
    tuned = [each.name for each in problem.free]
    return problem.outcome_names, problem.input_names, tuned, list(problem.frames)
