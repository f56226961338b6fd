"""The starting optimiser under a new problem, method, bounds or batch size."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array, check_bounds, count
from cmore.optimizers.base import restarted
from cmore.policy.base import Policy, initial_policy
from cmore.problem import Problem
from cmore.problem.labels import by_name
from cmore.study.checks.warn import warn
from cmore.study.learning import methods, starts
from cmore.study.learning.learner import Learner
from cmore.study.revising.rereading import variables_of
from cmore.study.store.snapshot import Snapshot, imputation_of, with_imputation


def merged_bounds(bounds: Any, problem: Problem, present: Array | None) -> Array:
    """A low and high for each tuned parameter, from pairs in order or from some by name."""
    names = [parameter.name for parameter in problem.free]
    if isinstance(bounds, Mapping):
        now = {p.name: (p.low, p.high) for p in problem.with_policy_bounds(present).free}
        merged = now | by_name("bounds", bounds, names)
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
    size = None if batch_size in (None, "auto") else count("batch_size", batch_size, 1)
    options = methods.options_for(kind, problem, size)
    if batch_size == "auto":
        if not methods.is_global(kind):
            raise ValueError("batch_size: expected a number, as only --method global takes auto")
        options["batch_size"] = None

    policy: Any = old.policy
    is_renumbered = snapshot.variables.current != start.snapshot.variables.current
    is_new = problem != start.snapshot.problem or is_renumbered
    is_new |= problem.once_varied != start.snapshot.problem.once_varied
    if is_new or bounds is not None or not methods.is_global(kind):
        linear = starts.as_linear(path, start)
        # An own start is one as from demonstrations, and not just a mean and sigma.
        is_own = bool(linear.gain.any()) or starts.reads_frames(policy)
        policy = policy if is_own and methods.is_global(kind) else linear
        if is_new:
            policy, problem = _for_problem(policy, is_own, start.snapshot, snapshot)
        elif bounds is not None and problem.is_plain:
            moved = {} if is_own else {"offset": np.clip(linear.offset, *bounds.T)}
            policy = replace(policy, bounds=bounds, **moved)
    optimizer = restarted(old, policy, kind, **options)
    methods.check_fit(optimizer, problem)
    return Learner(optimizer, snapshot._replace(problem=problem))


def _for_problem(
    policy: Any, is_own: bool, before: Snapshot, after: Snapshot
) -> tuple[Policy, Problem]:
    """The start that the new problem gives, unless the study has its own and that still fits."""
    problem = after.problem
    if is_own and _encode_alike(before, after):
        imputed = with_imputation(problem, imputation_of(before.problem))
        return replace(policy, bounds=problem.bounds), imputed
    if is_own:
        warn(
            "the study's own start, such as one from demonstrations, does not fit the new "
            "problem: it now starts where the problem says",
            UserWarning,
        )
    shape = problem.context_shape
    fresh = initial_policy(problem.mean, problem.sigma, shape, problem.bounds, policy.features)
    return fresh, problem.unseen()


def _encode_alike(before: Snapshot, after: Snapshot) -> bool:
    """Whether the optimiser's numbers mean the same under both."""
    old, new = variables_of(before, after.problem).current, after.variables.current
    tuned = [
        [id_ for id_, p in zip(layout.params, problem.parameters, strict=True) if p.value is None]
        for layout, problem in ((old, before.problem), (new, after.problem))
    ]
    # Before its first trial, a plain study's variables may take new names with no `past`.
    same_order = all(
        was == now or (before.problem.is_plain and len(was) == len(now) and not {*was} & {*now})
        for was, now in (tuned, (old.sensors, new.sensors))
    )
    return (
        same_order
        and before.problem.once_varied == after.problem.once_varied
        and [p.log for p in before.problem.free] == [p.log for p in after.problem.free]
        and (old.frame_shape, old.choices, old.sizes) == (new.frame_shape, new.choices, new.sizes)
        and old.more_frames == new.more_frames
    )
