"""Problems with choices as parameters: published tables of yields, and made-up machines.

A parameter or a context variable with a count of 0 is a number from 0 to 1. Any other is a choice.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from pathlib import Path

import numpy as np
from evolution import best_per_context
from scipy.stats import qmc

from cmore._util.checks import Array
from cmore._util.streams import stream

N_SCORED = 32
NOISE = 0.02  # of a machine's reward, whose best is about 1


@dataclass(frozen=True)
class ChoiceProblem:
    """`reward` gives the truth for rows of parameters and contexts, and `told` what is read."""

    params: tuple[int, ...]
    contexts: tuple[int, ...]
    reward: Callable[[Array, Array], Array]
    told: Callable[[Array, Array], Array] | None = None

    def sample(self, counts: tuple[int, ...], shares: Array) -> Array:
        return np.where(np.array(counts) > 0, np.floor(shares * counts), shares)

    @cached_property
    def scored(self) -> Array:
        if all(self.contexts):
            return np.array(list(product(*map(range, self.contexts))), float)
        return self.sample(self.contexts, qmc.Sobol(len(self.contexts), seed=0).random(N_SCORED))

    @cached_property
    def scale(self) -> tuple[float, float]:
        """The mean reward of a random setting, and of each context's best."""
        counts, n = np.array(self.params), len(self.scored)
        grid = np.array(list(product(*(range(k or 1) for k in counts))), float)
        if counts.all():
            rewards = self.reward(grid.repeat(n, axis=0), np.tile(self.scored, (len(grid), 1)))
            return rewards.mean(), rewards.reshape(-1, n).max(axis=0).mean()
        best = np.full(n, -np.inf)
        for choices in grid:
            bounds = np.column_stack([choices, np.where(counts, choices, 1)])
            found = best_per_context(self.reward, bounds, self.scored)
            best = np.maximum(best, self.reward(found, self.scored))
        random = self.sample(self.params, stream(0, "random").random((200 * n, len(counts))))
        return self.reward(random, np.tile(self.scored, (200, 1))).mean(), best.mean()

    def closed(self, params: Array) -> float:
        low, high = self.scale
        return float((self.reward(params, self.scored).mean() - low) / (high - low))


@cache
def _cube(name: str) -> tuple[list[str], Array, Array]:
    """A table's variables, its yields as they are told, and as they are scored.

    A missing cell gets the mean over the last variables. A yield outside 0 to 100 is a typing
    error: it is told as it stands, and scored as if it were missing.
    """
    import pandas as pd

    folder = Path(os.environ["CMORE_DATA"])
    if name == "amination":
        table, last = pd.read_csv(folder / "amination.csv"), (3,)
        variables = ["aryl_halide", "ligand", "base", "additive"]
    else:
        table, last = pd.read_excel(folder / "arylation.xlsx"), (3, 4)
        variables = ["Solvent", "Base", "Ligand", "Concentration", "Temp_C"]
    codes = tuple(pd.factorize(table[variable])[0] for variable in variables)
    told = np.full([each.max() + 1 for each in codes], np.nan)
    told[codes] = table["yield"]
    true = np.where((told >= 0) & (told <= 100), told, np.nan)
    for axes in (last, tuple(range(1, told.ndim))):
        known = np.isfinite(true).sum(axis=axes, keepdims=True)
        means = np.nansum(true, axis=axes, keepdims=True) / np.where(known, known, np.nan)
        true = np.where(np.isnan(true), means, true)
    return variables, np.where(np.isnan(told), true, told), true


def table(name: str, context: str, seed: int) -> ChoiceProblem:
    """The table with one variable as the context, and its choices in an order of the seed's."""
    variables, *cubes = _cube(name)
    cubes = [np.moveaxis(cube, variables.index(context), 0) for cube in cubes]
    order = np.ix_(*map(stream(seed, "order").permutation, cubes[0].shape))

    def lookup(cube: Array) -> Callable[[Array, Array], Array]:
        return lambda x, c: cube[tuple(np.rint(np.hstack([c, x])).astype(int).T)]

    told, true = (lookup(cube[order]) for cube in cubes)
    return ChoiceProblem(cubes[0].shape[1:], cubes[0].shape[:1], true, told)


