"""Dict observations and dict outcomes, in a bare optimiser and in `GymTask`."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import cmore
from cmore.optimizers.checkpoints import to_bytes
from cmore.tasks import GymTask
from cmore.vision.observations import outcome_rows

SPACE = spaces.Dict(
    arm=spaces.Dict(joints=spaces.Box(-1, 1, (2,)), tool=spaces.Discrete(3)),
    pixels=spaces.Box(0, 255, (12, 12), np.uint8),
)


class Aim(gym.Env):
    """One step, which should match the joints."""

    observation_space, action_space = SPACE, spaces.Box(-2, 2, (2,))

    def reset(self, seed=None, options=None):
        SPACE.seed(seed)
        self.observation = SPACE.sample()
        return self.observation, {}

    def step(self, action):
        miss = action - self.observation["arm"]["joints"]
        return self.observation, -np.abs(miss).sum(), True, False, {"miss": miss}


def flat(observation):
    return np.hstack([observation["pixels"].ravel(), *observation["arm"].values()])


@pytest.fixture(scope="module")
def observations():
    return [Aim().reset(seed)[0] for seed in range(40)]


def test_dicts_teach_and_predict_as_flat_contexts_do(observations, tmp_path):
    by_name = cmore.GlobalCMORE([0, 0], 1, SPACE, seed=0)
    plain = cmore.GlobalCMORE([0, 0], 1, 147, seed=0, frame_shape=(12, 12))
    for each in observations:
        params = by_name.ask(each)
        np.testing.assert_array_equal(params, plain.ask(flat(each)))
        x, y = params - each["arm"]["joints"]
        by_name.tell(each, params, -abs(x), {"x": x, "y": y} if x > 0 else {"x": x, "y": None})
        plain.tell(flat(each), params, -abs(x), [x, y if x > 0 else None])
    expected = plain.predict(list(map(flat, observations)))
    assert np.ptp(expected, axis=0).min() > 0
    by_name.policy.save(tmp_path / "policy.py")
    by_name.save(tmp_path / "run.npz")
    loaded, exported = cmore.load(tmp_path / "run.npz"), runpy.run_path(tmp_path / "policy.py")
    np.testing.assert_array_equal(loaded.predict(observations), expected)
    np.testing.assert_allclose(list(map(exported["predict"], observations)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "outcomes", "message"),
    [
        ({"arm": {}}, None, r"\['arm'\]\['joints'\]: expected this entry"),
        ({"pixels": np.zeros((12, 13))}, None, r"\['pixels'\]: expected shape \(12, 12\)"),
        ({"pixels": np.zeros((2, 12, 12))}, None, "one batch size"),
        ({}, {"z": 1}, r"names among \['x'\], got 'z'"),
        ({}, {"x": [[1]]}, "one number per rollout"),
    ],
)
def test_a_wrong_dict_is_refused_by_name(observations, change, outcomes, message):
    optimizer = cmore.GlobalCMORE([0, 0], 1, SPACE, seed=0)
    optimizer.tell(observations[0], [0, 0], 0, {"x": 1})
    before = to_bytes(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(observations[0] | change, [0, 0], 0, outcomes)
    assert to_bytes(optimizer) == before


def test_outcomes_keep_their_columns_in_any_order():
    names = ("x", "y")
    assert outcome_rows({"y": [1, 2], "x": [3, 4]}, names)[0] == [[3, 1], [4, 2]]
    assert outcome_rows([{"y": 1}, None], names)[0] == [[None, 1], [None, None]]


@pytest.mark.parametrize("by_name", [True, False])
def test_a_gym_task_takes_a_frame_with_sensors_and_measures_outcomes(by_name):
    def outcomes(observation, info):
        return dict(zip("xy", info["miss"], strict=True)) if by_name else info["miss"]

    task = GymTask(Aim(), lambda params, *_: params, [0, 0], 0.3, context=dict, outcomes=outcomes)
    optimizer = cmore.GlobalCMORE.from_policy(task.start, seed=0)
    assert optimizer.policy.encoder.shape == (12, 12)
    situations, params, _ = task.practise(optimizer, outcomes=True)
    seen = [Aim().reset(int(seed))[0] for seed in situations.truth]
    np.testing.assert_array_equal(situations.contexts, list(map(flat, seen)))
    misses = params - situations.contexts[:, -3:-1]
    np.testing.assert_allclose(optimizer._state.buffer.rollouts.outcomes, misses, atol=1e-6)
    np.testing.assert_array_equal(optimizer.predict(seen), optimizer.predict(situations.contexts))


def test_with_no_context_function_a_dict_is_flattened_as_gymnasium_does():
    """Stored linear policies read their contexts in that order."""
    env = Aim()
    situations = GymTask(env, lambda params, *_: params, [0, 0], 0.3).sample(
        1, np.random.default_rng(0)
    )
    observation, _ = env.reset(seed=int(situations.truth[0]))
    np.testing.assert_array_equal(
        situations.contexts[0], spaces.flatten(env.observation_space, observation)
    )
