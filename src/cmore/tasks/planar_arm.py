"""A two-link arm that must reach a ball, which it sees only as raw pixels."""

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import PathLike
from cmore._util.checks import Array, shaped
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Scene, Situations, Task
from cmore.tasks.frames import COFFEE, FRAME, noisy, read_background

LINK = 7.5  # the length of each link
REACH = 2 * LINK
HIT_DISTANCE = 3.0
BALL_PIXELS = 2.5  # from a ball's centre to where it has faded out

_STEPS = 40
_DT = 0.1  # seconds per step
_ORIGIN_PIXEL = np.array([15.5, 11.5])  # the (column, row) of the arm's base
_PIXELS_PER_UNIT = np.array([31 / 30, -23 / 30])  # so that the arm's reach fills the frame
_CENTRES = np.arange(4) * np.pi / 2  # of the basis functions, along each joint's angle


class PlanarArm(Task):
    """32 weights drive the joints' accelerations; the context is a noisy 24 × 32 RGB frame.

    `background` is the path of any photograph. Frames are scaled to [−1, 1], or with `uint8` left
    as a camera gives them. Its outcomes are the tip's final x and y, and Σ‖q̈‖.
    """

    batch_size = 50
    iterations = 1000
    n_scored = 500
    has_outcomes = True

    def __init__(
        self,
        seed: int = 0,
        *,
        background: PathLike = COFFEE,
        ball_color: ArrayLike = (0, 255, 0),
        uint8: bool = False,
    ) -> None:
        super().__init__(seed)
        self._background = read_background(background)
        self._color = shaped("ball_color", ball_color, (3,))
        self._uint8 = uint8
        self.start = initial_policy(self.stream("task").standard_normal(32), 1.0, FRAME)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        balls = draw_balls(n, rng)
        return Situations(noisy(self.render(balls), rng, uint8=self._uint8), balls)

    def render(self, balls: Array) -> Array:
        """The noise-free frame of each ball, in [0, 255]."""
        pixels = project(balls)
        across, down = np.arange(FRAME[1]) - pixels[:, :1], np.arange(FRAME[0]) - pixels[:, 1:]
        return self._background + opacity(down, across) * (self._color - self._background)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        angles, effort = simulate(params)
        tip = joints(angles[:, -1])[:, -1]
        distance = np.linalg.norm(tip - truth, axis=1)
        rewards = -0.05 * effort + 10 * np.exp(-(distance**2) / 50)
        return Outcomes(rewards, distance < HIT_DISTANCE, np.column_stack([tip, effort]))

    def scene(self, params: Array, truth: Array) -> Scene:
        limbs = np.pad(joints(simulate(params[None])[0][0]), ((0, 0), (1, 0), (0, 0)))
        frame, radii = self.render(truth[None])[0], HIT_DISTANCE * np.abs(_PIXELS_PER_UNIT)
        return Scene(frame, project(limbs), project(truth), radii)


def draw_balls(n: int, rng: np.random.Generator) -> Array:
    """`n` positions, uniform over the disc that the arm reaches."""
    radius, angle = REACH * np.sqrt(rng.uniform(size=n)), rng.uniform(0, 2 * np.pi, n)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def project(points: Array) -> Array:
    """The (column, row) of world points (..., 2)."""
    return _ORIGIN_PIXEL + _PIXELS_PER_UNIT * points


def opacity(down: Array, across: Array) -> Array:
    """How much a ball covers, (..., rows, columns, 1), at these offsets from it in pixels."""
    distance = np.sqrt(down[..., :, None] ** 2 + across[..., None, :] ** 2)
    return np.clip(BALL_PIXELS - distance, 0, 1)[..., None]


def simulate(params: Array) -> tuple[Array, Array]:
    """The joint angles at the start and after each step, (n, 41, 2), and each rollout's Σ‖q̈‖."""
    n = len(params)
    weights = params.reshape(n, 2, 16)
    angles = np.empty((n, _STEPS + 1, 2))
    angles[:, 0] = -np.pi / 2, 0.0
    velocity, effort = np.zeros((n, 2)), np.zeros(n)
    for t in range(_STEPS):
        offsets = (angles[:, t, :, None] - _CENTRES + np.pi) % (2 * np.pi) - np.pi
        activations = np.exp(-((offsets / (np.pi / 2)) ** 2))
        basis = (activations[:, 0, :, None] * activations[:, 1, None, :]).reshape(n, 16)
        acceleration = np.einsum("njk,nk->nj", weights, basis) / basis.sum(axis=1, keepdims=True)
        effort += np.hypot(*acceleration.T)
        velocity += _DT * acceleration
        angles[:, t + 1] = angles[:, t] + _DT * velocity
    return angles, effort


def joints(angles: Array) -> Array:
    """The positions of the elbow and the tip, (..., 2, 2), for joint angles (..., 2)."""
    headings = np.cumsum(angles, axis=-1)
    return LINK * np.cumsum(np.stack([np.cos(headings), np.sin(headings)], axis=-1), axis=-2)