def _of(values: list[float], positions: Array) -> Array:
    return np.array(values)[np.rint(positions).astype(int)]


def _bell(offset: Array, width: Array | float) -> Array:
    return np.exp(-((offset / width) ** 2))


def nozzle(x: Array, c: Array) -> Array:
    """A wider nozzle suits a thicker paint, and needs less pressure."""
    bore = _of([0.6, 0.1, 0.9, 0.35], x[:, 0])
    pressure = 0.55 + 0.35 * c[:, 0] - 0.4 * bore
    misses = (bore - c[:, 0]) ** 2 + (x[:, 1] - pressure) ** 2 + (x[:, 2] - 0.3 - 0.4 * bore) ** 2
    return 1 - 2 * misses


def catalyst(x: Array, c: Array) -> Array:
    """A reaction whose product decays. Water poisons the most active catalysts."""
    activity = _of([1.0, 3.0, 0.5, 2.0, 1.4], x[:, 0]) * _of([1.0, 0.6, 1.3], x[:, 1])
    activity = activity * np.exp(-_of([0.2, 2.5, 0.0, 1.2, 0.5], x[:, 0]) * c[:, 1])
    forward = activity * np.exp(2 * x[:, 2] + c[:, 0] - 1)
    decay, time = 0.05 * np.exp(3.5 * x[:, 2]) * _of([1, 0.5, 2], x[:, 1]), 0.2 + 2 * x[:, 3]
    return -np.expm1(-forward * time) * np.exp(-decay * time)


def grasp(x: Array, c: Array) -> Array:
    """Pinch, power, suction or scoop, for parts of any size and mass."""
    fits = _bell(c[:, 0] - _of([0.1, 0.8, 0.5, 0.3], x[:, 0]), _of([0.4, 0.5, 0.9, 0.5], x[:, 0]))
    holds = 1 / (1 + np.exp(-10 * (_of([1.2, 2, 0.7, 1.0], x[:, 0]) * x[:, 1] - 0.7 * c[:, 1])))
    centred = _bell(x[:, 2] - _of([0.7, 0.4, 0.5, 0.2], x[:, 0]), 0.5)
    return fits * holds * centred - 0.3 * x[:, 1] ** 2


def cutter(x: Array, c: Array) -> Array:
    """Metal removed less tool wear, by Taylor's law. Hard tools chip at a high feed."""
    speed, feed, grade = 0.3 + x[:, 1], 0.3 + x[:, 2], _of([0.6, 1.5, 1.0, 2.2, 0.8], x[:, 0])
    wear = (speed * (0.6 + 1.2 * c[:, 0]) / grade) ** 3 * np.sqrt(feed)
    chips = (feed * _of([0.5, 1.0, 0.75, 1.35, 0.7], x[:, 0])) ** 4
    return speed * feed - 0.3 * np.log1p(wear) - 0.45 * np.log1p(chips) - 0.15 * feed**2


def adhesive(x: Array, c: Array) -> Array:
    """Four glues, with or without a primer, in any humidity and on any roughness."""
    cured = _bell(x[:, 2] - _of([0.2, 0.7, 0.5, 0.85], x[:, 0]) + 0.15 * c[:, 0], 0.45)
    damp = 1 + _of([0.5, -0.5, 0.0, -0.2], x[:, 0]) * (c[:, 0] - 0.5)
    filled = _bell(c[:, 1] - _of([0.2, 0.5, 0.9, 0.3], x[:, 0]), 0.9)
    primed = 1 + x[:, 1] * (0.25 - 0.5 * c[:, 1])
    return cured * damp * filled * primed * (1 - (x[:, 3] - 0.3 - 0.4 * c[:, 1]) ** 2)


