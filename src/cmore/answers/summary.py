"""All three answers for a study, and their layout for a terminal."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.answers import text
from cmore.answers.figures import score_name
from cmore.answers.learning import Learning, assess_learning
from cmore.answers.policy_value import PolicyValue
from cmore.answers.regression import Regression
from cmore.answers.sample import take_sample
from cmore.answers.settings import Settings, recommend_settings
from cmore.answers.stopping import Stopping, assess_stopping
from cmore.answers.study_view import StudyView

MIN_COMPLETED = 8  # rollouts; fewer cannot be split into first and recent ones with intervals
MIN_LOG_BAYES_FACTOR = 4.0  # that the parameters matter at all, before the model is used


@dataclass(frozen=True)
class Answers:
    """The answers after so many `rollouts`, in the user's names, units and sign.

    `score` is "reward", or "cost" if it is minimised. Print this for all three as text.
    """

    rollouts: int
    score: str
    learning: Learning
    settings: Settings
    stopping: Stopping
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The same, fit for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        return text.plain(self.learning, self.settings, self.stopping, self.score, self.notes)


def answer(view: StudyView) -> Answers | None:
    """The answers, or None before there are enough rollouts. They are repeatable."""
    if len(view.rewards) < text.MIN_ROLLOUTS:
        return None
    rng, sample, value = stream(0, "answers"), None, None
    with one_thread():
        if np.isfinite(view.rewards).sum() >= MIN_COMPLETED:
            sample = take_sample(view)
            model = Regression(sample, sample.rewards)
            if model.log_bayes_factor() > MIN_LOG_BAYES_FACTOR:
                value = PolicyValue.of(model, view, sample, rng)
        learning = assess_learning(view, sample, value)
        settings = recommend_settings(view, sample, value, learning.verdict, rng)
        stopping = assess_stopping(view, sample, value, learning.verdict)
    name = score_name(view.problem)
    return Answers(len(view.rewards), name, learning, settings, stopping, view.notes)
