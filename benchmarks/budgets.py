"""What `GlobalCMORE` learns within a budget: the tables of docs/benchmarks.md.

    python benchmarks/budgets.py [VARIANT ...] [--seeds 3] [--only NAME ...]

The variant `GlobalCMORE` is the default, and each of the others takes one part away. It was
tuned on seeds from 100 up; these runs use seeds from 0. `football` needs the path of its
photographs in CMORE_FOOTBALL, and `reacher-frames` needs OSMesa.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from ablations import VARIANTS, applied
from harness import choices, code_version, trials
from problems import SUITE, PositionArm, SuiteTask
from workshop import PROBLEMS, Workshop

import cmore
from cmore.tasks import Arm6, Football, PlanarArm, Quadratic, Room
from cmore.tasks.base import Task

sys.path.append(str(Path(__file__).parent.parent / "examples"))


def reacher(seed: int, position: bool) -> Task:
    from reacher_frames import make_task

    return make_task(seed, position)


def football(seed: int) -> Task:
    return Football(os.environ["CMORE_FOOTBALL"], seed)


OUTCOMES = "-with-outcomes"  # ends the name of a case in which outcomes are told
OVERHEAD = partial(Arm6, threads=1)
SIDE = partial(Arm6, side=True, threads=1)

# name: (the task for a seed, the budgets at which it is scored)
CASES: dict[str, tuple[Callable[[int], Task], tuple[int, ...]]] = {
    "position": (PositionArm, (1000, 2000, 3000, 5000)),
    "position" + OUTCOMES: (PositionArm, (500, 1000, 2000)),
    "planar-arm": (PlanarArm, (1000, 2000, 3000, 5000)),
    "room": (Room, (2000, 3000, 5000, 10_000)),
    "room" + OUTCOMES: (Room, (500, 1000, 2000)),
    "football": (football, (500, 1000, 3000)),
    "arm6": (OVERHEAD, (2000, 5000, 10_000)),
    "arm6" + OUTCOMES: (OVERHEAD, (1000, 2000)),
    "arm6-side": (SIDE, (2000, 5000, 10_000, 25_000)),
    "arm6-side" + OUTCOMES: (SIDE, (1000, 2000)),
    "reacher-position": (partial(reacher, position=True), (0, 250, 500, 1000)),
    "reacher-frames": (partial(reacher, position=False), (0, 250, 500, 1000)),
    "quadratic": (Quadratic, (1190, 3500)),
    **{name: (partial(SuiteTask, p), (p.budget // 3, p.budget)) for name, p in SUITE.items()},
    **{f"workshop-{name}": (partial(Workshop, name), (100,)) for name in PROBLEMS},
}


def score(task: Task, predict: Callable) -> dict[str, float]:
    if isinstance(task, SuiteTask):
        return {"closed": 1 - task.gap_left(predict)}
    if isinstance(task, Workshop):
        return {"closed": task.closed(predict(task.scored), task.scored)}
    return task.score(predict)


def learning_curve(
    task: Task, budgets: Sequence[int], outcomes: bool = False, method: str = "GlobalCMORE"
) -> list[dict[str, float]]:
    """The scores at each budget, with the CPU seconds so far, the task's included."""
    scores, seconds, earned = [], 0.0, 0.0
    optimizer = getattr(cmore, method).from_policy(task.start, seed=task.seed)
    for budget in budgets:
        began = time.process_time()
        while left := budget - optimizer.rollouts:
            n = min(optimizer.due, left)
            seen, params, _ = task.practise(optimizer, outcomes, rollouts=n)
            earned += n * task.closed(params, seen.truth) if isinstance(task, Workshop) else 0
        seconds += time.process_time() - began
        scores.append(score(task, optimizer.predict) | {"seconds": seconds})
        if earned:
            scores[-1]["earned"] = earned / budget
    return scores


def learned(variant: str, name: str, seed: int) -> list[dict[str, float]]:
    make, budgets = CASES[name]
    with applied([variant]):
        return learning_curve(make(seed), budgets, name.endswith(OUTCOMES))


if __name__ == "__main__":
    variants, names, seeds = choices(__doc__, VARIANTS, CASES, seeds=3)
    cases = [(v, name, s) for name in names for v in variants for s in seeds]
    results = trials(learned, cases, code_version())
    for name in names:
        for variant in variants:
            runs = [results[variant, name, seed] for seed in seeds]
            print(f"{name}, {variant}, after {CASES[name][1]}")
            for key in runs[0][0]:
                table = np.array([[scores.get(key, 0) for scores in run] for run in runs]).round(3)
                print(f"  {key}: mean {table.mean(axis=0).round(3)}, by seed {table[:, -1]}")
