"""Is it learning?

Rewards rise when exploration narrows, even if the policy has learned nothing. So the verdict
compares what the policy and its start would earn with no exploration, in the same contexts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers import trend
from cmore.answers.figures import Estimate, score_name
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import MIN_LATEST, Sample, window_sizes
from cmore.answers.study_view import StudyView

SURE = 0.975  # the share of the draws that must agree before the policy is called better or worse
SOME_FAIL, MOST_FAIL = 0.2, 0.5  # of the recent rollouts
_FAILURES = (
    "Failures teach nothing, and the other figures leave them out. If the parameters cause them, "
    "give such rollouts a poor {} instead, or narrow the bounds."
)


@dataclass(frozen=True)
class Learning:
    """`verdict` is "better" or "worse" than the start, "unclear", or "failing".

    `start` and `now` are the expected rewards with no exploration, and `change` is the second less
    the first. `first` and `recent` are means of the rewards that were told.
    """

    verdict: str
    text: str
    warnings: tuple[str, ...]
    first: Estimate | None = None
    recent: Estimate | None = None
    start: Estimate | None = None
    now: Estimate | None = None
    change: Estimate | None = None


def assess_learning(view: StudyView, sample: Sample | None, value: PolicyValue | None) -> Learning:
    """There is no `sample` if too few succeeded, and no `value` if no effect shows."""
    word, sign = score_name(view.problem), view.problem.sign
    lately = view.rewards[-max(MIN_LATEST, window_sizes(len(view.rewards))[1]) :]
    failed, warnings = int(np.isnan(lately).sum()), []
    if failed > SOME_FAIL * len(lately):
        warnings.append(
            f"{failed} of the last {len(lately)} rollouts failed. {_FAILURES.format(word)}"
        )
    is_failing = failed > MOST_FAIL * len(lately)
    if sample is None:
        if is_failing:
            return Learning("failing", "No: most rollouts fail.", tuple(warnings))
        return Learning("unclear", "Too few rollouts have succeeded to tell.", tuple(warnings))

    before, after = sample.first, sample.recent
    first, recent = (trend.average(sign * sample.rewards[each]) for each in (before, after))
    rise = trend.rise(sample, before, after)
    verdict, opening = _verdict(sample, value, rise, word)
    if verdict == "worse":
        warnings.append(
            f"The policy does worse than its start. Check that each {word} is told for its own "
            f"trial and that a {'lower' if sign < 0 else 'higher'} one is better, and until this "
            "changes, prefer the starting parameters."
        )
    elif rise < -trend.CLEAR:
        warnings.append(
            "Recent rollouts are clearly worse than the first ones. The machine or its contexts "
            "may have changed, or exploration may have widened."
        )
    if is_failing:
        verdict, opening = "failing", "No: most recent rollouts fail."

    text, levels = [opening], []
    if value is not None:
        draws = value.start, value.now, value.gain
        start, now, change = levels = [Estimate.of(sign * each) for each in draws]
        against = f" now and {start} at the starting parameters: a change of {change}"
        text.append(
            f"In recent contexts and with no exploration, the expected {word} is {now}"
            f"{against * _has_moved(sample)}."
        )
    text.append(
        f"Exploration included, the last {len(after)} completed rollouts averaged {recent}, and "
        f"the first {len(before)} averaged {first}."
    )
    return Learning(verdict, " ".join(text), tuple(warnings), first, recent, *levels)


def _verdict(sample: Sample, value: PolicyValue | None, rise: float, word: str) -> tuple[str, str]:
    if not _has_moved(sample):
        return "unclear", "Not yet: the policy is still its start. It changes with each full batch."
    if value is not None and _is_sure(value.gain):
        return "better", "Yes."
    if value is not None and _is_sure(-value.gain):
        return "worse", "No: it is worse than its start."
    if rise > trend.CLEAR:
        return "unclear", (
            "Not proven: rollouts have improved, but that may come from exploring less, or from a "
            "change in the machine."
        )
    if value is None:
        return (
            "unclear",
            f"Not proven: the parameters have no clear effect on the {word} yet.",
        )
    return "unclear", f"Not proven: the parameters affect the {word}, but no gain is clear yet."


def _has_moved(sample: Sample) -> bool:
    return bool(np.any(np.abs(sample.learned - sample.start) > 1e-6 * sample.tried.std(axis=0)))


def _is_sure(gains: Array) -> bool:
    return bool(np.mean(gains > 0) >= SURE)
