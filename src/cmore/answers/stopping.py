"""Should I stop?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore.answers import trend
from cmore.answers.figures import Estimate, listed, score_name
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import Sample
from cmore.answers.study_view import StudyView
from cmore.policy.base import LinearGaussianPolicy

LITTLE = (
    0.1  # of the whole way from the start to the best: less than this is not worth going on for
)
LIKELY = 0.75  # the share of the draws that a verdict needs
STALL_AFTER = 200  # rollouts; with fewer, a slow rise cannot be told from none
ROUGH = 16  # parameters, past which a few hundred rollouts say little of where the best ones are
PINNED = 0.8  # the share of contexts in which a parameter is at a bound, for that to be mentioned


@dataclass(frozen=True)
class Stopping:
    """`verdict` is "stop", "continue" or "unclear".

    `remaining` is by how much the best parameters would improve the expected reward, and `share`
    is that as a part of the whole way from the start to the best.
    """

    verdict: str
    text: str
    remaining: Estimate | None = None
    share: Estimate | None = None


def assess_stopping(
    view: StudyView, sample: Sample | None, value: PolicyValue | None, learning: str
) -> Stopping:
    """`learning` is the verdict on that question."""
    word = score_name(view.problem)
    if learning == "failing" or sample is None:
        return Stopping("unclear", "There is no telling while so many rollouts fail.")
    n = view.policy.n_params
    if value is None:
        text = f"There is no telling until the parameters show an effect on the {word}. "
        if n > ROUGH:
            return Stopping(
                "unclear", text + f"With {n} of them, that can take thousands of rollouts."
            )
        text += (
            f"If that lasts, check that each {word} goes with its own trial, and explore more "
            "widely (a larger sigma), so that their effect shows above the noise."
        )
        return Stopping("unclear", text)
    remaining = Estimate.of(value.headroom)
    verb = "lower" if view.problem.minimize else "raise"
    amount = f"The best parameters might {verb} the {word} by another {remaining}"
    if learning != "better":
        text = f"It is too soon to say, as no gain has been shown yet. {amount}."
        return Stopping("unclear", " ".join([text, *_pinned(view, sample)]), remaining)

    shares = value.headroom / (value.headroom + np.maximum(value.gain, 1e-300))
    share, little = Estimate.of(shares), np.mean(shares < LITTLE)
    if little >= LIKELY:
        verdict, opening = "stop", "You can: there seems to be little left."
    elif little <= 1 - LIKELY:
        verdict, opening = "continue", "Not yet: there seems to be more to gain."
    else:
        verdict, opening = (
            "unclear",
            "It depends on what a rollout costs you: most seems to be gained.",
        )
    text = (
        f"{opening} {amount}, which is {share.value:.0%} ({share.low:.0%} to {share.high:.0%}) of "
        "the whole way from the start. A better optimum far from all that was tried would not show."
    )
    text += f" With {n} parameters this is rough, and tends to be too high." * (n > ROUGH)
    hints = [*_pinned(view, sample), *(_stalled(view, sample) if verdict == "continue" else ())]
    return Stopping(verdict, " ".join([text, *hints]), remaining, share)


def _pinned(view: StudyView, sample: Sample) -> list[str]:
    if (bounds := view.policy.bounds) is None:
        return []
    learned, problem = sample.learned[sample.latest], view.problem
    ends = view.settable(np.clip(bounds.T, -1e100, 1e100))
    shares = np.mean(learned == ends[:, None], axis=1).max(axis=0)
    names = [p.name for p, share in zip(problem.free, shares, strict=True) if share >= PINNED]
    return (
        [f"Wider bounds might add more: the policy holds {listed(names)} at a bound."]
        if names
        else []
    )


def _stalled(view: StudyView, sample: Sample) -> list[str]:
    n = len(view.rewards)
    before, after = (np.flatnonzero(4 * sample.rows // n == quarter) for quarter in (2, 3))
    if n < STALL_AFTER or trend.rise(sample, before, after) > 1:
        return []
    text = f"But the last {n // 2:,} rollouts show no clear improvement, so it may come slowly."
    if isinstance(view.policy, LinearGaussianPolicy):
        text += " This policy is linear: `cmore configure --method global` gives one that can bend."
    return [text]
