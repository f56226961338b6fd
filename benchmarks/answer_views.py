"""Rollouts in memory, as the answers would read them from a study, and a simulated log."""

from dataclasses import replace

import numpy as np

from cmore import Problem
from cmore._util.checks import Array
from cmore.answers import StudyView
from cmore.answers.outcomes import Measurements
from cmore.policy.base import Policy, initial_policy

LOG_PROBLEM = Problem.from_dict(
    {
        "params": {"heat": {"low": 90, "high": 120}, "dose": {"low": 0, "high": 1}},
        "context": {
            "ligand": {"choices": [f"ligand number {i}" for i in range(14)]},
            "solvent": {"choices": list("abcd")},
            "humidity": {},
        },
    }
)
LOG_START = initial_policy(
    LOG_PROBLEM.mean, LOG_PROBLEM.sigma, LOG_PROBLEM.context_shape, LOG_PROBLEM.bounds
)
HOT = replace(LOG_START, offset=np.array([120, 0.5]))


def view_of(
    problem: Problem,
    policy: Policy,
    start: Policy,
    contexts: Array,
    params: Array,
    rewards: Array,
    outcomes: Array | None = None,
) -> StudyView:
    """All arrays are as a study stores them, with a row for each rollout."""
    numbers, measured = np.arange(1, len(rewards) + 1), None
    if outcomes is not None:
        measured = Measurements.of(problem, numbers, np.isnan(rewards), contexts, outcomes)

    def read(rows: Array) -> list[tuple[Array, Array]]:
        return list(zip(contexts[rows], params[rows], strict=True))

    return StudyView(problem, policy, start, numbers, rewards, read, measured)


def choice_log(n: int, seed: int = 0) -> tuple[Array, Array, Array]:
    """Contexts, parameters, and rewards that the parameters do not affect, with noise of 10."""
    rng = np.random.default_rng(seed)
    ligand, solvent = np.arange(n) % 14, rng.integers(4, size=n)
    contexts = np.column_stack([ligand, solvent, rng.normal(size=n)])
    params = np.column_stack([rng.choice([90.0, 105, 120], n), rng.uniform(size=n)])
    rewards = rng.uniform(0, 50, 14)[ligand] + 4 * solvent + 10 * rng.standard_t(5, n) / 1.3
    return contexts, params, rewards
