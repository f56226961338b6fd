"""The top of the report: is it learning, what should I set, and should I stop?"""

from collections.abc import Iterator

import numpy as np

from cmore.answers import TOO_EARLY, Answers, text
from cmore.answers.figures import noun
from cmore.answers.settings import Table
from cmore.report import advice, curves, plots
from cmore.report.markup import Markup, figure, image, table, tag
from cmore.report.sources import Source

ROWS, MOST_PARAMS, MOST_CURVES = 5, 8, 5
_KINDS = {"better": "good", "stop": "good", "worse": "bad", "failing": "bad"}


def sections(source: Source) -> Iterator[Markup]:
    """The answers of a study, or what a checkpoint's history can say."""
    answers = source.answers
    yield tag("h2", text.QUESTIONS[0])
    if source.rewards is None:
        yield from _from_history(source)
        return
    if answers is None:
        yield tag("p", TOO_EARLY, kind="open")
    else:
        yield _verdict(answers.learning.verdict, answers.learning.text)
        yield from (tag("p", warning, kind="bad") for warning in answers.learning.warnings)
    if np.isfinite(source.rewards).any():
        word = noun(source.problem)
        drawn = curves.rewards(source.rewards, word, answers.learning if answers else None)
        yield figure(drawn, f"Each rollout's {word}, in the order told.")
    if answers is None:
        return
    yield tag("h2", text.QUESTIONS[1])
    yield tag("p", answers.settings.text)
    for each in answers.settings.tables:
        yield from _settings(each, answers, source)
    if answers.settings.tables:
        yield tag("p", text.exploring(answers.settings, MOST_PARAMS))
    yield tag("h2", text.QUESTIONS[2])
    yield _verdict(answers.stopping.verdict, answers.stopping.text)
    yield tag("p", tag("small", text.RANGES))


def _verdict(verdict: str, words: str) -> Markup:
    """The first sentence is the answer."""
    answer, stop, reasons = words.partition(". ")
    return tag("p", tag("strong", answer + stop), reasons, kind=_KINDS.get(verdict, "open"))


def _settings(shown: Table, answers: Answers, source: Source) -> Iterator[Markup]:
    heading, *rows = text.cells(shown, answers, 3 if shown.split else ROWS, MOST_PARAMS)
    if shown.variable:
        yield tag("h3", f"By {shown.variable}" + (f" and {shown.split}" if shown.split else ""))
    if shown.kind == "trials" and source.pictures:
        heading = ["frame", *heading]
        rows = [[image(source.pictures[int(row[0])], f"trial {row[0]}"), *row] for row in rows]
    yield table(heading, rows)
    if shown.kind == "number":
        drawn = curves.settings(shown, source.problem, answers.score, MOST_CURVES)
        captioned = (figure(plot, f"{name} against {shown.variable}") for name, plot in drawn)
        yield tag("div", *captioned, kind="small")


def _from_history(source: Source) -> Iterator[Markup]:
    yield tag(
        "p", advice.progress(source.history, source.scores, source.with_outcomes), kind="open"
    )
    if any(record.reward is not None for record in source.history):
        curve = plots.learning_curve(source.history, source.scores)
        yield figure(curve, "Reward by batch, and its spread.")
    more = (
        "What to set and whether to stop are worked out from stored trials, so they need a study."
    )
    yield tag("p", tag("small", more))
