"""The one number by which a trial is judged: its name, its unit, and which way is better."""

from __future__ import annotations

from typing import NamedTuple

from cmore.problem import Problem


class Score(NamedTuple):
    """`sign` is 1 if higher is better, and otherwise −1.

    `outcome` is the index of the outcome that is the score itself, as a goal that stands alone is.
    `is_bounded` if the score is the cost of missed targets, which cannot fall under 0.
    """

    name: str
    sign: float
    unit: str | None = None
    outcome: int | None = None
    is_bounded: bool = False

    @staticmethod
    def of(problem: Problem) -> Score:
        """It is called a "score" if it adds up parts of several kinds."""
        specs = problem.outcome_specs
        aimed = [j for j, spec in enumerate(specs) if spec.goal]
        has_targets = any(spec.target is not None for spec in specs)
        if len(aimed) == 1 and not has_targets:
            spec = specs[aimed[0]]
            return Score(spec.name, 1.0 if spec.goal == "maximize" else -1.0, spec.unit, aimed[0])
        if aimed:
            return Score("score", 1.0)
        if problem.has_reward and has_targets:
            return Score("score", problem.sign)
        name = "cost" if problem.minimize else "reward"
        return Score(name, problem.sign, is_bounded=not problem.has_reward)


def has_front(problem: Problem) -> bool:
    """Whether several outcomes have goals, so that there is a Pareto front."""
    return sum(bool(spec.goal) for spec in problem.outcome_specs) > 1
