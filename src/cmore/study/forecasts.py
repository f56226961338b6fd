"""A policy's decisions and forecasts in a study's names, units and sign."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import LinearGaussianPolicy, Policy
from cmore.policy.decision import LEARNED, START, Decision
from cmore.policy.forecast import Expected, Forecast, forecast
from cmore.problem import Problem
from cmore.study.checks.warn import warn
from cmore.study.store.snapshot import Snapshot


def decide(
    snapshot: Snapshot, policy: Policy, encoded: Array, rng: np.random.Generator | None
) -> Decision:
    """The best setting for one encoded context, or with `rng` one to try."""
    (decision,) = policy._decisions(policy._batch(encoded)[0], rng)
    is_untrained = not snapshot.updates or snapshot.failed + snapshot.dropped >= snapshot.told
    if isinstance(policy, LinearGaussianPolicy) and decision.basis == LEARNED and is_untrained:
        return decision._replace(basis=START, cause="untrained")
    return decision


def holding_back(snapshot: Snapshot, policy: Policy, encoded: Array) -> Decision:
    """The setting to run while a broken limit has yet to be learned: the best known."""
    decision = decide(snapshot, policy, encoded, None)
    return decision if decision.cause == "unsafe" else decision._replace(cause="violation")


def warn_of(problem: Problem, decision: Decision) -> None:
    """Give the decision's reason as a warning, if it is one that must not be missed.

    A choice that is new is left out here, as `UntriedChoices` names it.
    """
    names = problem.input_names
    choices = {sensor.name for sensor in problem.sensors if sensor.choices}
    far = [i for i in decision.far if not names or names[i] not in choices]
    decision = decision._replace(far=far)
    if decision.warns:
        if decision.cause == "exploring":  # which is no part of the warning
            decision = decision._replace(cause="")
        warn(decision.warning(problem.outcome_names, names), RuntimeWarning if far else UserWarning)


def of(
    problem: Problem, policy: Policy, context: Array, decision: Decision, params: Array
) -> Forecast:
    """The forecast in a stored `context`, for a decision whose stored parameters are `params`."""
    encoded = policy._batch(problem.encode_contexts(context, params))[0][0]
    found = forecast(policy, encoded, decision, problem.outcome_names, problem.input_names)
    reward = found.reward
    if reward and problem.minimize:
        reward = Expected(-reward.mean, -reward.high, -reward.low)
    return replace(found, params=params, named=problem.named(params), reward=reward)
