"""All three answers for a study."""

from __future__ import annotations

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cmore._util.json_values import infinities_as_text
from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.answers import text
from cmore.answers.effects import find_effects
from cmore.answers.learning import Learning, assess_learning
from cmore.answers.outcomes import OutcomeReport, report_outcomes
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import MIN_COMPLETED, take_sample
from cmore.answers.score_model import ScoreModel
from cmore.answers.settings import Settings, recommend_settings
from cmore.answers.stopping import Stopping, assess_stopping
from cmore.answers.study_view import StudyView
from cmore.answers.wording import units_of

MAX_VIOLATION_RATE = 0.1  # that is predicted for the policy, if the study is to be stopped


@dataclass(frozen=True)
class Answers:
    """The answers after so many `rollouts`, in the user's names, units and sign.

    Print it for all of them as text.

    Attributes:
        rollouts: How many trials have been told, failed ones included.
        score: What trials are judged by: "reward", "cost" if that is minimised, the name of an
            outcome whose goal stands alone, or "score" if several parts are added up.
        learning: The answer to "Is it learning?"
        settings: The answer to "What should I set?"
        stopping: The answer to "Should I stop?"
        notes: Sentences on what was set aside or amended.
        outcomes: Each outcome against its goal, target and limits; None if there are none.
        units: The unit of each variable that has one, by name.
    """

    rollouts: int
    score: str
    learning: Learning
    settings: Settings
    stopping: Stopping
    notes: tuple[str, ...]
    outcomes: OutcomeReport | None = None
    units: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no `units`."""
        self.__dict__.update({"units": {}} | state)

    def to_dict(self) -> dict[str, Any]:
        """Convert the answers for JSON.

        Returns:
            The attributes as nested dicts, with an infinite reading as the text "inf" or "-inf".
        """
        return infinities_as_text(asdict(self))

    def __str__(self) -> str:
        lines = [*text.outcome_lines(self.outcomes), ""] if self.outcomes else []
        parts = self.learning, self.settings, self.stopping
        lines += [*text.answer_lines(*parts, self.score, self.units), ""]
        lines += [textwrap.fill(note, text.WIDTH) for note in (*self.notes, text.INTERVALS)]
        return "\n".join(lines)


def answer(view: StudyView) -> Answers | None:
    """The answers, or None before there are enough trials. They are repeatable."""
    if len(view.rewards) < text.MIN_TRIALS:
        return None
    name = view.score.name
    if np.isfinite(view.scores).sum() >= MIN_COMPLETED:
        with one_thread():
            parts = _modelled(view, stream(0, "answers"))
    else:
        learning = assess_learning(view, None, None, ())
        settings = Settings(f"Too few trials have a {name} to recommend anything.")
        parts = learning, settings, assess_stopping(view, None, None, learning, False)
    outcomes = report_outcomes(view.problem, view.measured) if view.measured else None
    return Answers(len(view.rewards), name, *parts, view.notes, outcomes, units_of(view.problem))


def _modelled(view: StudyView, rng: np.random.Generator) -> tuple[Learning, Settings, Stopping]:
    sample = take_sample(view, rng)
    model = ScoreModel(view, sample, rng)
    effects, has_effect = find_effects(view, sample.read)
    if view.measured and view.measured.goals.limited.any():
        effects = ()  # the level with the best mean may break a limit
    value = PolicyValue.of(model, view, sample, rng) if has_effect or model.finds_effect() else None
    latest = sample.learned[sample.latest], sample.fitted.inputs[sample.latest]
    violation_rate = model.violation_chance(*latest, rng).mean()
    is_safe = bool(model.knows_limits and violation_rate <= MAX_VIOLATION_RATE)

    learning = assess_learning(view, sample, value, effects)
    settings = recommend_settings(view, sample, model, value, learning.verdict, rng)
    return learning, settings, assess_stopping(view, sample, value, learning, is_safe)
