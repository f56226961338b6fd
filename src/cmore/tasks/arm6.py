"""A six-joint arm in MuJoCo that must hit a ball, which it sees only as raw pixels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from cmore._util.checks import Array, shaped
from cmore.policy.imitation import imitate
from cmore.tasks import camera
from cmore.tasks.base import Outcomes, Scene, Situations, Task
from cmore.tasks.dmp import DMP
from cmore.tasks.frames import COFFEE, FRAME, noisy, read_background
from cmore.tasks.robot import HOME, Robot

HIT_DISTANCE = 0.1  # metres
SHOULDER = np.array([0.0, 0.0, 0.1625])  # metres from the base, as on a UR5e
_DURATION = 1.5  # seconds
_DEMONSTRATIONS = 50  # that the starting policy imitates
_AIM_ERROR = 0.15  # metres per axis: the standard deviation of a demonstration's miss
_WOBBLE = 0.1  # radians per joint: the standard deviation of its detour


class Arm6(Task):
    """36 parameters of six movement primitives; the context is a noisy 24 × 32 RGB frame.

    The frames are rendered, unless you give `frames` of your own, in [0, 255], with the ball's
    `positions` in metres from the robot's base. With `side` the camera looks from the side and
    further off, at a smaller ball, which is harder. Its outcomes are the tool's position at its
    closest approach and at the end, and the effort. Needs the extra `robot`.
    """

    batch_size = 50
    iterations = 500
    has_outcomes = True

    def __init__(
        self,
        seed: int = 0,
        *,
        side: bool = False,
        frames: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(seed)
        self._robot = Robot(threads)
        self._view = camera.SIDE if side else camera.OVERHEAD
        self._dmp = DMP(HOME, duration=_DURATION, n_steps=round(_DURATION / self._robot.timestep))
        self._unseen: Situations | None = None
        if frames is None and positions is None:
            self._known = _rendered(50, self._view, seed=0)
            self._unseen = _rendered(200, self._view, seed=1)
        elif side:
            raise ValueError("side: expected False with frames of your own, got True")
        elif frames is None or positions is None:
            raise ValueError("frames and positions: expected both or neither, got only one")
        else:
            balls = shaped("positions", positions, (None, 3))
            self._known = Situations(shaped("frames", frames, (len(balls) or 1, *FRAME)), balls)

        rng = self.stream("task")
        shown = np.resize(rng.permutation(len(self._known.truth)), _DEMONSTRATIONS)
        params = [self._demonstrate(ball, rng) for ball in self._known.truth[shown]]
        self.start = imitate(noisy(self._known.contexts[shown], rng), params)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        chosen = rng.integers(len(self._known.truth), size=n)
        return Situations(noisy(self._known.contexts[chosen], rng), self._known.truth[chosen])

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        _, velocities, tool = self._robot.track(self._dmp.trajectories(params)[:, 1:])
        effort = np.linalg.norm(np.diff(velocities, axis=1, prepend=0), axis=2).sum(axis=1)
        distances = np.linalg.norm(tool - truth[:, None], axis=2)
        distance, closest = distances.min(axis=1), tool[np.arange(len(tool)), distances.argmin(1)]
        hits = distance <= HIT_DISTANCE
        rewards = -0.05 * effort + 10 * np.exp(-(distance**2)) + 20 * hits
        return Outcomes(rewards, hits, np.column_stack([closest, tool[:, -1], effort]))

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """Scores each position 10 times with fresh noise, and adds those of 200 unseen ones."""
        rng = self.stream("scoring")
        scores: dict[str, float] = {}
        for prefix, balls, times in (("", self._known, 10), ("unseen_", self._unseen, 1)):
            if balls is not None:
                contexts = noisy(balls.contexts.repeat(times, axis=0), rng)
                outcomes = self.rollout(predict(contexts), balls.truth.repeat(times, axis=0))
                scores |= {prefix + name: value for name, value in outcomes.means().items()}
        return scores

    def scene(self, params: Array, truth: Array) -> Scene:
        angles = self._robot.track(self._dmp.trajectories(params[None])[:, 1:])[0][0, ::4]
        angles = np.where(np.isnan(angles), HOME, angles)  # a failed rollout stays where it began
        limbs = camera.project(np.array([self._robot.skeleton(q) for q in angles]), self._view)[0]
        frame = self._known.contexts[np.linalg.norm(self._known.truth - truth, axis=1).argmin()]
        ball, scale = camera.project(truth, self._view)
        return Scene(frame, limbs, ball, np.full(2, HIT_DISTANCE * scale))

    def _demonstrate(self, ball: Array, rng: np.random.Generator) -> Array:
        """A minimum-jerk reach that aims beside the ball and wobbles on the way."""
        pose = self._robot.reach(ball + rng.normal(0, _AIM_ERROR, 3))
        s = np.linspace(0, 1, 50)[:, None]
        progress = s**3 * (10 - 15 * s + 6 * s**2)
        wobble = np.sin(np.pi * s) ** 2 * rng.normal(0, _WOBBLE, 6)
        return self._dmp.fit(HOME + progress * (pose - HOME) + wobble, l2=1e-4)


def ball_positions(n: int, seed: int) -> Array:
    """`n` positions through the workspace, of which the last tenth are out of reach."""
    rng = np.random.default_rng(seed)
    near = rng.uniform([0.0, -0.43, 0.15], [0.88, 0.43, 0.68], (6 * n, 3))
    reachable = (np.linalg.norm(near - SHOULDER, axis=1) < 0.9) & (np.hypot(*near.T[:2]) > 0.3)
    far = rng.uniform([1.18, -0.43, 0.15], [1.22, 0.43, 0.5], (n // 10, 3))
    near, chosen = near[reachable], [0]
    while len(chosen) < n - len(far):  # each next one is the farthest from those before it
        chosen.append(int(cdist(near, near[chosen]).min(axis=1).argmax()))
    return np.vstack([near[chosen], far])


def _rendered(n: int, view: camera.View, seed: int) -> Situations:
    balls, background = ball_positions(n, seed), read_background(COFFEE)
    frames = [camera.photograph(ball, background, view) for ball in balls]
    return Situations(np.array(frames), balls)
