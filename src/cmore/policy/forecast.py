"""What to expect of a setting: the next readings, with ranges, and whether the limits hold."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.model import OUTCOME, REWARD, Process
from cmore.policy.base import Policy
from cmore.policy.decision import EXPLORING, Decision
from cmore.policy.network import NetworkPolicy, camera_names, controller, is_limited

FEW_TRIALS = 6  # a range is wider by this over the trials, as few make a process overconfident
_STORED = ("basis", "reason", "outcomes", "reward", "is_safe")
_NO_MODEL = "This method keeps no model of the outcomes, so it gives no forecast."
_OLD_MODEL = "An earlier release made this policy: forecasts come with the next result."
_NOT_SAFE = "It is not known to keep the limits."


class Expected(NamedTuple):
    """The `mean` of the next reading, which lies from `low` to `high` nine times in ten."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Forecast:
    """A setting, what it rests on, and what the models expect of it.

    Attributes:
        params: The setting.
        named: The same by name.
        basis: "learned", "start" or "given"; or for a setting to try, "exploring".
        reason: A plain sentence wherever there is something to know, and otherwise None.
        outcomes: The next reading of each outcome, by name. One with no model yet is left out.
        reward: The same for the reward, or None if there is none or it has no model yet.
        is_safe: Whether the models expect every limit to hold. With no limits it is True.
    """

    params: Array
    named: dict[str, Any]
    basis: str
    reason: str | None
    outcomes: dict[str, Expected] = field(default_factory=dict)
    reward: Expected | None = None
    is_safe: bool = True


def to_json(found: Forecast) -> str:
    """All of a forecast but its setting, which a study keeps apart."""
    return json.dumps({key: getattr(found, key) for key in _STORED}, separators=(",", ":"))


def from_json(text: str, params: Array, named: dict[str, Any]) -> Forecast:
    """The inverse of `to_json`, for this setting."""
    basis, reason, outcomes, reward, is_safe = map(json.loads(text).get, _STORED)
    outcomes = {name: Expected(*values) for name, values in outcomes.items()}
    return Forecast(params, named, basis, reason, outcomes, reward and Expected(*reward), is_safe)


def forecast(
    policy: Policy,
    context: Array,
    decision: Decision,
    outcome_names: Sequence[str],
    sensor_names: Sequence[str] = (),
    param_names: Sequence[str] = (),
    cameras: Sequence[str] = (),
) -> Forecast:
    """For a `decision` in one checked `context`, in the optimiser's terms."""
    names = outcome_names, sensor_names, param_names, cameras or camera_names(policy)
    reasons, params = [decision.reason(*names)], decision.params
    named = {f"p{i}": value for i, value in enumerate(params.tolist())}
    outcomes, reward, is_safe = {}, None, True
    if not isinstance(policy, NetworkPolicy):
        reasons += [_NO_MODEL] * (decision.basis != EXPLORING)
    elif (model := policy.model) is None or any(
        each.gives_start(is_limited(policy)) for each in decision.findings
    ):
        is_safe = not is_limited(policy)
    else:
        inputs = policy._inputs(context[None])
        rows = np.hstack([model.params(params[None]), model.contexts(inputs)])
        for process in (each for each in model.processes if each.width is not None):
            if process.role == OUTCOME and (j := process.outcome) is not None:
                outcomes[outcome_names[j] if outcome_names else f"outcome{j}"] = expected(
                    process, rows
                )
            elif process.role == REWARD:
                reward = expected(process, rows)
        is_safe = controller(policy).keeps_limits(inputs, params)
        reasons += [_OLD_MODEL] * (not model.trials)
        reasons += [_NOT_SAFE] * (not is_safe and not decision.cause)
    reason = " ".join(filter(None, reasons)) or None
    return Forecast(params, named, decision.basis, reason, outcomes, reward, is_safe)


def predictive(process: Process, rows: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the next value at rows of [x, u], as it is fitted."""
    posterior = process.posterior
    mean, std = posterior.mean_and_std(*posterior.split(rows))
    return mean, np.hypot(std, process.noise) * (1 + FEW_TRIALS / len(posterior.points))


def expected(process: Process, row: Array) -> Expected:
    """The next reading at one row of [x, u], in the units in which it is told."""
    assert process.width is not None
    mean, std = predictive(process, row)
    # The middle two are the two-point Gauss-Hermite rule, which takes the mean through a warp.
    points = mean + std * np.array([-process.width, -1, 1, process.width])
    with np.errstate(over="ignore"):
        values = process.readings(points)
    low, under, over, high = np.nan_to_num(values).tolist()
    return Expected(min(max(under / 2 + over / 2, low), high), low, high)
