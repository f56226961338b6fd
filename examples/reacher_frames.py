"""Learn Gymnasium's Reacher from one rendered frame per episode, whose target is 2 pixels wide.

It needs the extras `gym` and `robot`, and in place of a display OSMesa (`apt install libosmesa6`).
"""

import argparse
import os

os.environ.setdefault("MUJOCO_GL", "osmesa")

import gymnasium as gym
import numpy as np
from reacher import MEAN, SIGMA, controller

import cmore
from cmore.tasks import GymTask


def make_task(seed: int, position: bool) -> GymTask:
    """The context is the frame, or with `position` the target's true position."""
    env = gym.make("Reacher-v5", render_mode="rgb_array", height=96, width=128)
    quality = env.unwrapped.model.vis.quality  # coarse meshes look alike, in a third of the time
    quality.numslices, quality.numstacks, quality.numquads = 12, 6, 1

    def context(observation: np.ndarray) -> np.ndarray:
        return observation[4:6] if position else env.render()

    return GymTask(env, controller, MEAN, SIGMA, context=context, seed=seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--position", action="store_true", help="see the target's true position")
    given = parser.parse_args()

    task = make_task(given.seed, given.position)
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=given.seed)
    print(f"before: {task.score(optimizer.predict)['reward']:.2f}")
    while (left := given.episodes - optimizer.rollouts) > 0:
        task.practise(optimizer, rollouts=min(optimizer.due, left))
    print(f"after: {task.score(optimizer.predict)['reward']:.2f}")
