"""Should I stop?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers import trend
from cmore.answers.choices import is_choice
from cmore.answers.estimate import Estimate
from cmore.answers.learning import Learning
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import Sample
from cmore.answers.study_view import StudyView
from cmore.answers.wording import listed, verbatim
from cmore.policy.base import LinearGaussianPolicy

SMALL_SHARE = 0.1  # of the whole way from the start to the best: less is not worth going on for
SMALL_FRONT_SHARE = 0.03  # of a Pareto front's size, a shift that hardly shows in its plot
SMALL_COST = 0.5  # tolerances: with targets, more is worth going on for however far it has come
CONFIDENCE = 0.75  # the share of the draws that "continue" needs
STOP_CONFIDENCE = 0.9  # and that "stop" needs, as stopping too soon is the costlier mistake
MIN_PER_CHOICE = 3  # trials; with fewer, the model hardly knows what a choice needs
UNLEARNED_SHARE = 0.05  # of all contexts; in fewer, the start may well be the best setting
MIN_STALL_TRIALS = 200  # with fewer, a slow rise cannot be told from none
MANY_PARAMS = 16  # past which a few hundred trials say little of where the best ones are
AT_BOUND_SHARE = 0.8  # of the contexts in which a parameter is at a bound, for that to be mentioned


@dataclass(frozen=True)
class Stopping:
    """`verdict` is "stop", "continue" or "unclear".

    `remaining` is by how much the best parameters that keep the limits would improve the expected
    score, and `share` is that as a part of the whole way from the start to the best.
    """

    verdict: str
    text: str
    remaining: Estimate | None = None
    share: Estimate | None = None


def assess_stopping(
    view: StudyView,
    sample: Sample | None,
    value: PolicyValue | None,
    learning: Learning,
    is_safe: bool,
) -> Stopping:
    """`is_safe` is whether the policy is known to keep the limits, if there are any."""
    name, n_params = view.score.name, view.policy.n_params
    if learning.verdict == "failing":
        return Stopping("unclear", "There is no telling while so many trials fail.")
    if sample is None:
        return Stopping("unclear", f"There is no telling until more trials have a {name}.")
    if not is_safe:
        return Stopping("continue", "Not yet: the settings are not known to keep the limits.")
    if value is None:
        text = f"There is no telling until the parameters show an effect on the {name}. "
        if n_params > MANY_PARAMS:
            text += f"With {n_params} of them, that can take thousands of trials."
        else:
            text += (
                "If that lasts, check that each result goes with its own trial, and explore more "
                "widely (a larger sigma), so that their effect shows above the noise."
            )
        return Stopping("unclear", text)

    if value.front_extent is not None:
        return _along_front(view, sample, value.headroom, value.front_extent)

    goals, remaining = view.problem.goals, Estimate.of(value.headroom)
    within = " that keep the limits" if goals and goals.limited.any() else ""
    verb = "lower" if view.score.sign < 0 else "raise"
    amount = f"The best parameters{within} might {verb} the {name} by another "
    amount += remaining.text(view.score.unit)
    hints = list(_bound_hints(view, sample))
    if learning.verdict != "better" or learning.change is None:
        text = f"It is hard to say, as no gain over the start has been measured. {amount}."
        return Stopping("unclear", " ".join([text, *hints]), remaining)

    shares = value.headroom / (value.headroom + np.maximum(value.gain, 1e-300))
    is_small = shares < SMALL_SHARE
    if goals and goals.targeted.any() and not goals.aimed.any():
        is_small &= value.headroom < SMALL_COST
    verdict, opening = _hedged(view, sample, is_small.mean())
    share = Estimate.of(shares)
    text = (
        f"{opening} {amount}, which is {share.value:.0%} ({share.low:.0%} to {share.high:.0%}) of "
        "the whole way from the start. "
    )
    if within:
        text += "Trials stay near settings known to be safe: there may be far more further out."
    else:
        text += "A better optimum far from all that was tried would not show."
    if n_params > MANY_PARAMS:
        text += f" With {n_params} parameters this is rough."
    if verdict == "continue":
        hints += _stall_hints(view, sample)
    return Stopping(verdict, " ".join([text, *hints]), remaining, share)


def _along_front(view: StudyView, sample: Sample, headroom: Array, extent: float) -> Stopping:
    """The start is one point, so what is left is compared with the size of the front instead."""
    shares = headroom / (headroom + max(extent, 1e-300))
    is_small, share = shares < SMALL_FRONT_SHARE, Estimate.of(shares)
    verdict, opening = _hedged(view, sample, is_small.mean())
    text = (
        f"{opening} The true Pareto front might lie beyond the learned one by {share.value:.0%} "
        f"({share.low:.0%} to {share.high:.0%}) of its size. Trade-offs far from all that was "
        "tried would not show."
    )
    return Stopping(verdict, text, Estimate.of(headroom), share)


def _hedged(view: StudyView, sample: Sample, chance_of_little: float) -> tuple[str, str]:
    """The verdict, unless it is to stop and something better could be hidden from the model."""
    verdict, opening = _verdict(chance_of_little, list(_rare_choices(view, sample)))
    goals = view.problem.goals
    if verdict == "stop" and goals and goals.limited.any() and not view.score.is_bounded:
        # Safe trials cover too little ground to show that nothing along a limit is better.
        return "unclear", "Perhaps: little seems left near what has been tried."
    if verdict == "stop" and (untried := list(_untried_settings(view, sample))):
        return "unclear", f"Perhaps: but no trial has had {listed(untried, last='or')}."
    return verdict, opening


def _verdict(chance_of_little: float, rare_choices: list[str]) -> tuple[str, str]:
    if chance_of_little <= 1 - CONFIDENCE:
        return "continue", "Not yet: there seems to be more to gain."
    if rare_choices:
        return "unclear", f"Not if you need {listed(rare_choices, last='or')}. The rest is close."
    if chance_of_little >= STOP_CONFIDENCE:
        return "stop", "You can: there seems to be little left."
    return "unclear", "It depends on what a trial costs you: most seems to be gained."


def _rare_choices(view: StudyView, sample: Sample) -> Iterator[str]:
    for sensor, readings in zip(view.sensors, sample.read.readings.T, strict=True):
        for position, choice in enumerate(sensor.choices):
            if choice in view.untried.get(sensor.name, ()):
                yield f"{sensor.name} = {choice} (untried)"
            elif np.sum(readings == position) < MIN_PER_CHOICE:
                yield f"{sensor.name} = {choice} (hardly tried)"
    if UNLEARNED_SHARE < np.mean((sample.learned == sample.start).all(axis=1)) < 1:
        yield "the contexts in which `cmore predict` still gives the start"


def _untried_settings(view: StudyView, sample: Sample) -> Iterator[str]:
    for parameter, run in zip(view.problem.free, sample.read.params.T, strict=True):
        for position, choice in enumerate(parameter.offered):
            if position not in run:
                yield f"{parameter.name} = {verbatim(choice)}"


def _bound_hints(view: StudyView, sample: Sample) -> Iterator[str]:
    if (bounds := view.policy.bounds) is None:
        return
    free, learned = view.problem.free, sample.learned[sample.latest]
    ends = np.transpose([p.encode(p.decode(pair)) for p, pair in zip(free, bounds, strict=True)])
    shares = np.mean(np.abs(learned - ends[:, None]) <= 1e-9 * sample.scale, axis=1).max(axis=0)
    shares[is_choice(view.problem)] = 0
    if names := [p.name for p, share in zip(free, shares, strict=True) if share >= AT_BOUND_SHARE]:
        yield f"Wider bounds might add more: the policy holds {listed(names)} at a bound."


def _stall_hints(view: StudyView, sample: Sample) -> Iterator[str]:
    n = len(view.rewards)
    before, after = (np.flatnonzero(4 * sample.rows // n == quarter) for quarter in (2, 3))
    if n >= MIN_STALL_TRIALS and trend.rise(sample, before, after) <= 1:
        yield f"But the last {n // 2:,} trials show no clear improvement, so it may come slowly."
        if isinstance(view.policy, LinearGaussianPolicy):
            yield "This policy is linear: `cmore configure --method global` gives a nonlinear one."
