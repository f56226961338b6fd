"""A new study, from an optimiser, a problem or both."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cmore.optimizers.base import Optimizer, outcome_width, stream_seed
from cmore.problem import Problem
from cmore.study.learning import methods
from cmore.study.learning.learner import Learner
from cmore.study.store import database
from cmore.study.store.snapshot import imputation_of, read_snapshot


def create(
    path: Path,
    optimizer: Any,
    problem: Problem | None,
    names: Sequence[str] | None,
    context_names: Sequence[str] | None,
    **choices: Any,
) -> Optimizer[Any]:
    """See `Study.create`. Returns the optimiser that the study starts from."""
    if isinstance(optimizer, Problem) and problem is None:
        optimizer, problem = None, optimizer
    if problem is not None and not isinstance(problem, Problem):
        raise ValueError(f"problem: expected cmore.Problem.load(...), got {problem!r}")
    if problem is not None and not (names is None and context_names is None):
        raise ValueError("expected the names in the problem or as arguments, got both")
    if optimizer is None and problem is not None:
        optimizer = methods.for_problem(problem, **choices)
    elif not isinstance(optimizer, Optimizer):
        raise ValueError(
            "optimizer: expected one such as cmore.CMORE(...), or cmore.Problem.load(...), "
            f"got {optimizer!r}"
        )
    elif given := [name for name, value in choices.items() if value is not None]:
        raise ValueError(
            f"{given[0]}: expected it only with a problem, as an optimizer has its own"
        )

    shape, n_params = optimizer.policy.context_shape, optimizer.policy.n_params
    problem = problem or Problem.plain(n_params, shape, names, context_names)
    if (n_params, shape) != (len(problem.free), problem.context_shape):
        raise ValueError(
            f"optimizer: expected the problem's {len(problem.free)} parameters and context shape "
            f"{problem.context_shape}, got {n_params} and {shape}"
        )
    optimizer = methods.adapted(optimizer, problem)
    methods.check_fit(optimizer, problem)
    with database.creating(path, math.prod(shape), n_params) as db:
        imputation = imputation_of(problem)  # which demonstrations may have given it
        settings = (stream_seed(optimizer), problem.unseen().to_json(), imputation, imputation)
        db.execute("INSERT INTO settings VALUES (?, ?, NULL, ?, ?)", settings)
        db.execute("UPDATE state SET n_outcomes = ?", (outcome_width(optimizer),))
        learner = Learner(optimizer, read_snapshot(db))
        learner.save(db, learner.files())
    return optimizer
