"""Notice when σ is so large that most attempts crash or fail.

A reward that is mostly at its floor looks alike, but there the attempts near the policy's mean do
no better than those far from it, and narrowing would only end the search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import ranksums

from cmore._util.checks import Array
from cmore.optimizers.surrogate.attempts import Attempts
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.policy.network import NetworkPolicy, deviations

CRASH_GAP = 0.75  # a gap that takes up this share of the rewards' range has crashes under it
RECENT = 30  # the latest attempts, over which the share of crashes is taken
MIN_SURVIVORS = 5  # that are compared with the crashes, however long ago they were
Z_LIKELY = 1.5  # rank-sum statistic at which all crashes are put down to exploring
Z_CERTAIN = 2.0  # and from which σ is narrowed for them
MAX_NEAR_CRASHES = 0.25  # per survivor, among the nearer half of those; past it σ is not the cause
MIN_SURVIVAL = 0.6  # under this share of attempts, crashes count as common
SIGMA_MARGIN = 1.3  # σ then falls towards this times the survivors' distance from the mean
MAX_NARROWING = 0.4  # of log σ in one update


def crash_level(rewards: Array) -> float:
    """The highest reward of a crash, among unequal `rewards`; −∞ if there are no crashes."""
    levels = np.unique(rewards)
    gaps = np.diff(levels / 4)  # in quarters, which cannot overflow
    return float(levels[gaps.argmax()]) if gaps.max() > CRASH_GAP * gaps.sum() else -math.inf


def crashed(rewards: Array) -> Array:
    """Which of any `rewards` are a crash's."""
    return rewards <= (crash_level(rewards) if rewards.min() < rewards.max() else -math.inf)


def survivors(rewards: Array) -> Array:
    """Which of these unequal `rewards` are neither a crash's nor the lowest, often a floor."""
    return rewards > max(crash_level(rewards), rewards.min())


@dataclass(frozen=True)
class Crashes:
    """The share of attempts that exploring does not lose, and the most that log σ may change by."""

    survival: float = 1.0
    max_log_change: float = math.inf

    @staticmethod
    def of(policy: NetworkPolicy, buffer: ReplayBuffer, attempts: Attempts) -> Crashes:
        alive, recent = survivors(buffer.rollouts.rewards), np.arange(len(buffer))[-RECENT:]
        good = buffer[np.union1d(recent[alive[recent]], np.flatnonzero(alive)[-MIN_SURVIVORS:])]
        bad, (failed, success) = buffer[recent[~alive[recent]]], attempts.failures(RECENT)
        near = _distances(policy, good.rollouts.params, good.inputs)
        far = _distances(policy, bad.rollouts.params, bad.inputs)
        if len(failed):
            far = np.append(far, _distances(policy, *np.split(failed, [policy.n_params], axis=1)))
        if not len(far):
            return Crashes()
        nearer = float(ranksums(far, near).statistic)
        survival = 1 - (1 - float(alive[recent].mean()) * success) * min(
            1.0, max(0.0, nearer / Z_LIKELY)
        )
        if survival >= MIN_SURVIVAL:
            return Crashes(survival)
        if nearer < Z_CERTAIN or np.sum(far < np.median(near)) > MAX_NEAR_CRASHES * len(near):
            return Crashes(survival, 0.0)
        room = math.log(SIGMA_MARGIN * math.sqrt(np.mean(near**2)) + 1e-300)
        return Crashes(
            survival, min(0.0, max(room, -MAX_NARROWING)) * (1 - survival / MIN_SURVIVAL)
        )


def _distances(policy: NetworkPolicy, params: Array, inputs: Array) -> Array:
    return np.sqrt(np.mean(deviations(policy, params, inputs) ** 2, axis=1))
