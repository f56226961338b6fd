"""A small problem with a known answer, and ways to drive the product as a user does."""

import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"
GAIN = np.array([[1.0, -0.5], [0.5, 1.0], [-1.0, 0.0]])
OFFSET = np.array([1.0, -1.0, 0.5])


def best(contexts):
    return OFFSET + contexts @ GAIN.T


def reward(params, contexts):
    return -np.sum((params - best(contexts)) ** 2, axis=-1)


def sample(n, rng):
    return rng.uniform(-1, 1, (n, 2))


def train(optimizer, rollouts, reward=reward, sample=sample, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(rollouts // optimizer.batch_size):
        contexts = sample(optimizer.batch_size, rng)
        params = optimizer.ask(contexts)
        optimizer.tell(contexts, params, reward(params, contexts))
    return optimizer


def cost(policy, reward=reward, sample=sample):
    """The mean cost without exploration; about 3.4 at the start."""
    contexts = sample(500, np.random.default_rng(99))
    return -reward(policy.predict(contexts), contexts).mean()


def arrays_of(policy):
    return policy.factor, *(getattr(policy, "layers", None) or (policy.offset, policy.gain))


def same_policy(a, b):
    return all(np.array_equal(*pair) for pair in zip(arrays_of(a), arrays_of(b), strict=True))


def command(*arguments):
    return [sys.executable, "-m", "cmore", *map(str, arguments)]


def shell(*arguments, **options):
    """Run `cmore` as a process of its own."""
    return subprocess.run(command(*arguments), capture_output=True, text=True, **options)
