"""The starting optimiser under a new problem, method, bounds or batch size."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array, check_bounds, count
from cmore.optimizers.base import restarted
from cmore.policy.base import Policy, initial_policy
from cmore.problem import Problem
from cmore.problem.variables import by_name
from cmore.study.learning import methods, starts
from cmore.study.learning.learner import Learner
from cmore.study.store.layouts import Layout
from cmore.study.store.snapshot import Snapshot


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
    snapshot: Snapshot,
    method: str | None,
    bounds: Array | None,
    batch_size: int | str | None,
) -> Learner:
    """`start` for the problem in `snapshot`. The same method keeps its other options."""
    old, problem = start.optimizer, snapshot.problem
    kind = type(old) if method is None else methods.kind_of(method)
    kind = type(old) if problem.is_plain and isinstance(old, kind) else kind
    size = None if batch_size in (None, "auto") else count("batch_size", batch_size, 2)
    options = methods.options_for(kind, problem, size)
    if batch_size == "auto":
        if not methods.is_global(kind):
            raise ValueError("batch_size: expected a number, as only --method global takes auto")
        options["batch_size"] = None

    policy: Any = old.policy
    is_new = problem != start.snapshot.problem
    if is_new or bounds is not None or not methods.is_global(kind):
        linear = starts.as_linear(path, start)
        is_own = bool(linear.gain.any())  # as from demonstrations, and not just a mean and sigma
        policy = policy if is_own and methods.is_global(kind) else linear
        if is_new:
            policy, problem = _for_problem(policy, is_own, start.snapshot.problem, problem)
        elif bounds is not None and problem.is_plain:
            moved = {} if is_own else {"offset": np.clip(linear.offset, *bounds.T)}
            policy = replace(policy, bounds=bounds, **moved)
    optimizer = restarted(old, policy, kind, **options)
    methods.check_fit(optimizer, problem)
    return Learner(optimizer, snapshot._replace(problem=problem))


def _for_problem(
    policy: Any, is_own: bool, old: Problem, problem: Problem
) -> tuple[Policy, Problem]:
    """The start that the problem gives, unless the study has its own and that still fits."""
    if is_own and _encode_alike(old, problem):
        seen = problem if old.is_plain else replace(problem, sensors=old.sensors, recent=old.recent)
        return replace(policy, bounds=problem.bounds), seen
    if is_own:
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
