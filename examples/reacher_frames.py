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

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--episodes", type=int, default=1500)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--position", action="store_true", help="see the target's true position")
given = parser.parse_args()

env = gym.make("Reacher-v5", render_mode="rgb_array", height=96, width=128)
quality = env.unwrapped.model.vis.quality  # coarse meshes look alike here, in a third of the time
quality.numslices, quality.numstacks, quality.numquads = 12, 6, 1


def context(observation: np.ndarray) -> np.ndarray:
    return observation[4:6] if given.position else env.render()


task = GymTask(env, controller, MEAN, SIGMA, context=context, seed=given.seed)
optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=given.seed)
print(f"before: {task.score(optimizer.predict)['reward']:.2f}")
while (left := given.episodes - optimizer.rollouts) > 0:
    task.practise(optimizer, rollouts=min(optimizer.due, left))
print(f"after: {task.score(optimizer.predict)['reward']:.2f}")
env.close()
