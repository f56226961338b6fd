"""Is it learning?

Rewards rise when exploration narrows, even if the policy has learned nothing. So the verdict
compares what the policy and its start would earn with no exploration, in the same contexts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers import trend
from cmore.answers.effects import Effect
from cmore.answers.estimate import Estimate
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import MAX_FIRST, MIN_LATEST, Sample, window_sizes
from cmore.answers.study_view import StudyView
from cmore.answers.wording import among, listed, verbatim, with_unit
from cmore.policy.base import LinearGaussianPolicy, Policy

CONFIDENCE = 0.975  # the share of the draws that must agree before the policy is better or worse
CLEAR_RISE = 2.6  # standard errors, which chance exceeds once in 200 times
WARNING_FAILURE_RATE = 0.2  # of the recent trials; less is usual while exploring
FAILING_RATE = 0.5  # past which the completed trials no longer stand for the policy
NEAR_START = 10  # trials, whose failure rate stands for the start's
CLEAR_FAILURE_DROP = 0.5  # from that rate to the recent one; chance gives it under once in 100


@dataclass(frozen=True)
class Learning:
    """`verdict` is "better" or "worse" than the start, "unclear", or "failing".

    `start` and `now` are the expected scores with no exploration, and `change` is the second less
    the first; a start that mostly fails has neither. `first` and `recent` are means of the
    scores that were told.
    """

    verdict: str
    text: str
    warnings: tuple[str, ...]
    first: Estimate | None = None
    recent: Estimate | None = None
    start: Estimate | None = None
    now: Estimate | None = None
    change: Estimate | None = None
    effects: tuple[Effect, ...] = ()


def assess_learning(
    view: StudyView, sample: Sample | None, value: PolicyValue | None, effects: tuple[Effect, ...]
) -> Learning:
    """There is no `sample` if too few trials have a score, and no `value` if no effect shows."""
    name, sign, unit = view.score[:3]
    failed = np.isnan(view.rewards[-max(MIN_LATEST, window_sizes(len(view.rewards))[1]) :])
    warnings = []
    if failed.mean() > WARNING_FAILURE_RATE:
        warnings.append(
            f"{failed.sum()} of the last {len(failed)} trials failed, and the other figures "
            f"leave them out. {failure_advice(view.policy, name)}"
        )
    is_failing = failed.mean() > FAILING_RATE
    if sample is None:
        if is_failing:
            return Learning("failing", "No: most trials fail.", tuple(warnings))
        return Learning("unclear", f"Too few trials have a {name} to tell.", tuple(warnings))

    groups = sample.first, sample.recent
    first, recent = (Estimate.of_mean(sign * sample.scores[group]) for group in groups)
    direction = _direction(sample, first, recent, sign)
    # The model knows only the trials that completed, so it cannot judge a start that fails.
    start_fails = _start_failure_rate(view, sample) - failed.mean() >= CLEAR_FAILURE_DROP
    verdict, opening = _verdict(view, sample, value, direction, bool(effects))
    if start_fails:
        verdict, opening = "better", "Yes: far fewer trials fail than near the start."
    if verdict == "worse":
        warnings.append(
            f"The policy does worse than its start. Check that each result is told for its own "
            f"trial and that a {'lower' if sign < 0 else 'higher'} {name} is better, and until "
            "this changes, prefer the starting parameters."
        )
    elif direction < 0 and not view.seeks_front and not _start_broke_limits(view, sample):
        warnings.append(
            "Recent trials are clearly worse than the first ones. The machine or its contexts "
            "may have changed, or exploration may have widened."
        )
    if is_failing:
        verdict, opening = "failing", "No: most recent trials fail."

    text, start, now, change = [opening], None, None, None
    if value is not None:
        now, against = Estimate.of(sign * value.now), ""
        if not start_fails:
            start, change = Estimate.of(sign * value.start), Estimate.of(sign * value.gain)
        if start and change and _has_moved(sample):
            against = f" now and {start.text(unit)} at the starting parameters"
            against += f": a change of {change.text(unit)}"
        text.append(
            f"In recent contexts and with no exploration, the expected {name} is "
            f"{now.text(unit)}{against}."
        )
    text.append(
        f"Exploration included, the last {len(sample.recent)} completed trials averaged "
        f"{recent.text(unit)}, and the first {len(sample.first)} averaged {first.text(unit)}."
    )
    if effects and not (verdict == "better" and effects[0].may_be_drift):
        text.append(_effect_text(effects, view))
    estimates = first, recent, start, now, change
    return Learning(verdict, " ".join(text), tuple(warnings), *estimates, effects)


def failure_advice(policy: Policy, name: str) -> str:
    """What the method that learns this kind of policy makes of failures, and what to do."""
    if isinstance(policy, LinearGaussianPolicy):
        return (
            "This method learns nothing from a failure. If the parameters cause them, give such "
            f"trials a poor {name} instead, narrow the bounds, or use the global method."
        )
    return (
        "The policy moves away from parameters that fail, so if this lasts, look for a cause in "
        "the machine or the context."
    )


def _direction(sample: Sample, first: Estimate, recent: Estimate, sign: float) -> int:
    """1 or −1 if recent trials are better or worse, both as shown and in like contexts."""
    rise = trend.rise(sample, sample.first, sample.recent)
    shown = sign * ((recent.low > first.high) - (recent.high < first.low))
    return int(shown) if shown * rise > CLEAR_RISE else 0


def _verdict(
    view: StudyView, sample: Sample, value: PolicyValue | None, direction: int, has_effects: bool
) -> tuple[str, str]:
    name = view.score.name
    if not _has_moved(sample):
        return "unclear", "Not yet: its best setting is still its start."
    if value is not None and _is_sure(value.gain):
        return "better", "Yes: the settings now do better than the start."
    if value is not None and view.seeks_front:
        return "unclear", (
            "It has found trade-offs between the goals, but none that clearly beats the start. The "
            "start may be a good balance already."
        )
    if value is not None and _is_sure(-value.gain):
        if _start_broke_limits(view, sample):
            return "unclear", f"The {name} is worse than at the start, but that breaks a limit."
        return "worse", "No: the settings now do worse than the start."
    if direction > 0:
        return "unclear", (
            "Not proven: trials have improved, but that may come from exploring less, or from a "
            "change in the machine."
        )
    if value is not None:
        return "unclear", f"Not proven: the parameters affect the {name}, but no gain is clear yet."
    if has_effects:
        return "unclear", f"Not proven: the {name} differs by setting, but that may be drift."
    return "unclear", f"Not proven: the parameters have no clear effect on the {name} yet."


def _effect_text(effects: tuple[Effect, ...], view: StudyView) -> str:
    """The largest effect in full, and the names of the others."""
    effect, *others = effects
    parameter = view.problem.parameters[view.problem.names.index(effect.parameter)]
    if parameter.choices:
        places = [verbatim(level.low) for level in effect.levels]
    else:
        ends = np.array([(level.low, level.high) for level in effect.levels])
        places = [" to ".join(dict.fromkeys(among(end, ends) for end in pair)) for pair in ends]
    places[0] = f"{effect.parameter} = {with_unit(places[0], parameter.unit)}"
    pairs = zip(effect.levels, places, strict=True)
    means = (f"{level.reward.text(view.score.unit)} at {at}" for level, at in pairs)
    text = f"In like contexts, the {view.score.name} averaged {listed(means)}."
    if effect.may_be_drift:
        text += " Those were run at different times, so a drift would look the same."
    if others:
        text += f" It also differs with {listed(other.parameter for other in others)}."
    return text


def _start_broke_limits(view: StudyView, sample: Sample) -> bool:
    """Whether the start is unsafe, or a trial at the starting parameters broke a limit."""
    if view.measured is None:
        return False
    is_start = np.all(np.abs(sample.fitted.params - sample.start) <= 1e-6 * sample.scale, axis=1)
    return bool(view.measured.unsafe_start or view.measured.violations[sample.rows[is_start]].any())


def _start_failure_rate(view: StudyView, sample: Sample) -> float:
    """The share that failed of the early trials whose parameters were nearest to the start's."""
    failed = np.isnan(view.rewards[:MAX_FIRST])
    if not failed.any():
        return 0.0
    params = view.problem.encode_params([run for _, run in view.read(np.arange(len(failed)))])
    start = sample.coordinates(sample.start).mean(axis=0)
    distances = np.sum((sample.coordinates(params) - start) ** 2, axis=1)
    return float(failed[np.argsort(distances, kind="stable")[:NEAR_START]].mean())


def _has_moved(sample: Sample) -> bool:
    return bool(np.any(np.abs(sample.learned - sample.start) > 1e-6 * sample.scale))


def _is_sure(gains: Array) -> bool:
    return bool(np.mean(gains > 0) >= CONFIDENCE)
