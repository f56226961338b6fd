"""The report: one HTML file that needs nothing else."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cmore._util.contexts import featurize
from cmore.answers.figures import column, noun
from cmore.answers.notes import set_aside
from cmore.answers.sample import sensors_of
from cmore.policy.base import LinearGaussianPolicy
from cmore.report import plots, questions
from cmore.report.advice import advise
from cmore.report.frames import Viewer
from cmore.report.markup import Markup, document, figure, image, table, tag
from cmore.report.sources import Source

_DIAGNOSTICS = (
    ("kl", "KL (nats)", "Step size: how far each update moved the policy."),
    ("entropy", "entropy (nats)", "Exploration: it should fall as the rollouts improve."),
    ("rank", "rank of B", "Context directions in the reward model's quadratic part."),
    ("model_error", "held-out error", "Share of a new batch's variance that the model missed."),
)
_VALUES = 6  # listed for a trial
_AMENDMENTS = 50  # the latest


def render(source: Source) -> str:
    """The report's HTML: the answers first, and the optimiser's insides last."""
    facts = (tag("div", tag("dt", name), tag("dd", f"{n:,}")) for name, n in source.counts.items())
    parts = [tag("dl", *facts), *questions.sections(source), *_notes(source), *_sight(source)]
    if source.ranked:
        tables = (
            _trials("Best trials", source.best, source),
            _trials("Worst trials", source.worst, source),
        )
        luck = "The best trials may owe that to luck or an easy context: they are not the answer."
        parts += [tag("div", *tables, kind="grid"), tag("p", tag("small", luck))]
    parts += _amendments(source)
    if source.history:
        drawn = ((plots.diagnostic(source.history, f, y), text) for f, y, text in _DIAGNOSTICS)
        figures = (figure(plot, text) for plot, text in drawn if plot)
        parts += [tag("h2", "Inside the optimiser"), tag("div", *figures, kind="grid")]
    return document(source.title, parts)


def _notes(source: Source) -> Iterator[Markup]:
    is_answered = source.rewards is not None
    notes = advise(source.history, source.policy.n_params, is_answered)
    if notes := [*notes, *set_aside(source.history, source.problem, source.policy)]:
        yield tag("h2", "Worth knowing")
        yield from (tag("p", note, kind="advice") for note in notes)


def _sight(source: Source) -> Iterator[Markup]:
    policy, problem = source.policy, source.problem
    if viewer := Viewer.of(policy, problem):
        yield tag("h2", "What the policy sees")
        yield tag("p", viewer.describe())
        frames = (figure(source.pictures[n], f"trial {n}") for n in source.gallery)
        if source.gallery:
            yield tag("div", *frames, kind="frames")
        elif viewer.n_keypoints:
            yield tag("p", "A checkpoint has no frames to draw them on; a study or a run has.")
    if not isinstance(policy, LinearGaussianPolicy):
        return
    rows = np.empty((0, 0))
    if source.recent:
        rows = featurize(problem.encode_contexts(np.array(source.recent, float)), policy.features)
    names = [
        f"{s.name} = {c}" if s.choices else s.name
        for s in problem.sensors
        for c in s.choices or [""]
    ]
    if looks := plots.attention(policy, rows, names or None, problem.picture_shape):
        if not viewer:
            yield tag("h2", "What the policy looks at")
        pulls = " Red and blue pull opposite ways." * (viewer is not None and not policy.features)
        yield figure(looks, f"What moves the parameters most.{pulls}")


def _trials(heading: str, trials: Sequence[dict[str, Any]], source: Source) -> Markup:
    rows = (
        [
            str(t["id"]),
            f"{t['reward']:.4g}",
            _context(t, source),
            _values(source.problem.named(t["params"])),
        ]
        for t in trials
    )
    names = "trial", noun(source.problem), "context", "parameters"
    return tag("section", tag("h2", heading), table(names, rows))


def _context(trial: dict[str, Any], source: Source) -> Markup:
    sensors, flat = sensors_of(source.problem, source.policy), np.ravel(trial["context"])
    picture = source.pictures.get(trial["id"])
    pairs = zip(sensors, flat[len(flat) - len(sensors) :], strict=True)
    readings = {sensor.name: sensor.shown(value) for sensor, value in pairs}
    if not (readings or picture):
        readings = {f"c{j}": float(value) for j, value in enumerate(flat[: _VALUES + 1])}
    return tag("div", image(picture, "the trial's frame") if picture else "", _values(readings))


def _values(values: Mapping[str, Any]) -> Markup:
    pairs = list(values.items())[:_VALUES]
    words = [f"{name}\xa0{'missing' if v is None else column([v])[0]}" for name, v in pairs]
    return tag("small", ", ".join(words + ["…"] * (len(values) > _VALUES)))


def _amendments(source: Source) -> Iterator[Markup]:
    def result(status: str, reward: float | None) -> str:
        return status if reward is None else f"{reward:.6g}"

    if amendments := source.amendments:
        yield tag("h2", "Amended trials")
        rows = (
            [
                str(a.trial),
                result(a.old_status, a.old_reward),
                result(a.status, a.reward),
                a.time[:16].replace("T", " "),
            ]
            for a in amendments[-_AMENDMENTS:]
        )
        yield table(["trial", "was", "became", "when (UTC)"], rows)
        if len(amendments) > _AMENDMENTS:
            yield tag("p", tag("small", f"`cmore amend --list` gives all {len(amendments):,}."))
