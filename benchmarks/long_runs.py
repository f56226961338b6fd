"""What `GlobalCMORE` costs in a long run, and with full-size frames.

python benchmarks/long_runs.py [level] [study] [predict]
"""

import io
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from learning import Located
from PIL import Image
from study import medians, show

import cmore
from cmore._util.threads import one_thread
from cmore.optimizers.base import to_bytes
from cmore.optimizers.surrogate.buffer import MAX_VALUES
from cmore.tasks import Room

FULL = 20  # times 24 × 32
TIMED = 1000  # rollouts before each mark
BUDGETS = (2000, 3500)  # by the second, the optimiser's memory of full frames is full


def level(folder: Path) -> None:
    """The planar arm given the ball's position, for 50,000 rollouts."""
    task = Located(0)
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=0)
    for mark in (5000, 10_000, 20_000, 50_000):
        for end in (mark - TIMED, mark):
            began = time.process_time()
            while left := end - optimizer.rollouts:
                task.practise(optimizer, rollouts=min(optimizer.due, left))
        each, size = (time.process_time() - began) / TIMED, len(to_bytes(optimizer))
        reward = task.score(optimizer.predict)["reward"]
        print(f"{mark:,}: {each * 1e3:.1f} ms a rollout, {size / 1e6:.1f} MB, reward {reward:.2f}")


def study(folder: Path) -> None:
    """`room` with outcomes through a study, a rollout at a time, at both sizes."""
    for scale in (1, FULL):
        task, seconds, done = Room(0, scale=scale), 0.0, 0
        start = cmore.GlobalCMORE(task.start.offset, 1.0, task.start.context_shape, seed=0)
        study = cmore.Study.create(folder / f"{scale}.db", start)
        for budget in BUDGETS:
            for i in range(done, budget):
                seen = task.sample(1, task.stream("training", i))
                seconds -= time.process_time()
                trial = study.ask(seen.contexts[0])
                results = task.rollout(trial.params[None], seen.truth)
                study.tell(trial, results.rewards[0], results.measured[0])
                seconds += time.process_time()
            done, peak = budget, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(
                f"{task.start.context_shape}, {budget:,} rollouts: reward "
                f"{task.score(study.policy.predict)['reward']:.2f}, {seconds / budget * 1e3:.0f} "
                f"ms each, peak {peak:.2f} GiB, file {study.path.stat().st_size / 1e9:.2f} GB"
            )
    kept = study.optimizer()._state.memory.rollouts.contexts["cells"]
    print(f"its memory holds {len(kept):,} frames, {kept.size / MAX_VALUES:.0%} of the most")


def predict(folder: Path) -> None:
    """One full frame, beside decoding it."""
    task, file = Room(0, scale=FULL), io.BytesIO()
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=0)
    while not len(optimizer.policy.encoder.columns):
        task.practise(optimizer, outcomes=True)
    frame = task.sample(1, np.random.default_rng(0)).contexts[0]
    Image.fromarray(frame).save(file, "JPEG")
    calls = {"decode": lambda: Image.open(file).load(), "predict": lambda: optimizer.predict(frame)}
    show(medians(calls, 100))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["level", "study", "predict"]:
        with tempfile.TemporaryDirectory() as name, one_thread():
            globals()[part](Path(name))
