"""Tune every baseline on seeds of its own; `methods.TUNED` holds the winners.

    python benchmarks/tune_baselines.py [FOLDER]

Each baseline gets five settings per task, the paper's among them: at full length on two seeds for
`quadratic`, and at half length on one seed for the arms. Finished trials are kept in FOLDER.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cmore.experiments.methods import METHODS, TASKS, nuclear_on_images, pca_on_images
from cmore.experiments.trials import Job, run_missing
from cmore.models import NuclearNorm, Ridge, RidgePCA

# (KL bound, entropy decay, λ)
ARM_STEPS = [(0.05, 0.9998, 1e-2), (0.05, 0.9998, 10.0), (0.3, 0.9995, 0.3), (0.3, 0.9995, 100.0)]
QUADRATIC_STEPS = [(0.9, 0.99, 1e-9), (3.0, 0.98, 1e-9), (0.9, 0.99, 1e-2), (3.0, 0.97, 1e-13)]


def steps(settings: list[tuple], model: Callable) -> list[dict[str, Any]]:
    return [
        {"kl_bound": kl, "entropy_decay": decay, "model": model(l2), "kl_stop": 0.0}
        for kl, decay, l2 in settings
    ]


def table(names: str, *rows: tuple) -> list[dict[str, Any]]:
    return [dict(zip(names.split(), row, strict=True)) for row in rows]


ARM_GRID = {
    "nuclear": steps(ARM_STEPS, nuclear_on_images),
    "ridge": steps(ARM_STEPS, Ridge),
    "ridge-pca": steps(ARM_STEPS, pca_on_images),
    "creps": table(
        "kl_bound components window l2",
        (0.1, 10, 250, 1e-4),
        (0.1, 30, 250, 1.0),
        (0.2, 30, 1000, 1e-4),
        (0.05, 40, 1000, 1.0),
    ),
    "ccmaes": table(
        "batch_size components l2", (250, 10, 0.01), (250, 30, 1.0), (500, 30, 0.01), (500, 60, 1.0)
    ),
}
GRID = {
    "quadratic": {
        "nuclear": steps(QUADRATIC_STEPS, lambda l2: NuclearNorm(l2, 1e4 * l2, 1e-12, 10)),
        "ridge": steps(QUADRATIC_STEPS, Ridge),
        "ridge-pca": steps(QUADRATIC_STEPS, lambda l2: RidgePCA(20, l2)),
        "creps": table(
            "kl_bound components window",
            (0.3, 20, 700),
            (0.3, 25, 700),
            (0.9, 25, 700),
            (0.5, 25, 350),
        ),
        "ccmaes": table("batch_size l2", (105, 1.0), (210, 0.01), (210, 1.0), (350, 0.01)),
    },
    "planar-arm": ARM_GRID,
    "arm6": ARM_GRID,
}


def main(folder: Path) -> None:
    for task, grid in GRID.items():
        seeds, share, metric = (
            ([100, 101], 1, "log_reward") if task == "quadratic" else ([100], 2, "reward")
        )
        for name, changes in grid.items():
            length = TASKS[task].iterations // share
            tried = [
                (change, [Job(task, METHODS[task][name].but(**change), s, length) for s in seeds])
                for change in [{}, *changes]
            ]
            list(run_missing([j for _, jobs in tried for j in jobs], folder, os.cpu_count()))
            for i, (change, jobs) in enumerate(tried):
                score = np.mean([job.result(folder)[-1][metric] for job in jobs])
                print(f"{task} {name} {i}: {score:7.2f}  {str(change)[:130]}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/tuning"))
