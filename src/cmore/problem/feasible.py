"""What the machine can take: each parameter's range and step, and linear constraints on them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, check_bounds, shaped, with_gaps
from cmore._util.source import embed, module_text
from cmore.problem import entries, grids, printing, scales
from cmore.problem.constraints import lattice, polytope, projector
from cmore.problem.constraints.projector import Projector
from cmore.problem.linear import Constraint
from cmore.problem.names import numbered
from cmore.problem.variables import Parameter

_LOG_FLOOR = 1e-9  # of its start: how near 0 a constraint can push a log scale that has no `low`
_ROUND_TRIP = 1e-13  # the relative error of exp(log(x)), at most
_MAX_CHOICES = 1000  # of one parameter; each is a column of the models

_SOURCE = """import numpy as np


def _projector():
{modules}
    return Projector({fields}
    )


_nearest = _projector().nearest
"""


@stored
@dataclass(frozen=True, eq=False)
class FeasibleSet(Projector):
    """The tuned parameters' feasible values. Its methods take and give the optimiser's vectors.

    `choices` has each parameter's number of choices, which is 0 for one that is a number.
    """

    choices: Array

    @staticmethod
    def of(
        parameters: Sequence[Parameter],
        constraints: Sequence[Constraint],
        start: Sequence[float] = (),
        *,
        move_start: bool = False,
    ) -> FeasibleSet:
        """The set that these declare. A feasible `start` for the tuned ones saves finding one.

        Default starts are moved into the set, and with `move_start` so are those that were given.
        """
        free = [parameter for parameter in parameters if parameter.value is None]
        weights = [[dict(c.weights).get(p.name, 0.0) for p in free] for c in constraints]
        matrix = np.reshape(weights, (len(constraints), len(free)))
        lower, upper = np.reshape([_limits(c, parameters) for c in constraints], (-1, 2)).T
        low, high = np.array([grids.ends(parameter) for parameter in free]).T
        for parameter, is_used in zip(free, np.count_nonzero(matrix, axis=0).tolist(), strict=True):
            if parameter.choices and is_used:
                raise ValueError(
                    f"constraints: expected numbers in a sum, got the choice {parameter.name!r}"
                )
        log = np.array([parameter.log for parameter in free])
        wanted = np.array([scales.user_start(parameter) for parameter in free])
        floor = np.where(matrix.any(axis=0), _LOG_FLOOR * wanted, np.finfo(float).tiny)
        feasible = FeasibleSet(
            np.where(log & (low == 0), floor, low),
            high,
            np.array([grids.step(parameter) for parameter in free]),
            np.array([grids.origin(parameter) for parameter in free]),
            log,
            np.array([scales.sigma(parameter) for parameter in free]) * np.where(log, wanted, 1),
            matrix,
            lower,
            upper,
            np.array(start) if len(start) else wanted,
            np.array([len(parameter.choices) for parameter in free]),
        )
        if len(start):
            return feasible
        from cmore.problem.constraints.starts import feasible_start

        given = np.array([parameter.start is not None for parameter in free])
        names = [f"{constraint.name} ({constraint})" for constraint in constraints]
        point = feasible_start(feasible, given & (not move_start), names)
        kept = given & (point == wanted)
        short = np.where(kept, point, list(map(printing.rounded, free, point)))
        return replace(feasible, start=feasible.rounded(point, short, kept))

    @staticmethod
    def parse(
        steps: ArrayLike | None,
        constraints: Any,
        bounds: ArrayLike | None,
        start: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        move_start: bool = False,
        choices: ArrayLike | None = None,
    ) -> FeasibleSet | None:
        """From an optimiser's options, or None if they declare nothing.

        Steps count from the lower bound, or else from the start. A constraint's `sum` is a weight
        for each parameter. A `start` that breaks either is refused, unless it may be moved.
        """
        if isinstance(constraints, FeasibleSet):
            for key, value in (("steps", steps), ("choices", choices)):
                if value is not None:
                    raise entries.mistake(key, "None, as constraints holds a problem's", value)
            return constraints if bounds is None else constraints._within(bounds)
        mean = shaped("mean", start, (None,))
        names = numbered("p", len(mean))
        declared = _plain_constraints(constraints, names)
        sizes = _plain_steps(steps, len(mean))
        counts = _plain_choices(choices, len(mean))
        if not (declared or sizes.any() or counts.any()):
            return None
        limits = check_bounds(bounds, len(mean))
        low, high = np.tile([-np.inf, np.inf], (len(mean), 1)).T if limits is None else limits.T
        usual = np.where(np.isfinite(high - low), (high - low) / scales.SIGMAS_IN_RANGE, 1.0)
        spread = usual if sigma is None else np.broadcast_to(sigma, mean.shape)
        rows = zip(names, *(a.tolist() for a in (low, high, mean, spread, sizes)), strict=True)
        parameters = [
            Parameter(name, low, high, start=value, sigma=scale, step=step or None)
            for name, low, high, value, scale, step in rows
        ]
        for i in np.flatnonzero(counts).tolist():
            if mean[i] not in (positions := tuple(range(counts[i]))):
                expected = f"the position of a choice, from 0 to {positions[-1]}"
                raise entries.mistake(f"mean[{i}]", expected, float(mean[i]))
            own = Parameter(names[i], 0.0, counts[i] - 1.0, integer=True, choices=positions)
            parameters[i] = own._replace(start=float(mean[i]))
        for i, parameter in enumerate(parameters):
            grids.check_step(f"steps[{i}]", parameter)
            if not move_start:
                grids.check_value(f"mean[{i}]", parameter, float(mean[i]))
        return FeasibleSet.of(parameters, declared, move_start=move_start)

    def _within(self, bounds: ArrayLike) -> FeasibleSet:
        """The set on the same grid within an optimiser's bounds, which may have changed."""
        limits = check_bounds(bounds, len(self.start))
        ends = np.array([[-np.inf], [np.inf]]) if limits is None else limits.T
        low, high = np.where(np.isfinite(ends), self.decode(ends), ends)
        low = np.where(self.log & np.isinf(low), self.low, low)
        grid = replace(self, low=np.full_like(low, -np.inf), high=np.full_like(low, np.inf))
        first, last = grid.snapped(np.array([low, high]))
        inner = grid.snapped(np.array([first + self.step, last - self.step]))
        low, high = np.where([first < low, last > high], inner, [first, last])
        low, high = np.where(self.choices > 0, [self.low, self.high], [low, high])
        if np.allclose([low, high], [self.low, self.high], rtol=_ROUND_TRIP, atol=0):
            return self
        if (low > high).any():
            raise entries.mistake("bounds", "each to hold one of its parameter's steps", bounds)
        from cmore.problem.constraints.starts import feasible_start

        changed = replace(self, low=low, high=high)
        names = [f"constraint {i}" for i in range(len(self.weights))]
        return replace(changed, start=feasible_start(changed, np.zeros(len(low), bool), names))

    def holding(self, hold: Array) -> FeasibleSet:
        """The part in which each of the optimiser's values is that in `hold`, unless it is NaN."""
        is_held = ~np.isnan(hold)
        values = self.snapped(self.decode(np.where(is_held, hold, 0.0)))
        low, high, start = (np.where(is_held, values, x) for x in (self.low, self.high, self.start))
        part = replace(self, low=low, high=high, start=start)
        if not self.polytope.broken(start).any():
            return part
        from cmore.problem.constraints.starts import feasible_start

        names = [f"constraint {i}" for i in range(len(self.weights))]
        try:
            return replace(part, start=feasible_start(part, np.zeros(len(low), bool), names))
        except ValueError:
            raise ValueError(
                "hold: expected values with which the other parameters can meet the constraints"
            ) from None

    def residuals(self, draws: Array) -> Array:
        """The part of each of the optimiser's draws that the equalities and the steps take away.

        It has no effect on the reward. An optimiser that does not know this set needs it added to
        the parameters that ran, as it finds them confined to a plane or a point otherwise.
        """
        equal, unbounded = self.lower == self.upper, np.full_like(self.high, np.inf)
        limits = {"lower": self.lower[equal], "upper": self.upper[equal], "high": unbounded}
        low = np.where(self.log, self.low, -unbounded)
        plane = replace(self, weights=self.weights[equal], low=low, **limits)
        return draws - self.encode(plane.snapped(self.decode(plane.relaxed(draws))))

    def rounded(self, values: Array, short: Array, kept: Array | bool = False) -> Array:
        """Feasible `values` in the user's units, with as many of the `short` ones as can stay so.

        The rest, unless they are `kept`, take up the difference, as a mixture's last share does.
        """
        if self.polytope.broken(values).any() or not self.polytope.broken(short).any():
            return short
        held = kept | (self.step > 0) | ~self.weights.any(axis=0)
        values = np.where(held, short, values)
        held |= (values == short) & ((values == self.low) | (values == self.high))
        for j in np.flatnonzero(~held):
            held[j] = True
            tried = np.where(np.arange(len(values)) == j, short, values)
            if not np.isnan(found := self.completed(tried[None], held)[0]).any():
                values = found
        return values

    def source(self) -> str:
        """Python that needs NumPy alone and defines `_nearest(params)`."""
        import textwrap

        arrays = (embed(np.asarray(getattr(self, field.name))) for field in fields(Projector))
        return _SOURCE.format(
            modules=textwrap.indent(module_text(polytope, lattice, projector), "    "),
            fields="".join(f"\n        {array}," for array in arrays),
        )


