"""Check the targets, limits, steps and constraints that `GlobalCMORE` is given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.contexts import Shape
from cmore.policy.base import spreads
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy
from cmore.problem.feasible import FeasibleSet
from cmore.problem.outcomes import OutcomeGoals


def declared(
    policy: NetworkPolicy,
    frame: Shape | None,
    outcomes: Any,
    steps: ArrayLike | None,
    constraints: Any,
) -> NetworkPolicy:
    """`policy` as a start, with these declarations. Its planner stays if its goals do."""
    size = math.prod(policy.context_shape)
    goals = OutcomeGoals.parse(outcomes, size)
    sensors = 0 if policy.features else size - math.prod(frame or [0])
    if goals and goals.target_column.min() < -sensors:
        got = "features" if policy.features else "a pixel"
        raise ValueError(f"outcomes: expected a sensor's reading as a target, got {got}")
    centre = policy.layers[-2][0]
    centre = centre if policy.bounds is None else np.clip(centre, *policy.bounds.T)
    sigma = spreads(policy)
    feasible = FeasibleSet.parse(steps, constraints, policy.bounds, centre, sigma, move_start=True)
    if feasible and len(feasible.start) != policy.n_params:
        raise ValueError(
            f"constraints: expected them on {policy.n_params} parameters, got {len(feasible.start)}"
        )
    if goals is not policy.goals:
        learned: dict[str, Any] = dict.fromkeys(
            ["start_layers", "model", "planner", "output_range"]
        )
        policy = replace(policy, goals=goals, network=NetworkSearch(), **learned)
    return policy if feasible is policy.feasible else replace(policy, feasible=feasible)


def check_told(goals: OutcomeGoals, rewards: ArrayLike | None, outcomes: Any) -> None:
    """Refuse a `tell` that lacks what the `goals` need, or whose outcomes could be confused."""
    if rewards is None and not goals.targeted.any():
        raise ValueError("rewards: expected one for each rollout, as no outcome has a target")
    if rewards is None and outcomes is None:
        raise ValueError("outcomes: expected the measurements, or NaN as the reward of a failure")
    first = outcomes[0] if isinstance(outcomes, list | tuple) and outcomes else outcomes
    if isinstance(first, Mapping) and not goals.names:
        raise ValueError(
            "outcomes: expected them in order, as they were declared in a list, got a dict. "
            "Declare them in a dict to tell them by name"
        )
