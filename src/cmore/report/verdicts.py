"""The few lines with which the watch view begins, in an operator's words."""

from collections.abc import Iterator
from typing import NamedTuple

from cmore.answers import text
from cmore.answers.outcomes import RECENT, OutcomeReport
from cmore.answers.study_view import StudyView
from cmore.answers.summary import Answers
from cmore.answers.wording import counted, listed

_KINDS = {"better": "good", "stop": "good", "worse": "bad", "failing": "bad"}
_ON_TARGET_SHARE = 0.8  # of the recent trials, which is good, as some of them still explore
_MAX_NAMED = 3  # outcomes in a line, which then fits two lines of a phone


class Verdict(NamedTuple):
    """`kind` is "good", "open", "advice" or "bad", which the style sheet has colours for."""

    question: str
    answer: str
    kind: str


def verdicts(
    view: StudyView, answers: Answers | None, outcomes: OutcomeReport | None
) -> Iterator[Verdict]:
    """Whether it is learning and can stop, and how it stands with any targets and limits."""
    if answers is None:
        needed = f"{text.MIN_TRIALS} results ({len(view.rewards)} so far)"
        yield Verdict(text.LEARNING, f"It is too early to say: that takes {needed}.", "open")
    else:
        for question, found in (
            (text.LEARNING, answers.learning),
            (text.STOPPING, answers.stopping),
        ):
            opening = found.text.partition(". ")[0].removesuffix(".")
            yield Verdict(question, f"{opening}.", _KINDS.get(found.verdict, "open"))
    if outcomes and view.measured and len(view.numbers):
        yield from _targets(outcomes)
        if view.measured.goals.limited.any():
            yield _limits(view, outcomes)


def _targets(outcomes: OutcomeReport) -> Iterator[Verdict]:
    counts = {
        n: (s.on_target or 0, len(s.misses)) for n, s in outcomes.outcomes.items() if s.misses
    }
    if not counts:
        return
    off = {name: pair for name, pair in counts.items() if pair[0] < _ON_TARGET_SHARE * pair[1]}
    parts = (f"{name} in {hits} of the last {n}" for name, (hits, n) in (off or counts).items())
    answer = f"{'Not reliably' if off else 'Yes'}: {listed(parts, _MAX_NAMED)}."
    yield Verdict("Is it on target?", answer, "open" if off else "good")


def _limits(view: StudyView, outcomes: OutcomeReport) -> Verdict:
    assert view.measured
    question, broken = "Is it within the limits?", view.measured.violations.sum(axis=1) > 0
    trials = counted(len(broken), "trial")
    if not broken.any():
        unknown = int((view.measured.missing & view.measured.goals.limited).any(axis=1).sum())
        if unknown:
            answer = (
                f"None of {trials} is known to have broken one, but {unknown:,} lack a reading."
            )
            return Verdict(question, answer, "open")
        return Verdict(question, f"Yes: {len(broken):,} of {trials} kept them.", "good")
    names = listed((name for name, s in outcomes.outcomes.items() if s.violations), _MAX_NAMED)
    is_recent, last = broken[-RECENT:].any(), view.numbers[broken][-1]
    answer = f"{'No' if is_recent else 'Lately, yes'}: {broken.sum():,} of {trials} broke the limit"
    return Verdict(
        question, f"{answer} on {names}, last in trial {last}.", "bad" if is_recent else "advice"
    )
