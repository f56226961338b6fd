"""How each outcome responds to the parameters and the context, as far as a model has learned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.answers.choices import is_choice
from cmore.answers.probe import Probe
from cmore.answers.regression import Modelled, Predictor, Regression, without_typos
from cmore.answers.sample import MIN_COMPLETED, Sample
from cmore.answers.study_view import StudyView
from cmore.models.outcomes.model import OUTCOME, REWARD
from cmore.problem.outcomes import Outcome
from cmore.problem.variables import Parameter

SHUFFLED_TRIALS = 120  # over which a share is averaged, which is then right to about a fifth
SLICE_POINTS = 25  # enough for a smooth curve
SLICE_REACH = 0.25  # of the range tried, by which a slice goes on past each end of it
MAX_SLICES = 8  # for each outcome, along the parameters that matter most: two rows of plots


class Quantity(NamedTuple):
    """An outcome, with its `column`, or else the reward. `values` are by a view's rows."""

    spec: Outcome
    column: int | None
    values: Array


class Slice(NamedTuple):
    """The next reading at some `values` of a `parameter`: a row of mean, low and high for each.

    Choices are their words. `best` is the parameter's value in the best known setting.
    """

    parameter: Parameter
    values: list[Any]
    band: Array
    best: Any


@dataclass(frozen=True)
class Response:
    """`spec` has its target in the typical context. `shares` add up to 1, the largest first."""

    spec: Outcome
    shares: dict[str, float]
    slices: list[Slice]


class Responses:
    """Slices go through the best known setting, `params`, in the `probe`'s typical context."""

    def __init__(self, view: StudyView, sample: Sample, rng: np.random.Generator) -> None:
        self._view, self._sample, self.probe = view, sample, Probe(view, sample)
        (batch,) = view.batches(self.probe.varied([{}]))
        self.params, self._features = view.predict(batch)
        self._u = sample.to_inputs(self.params, self._features)
        self._rows = rng.permutation(len(sample.rows))[:SHUFFLED_TRIALS]
        self._shuffled = dict(self._shuffles(np.roll(self._rows, 1)))

    def of(self, quantity: Quantity) -> Response | None:
        """None if too few trials have measured it."""
        if (predictor := self._predictor(quantity)) is None:
            return None
        spec, fitted = quantity.spec, self._sample.fitted
        if isinstance(spec.target, str) and (goals := self._view.problem.goals):
            spec = spec._replace(target=float(goals.targets(self._features)[0, quantity.column]))
        # Jansen's (1999) estimate of each variable's total effect, on the trials' own values.
        unchanged = predictor.predict(fitted.params[self._rows], fitted.inputs[self._rows]).mean
        effects = {
            name: float(np.mean((predictor.predict(*rows).mean - unchanged) ** 2))
            for name, rows in self._shuffled.items()
        }
        total, strongest = sum(effects.values()), sorted(effects, key=lambda name: -effects[name])
        free = [parameter.name for parameter in self._view.problem.free]
        drawn = sorted([free.index(name) for name in strongest if name in free][:MAX_SLICES])
        shares = {name: effects[name] / total for name in strongest} if total else {}
        return Response(spec, shares, [self._slice(predictor, j) for j in drawn])

    def _predictor(self, quantity: Quantity) -> Predictor | None:
        sample, is_reward = self._sample, quantity.column is None
        own = sample.model and sample.model.model.find(
            REWARD if is_reward else OUTCOME, quantity.column
        )
        if sample.model and own and own.width:
            sign = self._view.problem.sign if is_reward else 1.0
            return Modelled(sample.model, own, partial(_signed, sign))
        return fresh_predictor(sample, quantity)

    def _shuffles(self, others: Array) -> Iterator[tuple[str, tuple[Array, Array]]]:
        """For each variable, some trials' `x` and `u` with that one taken from `others`."""
        sample, problem, rows = self._sample, self._view.problem, self._rows
        x, u = sample.fitted.params[rows], sample.fitted.inputs[rows]
        for j, parameter in enumerate(problem.free):
            changed = x.copy()
            changed[:, j] = sample.fitted.params[others, j]
            if problem.constraints and problem.feasible:
                changed = np.where(is_choice(problem), changed, problem.feasible.relaxed(changed))
            yield parameter.name, (changed, u)
        if sample.is_indirect:
            yield "the context", (x, sample.fitted.inputs[others])
            return
        names, features = self._view.feature_names(sample.features.shape[1]), sample.features[rows]
        for name in dict.fromkeys(names.tolist()):
            changed = np.where(names == name, sample.features[others], features)
            if not np.allclose(inputs := sample.to_inputs(sample.learned[rows], changed), u):
                yield name, (x, inputs)

    def _slice(self, predictor: Predictor, j: int) -> Slice:
        view, parameter = self._view, self._view.problem.free[j]
        tried = np.append(self._sample.read.params[:, j], self.params[0, j])
        reach = SLICE_REACH * max(np.ptp(tried), self._sample.scale[j])
        grid = np.linspace(tried.min() - reach, tried.max() + reach, SLICE_POINTS)
        grid = np.arange(len(parameter.choices)) if parameter.choices else grid
        x = self.params.repeat(len(grid), axis=0)
        x[:, j] = grid
        x = view.settable(x)
        x = x[np.unique(x[:, j], return_index=True)[1]]
        named = map(view.problem.named, view.problem.decode_params(np.vstack([self.params, x])))
        best, *values = (each[parameter.name] for each in named)
        return Slice(parameter, values, predictor.band(x, self._u.repeat(len(x), axis=0)), best)


def fresh_predictor(sample: Sample, quantity: Quantity) -> Predictor | None:
    """A process that is fitted to the quantity's values, if enough are known."""
    values = np.where(np.isinf(quantity.values), np.nan, quantity.values)
    if np.isfinite(values[sample.rows]).sum() < MIN_COMPLETED:
        return None
    if quantity.column is not None:
        return Regression(sample, without_typos(values, sample), is_nearly_linear=True)
    sign = sample.problem.sign
    return Regression(sample, without_typos(sign * values, sample), sign=sign)


def _signed(sign: float, readings: Array, u: Array) -> Array:
    return sign * readings
