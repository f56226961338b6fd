"""One batch of rollouts, from the asks to the tells, that loses none which finished."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.base import Optimizer, outcome_width
from cmore.optimizers.rollouts import check_outcomes
from cmore.run.attempts import Attempt, Reward, run_all

if TYPE_CHECKING:
    from cmore.study import Study


class Batch:
    """The results so far, by position. `show` is called with their number as each comes in."""

    def __init__(self, show: Callable[[int], None]) -> None:
        self._show = show
        self._results: dict[int, Attempt] = {}

    def in_order(self) -> list[Attempt]:
        """The results in the order of asking, which no executor changes."""
        return [self._results[i] for i in sorted(self._results)]

    def run_with_optimizer(
        self, optimizer: Optimizer[Any], reward: Reward, contexts: Array, executor: Executor | None
    ) -> None:
        """Run a rollout for each context, and tell the optimiser of all that finish."""
        params, width = optimizer.ask(contexts), outcome_width(optimizer)
        measured: dict[int, Array] = {}

        def keep(i: int, result: Attempt) -> None:
            nonlocal width
            self._keep(i, result)  # first, so that a mistake in the outcomes costs no reward
            if (row := check_outcomes(result.outcomes, 1, width)[0]).size:
                measured[i], width = row, len(row)

        try:
            run_all(reward, zip(params.copy(), contexts.copy(), strict=True), executor, keep)
        finally:
            if ran := sorted(self._results):
                rewards, outcomes = [r.reward for r in self.in_order()], [*map(measured.get, ran)]
                _tell_despite_interrupt(optimizer, contexts[ran], params[ran], rewards, outcomes)

    def run_with_study(
        self, study: Study, reward: Reward, sample: Any, executor: Executor | None
    ) -> None:
        """Run a trial for each context of `sample`, and store each result as it finishes."""
        plain, is_table = study.problem.is_plain, hasattr(sample, "columns")
        asked = sample.to_dict("records") if is_table else list(sample)
        shown = np.array(sample) if plain else copy.deepcopy(asked)
        if plain and is_table:  # rows keep their labels, which a study with names goes by
            asked = [row for _, row in sample.iterrows()]
        trials = []

        def jobs() -> Iterator[tuple[Any, Any]]:  # lazy, so that a serial run leaves few pending
            for context, own in zip(asked, shown, strict=True):
                trials.append(trial := study.ask(context))
                yield trial.params.copy() if plain else trial.named, own

        def keep(i: int, result: Attempt) -> None:
            self._keep(i, result)
            try:
                study.tell(trials[i], result.reward, result.outcomes, in_order=True)
            except ValueError:  # a mistake in the outcomes must cost no reward
                study.tell(trials[i], result.reward, in_order=True)
                raise

        run_all(reward, jobs(), executor, keep)

    def _keep(self, i: int, result: Attempt) -> None:
        self._results[i] = result
        self._show(len(self._results))


def _tell_despite_interrupt(optimizer: Optimizer[Any], *rollouts: Any) -> None:
    """Tell rollouts that are paid for. It takes a second Ctrl-C to abandon their update."""
    before = optimizer.rollouts
    try:
        optimizer.tell(*rollouts)
    except KeyboardInterrupt:
        if optimizer.rollouts == before:
            optimizer.tell(*rollouts)
        raise
