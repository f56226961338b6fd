"""A Gymnasium environment with a parametrised controller, as a task."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, count
from cmore._util.contexts import Features
from cmore._util.extras import require
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task
from cmore.tasks.instability import instabilities


class GymTask(Task):
    """One episode is one rollout, and its return is the reward. Needs the extra `gym`.

    An episode fails, with a NaN reward, if an action is NaN or MuJoCo's simulation goes unstable.

    Args:
        env: An environment, or its id. Its `reset` must be repeatable from a seed.
        controller: `controller(params, observation, step)` gives the action, which is clipped to
            the action space, and rounded if that holds whole numbers.
        mean, sigma, bounds, features: The starting policy, as for `CMORE`.
        context: Picks the context from the observation at reset; by default all of it.
        max_steps: Ends an episode that the environment does not.
    """

    batch_size = 50
    iterations = 100
    n_scored = 100

    def __init__(
        self,
        env: Any,
        controller: Callable[[Array, Any, int], Any],
        mean: ArrayLike,
        sigma: ArrayLike,
        *,
        context: Callable[[Any], ArrayLike] | None = None,
        bounds: ArrayLike | None = None,
        features: Features | None = None,
        max_steps: int = 10_000,
        seed: int = 0,
    ) -> None:
        super().__init__(seed)
        self._gym = require("gymnasium", "gym")
        self._env = self._gym.make(env) if isinstance(env, str) else env
        self._controller, self._pick = controller, context
        self._max_steps = count("max_steps", max_steps)
        first = self._context(0)
        if not np.array_equal(first, self._context(0)):
            raise ValueError("env: expected reset(seed=0) to give one context, got two that differ")
        self.start = initial_policy(mean, sigma, first.shape, bounds, features)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        seeds = rng.integers(2**31, size=n)
        return Situations(np.array([self._context(int(seed)) for seed in seeds]), seeds)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        episodes = zip(params, truth.tolist(), strict=True)
        return Outcomes(np.array([self._episode(each, seed) for each, seed in episodes]))

    def _context(self, seed: int) -> Array:
        observation, _ = self._env.reset(seed=seed)
        if self._pick is not None:
            observation = self._pick(observation)
        elif not isinstance(observation, np.ndarray):
            observation = self._gym.spaces.flatten(self._env.observation_space, observation)
        return np.array(observation, ndmin=1)

    def _episode(self, params: Array, seed: int) -> float:
        total = 0.0
        with instabilities() as unstable:
            observation, _ = self._env.reset(seed=seed)
            for step in range(self._max_steps):
                wanted = self._controller(params.copy(), observation, step)
                try:
                    action = self._action(wanted, self._env.action_space)
                except _NotFinite:
                    return np.nan
                observation, reward, terminated, truncated, _ = self._env.step(action)
                total += float(reward)
                if terminated or truncated or unstable:
                    break
        return np.nan if unstable else total

    def _action(self, wanted: Any, space: Any) -> Any:
        """The member of `space` that is nearest to `wanted`."""
        spaces = self._gym.spaces
        if isinstance(space, spaces.Dict):
            return {key: self._action(wanted[key], part) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._action(*pair) for pair in zip(wanted, space, strict=True))
        if isinstance(space, spaces.Box):
            low, high = space.low, space.high
        elif isinstance(space, spaces.Discrete):
            low, high = space.start, space.start + space.n - 1
        elif isinstance(space, spaces.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, spaces.MultiBinary):
            low, high = 0, 1
        else:
            return wanted
        action = np.clip(wanted, low, high)
        if not np.isfinite(action).all():
            raise _NotFinite
        if action.dtype.kind == "f" and space.dtype.kind != "f":
            action = np.rint(action)
        action = action.astype(space.dtype)
        return action.item() if isinstance(space, spaces.Discrete) else action


class _NotFinite(Exception):
    """An action that no environment can take."""
