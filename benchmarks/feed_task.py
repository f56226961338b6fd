"""`feed`: a machine whose material has two hidden properties, which only a wide signal shows.

docs/tasks.md defines it. `meat` is read from the folder CMORE_DATA. `fermentation` and `leaf` need
the data that come with `pip install --no-deps chemotools sktime`.
"""

import os
from collections.abc import Callable
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from evolution import best_per_context

from cmore._util.checks import Array
from cmore._util.streams import stream

TARGETS, TOLERANCE, NOISE = np.array([0.3, -0.2, 0.25]), 0.1, 0.02
BOUNDS = np.array([[-2.0, 2.0]] * 4)
N_HELD_OUT, N_MADE = 50, 1050  # rows that are scored, and that a made-up signal has in all

Signal = tuple[Array, Array]  # rows of the context, and of the two properties


def _packaged(package: str, path: str) -> Path:
    return Path(find_spec(package).origin).parent / "datasets" / "data" / path


def meat(rng: np.random.Generator) -> Signal:
    data = np.load(Path(os.environ["CMORE_DATA"], "meat.npz"))
    return data["x"].astype(float), data["z"]


def sensors(rng: np.random.Generator, width: int = 80) -> Signal:
    """Independent sensors in any units, of which two read the properties.

    One reading in 200 is wild, and one in 50 is missing, and so is taken as the usual value.
    """
    x, z = rng.standard_normal((N_MADE, width)), rng.standard_normal((N_MADE, 2))
    x[:, rng.choice(width, 2, replace=False)] = z + rng.normal(0, 0.1, z.shape)
    x += (rng.random(x.shape) < 0.005) * rng.choice([-30, 30], x.shape)
    x *= rng.random(x.shape) > 0.02
    return x * 10 ** rng.uniform(-2, 2, width) + rng.normal(0, 50, width), z


def embedding(rng: np.random.Generator, width: int = 384) -> Signal:
    """The unit-length output of a random network, from the properties and 14 other factors."""
    factors = rng.standard_normal((N_MADE, 16))
    hidden = np.tanh(factors @ rng.normal(0, 0.3, (16, 128)) + rng.normal(0, 0.3, 128))
    x = hidden @ rng.standard_normal((128, width)) + rng.standard_normal((N_MADE, width))
    return x / np.linalg.norm(x, axis=1, keepdims=True), factors[:, :2]


def peak(rng: np.random.Generator, width: int = 200) -> Signal:
    """A force curve whose peak moves with one property and widens with the other."""
    z, (gain, tilt, bump) = rng.standard_normal((N_MADE, 2)), rng.standard_normal((3, N_MADE, 1))
    t = np.linspace(0, 1, width)
    x = np.exp(-(((t - 0.5 - 0.06 * z[:, :1]) / (0.1 * np.exp(0.15 * z[:, 1:]))) ** 2))
    x = (1 + 0.1 * gain) * x + 0.2 * tilt * t + 0.1 * bump * np.exp(-(((t - 0.15) / 0.05) ** 2))
    return x + rng.normal(0, 0.02, x.shape), z


def noise(rng: np.random.Generator, width: int = 100) -> Signal:
    return rng.standard_normal((N_MADE, width)), rng.standard_normal((N_MADE, 2))


def plant(rng: np.random.Generator) -> Signal:
    """120 sensors, each of which follows two of ten process variables, with heavy-tailed noise."""
    factors, loadings = rng.standard_normal((N_MADE, 10)), np.zeros((10, 120))
    for column in loadings.T:
        column[rng.choice(10, 2, replace=False)] = rng.standard_normal(2)
    return factors @ loadings + 0.3 * rng.standard_t(3, (N_MADE, 120)), factors[:, :2]


def fermentation(rng: np.random.Generator) -> Signal:
    """Mid-infrared spectra of a fermentation. The properties are contrasts between two bands."""
    rows = np.loadtxt(_packaged("chemotools", "fermentation_spectra.csv"), delimiter=",")
    waves, x = rows[0], rows[1:]
    bands = [x[:, np.abs(waves - at) < 8].mean(axis=1) for at in (1030, 1200, 1045, 1105)]
    return x, np.column_stack([bands[0] - bands[1], bands[2] - bands[3]])


def leaf(rng: np.random.Generator) -> Signal:
    """The outlines of leaves, as 427 radii. The properties are the means of two stretches."""
    files = (_packaged("sktime", f"OSULeaf/OSULeaf_{part}.ts") for part in ("TRAIN", "TEST"))
    lines = [line for file in files for line in file.read_text().partition("@data")[2].split()]
    x = np.array([line.partition(":")[0].split(",") for line in lines], float)
    return x, np.column_stack([x[:, 40:100].mean(axis=1), x[:, 250:290].mean(axis=1)])


SETS: dict[str, list[Callable[..., Signal]]] = {
    "tuning": [meat, sensors, embedding, peak],
    "held-out": [plant, fermentation, leaf],
}
SIGNALS = {each.__name__: each for each in (*SETS["tuning"], *SETS["held-out"], noise)}


class Feed:
    """The machine of a seed, with rows of a signal to `train` on and others that are `scored`.

    A name such as `peak:1000` gives a made-up signal that width.
    """

    def __init__(self, name: str, seed: int) -> None:
        signal, *width = name.split(":")
        self.x, z = SIGNALS[signal](stream(seed, "signal"), *map(int, width))
        self.z, rng = np.clip((z - z.mean(axis=0)) / z.std(axis=0), -2.5, 2.5), stream(seed, "feed")
        self.first = rng.standard_normal((6, 10)) * np.repeat([0.35, 0.2], [4, 2])[:, None]
        self.second = rng.normal(0, 0.67, (10, 3))
        self.scored, self.train = np.split(rng.permutation(len(z)), [N_HELD_OUT])

    def outcomes(self, params: Array, z: Array) -> Array:
        return np.tanh(np.hstack([params, z]) @ self.first) @ self.second

    def cost(self, outcomes: Array) -> Array:
        return np.sqrt(np.mean((outcomes - TARGETS) ** 2, axis=-1)) / TOLERANCE

    def closed(self, params: Array) -> float:
        """0 for the best constant setting, and 1 for each scored context's optimum."""
        constant, best = self.ends
        return (constant - self.cost(self.outcomes(params, self.z[self.scored])).mean()) / (
            constant - best
        )

    @cached_property
    def ends(self) -> tuple[float, float]:
        z = self.z[self.scored]

        def reward(params: Array, z: Array) -> Array:
            return -self.cost(self.outcomes(params, z))

        def mean_reward(params: Array, _: Array) -> Array:
            rows = reward(params.repeat(len(z), axis=0), np.tile(z, (len(params), 1)))
            return rows.reshape(len(params), -1).mean(axis=1)

        constant = mean_reward(best_per_context(mean_reward, BOUNDS, z[:1]), z)[0]
        return -constant, -reward(best_per_context(reward, BOUNDS, z), z).mean()


feed = cache(Feed)
