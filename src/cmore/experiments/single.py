"""One learning run on a task, with a checkpoint that holds the loop's progress too."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cmore._storage import write_file
from cmore.experiments.methods import TASKS
from cmore.optimizers.base import Optimizer, from_bytes, to_bytes
from cmore.readers.logs import read_photographs
from cmore.tasks.base import Task
from cmore.tasks.frames import FRAME

CHECKPOINT = "checkpoint.npz"
EXTREMES = 5


def build_task(recipe: dict[str, Any]) -> Task:
    """The task that a run's recipe names, with the user's pictures if it has any."""
    options: dict[str, Any] = {}
    for key, task in (("background", "planar-arm"), ("images", "arm6")):
        if key in recipe and recipe["task"] != task:
            raise ValueError(f"--{key}: expected the task {task}, got {recipe['task']}")
    if "background" in recipe:
        options["background"] = recipe["background"]
    if "images" in recipe:
        options["frames"], options["positions"] = read_photographs(Path(recipe["images"]), FRAME)
    return TASKS[recipe["task"]](recipe["seed"], **options)


def extremes(rollouts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The few worst and the few best of `rollouts`, worst first."""
    ranked = sorted(rollouts, key=lambda rollout: rollout["reward"])
    del ranked[EXTREMES:-EXTREMES]
    return ranked


@dataclass
class Run:
    """`recipe` says how the run was set up. `scores` has the task's score every so often, and
    `extremes` the worst and the best rollouts so far, worst first."""

    optimizer: Optimizer[Any]
    recipe: dict[str, Any] = field(default_factory=dict)
    scores: list[dict[str, float]] = field(default_factory=list)
    extremes: list[dict[str, Any]] = field(default_factory=list)

    @staticmethod
    def load(path: Path) -> "Run":
        """Read any checkpoint; one that `cmore run` did not write has only its optimiser."""
        optimizer, extra = from_bytes(path.read_bytes(), str(path))
        lists = (list(extra.get(name, ())) for name in ("scores", "extremes"))
        return Run(optimizer, extra.get("recipe", {}), *lists)

    def save(self, path: Path) -> None:
        """Write a checkpoint that `cmore.load` reads too."""
        extra = {"recipe": self.recipe, "scores": self.scores, "extremes": self.extremes}
        write_file(path, to_bytes(self.optimizer, extra=extra))

    def practise(self, task: Task) -> None:
        """Run one batch."""
        first = self.optimizer.rollouts + 1
        situations, params, outcomes = task.practise(self.optimizer, rollouts=task.batch_size)
        batch = [
            {
                "id": first + i,
                "reward": reward,
                "params": params[i],
                "context": situations.contexts[i],
            }
            for i, reward in enumerate(outcomes.rewards.tolist())
            if np.isfinite(reward)
        ]
        self.extremes = extremes(self.extremes + batch)

    def score(self, task: Task) -> None:
        """Add the policy's score now to `scores`."""
        scores = task.score(self.optimizer.predict)
        self.scores.append({"rollouts": self.optimizer.rollouts, **scores})
