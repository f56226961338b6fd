"""What `GlobalCMORE` costs in a long run, and with full-size frames.

python benchmarks/long_runs.py [level] [study] [predict] [--seeds 1] [--first-seed 0]
"""

import io
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import seed_range, seeded_parser
from PIL import Image
from problems import PositionArm
from study import medians, show

import cmore
from cmore._util.threads import one_thread
from cmore.optimizers.base import to_bytes
from cmore.optimizers.surrogate.buffer import MAX_FRAME_VALUES
from cmore.tasks import Room

FULL_SCALE = 20  # times the task's frame of 24 × 32, which makes 480 × 640
BUDGETS = (2000, 3500)  # by the second, the optimiser's buffer of full frames is full
REPORTED = (5000, 10_000, 20_000, 50_000)
SCORE_EVERY = 250  # rollouts
TIMED = 1000  # rollouts before each report


def level(seed: int) -> None:
    """The planar arm given the ball's position: does its cost stay level, and its reward hold?

    The reward is scored on the same contexts each time, and they add no noise.
    """
    task = PositionArm(seed)
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=seed)
    best, fall, seconds = -np.inf, (0.0, 0), []
    for done in range(SCORE_EVERY, REPORTED[-1] + 1, SCORE_EVERY):
        began = time.process_time()
        while left := done - optimizer.rollouts:
            task.practise(optimizer, rollouts=min(optimizer.due, left))
        seconds.append((time.process_time() - began) / SCORE_EVERY)
        reward = task.score(optimizer.predict)["reward"]
        best, fall = max(best, reward), max(fall, (best - reward, done))
        if done in REPORTED:
            print(
                f"{done:,}: {np.mean(seconds[-TIMED // SCORE_EVERY :]) * 1e3:.1f} ms a rollout, "
                f"{len(to_bytes(optimizer)) / 1e6:.1f} MB, reward {reward:.2f}, best {best:.2f}, "
                f"largest fall under its best so far {fall[0]:.2f} (after {fall[1]:,})",
                flush=True,
            )


def study(seed: int) -> None:
    """`room` with outcomes through a study, a rollout at a time, at both sizes."""
    folder = tempfile.TemporaryDirectory()
    for scale in (1, FULL_SCALE):
        task, seconds, done = Room(seed, scale=scale), 0.0, 0
        start = cmore.GlobalCMORE(task.start.offset, 1.0, task.start.context_shape, seed=seed)
        study = cmore.Study.create(Path(folder.name, f"{scale}.db"), start)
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
    kept = study.optimizer()._state.buffer.frames
    print(f"its buffer holds {len(kept):,} frames, {kept.size / MAX_FRAME_VALUES:.0%} of the most")
    folder.cleanup()


def predict(seed: int) -> None:
    """One full frame, beside decoding it."""
    task, file = Room(seed, scale=FULL_SCALE), io.BytesIO()
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=seed)
    while not len(optimizer.policy.encoder.columns):
        task.practise(optimizer, outcomes=True)
    frame = task.sample(1, np.random.default_rng(0)).contexts[0]
    Image.fromarray(frame).save(file, "JPEG")
    calls = {"decode": lambda: Image.open(file).load(), "predict": lambda: optimizer.predict(frame)}
    show(medians(calls, 100))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, study, predict)}
    parser = seeded_parser(__doc__, seeds=1)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    given = parser.parse_args()
    for name in given.parts or parts:
        for seed in seed_range(given):
            with one_thread():
                parts[name](seed)
