"""What the scorecard runs: for each family, its rows, each a function from a seed to figures."""

from collections.abc import Callable
from functools import partial

import harm
import safety
import targets
from budgets import learning_curve
from machine_task import MachineTask
from machines import MACHINES
from problems import SUITE, PositionArm, SuiteTask
from scenes import SCENES
from workshop import PROBLEMS, Workshop

from cmore.tasks import PlanarArm, Quadratic, Room
from cmore.tasks.base import Task

Figures = dict[str, float]

SCORED_SCENES = ("part", "depth", "two", "size", "angle")
LOWEST_CLOSED = -1.0  # twice the start's cost; or one disaster would swamp its family's spread


def learning(
    make: Callable[[int], Task], keys: str, budgets: tuple[int, ...], seed: int, **options
) -> Figures:
    """The task's scores that `keys` names, at each budget."""
    curve = zip(budgets, learning_curve(make(seed), budgets, **options), strict=True)
    return {f"{key} at {n}": scores[key] for n, scores in curve for key in keys.split()}


def row(make: Callable[[int], Task], keys: str, *budgets: int, **options) -> Callable:
    return partial(learning, make, keys, budgets, **options)


def bad_start(name: str, seed: int) -> Figures:
    scores = harm.closed_by_count("GlobalCMORE", name, seed, (50, 150))
    curve = {n: max(closed, LOWEST_CLOSED) for n, closed in scores}
    return {"closed at 50": curve[50], "closed at 150": curve[150], "worst": min(curve.values())}


def limited(name: str, seed: int) -> Figures:
    return safety.figures(name, safety.safety_run("GlobalCMORE", name, seed))


def targeted(method: str, name: str, seed: int) -> Figures:
    figures = targets.figures(name, targets.targets_run(method, name, seed))
    return {key: figures[key] for key in ("closed at 25", "closed at 50")}


def suite(name: str, budget: int, **options) -> Callable:
    return row(partial(SuiteTask, SUITE[name]), "closed", budget, **options)


FAMILIES: dict[str, dict[str, Callable[[int], Figures]]] = {
    "small": {name: row(partial(Workshop, name), "closed earned", 100) for name in PROBLEMS},
    "machines": {name: row(partial(MachineTask, name), "closed", 50, 300) for name in MACHINES},
    "limits": {name: partial(limited, name) for name in safety.SETS["tuning"]},
    "targets": {name: partial(targeted, "GlobalCMORE", name) for name in targets.SETS["tuning"]},
    "outcomes": {
        f"{name}-by-reward": partial(targeted, "outcomes", name) for name in targets.SETS["tuning"]
    },
    "harm": {name: partial(bad_start, name) for name in harm.CASES},
    "arm": {
        "position": row(PositionArm, "reward", 1000, 3000),
        "position-with-outcomes": row(PositionArm, "reward", 500, 1000, outcomes=True),
    },
    "cameras": {
        "planar-arm": row(PlanarArm, "reward", 1000, 2000),
        "room": row(Room, "reward", 3000),
        "room-with-outcomes": row(Room, "reward", 1000, outcomes=True),
        **{name: row(SCENES[name], "closed", 500) for name in SCORED_SCENES},
    },
    "quadratic": {
        "paper": row(Quadratic, "log_reward", 1190),
        "rosenbrock-3": suite("rosenbrock-3", 1000),
        "noisy-sphere": suite("noisy", 1000),
        "bump": suite("bump", 1000),
        "binary": suite("binary", 500),
        "distractors": suite("distractors", 1000),
        "far": suite("far", 1000),
        "wide-bump": suite("wide-bump", 3000),
    },
    "local": {
        "local-paper": row(Quadratic, "log_reward", 1190, method="CMORE"),
        "local-noisy-sphere": suite("noisy", 1000, method="CMORE"),
        "local-planar-arm": row(PlanarArm, "reward", 2000, method="CMORE"),
    },
}
ROWS = {name: run for rows in FAMILIES.values() for name, run in rows.items()}
