"""An operator's three questions, answered from the stored trials and the policy."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.answers import text
from cmore.answers.figures import noun
from cmore.answers.learning import Learning, judge
from cmore.answers.policy_value import PolicyValue
from cmore.answers.posterior import Posterior
from cmore.answers.sample import StudyView, take
from cmore.answers.settings import Settings, tabulate
from cmore.answers.stopping import Stopping, weigh
from cmore.policy.base import spreads

__all__ = ["Answers", "StudyView", "answer"]

LEAST_COMPLETED = 8
SUPPORT = 4.0  # nats of evidence that the parameters matter at all, before the model is believed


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
        return text.plain(self)


def answer(ledger: StudyView) -> Answers | None:
    """The answers, or None before there are enough rollouts. They are repeatable."""
    if len(ledger.rewards) < text.MIN_ROLLOUTS:
        return None
    rng, sample, prospects = stream(0, "answers"), None, None
    with one_thread():
        if np.isfinite(ledger.rewards).sum() >= LEAST_COMPLETED:
            sample = take(ledger)
            posterior = Posterior(sample, spreads(ledger.policy))
            if posterior.support() > SUPPORT:
                prospects = PolicyValue.of(posterior, ledger, sample, rng)
        learning = judge(ledger, sample, prospects)
        settings = tabulate(ledger, sample, prospects, learning.verdict, rng)
        stopping = weigh(ledger, sample, prospects, learning.verdict)
    parts = learning, settings, stopping, ledger.notes
    return Answers(len(ledger.rewards), noun(ledger.problem), *parts)
