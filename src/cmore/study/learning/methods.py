"""The methods that a study can be given by name, and their optimisers."""

from __future__ import annotations

import math
from typing import Any

from cmore import optimizers
from cmore.optimizers.base import Optimizer, restarted
from cmore.problem import Problem
from cmore.study.learning.sizes import check_global, check_size, check_whole_batch

METHODS = {"global": "GlobalCMORE", "local": "CMORE"}
_ALIASES = {"globalcmore": "global", "cmore": "local", "default": "local"}


def kind_of(method: str) -> Any:
    """The optimiser's class, by the names that `cmore run` has for it too."""
    key = str(method).strip().casefold()
    if (name := METHODS.get(_ALIASES.get(key, key))) is None:
        raise ValueError(f"method: expected {' or '.join(METHODS)}, got {method!r}")
    return getattr(optimizers, name)


def is_global(kind: Any) -> bool:
    """Whether optimisers of this class choose their batch sizes, and look into frames."""
    return any(base.__name__ == METHODS["global"] for base in kind.__mro__)


def batch_size_of(optimizer: Optimizer[Any]) -> int | str:
    """Its option of that name, as `configure` takes it."""
    return optimizer._options()["batch_size"] or "auto"


def options_for(kind: Any, problem: Problem, batch_size: int | None) -> dict[str, Any]:
    """The options of an optimiser for `problem`, whose size is checked first."""
    check_size(len(problem.free), problem.context_shape, batch_size)
    options: dict[str, Any] = {} if batch_size is None else {"batch_size": batch_size}
    if not is_global(kind):
        _check_local(problem)
    elif not problem.is_plain:  # each is given even if None, to replace an earlier problem's
        options |= {"frame_shape": problem.frame_shape, "vectors": problem.vector_spans}
        options |= {"outcomes": problem.goals, "constraints": problem.feasible}
    return options


def adapted(optimizer: Optimizer[Any], problem: Problem) -> Optimizer[Any]:
    """A caller's own optimiser, with the problem's targets, limits, steps and constraints."""
    if not is_global(type(optimizer)):
        _check_local(problem)
    elif problem.optimizer_options and not optimizer.rollouts:
        return restarted(optimizer, optimizer.policy, **problem.optimizer_options)
    elif problem.goals is not None:  # steps and constraints the study can keep by itself
        raise ValueError(
            "optimizer: expected one that has been told nothing, as the problem has targets or "
            "limits. Give its rollouts to the study's add instead"
        )
    return optimizer


def check_fit(optimizer: Optimizer[Any], problem: Problem) -> None:
    """Refuse an optimiser whose updates would be too large for a study."""
    policy, batch_size = optimizer.policy, optimizer.batch_size
    check_size(policy.n_params, policy.context_shape)
    if not is_global(type(optimizer)):
        check_whole_batch(policy.n_params, policy.context_shape, batch_size)
    elif policy.features is None:
        pixels = problem.array_size if problem.picture_shape else 0
        in_vectors = sum(sensor.size for sensor in problem.sensors)
        sensors = math.prod(policy.context_shape) - pixels - in_vectors
        check_global(policy.n_params, sensors, in_vectors, batch_size)


def for_problem(
    problem: Problem, method: str | None, batch_size: int | None, seed: int | None
) -> Optimizer[Any]:
    """The optimiser at the start that a problem file gives."""
    if problem.is_plain:
        raise ValueError("problem: expected one from a problem file, or an optimizer with it")
    kind = kind_of(method or "global")
    options = options_for(kind, problem, batch_size)
    return kind(
        problem.mean,
        problem.sigma,
        problem.context_shape,
        bounds=problem.bounds,
        seed=seed,
        **options,
    )


def _check_local(problem: Problem) -> None:
    """Refuse what only the global method can learn."""
    specs = problem.outcome_specs
    is_weighed = sum(bool(spec.goal) or spec.target is not None for spec in specs) > 1
    obstacles = {
        "keep to the limits on {}. Use --method global, or take min and max out of the problem's "
        "outcomes": [spec.name for spec in specs if spec.is_limited],
        "choose among the choices of {}. Use --method global, or hold each at one value": [
            parameter.name for parameter in problem.free if parameter.choices
        ],
        "weigh {} against the other goals and targets. Use --method global, or give every goal a "
        "tolerance": [
            spec.name for spec in specs if is_weighed and spec.goal and not spec.tolerance
        ],
    }
    for text, names in obstacles.items():
        if names:
            cause = text.format(", ".join(names))
            raise ValueError(f"method: expected global, as the local method cannot {cause}")
