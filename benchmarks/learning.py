"""How well `CMORE` learns: the tables of docs/benchmarks.md.

    python benchmarks/learning.py [targets] [suite] [ablation] [features]

The default was tuned on seeds from 100 up; these use seeds from 0. `targets` needs scikit-image.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ablations import applied
from harness import trials
from problems import SUITE, PositionArm, SuiteTask

import cmore
from cmore.policy.base import initial_policy
from cmore.tasks import PlanarArm, Quadratic
from cmore.tasks.base import Task

PHOTOS = {"chelsea.png": (0, 60, 255), "rocket.jpg": (255, 40, 0)}

# Each takes one part away: (options, constants to change).
ABLATIONS = {
    "the default": ({}, []),
    "no nuclear norm": ({}, ["models.quadratic.evidence.SHRINKAGE=0.0"]),
    "no B at all": ({}, ["models.quadratic.evidence.SHRINKAGE=1e12"]),
    "no learner with memory": ({"memory": 0.0}, []),
    "no learner with a window": ({"memory": 0.867}, []),
    "fixed penalties": ({"model": cmore.models.NuclearNorm(1e-2, 1e-4, tolerance=1e-6)}, []),
    "fixed bounds": ({"kl_bound": 0.5, "entropy_decay": 0.999}, []),
    "no slowing down": ({}, ["optimizers.local.step_size.MIN_STEP_SCALE=1.0"]),
    "no coarse-to-fine": ({}, ["optimizers.local.adaptive.DETAIL_ROLLOUTS=1e-6"]),
    "no boost of shared directions": ({}, ["models.context_scaler.MAX_BOOST=1.0"]),
}
ABLATED = ("quadratic", "planar-arm", "rosenbrock-3", "noisy", "distractors", "300-distractors")


def learn(task: Task, checkpoints: list[int], score: Callable, **options: Any) -> list:
    """`score(predict)` after each of these numbers of batches."""
    options = {"batch_size": task.batch_size, "seed": task.seed, **options}
    optimizer, scores = cmore.CMORE.from_policy(task.start, **options), []
    for batch in range(1, max(checkpoints) + 1):
        task.practise(optimizer)
        if batch in checkpoints:
            scores.append(score(optimizer.predict))
    return scores


def quadratic(seed: int) -> list[float]:
    task = Quadratic(seed)
    return learn(task, [34, 100], lambda predict: task.score(predict)["log_reward"])


def arm(photo: str, seed: int) -> list[list[float]]:
    options = {}
    if photo in PHOTOS:
        from skimage import data_dir

        options = {"background": Path(data_dir, photo), "ball_color": PHOTOS[photo], "uint8": True}
    task = PlanarArm(seed, **options)
    return learn(task, [200, 400, 1000], lambda predict: list(task.score(predict).values()))


def gap(name: str, seed: int) -> list[float]:
    task = SuiteTask(SUITE[name], seed)
    return learn(task, [task.iterations // 3, task.iterations], task.gap_left)


def ablated(ablation: str, name: str, seed: int, arm_batches: int = 200) -> float:
    options, constants = ABLATIONS[ablation]
    if ablation == "no nuclear norm" and name in ("planar-arm", "300-distractors"):
        return float("nan")  # B's rank grows by a batch per update, and the time with its cube
    with applied(constants):
        if name in SUITE:
            task = SuiteTask(SUITE[name], seed)
            batches = 25 if name == "distractors" else task.iterations
            return learn(task, [batches], task.gap_left, **options)[0]
        task, batches, key = (
            (Quadratic(seed), 25, "log_reward")
            if name == "quadratic"
            else (PlanarArm(seed), arm_batches, "reward")
        )
        return learn(task, [batches], task.score, **options)[0][key]


FEATURES = {
    "none": None,
    "Polynomial(3)": cmore.Polynomial(3),
    "RadialBasis, 7 by 7": cmore.RadialBasis(np.mgrid[-15:15:7j, -15:15:7j].reshape(2, -1).T, 4.0),
}


def with_features(name: str, seed: int) -> float:
    task = PositionArm(seed)
    task.start = initial_policy(task.start.offset, 1.0, 2, features=FEATURES[name])
    return learn(task, [200], task.score)[0]["reward"]


def targets() -> None:
    scores = np.array(list(trials(quadratic, [(seed,) for seed in range(10)]).values()))
    print(
        "quadratic at 1,190 and 3,500 rollouts: median",
        np.median(scores, 0),
        "least",
        scores.min(0),
    )
    for photo, n in [("coffee", 5), *((name, 3) for name in PHOTOS)]:
        scores = np.array(list(trials(arm, [(photo, seed) for seed in range(n)]).values()))
        means = scores.mean(axis=0).round(3).tolist()
        print(photo, "reward and hits at 10, 20 and 50 thousand:", means, scores[:, -1, 0].round(2))


def suite() -> None:
    gaps = trials(gap, [(name, seed) for name in SUITE for seed in range(5)])
    for name, p in SUITE.items():
        early, final = np.array([gaps[name, seed] for seed in range(5)]).T
        closed = " | ".join(
            f"{1 - x:.1%}" for x in (np.median(early), np.median(final), final.max())
        )
        print(
            f"| {name} | {p.n_params} | {p.n_contexts} | {p.budget:,} |",
            closed,
            f"| {np.median(final):.0e} |",
        )


def ablation() -> None:
    scores = trials(
        ablated, [(a, name, s) for a in ABLATIONS for name in ABLATED for s in range(3)]
    )
    print("| |", " | ".join(ABLATED), "|")
    for a in ABLATIONS:
        medians = {name: np.median([scores[a, name, s] for s in range(3)]) for name in ABLATED}
        print(
            f"| {a} |",
            " | ".join(f"{x:{'.0e' if n in SUITE else '.1f'}}" for n, x in medians.items()),
            "|",
        )
    late = trials(ablated, [("no slowing down", "planar-arm", seed, 1000) for seed in range(5)])
    print("no slowing down, planar-arm after 50,000 rollouts:", np.mean(list(late.values())))


def features() -> None:
    scores = trials(with_features, [(name, seed) for name in FEATURES for seed in range(3)])
    for name in FEATURES:
        print(f"| {name} | {np.mean([scores[name, seed] for seed in range(3)]):.2f} |")


if __name__ == "__main__":
    for table in (targets, suite, ablation, features):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()
