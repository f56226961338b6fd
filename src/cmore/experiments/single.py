"""One learning run on a task, with a checkpoint that holds the loop's progress too."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cmore._storage import write_file
from cmore.experiments.methods import make_task
from cmore.optimizers.base import Optimizer
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.readers.logs import read_photographs
from cmore.tasks.base import Task
from cmore.tasks.frames import FRAME

CHECKPOINT = "checkpoint.npz"
EXTREMES = 5  # best rollouts, and as many worst, that a run keeps for its report
_TASKS_WITH_OPTION = {
    "background": ("planar-arm", "room"),
    "images": ("arm6",),
    "data": ("football",),
    "outcomes": ("planar-arm", "room", "arm6", "arm6-side"),
}


def build_task(recipe: dict[str, Any]) -> Task:
    """The task that a run's recipe names, with the user's pictures if it has any."""
    options: dict[str, Any] = {}
    for key, tasks in _TASKS_WITH_OPTION.items():
        if key in recipe and recipe["task"] not in tasks:
            expected = " or ".join(tasks)
            raise ValueError(f"--{key}: expected the task {expected}, got {recipe['task']}")
    if recipe["task"] == "football":
        if "data" not in recipe:
            raise ValueError("football: expected --data, the .npz file of its photographs")
        options["path"] = recipe["data"]
    if "background" in recipe:
        options["background"] = recipe["background"]
    if "images" in recipe:
        options["frames"], options["positions"] = read_photographs(Path(recipe["images"]), FRAME)
    return make_task(recipe["task"], recipe["seed"], **options)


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

    def set_budget(self, task: Task, rollouts: int = 0) -> None:
        """Spend up to `rollouts` in all; with 0, the budget set before, or else the task's."""
        batches = self.recipe.pop("iterations", task.iterations)  # as the first release kept it
        budget = rollouts or self.recipe.get("rollouts", batches * task.batch_size)
        if not self.optimizer.rollouts and budget < (least := self.next_batch(task)):
            raise ValueError(f"--rollouts: expected at least a batch of {least}, got {budget}")
        self.recipe["rollouts"] = budget

    def ended(self, task: Task) -> bool:
        """Whether the next batch is over budget. None is split, so a longer run starts the same."""
        return self.optimizer.rollouts + self.next_batch(task) > self.recipe["rollouts"]

    def next_batch(self, task: Task) -> int:
        """The size of the next batch: the protocol's, unless the optimiser sizes its own."""
        return self.optimizer.due if self.recipe["method"] == "global" else task.batch_size

    def practise(self, task: Task) -> None:
        """Run the next batch."""
        first = self.optimizer.rollouts + 1
        situations, params, outcomes = task.practise(
            self.optimizer, self.recipe.get("outcomes", False), rollouts=self.next_batch(task)
        )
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
