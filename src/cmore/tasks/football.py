"""Aim at the ball in real photographs from the cameras of football robots."""

from collections.abc import Callable
from zipfile import BadZipFile

import numpy as np

from cmore._storage import PathLike
from cmore._util.checks import Array, shaped
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task

HIT_DISTANCE = 0.1  # with x and y from 0 to 1 across the frame


class Football(Task):
    """Two parameters aim at the ball, and the reward is minus the distance.

    `path` is an .npz file of uint8 RGB `frames`, each one's `ball` as x and y from 0 to 1, and
    `test`, which marks the frames that are scored and never trained on. docs/tasks.md says where
    the benchmark's photographs come from.
    """

    batch_size = 50
    iterations = 60

    def __init__(self, path: PathLike, seed: int = 0) -> None:
        super().__init__(seed)
        frames, balls, test = _read(path)
        self._training = Situations(frames[~test], balls[~test])
        self._test = Situations(frames[test], balls[test])
        self.n_scored = len(self._test.truth)
        self.start = initial_policy([0.5, 0.5], 0.25, frames.shape[1:])

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        chosen = rng.integers(len(self._training.truth), size=n)
        return Situations(self._training.contexts[chosen], self._training.truth[chosen])

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        distance = np.linalg.norm(params - truth, axis=1)
        return Outcomes(-distance, distance < HIT_DISTANCE)

    def score(self, predict: Callable[[Array], Array]) -> dict[str, float]:
        """The mean `reward` and the share of `hits` on the test frames."""
        return self.rollout(predict(self._test.contexts.copy()), self._test.truth).means()


def _read(path: PathLike) -> tuple[Array, Array, Array]:
    try:
        with np.load(path, allow_pickle=False) as file:
            frames, balls, test = file["frames"], file["ball"], file["test"]
    except (KeyError, ValueError, TypeError, EOFError, BadZipFile):
        raise ValueError(f"{path}: expected an .npz file of frames, ball and test") from None
    if frames.dtype != np.uint8 or frames.shape[3:] != (3,):
        raise ValueError(
            f"{path}: expected uint8 frames of shape (n, height, width, 3), "
            f"got {frames.dtype} of shape {frames.shape}"
        )
    balls = shaped(f"{path}: ball", balls, (len(frames), 2))
    if np.any((balls < 0) | (balls > 1)):
        raise ValueError(f"{path}: expected ball from 0 to 1, got {balls.min()} to {balls.max()}")
    if test.shape != (len(frames),) or np.unique(test).tolist() != [0, 1]:
        raise ValueError(f"{path}: expected test to be true for some frames, false for the rest")
    return frames, balls, test.astype(bool)
