"""What a report shows, gathered from a study or from a run."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cmore._checks import Array
from cmore.contexts import featurize
from cmore.experiments.single import CHECKPOINT, EXTREMES, Run, extremes
from cmore.optimizers.base import Optimizer
from cmore.problem.names import numbered
from cmore.study import Study

_SAMPLE_VALUES = 2_000_000  # the latest contexts, up to this size, give the variables' ranges


@dataclass(frozen=True)
class Source:
    """`ranked` holds the worst and best trials, worst first; `recent` some of the contexts."""

    title: str
    optimizer: Optimizer[Any]
    counts: dict[str, int]
    names: Sequence[str]
    context_names: Sequence[str]
    ranked: Sequence[dict[str, Any]]
    recent: Sequence[Array]
    scores: Sequence[dict[str, float]] = ()

    @property
    def best(self) -> Sequence[dict[str, Any]]:
        return self.ranked[::-1][:EXTREMES]

    @property
    def worst(self) -> Sequence[dict[str, Any]]:
        return self.ranked[:EXTREMES]

    @property
    def sample(self) -> Array:
        """The recent contexts as rows of features."""
        if not self.recent:
            return np.empty((0, 0))
        return featurize(np.array(self.recent, dtype=float), self.optimizer.policy.features)


def read_source(path: Path) -> Source:
    """A study file, a checkpoint, or the folder of a `cmore run`."""
    file = path / CHECKPOINT if path.is_dir() else path
    with file.open("rb") as opened:
        is_checkpoint = opened.read(2) == b"PK"
    return (
        from_run(Run.load(file), path.resolve().name) if is_checkpoint else from_study(Study(file))
    )


def from_study(study: Study) -> Source:
    """Reads every trial once, and keeps few."""
    problem, optimizer = study.problem, study.optimizer()
    size = int(np.prod(problem.context_shape))
    recent: deque[Array] = deque(maxlen=min(1000, 2 + _SAMPLE_VALUES // (size + 1)))
    ranked: list[dict[str, Any]] = []
    for trial in study.trials():
        recent.append(trial.context)
        if trial.reward is not None:
            ranked = extremes([*ranked, vars(trial)])
    names = problem.names, problem.context_names or numbered("c", size)
    return Source(study.path.name, optimizer, study.status(), *names, ranked, recent)


def from_run(run: Run, title: str) -> Source:
    """A checkpoint has only the trials that `cmore run` kept in it."""
    optimizer, policy = run.optimizer, run.optimizer.policy
    completed, updates = optimizer.rollouts - optimizer.failed, len(optimizer.history)
    counts = {"completed": completed, "failed": optimizer.failed, "updates": updates}
    names = numbered("p", policy.n_params), numbered("c", int(np.prod(policy.context_shape)))
    recent = [trial["context"] for trial in run.extremes]
    return Source(title, optimizer, counts, *names, run.extremes, recent, run.scores)
