"""Scenes unlike the ball on a photograph, to show whether an encoder is general.

    python benchmarks/scenes.py [CMORE] [GlobalCMORE] [--seeds 3] [--only NAME]

In each, 2 to 4 parameters in [−1, 1] must match what the picture shows, and the reward is minus the
distance. They start at 0 with σ = 0.5. The score is the share of the start's distance that
`predict` has closed, on fresh pictures. The scenes were fixed before any result. `digits` needs
scikit-learn.
"""

from collections.abc import Callable

import numpy as np
from harness import choices, trials
from scipy.ndimage import gaussian_filter

import cmore
from cmore._util.checks import Array
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task
from cmore.tasks.frames import COFFEE, read_background

HEIGHT, WIDTH, MARGIN = 48, 64, 8  # an object's centre keeps the margin from the frame's edge
BUDGETS = (500, 1000)


def offsets(places: Array) -> tuple[Array, Array]:
    """How far right of each (x, y) the columns lie, (n, 1, width), and how far down the rows."""
    size = np.array([WIDTH, HEIGHT])
    column, row = ((size - 1) / 2 + places * (size / 2 - MARGIN)).T[..., None, None]
    return np.arange(WIDTH) - column, np.arange(HEIGHT)[:, None] - row


def cover(inside: Array) -> Array:
    """The opacity of a shape, from how many pixels inside its edge each pixel lies."""
    return np.clip(inside + 0.5, 0, 1).astype(np.float32)


def square(across: Array, down: Array, half_side: float) -> Array:
    return cover(half_side - np.abs(across)) * cover(half_side - np.abs(down))


def painted(behind: Array, opacity: Array, color: tuple[int, int, int]) -> Array:
    return behind + opacity[..., None] * (np.float32(color) - behind)


def exposed(frames: Array, rng: np.random.Generator) -> Array:
    """uint8 frames, with noise of ±10."""
    return np.clip(frames + rng.integers(-10, 11, frames.shape, np.int8), 0, 255).astype(np.uint8)


class Picture(Task):
    """A scene whose best parameters are uniform in [−1, 1], unless it draws its own."""

    batch_size = 50
    iterations = 60
    n_scored = 500
    n_params = 2

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self.photo = read_background(COFFEE, 2).astype(np.float32)
        shape = self.sample(1, self.stream("task")).contexts.shape[1:]
        self.start = initial_policy(np.zeros(self.n_params), 0.5, shape, [(-1, 1)] * self.n_params)

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        """A picture for each row of best parameters."""
        raise NotImplementedError

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        truth = rng.uniform(-1, 1, (n, self.n_params))
        return Situations(self.render(truth, rng), truth)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        return Outcomes(-np.linalg.norm(params - truth, axis=1))

    def scored(self) -> Situations:
        return self.sample(self.n_scored, self.stream("scoring"))

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """The mean `reward`, and the share of the gap that it has `closed`."""
        scored = self.scored()
        reward = self.rollout(predict(scored.contexts), scored.truth).means()["reward"]
        gap = float(np.linalg.norm(scored.truth, axis=1).mean())
        return {"reward": reward, "closed": 1 + reward / gap}


class Part(Picture):
    """x and y of a chequered part, in grey, on a mottled belt that moves and is as bright."""

    def __init__(self, seed: int = 0) -> None:
        mottle = gaussian_filter(np.random.default_rng(0).standard_normal((256, 512)), 3)
        self.belt = (128 + 30 * mottle / mottle.std()).astype(np.float32)
        super().__init__(seed)

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        views = np.lib.stride_tricks.sliding_window_view(self.belt, (HEIGHT, WIDTH))
        belt = views[*rng.integers(views.shape[:2], size=(len(truth), 2)).T]
        across, down = offsets(truth)
        texture = 128 + 80 * np.cos(np.pi * across / 2.5) * np.cos(np.pi * down / 2.5)
        return exposed(belt + square(across, down, 5) * (texture - belt), rng)


