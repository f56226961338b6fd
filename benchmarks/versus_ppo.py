"""PPO on one-step episodes of the planar arm. Needs `pip install stable-baselines3`.

    python benchmarks/versus_ppo.py [planar-arm] [room]

PPO tries its settings on a tuning seed, and the best then runs on three others. On `planar-arm` it
has its default network, beside `CMORE`. On `room` it has one of two convolutional networks.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from harness import trials
from learning import arm
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv
from torch import nn

from cmore._util.checks import Array
from cmore.tasks import PlanarArm, Room

# (rollouts per update, learning rate, epochs, initial log standard deviation)
SETTINGS = [(2000, 3e-4, 10, 0), (500, 1e-4, 5, 0), (500, 3e-4, 5, -1), (250, 1e-4, 3, -1)]
ROOM_SETTINGS = [
    (250, 3e-4, 10, 0),
    (250, 1e-3, 4, 0),
    (500, 3e-4, 10, -0.5),
    (250, 3e-4, 5, -1),
    (250, 1e-3, 10, -0.5),
    (250, 3e-4, 5, -1.5),
    (250, 1e-3, 2, -1),
]


class Spaces(gym.Env):
    observation_space = gym.spaces.Box(-2, 2, (2304,))
    action_space = gym.spaces.Box(-10, 10, (32,))


class Convolutions(BaseFeaturesExtractor):
    """The usual strided layers and a dense one, at a size for 24 × 32."""

    def __init__(self, space: gym.Space) -> None:
        super().__init__(space, 128)
        first, second = nn.Conv2d(3, 16, 4, 2, 1), nn.Conv2d(16, 32, 4, 2, 1)
        dense = nn.Linear(32 * 6 * 8, 128)
        self.layers = nn.Sequential(
            first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), dense, nn.ReLU()
        )

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.layers(rows.reshape(-1, 24, 32, 3).permute(0, 3, 1, 2))


class Keypoints(Convolutions):
    """Two layers and a spatial soft arg-max, which suits a task about where something is."""

    def __init__(self, space: gym.Space) -> None:
        BaseFeaturesExtractor.__init__(self, space, 16)
        self.layers = nn.Sequential(nn.Conv2d(3, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 8, 3, 1, 1))
        self.places = torch.cartesian_prod(torch.linspace(-2, 2, 12), torch.linspace(-2, 2, 16))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return (torch.softmax(8 * super().forward(rows).flatten(2), 2) @ self.places).flatten(1)


NETWORKS = {network.__name__: network for network in (Convolutions, Keypoints)}


class OneStep(DummyVecEnv):
    """A batch of episodes per step. Frames are centred, and actions add to the starting mean."""

    def __init__(self, task: PlanarArm) -> None:
        super().__init__([Spaces] * task.batch_size)
        self.task, self.rng = task, task.stream("training")
        self.centre = task.sample(1000, task.stream("pretraining")).contexts.mean(axis=0)

    def observe(self, contexts: Array) -> Array:
        unit = 127.5 if contexts.dtype == np.uint8 else 1.0
        return ((contexts - self.centre) / unit).reshape(len(contexts), -1).astype(np.float32)

    def reset(self) -> Array:
        self.seen = self.task.sample(self.num_envs, self.rng)
        return self.observe(self.seen.contexts)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict]]:
        rewards = self.task.rollout(self.task.start.offset + self.actions, self.seen.truth).rewards
        return self.reset(), rewards, np.ones(self.num_envs, bool), [{} for _ in rewards]


def learn(task: PlanarArm, setting: tuple, stages: tuple, **network: Any) -> list[list[float]]:
    """The reward and the hits after each of these further numbers of rollouts."""
    rollouts, rate, epochs, log_std = setting
    torch.set_num_threads(1)
    env, scores = OneStep(task), []
    options = {"n_steps": rollouts // 50, "batch_size": 125, "n_epochs": epochs, "seed": task.seed}
    policy = {"log_std_init": log_std, **network}
    model = PPO("MlpPolicy", env, rate, policy_kwargs=policy, **options)

    def predict(contexts: Array) -> Array:
        return task.start.offset + model.predict(env.observe(contexts), deterministic=True)[0]

    for more in stages:
        model.learn(more, reset_num_timesteps=False)
        scores.append(list(task.score(predict).values()))
    return scores


def ppo(setting: int, seed: int) -> list[list[float]]:
    return learn(PlanarArm(seed), SETTINGS[setting], (10_000, 10_000, 30_000))


def ppo_in_room(network: str, setting: tuple, seed: int) -> list[list[float]]:
    extractor = NETWORKS[network]
    return learn(Room(seed), setting, (2000, 3000, 5000), features_extractor_class=extractor)


def planar_arm() -> None:
    tuning = trials(ppo, [(setting, 100) for setting in range(len(SETTINGS))])
    best = max(tuning, key=lambda case: tuning[case][-1][0])[0]
    print({SETTINGS[case[0]]: round(scores[-1][0], 2) for case, scores in tuning.items()})
    for label, function, first in [("PPO", ppo, best), ("CMORE", arm, "coffee")]:
        scores = list(trials(function, [(first, seed) for seed in range(3)]).values())
        means = np.mean(scores, 0).round(2).tolist()
        print(label, "reward and hits at 10, 20 and 50 thousand:", means)


def room() -> None:
    for network in NETWORKS:
        tuning = trials(ppo_in_room, [(network, setting, 100) for setting in ROOM_SETTINGS])
        best = max(tuning, key=lambda case: tuning[case][-1][0])[1]
        print({case[1]: round(scores[-1][0], 2) for case, scores in tuning.items()})
        scores = list(trials(ppo_in_room, [(network, best, seed) for seed in range(3)]).values())
        means = np.mean(scores, 0).round(2).tolist()
        print("PPO,", network, "reward and hits at 2, 5 and 10 thousand:", means, flush=True)


if __name__ == "__main__":
    for name, table in (("planar-arm", planar_arm), ("room", room)):
        if name in sys.argv or len(sys.argv) == 1:
            table()
