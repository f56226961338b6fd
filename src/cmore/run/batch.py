"""One batch of rollouts, from the asks to the tells, that loses none which finished."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore.optimizers.base import Optimizer, outcome_width
from cmore.optimizers.rollouts import check_outcomes
from cmore.problem.outcomes import OutcomeGoals
from cmore.run import sampling
from cmore.run.attempts import Attempt
from cmore.run.executors import run_all
from cmore.run.remote_call import Reward
from cmore.vision.observations import outcome_rows

if TYPE_CHECKING:
    from cmore.study import Study


class Batch:
    """The results so far, by position. `show` is called with their number as each comes in."""

    def __init__(self, goals: OutcomeGoals | None, show: Callable[[int], None]) -> None:
        self._goals, self._show = goals, show
        self._results: dict[int, Attempt] = {}

    def in_order(self) -> list[Attempt]:
        """The results in the order of asking, which no executor changes."""
        return [self._results[i] for i in sorted(self._results)]

    def run_with_optimizer(
        self, optimizer: Optimizer[Any], reward: Reward, sample: Any, executor: Executor | None
    ) -> None:
        """Run a rollout for each context, and tell the optimiser of all that finish."""
        contexts = sampling.rows(sample, by_name=optimizer.policy.layout is not None)
        params = np.atleast_2d(optimizer.ask(contexts))  # one scalar context looks like no batch
        measured: dict[int, Any] = {}

        def keep(i: int, result: Any, error: Exception | None) -> None:
            attempt = self._keep(i, result, error)  # first: a mistake below must cost no reward
            earlier = next(iter(measured.values()), None)
            if attempt.outcomes is not None and (
                row := _checked(attempt.outcomes, optimizer, self._goals, earlier)
            ):
                measured[i] = row
            _check_has_outcomes(attempt)

        try:
            run_all(
                reward, zip(params.copy(), copy.deepcopy(contexts), strict=True), executor, keep
            )
        finally:
            if ran := sorted(self._results):
                rewards = [attempt.reward or 0.0 for attempt in self.in_order()]
                told = [contexts[i] for i in ran], params[ran], rewards, [*map(measured.get, ran)]
                _tell_despite_interrupt(optimizer, *told)

    def run_with_study(
        self, study: Study, reward: Reward, sample: Any, executor: Executor | None
    ) -> None:
        """Run a trial for each context of `sample`, and store each result as it finishes."""
        problem = study.problem
        is_bare = problem.has_bare_context
        layout = study.policy.layout if is_bare else None
        given = sampling.rows(sample, by_name=not is_bare or layout is not None)
        if layout is not None:
            asked = layout.flatten(given)
        elif is_bare and hasattr(sample, "columns"):
            asked = [row for _, row in sample.iterrows()]  # a study with names goes by the labels
        else:
            asked = sampling.rows(sample, by_name=True)
        trials = []

        def jobs() -> Iterator[tuple[Any, Any]]:  # lazy, so that a serial run leaves few pending
            for context, own in zip(asked, copy.deepcopy(given), strict=True):
                trials.append(trial := study._worker.ask([context], in_order=True)[0])
                yield trial.named if problem.names_params else trial.params.copy(), own

        def keep(i: int, result: Any, error: Exception | None) -> None:
            attempt = self._keep(i, result, error)
            score = 0.0 if attempt.reward is None and not problem.goals else attempt.reward
            try:
                study.tell(trials[i], score, attempt.outcomes, in_order=True)
            except ValueError:
                if problem.has_reward and score is not None:  # wrong outcomes must cost no reward
                    study.tell(trials[i], score, in_order=True)
                raise
            _check_has_outcomes(attempt)

        run_all(reward, jobs(), executor, keep)

    def _keep(self, i: int, result: Any, error: Exception | None) -> Attempt:
        self._results[i] = Attempt.of(result, error, self._goals)
        self._show(len(self._results))
        return self._results[i]


def _checked(
    outcomes: Any, optimizer: Optimizer[Any], goals: OutcomeGoals | None, earlier: Any
) -> Any:
    """One rollout's outcomes, in a form that can be told together with an `earlier` one's."""
    is_named = isinstance(outcomes, Mapping)
    if earlier is not None and is_named != isinstance(earlier, Mapping):
        raise ValueError("outcomes: expected a dict from every rollout or from none, got both")
    if is_named and goals is not None and not goals.names:
        raise ValueError(
            "outcomes: expected a sequence, as they were declared in a list, got a dict"
        )
    if is_named:
        check_outcomes(outcome_rows([outcomes], optimizer._outcome_names)[0], 1)
        return outcomes
    return check_outcomes(outcomes, 1, outcome_width(optimizer) or len(earlier or ()))[0].tolist()


def _check_has_outcomes(attempt: Attempt) -> None:
    if attempt.lacks_outcomes:
        raise ValueError(
            "reward(params, context): expected a tuple (reward, outcomes), or with targets or "
            f"goals the outcomes alone, as those or limits need them; got only {attempt.reward}"
        )


def _tell_despite_interrupt(optimizer: Optimizer[Any], *rollouts: Any) -> None:
    """Tell rollouts that are paid for. It takes a second Ctrl-C to abandon their update."""
    before = optimizer.rollouts
    try:
        optimizer.tell(*rollouts)
    except KeyboardInterrupt:
        if optimizer.rollouts == before:
            optimizer.tell(*rollouts)
        raise
