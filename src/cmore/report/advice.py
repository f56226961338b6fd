"""Plain advice from an optimiser's history."""

from collections.abc import Sequence

import numpy as np

from cmore.optimizers.history import Record

_RECENT = 20  # updates
_COLLAPSE = 1e-3  # of the first update's exploration


def advise(history: Sequence[Record], n_params: int) -> list[str]:
    """What the user should know, if anything."""
    if len(history) < 10:
        return [f"It is too early to judge: {len(history)} update(s) so far, and that takes 10."]
    recent, advice = history[-_RECENT:], []
    left = np.exp((history[-1].entropy - history[0].entropy) / n_params)
    if left < _COLLAPSE:
        advice.append(
            f"Exploration has collapsed to {left:.1g} of its starting size, so further rollouts "
            "will change little. If the reward is good enough, you are done. If not, start again "
            "from this policy's parameters with a larger sigma."
        )
    errors = [record.model_error for record in recent if record.model_error is not None]
    if all(record.reward_std == 0 for record in recent):
        advice.append(
            "Every recent batch got a single reward throughout, so the model explains nothing. "
            "Unless all rollouts succeed, raise sigma or give near misses partial credit."
        )
    elif errors and np.median(errors) > 0.97 and not _improving(history):
        advice.append(
            "The model explains nothing about new rollouts, and the reward is not rising. If it "
            "has never risen, check that each reward goes with its own trial, and try a larger "
            "sigma so that the parameters' effect shows above the noise."
        )
    failed = sum(record.failed for record in recent) / (len(recent) * history[0].rollouts)
    if failed > 0.2:
        advice.append(
            f"{failed:.0%} of recent rollouts failed, and failures teach nothing. If the "
            "parameters cause them, give such rollouts a low reward instead, or set bounds."
        )
    return advice


def _improving(history: Sequence[Record]) -> bool:
    """Whether the last quarter of the run clearly beats the quarter before it."""
    rewards = np.clip([r.reward for r in history if r.reward is not None], -1e100, 1e100)
    n = max(2, len(rewards) // 4)
    if len(rewards) < 2 * n:
        return False
    before, after = rewards[-2 * n : -n], rewards[-n:]
    return bool(after.mean() - before.mean() > 3 * np.sqrt((after.var() + before.var()) / (n - 1)))
