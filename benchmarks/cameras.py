"""Learning from the cameras of other people's simulators. docs/tasks.md defines the tasks.

    python benchmarks/cameras.py [frames] [state] [--seeds 3] [--only NAME ...]

`frames` learns from the camera, and `state` from the true positions, for comparison. CMORE_DATA is
the folder with metaworld_push.npz and pusht.npz; benchmarks/render.py makes such files. The
tasks with real physics need Meta-World.
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import choices, code_version, trials

import cmore
from cmore._util.checks import Array
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task

sys.path.append(str(Path(__file__).parent.parent / "examples"))

STEM_LENGTH = 120  # of PushT's block, on its board of 512
PUSH_STEPS = 70  # in an episode


class Points(Task):
    """The parameters are points, and the reward is minus their mean distance from the `answers`."""

    def __init__(self, contexts: Array, answers: Array, seed: int) -> None:
        super().__init__(seed)
        self.contexts, self.answers = contexts, answers
        self.n_training = len(answers) - len(answers) // 5
        sigma = np.ptp(answers, axis=0) / 4
        self.start = initial_policy(answers.mean(axis=0), sigma, contexts.shape[1:])

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        rows = rng.integers(self.n_training, size=n)
        return Situations(self.contexts[rows], rows)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        misses = (params - self.answers[truth]).reshape(len(params), -1, 2)
        return Outcomes(-np.linalg.norm(misses, axis=2).mean(axis=1))

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        held_out = np.arange(self.n_training, len(self.answers))
        return self.rollout(predict(self.contexts[held_out]), held_out).means()


class Push(Points):
    """The episodes of examples/push_frames.py, from recorded starts, so nothing is rendered."""

    has_outcomes = True

    def __init__(self, contexts: Array, answers: Array, seed: int, starts: Array) -> None:
        from metaworld.envs import SawyerPushEnvV3

        super().__init__(contexts, answers, seed)
        self.starts, self.env = starts, SawyerPushEnvV3()
        # What `set_task` does, for an observable goal and a start of our choice.
        self.env._set_task_called = self.env._freeze_rand_vec = True
        self.env._partially_observable = False
        del self.env.sawyer_observation_space

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        from push_frames import push

        episodes = []
        for each, row in zip(params, truth, strict=True):
            self.env._last_rand_vec = self.starts[row]
            episodes.append(push(self, self.env.reset()[0], each))
        return Outcomes(*map(np.array, zip(*episodes, strict=True)))

    def step(self, action: Array) -> tuple:
        """The environment's step. Only the last needs the reward, which takes most of the time."""
        is_last = self.env.curr_path_length == PUSH_STEPS - 1
        return self.env.step(action) if is_last else step_without_reward(self.env, action)


def step_without_reward(env, action: Array) -> tuple:
    """A step of a Meta-World environment, whose observation has only the hand and the object."""
    from mujoco import mj_forward, mj_step

    env.set_xyz_action(action[:3])
    env.data.ctrl = action[3], -action[3]
    mj_step(env.model, env.data, env.frame_skip)
    mj_forward(env.model, env.data)
    env.curr_path_length += 1
    observation = np.hstack([env.get_endeff_pos(), np.nan, env._get_pos_objects()[:3]])
    return observation, np.nan, False, False, {"success": False}


def make_task(name: str, seed: int, from_state: bool = False) -> Task:
    file = "pusht.npz" if name == "pusht-pose" else "metaworld_push.npz"
    data = np.load(Path(os.environ["CMORE_DATA"], file))
    if name == "pusht-pose":
        x, y, angle = data["truth"][:, :3].T
        tip = x - STEM_LENGTH * np.sin(angle), y + STEM_LENGTH * np.cos(angle)
        answers = np.column_stack([x, y, *tip])
    else:
        answers = 100 * data["truth"][:, [0, 1, 3, 4]]
    contexts = answers if from_state else data["frames"]
    if name in ("push-points", "pusht-pose"):
        return Points(contexts, answers, seed)
    return Push(contexts, answers, seed, data["vec"])


# name: the budgets at which it is scored
BUDGETS = {
    "push-points": (300, 1000),
    "pusht-pose": (300, 1000),
    "push": (300, 1000),
    "push-with-outcomes": (300, 1000),
    "push-with-targets": (100, 300),
}


def learned(context: str, name: str, seed: int) -> list[dict[str, float]]:
    """The scores at each budget, with the processor's time in `ask` and `tell` so far."""
    task, options, scores, seconds = make_task(name, seed, context == "state"), {}, [], []
    if name == "push-with-targets":
        from push_frames import OFFSETS

        options["outcomes"] = OFFSETS
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=seed, **options)
    for budget in BUDGETS[name]:
        while left := budget - optimizer.rollouts:
            batch = task.sample(
                min(optimizer.due, left), task.stream("training", optimizer.rollouts)
            )
            began = time.process_time()
            params = optimizer.ask(batch.contexts)
            asking = time.process_time() - began
            results = task.rollout(params, batch.truth)
            rewards = None if options else results.rewards
            began = time.process_time()
            optimizer.tell(
                batch.contexts, params, rewards, results.measured if "-with-" in name else None
            )
            seconds.append((asking, time.process_time() - began))
        timing = {"ms a rollout": 1e3 * np.sum(seconds) / budget}
        timing["longest tell"] = max(telling for _, telling in seconds)
        scores.append(task.score(optimizer.predict) | timing)
    return scores


if __name__ == "__main__":
    contexts, names, seeds = choices(__doc__, ("frames", "state"), BUDGETS, seeds=3)
    cases = [(context, name, seed) for name in names for context in contexts for seed in seeds]
    results = trials(learned, cases, code_version())
    for name in names:
        for context in contexts:
            runs = [results[context, name, seed] for seed in seeds]
            print(f"{name}, from {context}, after {BUDGETS[name]}")
            for key in runs[0][0]:
                table = np.array([[scores[key] for scores in run] for run in runs]).round(3)
                print(f"  {key}: mean {table.mean(axis=0).round(3)}, by seed {table[:, -1]}")