def _limits(constraint: Constraint, parameters: Sequence[Parameter]) -> list[float]:
    """A constraint's `min` and `max`, less the share of the parameters that are fixed."""
    exact = lattice.as_fraction
    held = {p.name: p.value for p in parameters if p.value is not None}
    share = sum(exact(weight) * exact(held.get(name, 0.0)) for name, weight in constraint.weights)
    ends = constraint.min, constraint.max
    return [float(exact(end) - share) if math.isfinite(end) else end for end in ends]


def _plain_steps(steps: ArrayLike | None, n: int) -> Array:
    sizes = with_gaps("steps", steps, 0.0)
    if sizes.shape not in ((), (n,)) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise entries.mistake("steps", f"a step for each of {n} parameters, or 0 for none", steps)
    return np.broadcast_to(sizes, (n,))


def _plain_choices(choices: ArrayLike | None, n: int) -> Array:
    counts = np.zeros(n) if choices is None else with_gaps("choices", choices, 0.0)
    if counts.shape != (n,) or not np.isin(counts, [0, *range(2, _MAX_CHOICES + 1)]).all():
        expected = f"for each of {n} parameters 2 to {_MAX_CHOICES} choices, or 0 for a number"
        raise entries.mistake("choices", expected, choices)
    return counts.astype(int)


def _plain_constraints(given: Any, names: Sequence[str]) -> list[Constraint]:
    example = '[{"sum": [1, 1], "equals": 1}]'
    if not isinstance(given, list | tuple | None):
        raise entries.mistake("constraints", f"a list such as {example}", given)
    declared = []
    for i, entry in enumerate(given or ()):
        if isinstance(entry, Mapping) and "sum" in entry:
            weights = shaped(f"constraints.{i}.sum", entry["sum"], (len(names),))
            entry = {**entry, "sum": dict(zip(names, weights.tolist(), strict=True))}
        declared.append(Constraint.parse(str(i), entry, names))
    return declared
