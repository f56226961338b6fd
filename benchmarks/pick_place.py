"""Meta-World's pick-place from the true state, with targets: a task in two stages.

    python benchmarks/pick_place.py [--seeds 5] [--first-seed 0]

docs/tasks.md defines it. It needs `pip install metaworld packaging`, and renders nothing.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from harness import code_version, seed_range, seeded_parser, trials

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream

sys.path.append(str(Path(__file__).parent.parent / "examples"))

BUDGETS = (25, 50, 100)
N_TRAINING, N_TEST = 300, 50
OFFSETS = [{"target": 0, "tolerance": 1}] * 5  # cm
MIN_DISTANCE = 0.15  # m between the puck and the goal, seen from above, as Meta-World requires


class PickPlace:
    """A start is the puck's position and the goal's. The context is those, in cm."""

    def __init__(self, seed: int) -> None:
        from metaworld.envs import SawyerPickPlaceEnvV3

        self.env = env = SawyerPickPlaceEnvV3()
        env._set_task_called = env._freeze_rand_vec = True
        env._partially_observable = False
        del env.sawyer_observation_space
        space = env._random_reset_space
        starts = stream(seed, "starts").uniform(space.low, space.high, (4 * N_TRAINING, 6))
        is_apart = np.linalg.norm(starts[:, :2] - starts[:, 3:5], axis=1) >= MIN_DISTANCE
        self.starts = starts[is_apart][: N_TRAINING + N_TEST]
        self.contexts = 100 * self.starts[:, [0, 1, 3, 4, 5]]

    def episode(self, row: int, params: Array) -> tuple[bool, Array]:
        """The success, the puck's offset from the goal, and the hand's from it at gripping."""
        from push_frames import move

        self.env._last_rand_vec = self.starts[row]
        seen = self.env.reset()[0]
        seen, *_ = move(self, seen, params[:2], 11, -1, steps=14)
        seen, *_ = move(self, seen, params[:2], 4.5, -1, steps=14)
        at_gripping = seen[:2] - seen[4:6]
        seen, *_ = move(self, seen, params[:2], 4.5, 0.6, steps=8)
        seen, *_ = move(self, seen, params[2:4], params[4] + 3, 0.6, steps=39)
        seen, _, success = move(self.env, seen, params[2:4], params[4] + 3, 0.6, steps=1)
        return success, 100 * np.append(seen[4:7] - seen[-3:], at_gripping)

    def step(self, action: Array) -> tuple:
        from cameras import step_without_reward

        return step_without_reward(self.env, action)


def successes(seed: int) -> dict[str, list[float]]:
    """The share of test starts that `predict` solves at each budget, and the furthest draw in σ."""
    warnings.simplefilter("ignore")
    task, found, furthest = PickPlace(seed), [], 0.0
    mean, sigma = task.contexts.mean(axis=0), np.ptp(task.contexts, axis=0) / 4
    optimizer = cmore.GlobalCMORE(mean, sigma, 5, seed=seed, outcomes=OFFSETS)
    for n, row in enumerate(stream(seed, "training").integers(N_TRAINING, size=BUDGETS[-1]), 1):
        params = optimizer.ask(task.contexts[row])
        furthest = max(furthest, np.abs((params - mean) / sigma).max())
        optimizer.tell(task.contexts[row], params, outcomes=task.episode(row, params)[1])
        if n in BUDGETS:
            tested = enumerate(optimizer.predict(task.contexts[N_TRAINING:]), N_TRAINING)
            found.append(np.mean([task.episode(*each)[0] for each in tested]))
    return {"success": found, "furthest": furthest}


if __name__ == "__main__":
    seeds = seed_range(seeded_parser(__doc__, seeds=5).parse_args())
    runs = trials(successes, [(seed,) for seed in seeds], code_version()).values()
    table = np.array([run["success"] for run in runs])
    print(f"success after {BUDGETS}: mean {table.mean(0).round(2)}, worst {table.min(0).round(2)}")
    print(f"furthest draw from the start: {max(run['furthest'] for run in runs):.1f} σ")
