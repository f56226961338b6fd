"""What should I set? The policy's parameters along each context variable that moves them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.answers.figures import Estimate, column, listed, score_name
from cmore.answers.policy_value import PolicyValue
from cmore.answers.sample import Sample, standardizer
from cmore.answers.study_view import StudyView, without_encoder
from cmore.problem.variables import Sensor

POINTS = 11  # along a variable, at even steps through its readings but for these tails:
TAIL = 0.05
# A variable matters if it moves some parameter by this share of that parameter's spread over all
# trials, and by this share of what the strongest variable does.
MATTERS, OF_STRONGEST = 0.2, 0.15
MOST_TABLES, MOST_SPLITS, MOST_CHOICES = 4, 4, 24
DRAWS = 60  # as `ask` would make them, to show what is explored

Change = dict[int, float]  # stored readings, by the sensor's place, that differ from the typical


@dataclass(frozen=True)
class Setting:
    """The learned `params` and their expected `reward`, with the rest of the context typical."""

    context: dict[str, Any]
    params: dict[str, float | int]
    reward: Estimate | None


@dataclass(frozen=True)
class Table:
    """Settings along one `variable`, again for each choice of `split` if there is one.

    Its `kind` is "number", "choice", "none" or "trials". The last is for a frame, which cannot be
    varied: the rows are for real ones, and their context is {"trial": number}.
    """

    kind: str
    variable: str | None
    split: str | None
    rows: tuple[Setting, ...]


@dataclass(frozen=True)
class Settings:
    """A table for each context variable that matters, the strongest first, or one of one row.

    `exploring` is the range of most of the next draws of each parameter, in the `typical` context.
    """

    text: str
    tables: tuple[Table, ...] = ()
    typical: dict[str, Any] | None = None
    exploring: dict[str, tuple[float, float]] | None = None


def recommend_settings(
    view: StudyView,
    sample: Sample | None,
    value: PolicyValue | None,
    learning: str,
    rng: np.random.Generator,
) -> Settings:
    """`learning` is the verdict on that question."""
    if sample is None:
        return Settings("Too few rollouts have succeeded to recommend anything.")
    probe = _Probe(view, sample, value, rng)
    sensors, places = view.sensors, range(len(view.sensors))
    grids = [_grid(sensor, sample.readings[:, j]) for j, sensor in enumerate(sensors)]
    swings = [probe.swing(probe.varied({j: value} for value in grids[j])) for j in places]
    framed = probe.swing(probe.frames()) if view.frame_size else 0.0
    least = max(MATTERS, OF_STRONGEST * max([*swings, framed]))
    moving = sorted((j for j in places if swings[j] >= least), key=lambda j: -swings[j])
    split = next((j for j in moving if 0 < len(sensors[j].choices) <= MOST_SPLITS), None)
    along = [j for j in moving if j != split][:MOST_TABLES] or moving

    tables = [probe.frame_table()] if framed >= least else []
    for j in along:
        by = None if j == split else split
        levels: list[Change] = [{}] if by is None else [{by: value} for value in grids[by]]
        rows = probe.settings([level | {j: value} for level in levels for value in grids[j]])
        kind = "choice" if sensors[j].choices else "number"
        tables.append(Table(kind, sensors[j].name, None if by is None else sensors[by].name, rows))

    typical = {s.name: s.shown(value) for s, value in zip(sensors, probe.typical, strict=True)}
    text = [_opening(view, value, learning)]
    varied = [{table.variable, table.split} for table in tables]
    held = [
        name for name in (sensors[j].name for j in moving) if any(name not in v for v in varied)
    ]
    if held:
        values = (f"{name} = {column([typical[name]])[0]}" for name in held)
        text.append(f"Where not shown, {listed(values)}.")
    idle = [sensors[j].name for j in places if j not in moving]
    if idle := [_frame_name(view)] * (bool(view.frame_size) and framed < least) + idle:
        text.append(f"The parameters depend little on {listed(idle)}{'' if tables else ' so far'}.")
    if fixed := [f"{p.name} = {p.value:g}" for p in view.problem.parameters if p.value is not None]:
        text.append(f"Held fixed: {listed(fixed)}.")
    tables = tables or [Table("none", None, None, probe.settings([{}]))]
    return Settings(" ".join(text), tuple(tables), typical, probe.exploring())


def _opening(view: StudyView, value: PolicyValue | None, learning: str) -> str:
    text = "These are the policy's parameters, as `cmore predict` gives them"
    text += f", with the {score_name(view.problem)} to expect." if value else "."
    return text + ("" if learning == "better" else " They have not been shown to beat the start.")


def _frame_name(view: StudyView) -> str:
    problem = view.problem
    return problem.frame or (
        "the frame" if problem.picture_shape or view.sensors else "the context"
    )


def _grid(sensor: Sensor, readings: Array) -> Array:
    """The values at which to show a sensor: its choices, or round numbers among its readings."""
    known = readings[np.isfinite(readings)]
    if sensor.choices or not len(known):
        values, counts = np.unique(known, return_counts=True)
        return np.sort(values[np.argsort(-counts, kind="stable")[:MOST_CHOICES]])
    values = np.quantile(known, np.linspace(TAIL, 1 - TAIL, POINTS), method="nearest")
    return np.unique(np.array(column(values.tolist()), dtype=float))


def _typical(sensor: Sensor, readings: Array) -> float:
    known = readings[np.isfinite(readings)]
    if not len(known):
        return np.nan
    if sensor.choices:
        return float(np.bincount(known.astype(int)).argmax())
    grid = _grid(sensor, readings)
    return float(grid[np.abs(grid - np.median(known)).argmin()])


class _Probe:
    """Asks the policy about contexts that differ from a typical one."""

    def __init__(
        self,
        view: StudyView,
        sample: Sample,
        value: PolicyValue | None,
        rng: np.random.Generator,
    ) -> None:
        self._view, self._sample, self._value, self._rng = view, sample, value, rng
        self._spread = sample.scale
        self.typical = np.array(list(map(_typical, view.sensors, sample.readings.T)))
        # Recent frames, in order along the direction in which they move the parameters most.
        latest = sample.latest
        moves = standardizer(sample.learned[latest])(sample.learned[latest])
        main = np.linalg.svd(moves, full_matrices=False)[0][:, :1].sum(axis=1)
        ranks = np.linspace(TAIL, 1 - TAIL, POINTS) * (len(latest) - 1)
        self._shown = sample.rows[latest[np.argsort(main)[np.unique(ranks.round().astype(int))]]]
        self._frame = self._frame_of(self._shown[len(self._shown) // 2])

    def varied(self, changes: Iterable[Change]) -> Iterator[Array]:
        """The typical context with each of these changes."""
        for change in changes:
            readings = self.typical.copy()
            readings[list(change)] = list(change.values())
            yield np.concatenate([self._frame, readings])

    def frames(self) -> Iterator[Array]:
        """Some real frames, with typical readings."""
        return (np.concatenate([self._frame_of(row), self.typical]) for row in self._shown)

    def swing(self, contexts: Iterable[Array]) -> float:
        """The furthest that a parameter moves over these contexts, in its own spreads."""
        acts = [self._view.predict(batch)[0] for batch in self._view.batches(contexts)]
        return float(np.max(np.ptp(np.vstack(acts), axis=0) / self._spread)) if acts else 0.0

    def settings(self, changes: Sequence[Change]) -> tuple[Setting, ...]:
        """The settings for the typical context with each of these changes."""
        sensors = self._view.sensors
        labels = [{sensors[j].name: sensors[j].shown(v) for j, v in c.items()} for c in changes]
        return self._settings(labels, self.varied(changes))

    def frame_table(self) -> Table:
        """The settings for `frames`."""
        labels = [{"trial": int(number)} for number in self._view.numbers[self._shown]]
        return Table("trials", _frame_name(self._view), None, self._settings(labels, self.frames()))

    def exploring(self) -> dict[str, tuple[float, float]]:
        """The range of most of the next draws, in the typical context."""
        view, problem = self._view, self._view.problem
        (batch,) = view.batches(self.varied([{}]))
        policy, inputs = without_encoder(view.policy, problem.encode_contexts(batch))
        draws = np.vstack([policy.sample(inputs, self._rng) for _ in range(DRAWS)])
        ends = np.quantile(draws, [TAIL, 1 - TAIL], axis=0)
        low, high = map(problem.named, problem.decode_params(ends))
        return {p.name: (low[p.name], high[p.name]) for p in problem.free}

    def _frame_of(self, row: int) -> Array:
        return self._view.read(int(row))[0].ravel()[: self._view.frame_size]

    def _settings(
        self, labels: Sequence[dict[str, Any]], contexts: Iterable[Array]
    ) -> tuple[Setting, ...]:
        view, problem = self._view, self._view.problem
        parts = map(view.predict, view.batches(contexts))
        x, features = map(np.vstack, zip(*parts, strict=True))
        rewards: Sequence[Estimate | None] = [None] * len(x)
        if self._value is not None:
            draws = self._value.rewards(x, self._sample.to_inputs(features, x), self._rng)
            rewards = [Estimate.of(problem.sign * each) for each in draws.T]
        return tuple(map(Setting, labels, map(problem.named, problem.decode_params(x)), rewards))
