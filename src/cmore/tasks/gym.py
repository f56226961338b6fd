"""A Gymnasium environment with a parametrised controller, as a task."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, count
from cmore._util.contexts import Features
from cmore._util.extras import require
from cmore.optimizers.rollouts import check_outcomes
from cmore.policy.base import initial_policy
from cmore.tasks.base import Outcomes, Situations, Task
from cmore.tasks.instability import instabilities
from cmore.vision.observations import DictLayout, leaves


class GymTask(Task):
    """One episode is one rollout, and its return is the reward. Needs the extra `gym`.

    An episode fails, with a NaN reward, if an action is NaN or MuJoCo's simulation goes unstable.

    Args:
        env: An environment, or its id. Its `reset` must be repeatable from a seed.
        controller: `controller(params, observation, step)` gives the action, which is clipped to
            the action space, and rounded if that holds whole numbers.
        mean, sigma, bounds, features: The starting policy, as for `CMORE`.
        context: Picks the context from the observation at reset; by default all of it, as
            Gymnasium flattens it. If it gives a dict with a frame, the encoder gets that frame.
        outcomes: `outcomes(observation, info)` gives what an episode measured, from its last step:
            a sequence of numbers, or a dict of them by name.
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
        outcomes: Callable[[Any, dict[str, Any]], Any] | None = None,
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
        self._measure, self.has_outcomes = outcomes, outcomes is not None
        self._layout = _layout_with_frame(self._observed(0)) if context else None
        first = self._context(0)
        if not np.array_equal(first, self._context(0)):
            raise ValueError("env: expected reset(seed=0) to give one context, got two that differ")
        start = initial_policy(mean, sigma, first.shape, bounds, features)
        self.start = replace(start, layout=self._layout)

    def sample(self, n: int, rng: np.random.Generator) -> Situations:
        seeds = rng.integers(2**31, size=n)
        return Situations(np.array([self._context(int(seed)) for seed in seeds]), seeds)

    def rollout(self, params: Array, truth: Array) -> Outcomes:
        starts = zip(params, truth.tolist(), strict=True)
        episodes = [self._episode(each, seed) for each, seed in starts]
        rewards = np.array([reward for reward, _ in episodes])
        if not self.has_outcomes:
            return Outcomes(rewards)
        rows = [row for _, row in episodes]
        if any(isinstance(row, Mapping) for row in rows):
            return Outcomes(rewards, measured=np.array(rows, object))
        return Outcomes(rewards, measured=check_outcomes(rows, len(rows)))

    def _observed(self, seed: int) -> Any:
        observation, _ = self._env.reset(seed=seed)
        return observation if self._pick is None else self._pick(observation)

    def _context(self, seed: int) -> Array:
        observation = self._observed(seed)
        if self._layout is not None:
            return self._layout.flatten(observation)
        if self._pick is None and not isinstance(observation, np.ndarray):
            observation = self._gym.spaces.flatten(self._env.observation_space, observation)
        elif isinstance(observation, Mapping):
            observation = np.concatenate([np.ravel(value) for _, value in leaves(observation)])
        return np.array(observation, ndmin=1)

    def _episode(self, params: Array, seed: int) -> tuple[float, Any]:
        """The return, and any outcomes. A failed episode has NaN and None."""
        total = 0.0
        with instabilities() as unstable:
            observation, info = self._env.reset(seed=seed)
            for step in range(self._max_steps):
                wanted = self._controller(params.copy(), observation, step)
                try:
                    action = self._action(wanted, self._env.action_space)
                except _NotFinite:
                    return np.nan, None
                observation, reward, terminated, truncated, info = self._env.step(action)
                total += float(reward)
                if terminated or truncated or unstable:
                    break
        if unstable:
            return np.nan, None
        # A copy, as an environment may write its next observation into the same arrays.
        return total, deepcopy(self._measure(observation, info)) if self._measure else None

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


def _layout_with_frame(observation: Any) -> DictLayout | None:
    """The layout of a dict `observation` of numbers with a frame in it, and None for any other."""
    if not isinstance(observation, Mapping):
        return None
    entries = dict(leaves(observation))
    if not all(isinstance(each, np.ndarray | np.generic | Real) for each in entries.values()):
        return None
    layout = DictLayout.of_entries((keys, np.shape(each)) for keys, each in entries.items())
    return layout if layout.frame_shape else None


class _NotFinite(Exception):
    """An action that no environment can take."""
