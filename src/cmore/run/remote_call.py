"""What a worker runs. It is pickled by value, so that a cluster's workers need not have cmore."""

import copy
import pickle
import traceback
from collections.abc import Callable
from typing import Any, TypeAlias

Reward: TypeAlias = Callable[[Any, Any], Any]


def call(reward: Reward, params: Any, context: Any) -> tuple[Any, Exception | None]:
    """A rollout's result or its error, so that any error of a future is the executor's."""
    try:
        result = reward(params, context)
        # A simulator may reuse its outcomes' array. A score may be a tensor that has no deep copy.
        if type(result) is tuple:
            return result[:1] + copy.deepcopy(result[1:]), None
        is_outcomes = isinstance(result, tuple | list | dict) or getattr(result, "ndim", 0) > 0
        return copy.deepcopy(result) if is_outcomes else result, None
    except Exception as error:
        return None, error


def call_remotely(reward: Reward, params: Any, context: Any) -> tuple[Any, Exception | None]:
    """The same in another process. An error keeps its traceback, also if it cannot be pickled."""
    result, error = call(reward, params, context)
    if error is not None:
        trace = "".join(traceback.format_exception(error))
        try:
            error = pickle.loads(pickle.dumps(error))
        except Exception:
            error = RuntimeError(repr(error))
        error.add_note(trace)
    return result, error
