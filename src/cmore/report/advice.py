"""Plain advice from an optimiser's history."""

from collections.abc import Sequence

import numpy as np

from cmore._util.checks import Array
from cmore.answers.estimate import Estimate
from cmore.answers.learning import WARNING_FAILURE_RATE, failure_advice
from cmore.answers.sample import window_sizes
from cmore.answers.text import INTERVALS, MIN_TRIALS
from cmore.answers.wording import among
from cmore.optimizers.history import Record
from cmore.policy.base import Policy

_RECENT_UPDATES = 20  # over which one odd batch does not decide
_MIN_TRIALS_PER_PARAM = 100  # before which a model may well explain nothing
_COLLAPSED_SHARE = 1e-3  # of the first update's exploration, with which little can change
_USELESS_MODEL_ERROR = 0.97  # 1 is the error of predicting the mean
_CLEAR_RISE = 3.0  # standard errors between two quarters of a run


def progress(history: Sequence[Record], scores: Sequence[dict[str, float]], outcomes: bool) -> str:
    """Whether it is learning, as far as the batches' means and a task's `scores` can tell."""
    text = []
    if len(scores) > 1:
        ends = np.array([scores[0]["reward"], scores[-1]["reward"]])
        text.append(
            f"With no exploration, the task's score went from {among(ends[0], ends)} to "
            f"{among(ends[1], ends)}, {'with outcomes' if outcomes else 'from rewards alone'}."
        )
    sizes = np.diff([0, *(record.rollouts for record in history)])
    batches = [
        (n - r.failed, r.reward, r.reward_std)
        for n, r in zip(sizes, history, strict=True)
        if r.reward is not None
    ]
    if len(batches) < 2 or (total := sum(n for n, *_ in batches)) < MIN_TRIALS:
        early = f"It is too early to say: that takes two batches, and {MIN_TRIALS} trials."
        return " ".join(text) or early
    table, (n_first, n_recent) = np.array(batches).clip(-1e100, 1e100), window_sizes(total)
    (n, first), (m, recent) = _pooled(table[:-1], n_first), _pooled(table[:0:-1], n_recent)
    text.append(
        f"Exploration included, the last {m:,} trials averaged {recent}, and the first {n:,} "
        f"averaged {first}. Exploring less raises this by itself. {INTERVALS}"
    )
    return " ".join(text)


def advise(history: Sequence[Record], policy: Policy, is_answered: bool = False) -> list[str]:
    """What the user should know, if anything, but for what a study's answers already say."""
    if not history:
        return []
    recent, advice = history[-_RECENT_UPDATES:], []
    left = np.exp((history[-1].entropy - history[0].entropy) / policy.n_params)
    if left < _COLLAPSED_SHARE:
        advice.append(
            f"Exploration has collapsed to {left:.1g} of its starting size, so further trials "
            "will change little. If the reward is good enough, you are done. If not, start again "
            "from this policy's parameters with a larger sigma."
        )
    errors = [record.model_error for record in recent if record.model_error is not None]
    is_judged = not is_answered and history[-1].rollouts >= _MIN_TRIALS_PER_PARAM * policy.n_params
    is_constant = {(record.reward, record.reward_std) for record in recent} == {
        (recent[0].reward, 0)
    }
    if is_constant and history[-1].rollouts >= MIN_TRIALS:
        advice.append(
            "All recent trials got a single reward, so the model explains nothing. "
            "Unless all trials succeed, raise sigma or give near misses partial credit."
        )
    elif (
        errors
        and is_judged
        and np.median(errors) > _USELESS_MODEL_ERROR
        and not _improving(history)
    ):
        advice.append(
            "The model explains nothing about new trials, and the reward is not rising. If it "
            "has never risen, check that each reward goes with its own trial, and try a larger "
            "sigma so that the parameters' effect shows above the noise."
        )
    earlier = history[-_RECENT_UPDATES - 1].rollouts if len(history) > _RECENT_UPDATES else 0
    failed = sum(record.failed for record in recent) / (history[-1].rollouts - earlier)
    if failed > WARNING_FAILURE_RATE and not is_answered:
        advice.append(f"{failed:.0%} of recent trials failed. {failure_advice(policy, 'reward')}")
    return advice


def _pooled(batches: Array, least: int) -> tuple[int, Estimate]:
    """The size and mean of the first (size, mean, deviation) rows that hold `least` trials."""
    sizes, means, deviations = batches[: 1 + np.searchsorted(batches[:, 0].cumsum(), least)].T
    n, mean = int(sizes.sum()), float(np.average(means, weights=sizes))
    variance = np.average(deviations**2 + (means - mean) ** 2, weights=sizes)
    return n, Estimate.around(mean, np.sqrt(variance / max(n - 1, 1)), max(n - 1, 1))


def _improving(history: Sequence[Record]) -> bool:
    """Whether the last quarter of the run clearly beats the quarter before it."""
    rewards = np.clip([r.reward for r in history if r.reward is not None], -1e100, 1e100)
    n = max(2, len(rewards) // 4)
    if len(rewards) < 2 * n:
        return False
    before, after = rewards[-2 * n : -n], rewards[-n:]
    return bool(
        after.mean() - before.mean() > _CLEAR_RISE * np.sqrt((after.var() + before.var()) / (n - 1))
    )
