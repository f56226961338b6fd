"""Read what the user's `reward` returned: a score, outcomes, both, or a failure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cmore._util.checks import real_array
from cmore.problem.outcomes import OutcomeGoals


@dataclass(frozen=True)
class Attempt:
    """What came of a rollout that ran.

    Its reward is NaN if it failed, as by raising `error`, and None if it gave outcomes alone.
    `lacks_outcomes` marks a bare score where targets or limits need more.
    """

    reward: float | None
    outcomes: Any = None
    error: Exception | None = None
    lacks_outcomes: bool = False

    @property
    def failed(self) -> bool:
        """Whether it raised, or returned NaN or infinity."""
        return self.reward is not None and not math.isfinite(self.reward)

    @staticmethod
    def of(result: Any, error: Exception | None, goals: OutcomeGoals | None) -> Attempt:
        """From what `remote_call.call` returned."""
        if error is not None:
            return Attempt(math.nan, error=error)
        is_pair = isinstance(result, tuple) and len(result) == 2
        try:
            if goals is not None and (goals.targeted | goals.aimed).any():
                if _is_outcomes(result, is_pair, goals):
                    return Attempt(None, result._asdict() if hasattr(result, "_asdict") else result)
                if is_pair and result[0] is None and result[1] is not None:
                    return Attempt(None, result[1])
            score, outcomes = result if is_pair else (result, None)
            value = real_array("reward(params, context)", score, finite=False)
            if value.size != 1:
                raise ValueError(
                    "reward(params, context): expected one number, or a tuple (reward, outcomes), "
                    f"got shape {value.shape}"
                )
        except Exception as mistake:
            return Attempt(math.nan, error=mistake)
        lacks_outcomes = goals is not None and not is_pair and math.isfinite(value.item())
        return Attempt(value.item(), outcomes, lacks_outcomes=lacks_outcomes)


def _is_outcomes(result: Any, is_pair: bool, goals: OutcomeGoals) -> bool:
    """Whether a result is the outcomes alone, as it may be where there are targets or goals."""
    n_outcomes = len(goals.target)
    if is_pair:  # two measurements, or (reward, outcomes)
        first, second = result
        is_missing = second is None and first is not None and not goals.has_reward
        return n_outcomes == 2 and (isinstance(second, Real) or is_missing)
    if isinstance(result, Mapping | list | tuple) or np.ndim(result) > 0:
        return True
    return n_outcomes == 1 and result is not None and math.isfinite(result)