def sieve(x: Array, c: Array) -> Array:
    """Six filter media: fine ones catch more, and clog at a high flow."""
    pore = _of([0.5, 0.05, 0.8, 0.2, 0.65, 0.35], x[:, 0])
    caught = 1 / (1 + np.exp(8 * (pore + 0.3 * x[:, 1] - c[:, 0] - 0.35)))
    return caught * np.sqrt(0.1 + x[:, 1]) * 1.5 - 0.25 * x[:, 1] ** 2 / (0.15 + pore)


def column(x: Array, c: Array) -> Array:
    """Chromatography: a phase, a buffer, the gradient, the pH and the temperature."""
    phase = _of([0.15, 0.9, 0.4, 0.65], x[:, 0])
    retained = _bell(x[:, 2] - 0.5 - 0.5 * (c[:, 0] - phase), 0.5) * _bell(c[:, 0] - phase, 0.7)
    buffered = _bell(x[:, 3] - _of([0.2, 0.5, 0.8], x[:, 1]), 0.5)
    ionised = 1 - 0.8 * (x[:, 3] - 0.2 - 0.6 * c[:, 1]) ** 2
    return retained * buffered * ionised - 0.5 * (x[:, 4] - 0.6) ** 2


def gait(x: Array, c: Array) -> Array:
    """A walk, a trot or a bound on three grounds, with the frequency and the stride."""
    ground, wanted = c[:, 0], 0.3 + 0.9 * c[:, 1]
    speed = (0.4 + x[:, 1]) * (0.3 + x[:, 2]) * _of([0.6, 1.0, 1.3], x[:, 0])
    effort = (x[:, 1] - _of([0.3, 0.55, 0.4], x[:, 0])) ** 2 + _of([0, 0.08, 0.15], x[:, 0])
    slip = _of([0.05, 0.5, 0.25], ground) * _of([0.4, 0.7, 1.6], x[:, 0]) * x[:, 2]
    return 1 - np.hypot(speed - wanted, 0.1) - effort - slip


def broth(x: Array, c: Array) -> Array:
    """Eight strains and three feeds. Only some strains tolerate the inhibitor in the context."""
    strength = _of([1.0, 0.7, 0.9, 0.5, 0.8, 0.6, 0.95, 0.75], x[:, 0])
    tolerance = _of([0.4, 3.0, 0.8, 2.0, 0.5, 1.0, 0.3, 1.5], x[:, 0])
    warm = _bell(x[:, 2] - _of([0.5, 0.7, 0.4, 0.6, 0.3, 0.5, 0.6, 0.45], x[:, 0]), 0.45)
    fed = x[:, 3] / (_of([0.1, 0.3, 0.2], x[:, 1]) + x[:, 3] + 1.2 * x[:, 3] ** 2)
    return 1.7 * strength * warm * fed * np.exp(-c[:, 0] / tolerance)


MACHINES = {
    "nozzle": ChoiceProblem((4, 0, 0), (0,), nozzle),
    "catalyst": ChoiceProblem((5, 3, 0, 0), (0, 0), catalyst),
    "grasp": ChoiceProblem((4, 0, 0), (0, 0), grasp),
    "cutter": ChoiceProblem((5, 0, 0), (0,), cutter),
    "adhesive": ChoiceProblem((4, 2, 0, 0), (0, 0), adhesive),
    "sieve": ChoiceProblem((6, 0), (0,), sieve),
    "column": ChoiceProblem((4, 3, 0, 0, 0), (0, 0), column),
    "gait": ChoiceProblem((3, 0, 0), (3, 0), gait),
    "broth": ChoiceProblem((8, 3, 0, 0), (0,), broth),
}
# A table is named together with the variable that is its context.
SETS = {
    "tuning-tables": ["amination:base", "amination:additive", "amination:ligand"],
    "tables": ["amination:aryl_halide", "arylation:Solvent", "arylation:Base"],
    "tuning-machines": list(MACHINES)[:3],
    "machines": list(MACHINES)[3:],
}


def problem(name: str, seed: int) -> ChoiceProblem:
    return MACHINES.get(name) or table(*name.split(":"), seed)