class Depth(Picture):
    """x, y and the height of a box on a table, in metres from a camera that tilts and sways."""

    n_params = 3

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        (across, down), height = offsets(truth[:, :2]), 0.08 + 0.05 * truth[:, 2, None, None]
        sway, roll, pitch = rng.uniform(-0.02, 0.02, (3, len(truth), 1, 1))
        columns, rows = np.linspace(-1, 1, WIDTH), np.linspace(-1, 1, HEIGHT)[:, None]
        table = 1 + sway + roll * columns + (pitch - 0.15) * rows
        depth = table - height * square(across, down, 4)
        return (depth + 0.003 * rng.standard_normal(depth.shape, np.float32)).astype(np.float32)


class Two(Picture):
    """x and y of a green ball to pick, and of a blue tray to put it in."""

    n_params = 4

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        tray = painted(self.photo, square(*offsets(truth[:, 2:]), 5), (60, 90, 230))
        ball = cover(3 - np.hypot(*offsets(truth[:, :2])))
        return exposed(painted(tray, ball, (40, 200, 60)), rng)


class Size(Picture):
    """x, y and the radius of a disc, from 2 to 7 pixels."""

    n_params = 3

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        disc = cover(4.5 + 2.5 * truth[:, 2, None, None] - np.hypot(*offsets(truth[:, :2])))
        return exposed(painted(self.photo, disc, (70, 130, 180)), rng)


class Angle(Picture):
    """x, y and the angle of a bar of 14 by 3 pixels, within 75° of level."""

    n_params = 3

    def render(self, truth: Array, rng: np.random.Generator) -> Array:
        (across, down), angle = offsets(truth[:, :2]), np.radians(75) * truth[:, 2, None, None]
        along = across * np.cos(angle) - down * np.sin(angle)
        beside = across * np.sin(angle) + down * np.cos(angle)
        bar = cover(7 - np.abs(along)) * cover(1.5 - np.abs(beside))
        return exposed(painted(self.photo, bar, (70, 130, 180)), rng)


class Digits(Picture):
    """Sort a handwritten digit of 8 × 8 into its bin, one of ten on a circle.

    These are the UCI digits (Alpaydin and Kaynak), as scikit-learn ships them. Every fourth is
    scored and never trained on.
    """

    def __init__(self, seed: int = 0) -> None:
        from sklearn.datasets import load_digits

        digits = load_digits()
        angles, held = 2 * np.pi * digits.target / 10, np.arange(len(digits.target)) % 4 == 0
        bins = 0.8 * np.column_stack([np.cos(angles), np.sin(angles)])
        pictures = (15 * digits.images).astype(np.uint8)
        self.known, self.held = (Situations(pictures[part], bins[part]) for part in (~held, held))
        super().__init__(seed)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        chosen = rng.integers(len(self.known.truth), size=n)
        return Situations(self.known.contexts[chosen], self.known.truth[chosen])

    def scored(self) -> Situations:
        return self.held


SCENES = {scene.__name__.lower(): scene for scene in (Part, Depth, Two, Size, Angle, Digits)}


def scene(method: str, name: str, seed: int) -> list[float]:
    task, closed = SCENES[name](seed), []
    optimizer = getattr(cmore, method).from_policy(task.start, seed=seed)
    for budget in BUDGETS:
        while left := budget - optimizer.rollouts:
            task.practise(optimizer, rollouts=min(optimizer.due, left))
        closed.append(task.score(optimizer.predict)["closed"])
    return closed


if __name__ == "__main__":
    methods, names, seeds = choices(__doc__, ("CMORE", "GlobalCMORE"), SCENES, seeds=3)
    results = trials(scene, [(m, name, s) for name in names for m in methods for s in seeds])
    print("| scene | method |", " | ".join(f"{n:,}" for n in BUDGETS), "| worst seed |")
    print("| --- " * (len(BUDGETS) + 3) + "|")
    for name in names:
        for method in methods:
            closed = np.array([results[method, name, seed] for seed in seeds])
            shares = " | ".join(f"{x:.0%}" for x in (*closed.mean(axis=0), closed[:, -1].min()))
            print(f"| {name} | {method} | {shares} |")
