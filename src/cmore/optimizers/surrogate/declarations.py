"""Check the targets, limits, steps and constraints that `GlobalCMORE` is given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, count
from cmore.policy.base import spreads
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, region
from cmore.policy.request import Request
from cmore.problem.entries import mistake, number
from cmore.problem.feasible import FeasibleSet
from cmore.problem.outcomes import OutcomeGoals
from cmore.vision import frames

Hold = Mapping[int, float] | None


def declared(
    policy: NetworkPolicy,
    frame: frames.Shapes | None,
    outcomes: Any,
    steps: ArrayLike | None,
    constraints: Any,
    choices: ArrayLike | None,
) -> NetworkPolicy:
    """`policy` as a start, with these declarations. Its planner stays if its goals do."""
    size = math.prod(policy.context_shape)
    goals = OutcomeGoals.parse(outcomes, size)
    sensors = 0 if policy.features else size - frames.size(frame)
    if goals and goals.target_column.min() < -sensors:
        got = "features" if policy.features else "a pixel"
        raise ValueError(f"outcomes: expected a sensor's reading as a target, got {got}")
    centre = policy.layers[-2][0]
    centre = centre if policy.bounds is None else np.clip(centre, *policy.bounds.T)
    sigma = spreads(policy)
    feasible = FeasibleSet.parse(
        steps, constraints, policy.bounds, centre, sigma, move_start=True, choices=choices
    )
    if feasible and len(feasible.start) != policy.n_params:
        raise ValueError(
            f"constraints: expected them on {policy.n_params} parameters, got {len(feasible.start)}"
        )
    if goals is not policy.goals:
        learned: dict[str, Any] = dict.fromkeys(
            ["start_layers", "model", "planner", "output_range"]
        )
        policy = replace(policy, goals=goals, network=NetworkSearch(), **learned)
    if feasible and feasible.choices.any():
        policy = _with_choices(policy, feasible)
    return policy if feasible is policy.feasible else replace(policy, feasible=feasible)


def _with_choices(policy: NetworkPolicy, feasible: FeasibleSet) -> NetworkPolicy:
    """The policy whose bounds hold just the choices that are offered."""
    bounds = np.tile([-np.inf, np.inf], (policy.n_params, 1))
    bounds = bounds if policy.bounds is None else policy.bounds
    ends = np.column_stack([feasible.low - 0.5, feasible.high + 0.5])
    return replace(policy, bounds=np.where(feasible.choices[:, None] > 0, ends, bounds))


def request(policy: NetworkPolicy, hold: Hold, shared: Sequence[int] = ()) -> Request:
    """The checked `hold` and `shared` of a call, which give parameters by their indices."""
    n, where = policy.n_params, region(policy)
    if not isinstance(hold, Mapping | None):
        raise mistake("hold", "values by the parameters' indices, such as {0: 80}", hold)
    if isinstance(shared, str) or not np.iterable(shared):
        raise mistake("shared", "a list of the parameters' indices, such as [0]", shared)
    for key, indices in (("hold", hold or ()), ("shared", shared)):
        for index in indices:
            if count(key, index, 0) >= n:
                raise mistake(key, f"an index into {n} parameters", index)
    values = np.full(n, np.nan)
    for index, value in (hold or {}).items():
        values[index] = number(f"hold[{index}]", value)
        row = np.nan_to_num(values)
        row = row if where.bounds is None else np.clip(row, *where.bounds.T)
        if feasible := where.feasible:
            row = feasible.encode(feasible.snapped(feasible.decode(row)))
        if not math.isclose(row[index], value, rel_tol=1e-9):
            raise mistake(f"hold[{index}]", f"a value that can be set, such as {row[index]}", value)
    return Request(values if hold else None, np.isin(np.arange(n), list(shared)))


def check_choices(policy: NetworkPolicy, params: Array) -> Array:
    """Rows of `params`, which must give each choice by its position."""
    choices = region(policy).choices
    for j in np.flatnonzero(choices).tolist():
        if len(wrong := np.setdiff1d(params[:, j], np.arange(choices[j]))):
            expected = f"parameter {j} as the position of a choice, from 0 to {choices[j] - 1}"
            raise mistake("params", expected, float(wrong[0]))
    return params


def check_told(goals: OutcomeGoals, rewards: ArrayLike | None, outcomes: Any) -> None:
    """Refuse a `tell` that lacks what the `goals` need, or whose outcomes could be confused."""
    if rewards is None and not (goals.targeted | goals.aimed).any():
        raise ValueError(
            "rewards: expected one for each rollout, as no outcome has a target or a goal"
        )
    if rewards is None and outcomes is None:
        raise ValueError("outcomes: expected the measurements, or NaN as the reward of a failure")
    first = outcomes[0] if isinstance(outcomes, list | tuple) and outcomes else outcomes
    if isinstance(first, Mapping) and not goals.names:
        raise ValueError(
            "outcomes: expected them in order, as they were declared in a list, got a dict. "
            "Declare them in a dict to tell them by name"
        )
