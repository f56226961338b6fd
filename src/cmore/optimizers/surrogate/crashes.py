"""Notice when σ is so large that most attempts crash or fail.

A reward that is mostly at its floor looks alike, but there the attempts near the policy's mean do
no better than those far from it, and narrowing would only end the search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.failures import FailureModel
from cmore.policy.network import NetworkPolicy, deviations

CLIFF = 0.75  # the share of the rewards' range that a gap takes up if crashes lie under it
WINDOW, SURVIVORS = 30, 5  # the latest attempts, and the latest survivors however long ago
LIKELY, SURE = 1.5, 2.0  # standard errors by which the survivors rank nearer to the mean
STRAYS = 0.25  # crashes per survivor among the nearer half of them, past which σ is not the cause
# While under the first share of attempts are sound, σ falls towards the second number times the
# survivors' distance from the mean. Its logarithm falls by at most the third at each update.
UNSOUND, HEADROOM, RETREAT = 0.6, 1.3, 0.4


def survivors(rewards: Array) -> Array:
    """Which of these unequal `rewards` are neither a crash's nor the lowest, often a floor."""
    levels = np.unique(rewards)
    gaps = np.diff(levels / 4)
    return rewards > levels[gaps.argmax() if gaps.max() > CLIFF * gaps.sum() else 0]


@dataclass(frozen=True)
class Crashes:
    """`sound` is the share of attempts not lost to exploring, and `widening` the most that σ's
    logarithm may change by."""

    sound: float = 1.0
    widening: float = math.inf

    @staticmethod
    def of(policy: NetworkPolicy, memory: ReplayBuffer, failure_model: FailureModel) -> Crashes:
        alive, recent = survivors(memory.rollouts.rewards), np.arange(len(memory))[-WINDOW:]
        good = memory[np.union1d(recent[alive[recent]], np.flatnonzero(alive)[-SURVIVORS:])]
        bad, (failed, success) = memory[recent[~alive[recent]]], failure_model.failures(WINDOW)
        near = _distances(policy, good.rollouts.params, good.inputs)
        far = _distances(policy, bad.rollouts.params, bad.inputs)
        if len(failed):
            far = np.append(far, _distances(policy, *np.split(failed, [policy.n_params], axis=1)))
        if not len(far):
            return Crashes()
        # Mann and Whitney's statistic.
        signs = np.sign(far[:, None] - near)
        nearer = float(signs.sum()) / math.sqrt(signs.size * (len(near) + len(far) + 1) / 3)
        sound = 1 - (1 - float(alive[recent].mean()) * success) * min(
            1.0, max(0.0, nearer / LIKELY)
        )
        if sound >= UNSOUND:
            return Crashes(sound)
        if nearer < SURE or np.sum(far < np.median(near)) > STRAYS * len(near):
            return Crashes(sound, 0.0)
        room = math.log(HEADROOM * math.sqrt(np.mean(near**2)) + 1e-300)
        return Crashes(sound, min(0.0, max(room, -RETREAT)) * (1 - sound / UNSOUND))


def _distances(policy: NetworkPolicy, params: Array, inputs: Array) -> Array:
    return np.sqrt(np.mean(deviations(policy, params, inputs) ** 2, axis=1))
