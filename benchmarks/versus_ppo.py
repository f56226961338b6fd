"""PPO on one-step episodes of `planar-arm`. Needs `pip install stable-baselines3`.

    python benchmarks/versus_ppo.py

PPO gets four settings on a tuning seed; the best then runs beside the default on three others.
"""

import gymnasium as gym
import numpy as np
import torch
from harness import trials
from learning import arm
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from cmore._checks import Array
from cmore.tasks import PlanarArm

# (rollouts per update, learning rate, epochs, initial log standard deviation)
SETTINGS = [(2000, 3e-4, 10, 0), (500, 1e-4, 5, 0), (500, 3e-4, 5, -1), (250, 1e-4, 3, -1)]


class Spaces(gym.Env):
    observation_space = gym.spaces.Box(-2, 2, (2304,))
    action_space = gym.spaces.Box(-10, 10, (32,))


class OneStep(DummyVecEnv):
    """A batch of episodes per step. Frames are centred, and actions add to the starting mean."""

    def __init__(self, task: PlanarArm) -> None:
        super().__init__([Spaces] * task.batch_size)
        self.task, self.rng = task, task.stream("training")
        self.centre = task.sample(1000, task.stream("pretraining")).contexts.mean(axis=0)

    def observe(self, contexts: Array) -> Array:
        return (contexts - self.centre).reshape(len(contexts), -1).astype(np.float32)

    def reset(self) -> Array:
        self.seen = self.task.sample(self.num_envs, self.rng)
        return self.observe(self.seen.contexts)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict]]:
        rewards = self.task.rollout(self.task.start.offset + self.actions, self.seen.truth).rewards
        return self.reset(), rewards, np.ones(self.num_envs, bool), [{} for _ in rewards]


def ppo(setting: int, seed: int) -> list[list[float]]:
    rollouts, rate, epochs, log_std = SETTINGS[setting]
    torch.set_num_threads(1)
    env, scores = OneStep(PlanarArm(seed)), []
    options = {"n_steps": rollouts // 50, "batch_size": 125, "n_epochs": epochs, "seed": seed}
    model = PPO("MlpPolicy", env, rate, policy_kwargs={"log_std_init": log_std}, **options)

    def predict(contexts: Array) -> Array:
        return env.task.start.offset + model.predict(env.observe(contexts), deterministic=True)[0]

    for more in (10_000, 10_000, 30_000):
        model.learn(more, reset_num_timesteps=False)
        scores.append(list(env.task.score(predict).values()))
    return scores


if __name__ == "__main__":
    tuning = trials(ppo, [(setting, 100) for setting in range(len(SETTINGS))])
    best = max(tuning, key=lambda case: tuning[case][-1][0])[0]
    print({SETTINGS[case[0]]: round(scores[-1][0], 2) for case, scores in tuning.items()})
    for label, function, first in [("PPO", ppo, best), ("cmore", arm, "coffee")]:
        scores = list(trials(function, [(first, seed) for seed in range(3)]).values())
        print(
            label,
            "reward and hits at 10, 20 and 50 thousand:",
            np.mean(scores, 0).round(2).tolist(),
        )
