"""The starting optimiser under a new problem, method, bounds or batch size."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._checks import Array, check_bounds, count
from cmore.optimizers.base import restarted
from cmore.policy import LinearGaussianPolicy, initial_policy
from cmore.problem import Problem
from cmore.problem.variables import by_name
from cmore.study import methods, starts
from cmore.study.head import Head
from cmore.study.layouts import Layout
from cmore.study.learner import Learner
from cmore.study.limits import check_size


def limits(bounds: Any, problem: Problem, present: Array | None) -> Array:
    """A low and high for each tuned parameter, from pairs in order or from some by name."""
    names = [parameter.name for parameter in problem.free]
    if isinstance(bounds, Mapping):
        now: Any = [(parameter.low, parameter.high) for parameter in problem.free]
        if problem.is_plain and present is not None:
            now = present.tolist()
        merged = dict(zip(names, now, strict=True)) | by_name("bounds", bounds, names)
        bounds = [list(pair) if np.iterable(pair) else pair for pair in merged.values()]
    checked = check_bounds(bounds, len(names))
    return np.tile([-np.inf, np.inf], (len(names), 1)) if checked is None else checked


def changed(
    path: Path,
    start: Learner,
    head: Head,
    method: str | None,
    bounds: Array | None,
    batch_size: int | str | None,
) -> Learner:
    """`start` for the problem in `head`. The same method keeps every option that is not named."""
    old, problem = start.optimizer, head.problem
    kind = type(old) if method is None else methods.kind_of(method)
    kind = type(old) if problem.is_plain and isinstance(old, kind) else kind
    size = None if batch_size in (None, "auto") else count("batch_size", batch_size, 2)
    options = methods.options_for(kind, problem, size)
    if batch_size == "auto":
        if not methods.is_global(kind):
            raise ValueError("batch_size: expected a number, as only --method global takes auto")
        options["batch_size"] = None

    policy: Any = old.policy
    if problem != start.head.problem:
        policy, problem = _for_problem(path, start, problem)
    elif not methods.is_global(kind) or bounds is not None:
        policy = _bounded(path, start, bounds if problem.is_plain else None)
    optimizer = restarted(old, policy, kind, **options)
    if not methods.is_global(kind):
        check_size(policy.n_params, policy.context_shape, optimizer.batch_size)
    return Learner(optimizer, head._replace(problem=problem))


def _bounded(path: Path, start: Learner, bounds: Array | None) -> LinearGaussianPolicy:
    """The linear start within new bounds. One that ignores the context is moved inside them."""
    policy = starts.as_linear(path, start)
    if bounds is None:
        return policy
    offset = policy.offset if policy.gain.any() else np.clip(policy.offset, *bounds.T)
    return replace(policy, offset=offset, bounds=bounds)


def _for_problem(
    path: Path, start: Learner, problem: Problem
) -> tuple[LinearGaussianPolicy, Problem]:
    """The start that the problem gives, unless demonstrations gave one that still fits."""
    old, policy = start.head.problem, starts.as_linear(path, start)
    if policy.gain.any() and _encode_alike(old, problem):
        seen = {} if old.is_plain else {"sensors": old.sensors, "recent": old.recent}
        return replace(policy, bounds=problem.bounds), replace(problem, **seen)
    if policy.gain.any():
        warnings.warn(
            "the study's own start, such as one from demonstrations, does not fit the new "
            "problem: it now starts where the problem says",
            stacklevel=5,
        )
    shape = problem.context_shape
    fresh = initial_policy(problem.mean, problem.sigma, shape, problem.bounds, policy.features)
    return fresh, problem.unseen()


def _encode_alike(old: Problem, new: Problem) -> bool:
    """Whether the optimiser's numbers mean the same under both."""
    before, after = Layout.of(old), Layout.of(new)
    orders = [([p.name for p in old.free], [p.name for p in new.free])]
    orders.append((before.sensors, after.sensors))
    return (
        [p.log for p in old.free] == [p.log for p in new.free]
        and (before.frame, before.choices) == (after.frame, after.choices)
        and all(was == now or (old.is_plain and not {*was} & {*now}) for was, now in orders)
    )
