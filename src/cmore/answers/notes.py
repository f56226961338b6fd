"""Notes on what the optimiser did not learn from, in the user's names."""

from __future__ import annotations

from collections.abc import Sequence

from cmore.answers.study_view import sensors_of
from cmore.answers.wording import counted, listed
from cmore.optimizers.history import Record
from cmore.policy.base import Policy
from cmore.problem import Problem


def set_aside(history: Sequence[Record], problem: Problem, policy: Policy) -> list[str]:
    """A sentence for each reason why trials or parameters were passed over."""
    notes = []
    if glitched := [record for record in history if record.glitches]:
        columns = list(problem.input_names)
        if problem.has_bare_context:
            columns = [sensor.name for sensor in sensors_of(problem, policy).values()]
        positions = sorted({j for record in glitched for j in record.glitched})
        names = dict.fromkeys(columns[j] if columns else f"sensor {j}" for j in positions)
        n = sum(record.glitches for record in glitched)
        notes.append(
            f"Set aside for a wild reading of {listed(names)}: {counted(n, 'trial')}, found by "
            f"trial {listed(str(record.rollouts) for record in glitched)}."
        )
    if unused := sum(record.unused for record in history):
        notes.append(f"{counted(unused, 'logged trial')} had nothing to teach the policy.")
    if history and history[-1].unexplored:
        names = dict.fromkeys(problem.free[j].name for j in history[-1].unexplored)
        notes.append(
            f"The log never varied {listed(names)}, so it teaches nothing there. To start from "
            "what its controller did, make a study with `cmore init --demos`."
        )
    return notes
