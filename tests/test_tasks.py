import sys
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from movement_primitives.dmp import DMP as Reference
from PIL import Image

import cmore
from cmore.tasks import DMP, Arm6, Football, GymTask, PlanarArm, Quadratic, Room, camera
from cmore.tasks.arm6 import SHOULDER, ball_positions
from cmore.tasks.robot import HOME, Robot


def test_the_quadratic_optimum_is_linear_in_three_mixtures():
    task = Quadratic(3)
    situations = task.sample(100, np.random.default_rng(0))
    gain = np.linalg.lstsq(situations.contexts, situations.truth)[0]
    assert np.linalg.matrix_rank(gain, 1e-8) == 3
    assert task.score(lambda c: c @ gain + 1)["log_reward"] == pytest.approx(-np.log(10))


def test_the_planar_arm_matches_a_step_by_step_simulation():
    params, ball = np.random.default_rng(0).normal(size=32), np.array([3.0, -8.0])
    centres = np.array([(a, b) for a in range(4) for b in range(4)]) * np.pi / 2
    q, velocity, effort = np.array([-np.pi / 2, 0]), np.zeros(2), 0
    for _ in range(40):
        basis = np.exp(-np.sum(np.angle(np.exp(1j * (q - centres))) ** 2, 1) / (np.pi / 2) ** 2)
        acceleration = params.reshape(2, 16) @ basis / basis.sum()
        effort += np.linalg.norm(acceleration)
        velocity += 0.1 * acceleration
        q += 0.1 * velocity
    distance = abs(7.5 * np.exp(1j * q[0]) + 7.5 * np.exp(1j * q.sum()) - complex(*ball))
    outcome = PlanarArm().rollout(params[None], ball[None])
    assert outcome.rewards[0] == pytest.approx(-0.05 * effort + 10 * np.exp(-(distance**2) / 50))


def test_the_planar_ball_is_drawn_where_it_is():
    frame = PlanarArm().render(np.array([[7.5, 7.5]]))[0]
    rows, columns = np.nonzero((frame == [0, 255, 0]).all(axis=2))
    np.testing.assert_allclose([columns.mean(), rows.mean()], [23.25, 5.75], atol=0.3)


def test_dmp_agrees_with_movement_primitives():
    start, params = np.array([0.3, -1.0]), np.random.default_rng(0).normal(size=(2, 2, 6))
    ours = DMP(start, duration=1.5, n_steps=150).trajectories(params.reshape(2, 12))
    for each, trajectory in zip(params, ours, strict=True):
        reference = Reference(2, 1.5, dt=0.0005, n_weights_per_dim=5)
        reference.configure(start_y=start, goal_y=each[:, 5].copy())
        reference.set_weights(25 * 6.25 * each[:, :5].ravel())
        np.testing.assert_allclose(trajectory, reference.open_loop()[1][::20], atol=3e-3)


def test_dmp_fits_a_demonstration():
    s = np.linspace(0, 1, 101)[:, None]
    shown = 1 + s**3 * (10 - 15 * s + 6 * s**2) * [2, -1]
    dmp = DMP([1, 1], n_basis=10)
    np.testing.assert_allclose(dmp.trajectories(dmp.fit(shown)), shown, atol=0.02)


def test_the_robot_has_a_ur5es_kinematics_and_tracks():
    robot, angles, pose = Robot(), HOME + np.random.default_rng(0).uniform(-1, 1, 6), np.eye(4)
    offsets, lengths = [0.1625, 0, 0, 0.1333, 0.0997, 0.0996], [0, -0.425, -0.3922, 0, 0, 0]
    for q, d, a, twist in zip(
        angles, offsets, lengths, np.radians([90, 0, 0, 90, -90, 0]), strict=True
    ):
        c, s, ct, st = np.cos(q), np.sin(q), np.cos(twist), np.sin(twist)
        pose @= [
            [c, -s * ct, s * st, a * c],
            [s, c * ct, -c * st, a * s],
            [0, st, ct, d],
            [0, 0, 0, 1],
        ]
    np.testing.assert_allclose(robot.skeleton(angles)[-1], pose[:3, 3], atol=1e-9)
    np.testing.assert_allclose(
        robot.track(np.tile(angles, (1, 200, 1)))[2][0, -1], pose[:3, 3], atol=1e-3
    )


def test_five_of_fifty_balls_are_out_of_reach():
    robot, balls = Robot(), ball_positions(50, 0)
    misses = [np.linalg.norm(robot.skeleton(robot.reach(ball))[-1] - ball) for ball in balls[:45]]
    longest = np.hypot(0.425 + 0.3922 + 0.0997, 0.1333) + 0.0996
    assert max(misses) < 0.01
    assert np.linalg.norm(balls[45:] - SHOULDER, axis=1).min() > longest + 0.1
    assert np.all(np.ptp(balls[:45], axis=0) >= [0.8, 0.8, 0.5])


def test_the_camera_draws_nearer_balls_larger_where_it_projects_them():
    areas = []
    for ball in np.array([[0.4, 0.2, 0.2], [0.4, 0.2, 0.7]]):
        cover = 1 - camera.photograph(ball, np.full((24, 32, 3), 100.0))[..., 0] / 100
        centre = np.tensordot(np.indices((24, 32)), cover, 2)[::-1] / cover.sum()
        np.testing.assert_allclose(centre, camera.project(ball)[0], atol=0.1)
        areas.append(cover.sum())
    assert areas[1] > 1.5 * areas[0]


@pytest.mark.slow
def test_arm6_gives_the_same_on_any_number_of_threads():
    one, two = Arm6(threads=1), Arm6(threads=2)
    situations = one.sample(20, np.random.default_rng(0))
    params = one.start.sample(situations.contexts, 0)
    first, second = (task.rollout(params, situations.truth).rewards for task in (one, two))
    np.testing.assert_array_equal(first, second)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[robot\]"'):
        Arm6()


def test_a_gym_episode_starts_from_its_context():
    first = []

    def controller(params, observation, step):
        first.extend([observation] * (step == 0))
        return params

    task = GymTask("Pendulum-v1", controller, [0.0], 1.0, max_steps=1)
    situations = task.sample(3, np.random.default_rng(0))
    rewards = task.rollout(np.full((3, 1), 5.0), situations.truth).rewards
    np.testing.assert_array_equal(first, situations.contexts)
    x, y, speed = situations.contexts.T
    np.testing.assert_allclose(-rewards, np.arctan2(y, x) ** 2 + 0.1 * speed**2 + 0.004, rtol=1e-5)


def test_practise_runs_what_the_optimiser_has_due():
    task = Quadratic()
    optimizer = cmore.CMORE.from_policy(task.start, batch_size=12, seed=0)
    task.practise(optimizer, rollouts=5)
    task.practise(optimizer)
    assert (optimizer.rollouts, optimizer.updates) == (12, 1)
    with pytest.raises(ValueError, match="Quadratic measures none"):
        task.practise(optimizer, outcomes=True)


def test_outcomes_are_told_only_when_asked_for():
    task = Room()
    optimizer = Mock(wraps=cmore.CMORE.from_policy(task.start, seed=0), due=3, rollouts=0)
    task.practise(optimizer)
    assert optimizer.tell.call_args.args[3] is None
    _, _, results = task.practise(optimizer, outcomes=True)
    np.testing.assert_array_equal(optimizer.tell.call_args.args[3], results.measured)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.slow
def test_an_unstable_arm_is_a_failed_rollout_and_leaves_no_file(
    threads, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    task, rng = Arm6(threads=threads), np.random.default_rng(0)
    seen = task.sample(60, rng)
    results = task.rollout(
        task.start.predict(seen.contexts) + rng.normal(0, 10, (60, 36)), seen.truth
    )
    failed = np.isnan(results.rewards)
    assert 0 < failed.sum() < 10
    assert results.rewards[~failed].min() > -100  # a simulation that blows up costs millions
    assert np.isnan(results.measured[failed]).all() and not results.hits[failed].any()
    assert results.means()["failed"] == failed.mean()
    assert list(tmp_path.iterdir()) == [] and capfd.readouterr() == ("", "")


def test_a_nan_action_or_an_unstable_episode_fails_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = gym.make("Reacher-v5")

    def controller(params, observation, step):
        env.unwrapped.data.qfrc_applied = params[2] * (step == 1)
        return params[:2]

    params = np.array([[np.nan, 0, 0], [0, 0, 1e15], [0, 0, 1e15], [np.inf, 0, 0], [0, 0, 0]])
    rewards = GymTask(env, controller, np.zeros(3), 1.0).rollout(params, np.arange(5)).rewards
    assert np.isnan(rewards).tolist() == [True, True, True, False, False]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("space", "wanted", "taken"),
    [
        (spaces.Box(-2, 2, (3,), int), [0.99, -0.6, 7.0], [1, -1, 2]),
        (spaces.Discrete(3, start=1), 1.99, 2),
        (spaces.Discrete(3), 2, 2),
        (spaces.MultiDiscrete([2, 3]), [0.99, 9.0], [1, 2]),
        (spaces.MultiBinary(2), [0.99, -3.0], [1, 0]),
        (spaces.Dict(gear=spaces.Discrete(3)), {"gear": 0.99}, {"gear": 1}),
        (spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (1,))]), (0.99, [0.5]), (1, [0.5])),
    ],
)
def test_whole_number_actions_are_rounded(space, wanted, taken):
    env = Mock(action_space=space)
    env.reset.return_value, env.step.return_value = (np.zeros(1), {}), (None, 0, True, False, {})
    GymTask(env, lambda *_: wanted, [0.0], 1.0).rollout(np.zeros((1, 1)), np.arange(1))
    assert space.contains(env.step.call_args.args[0])
    np.testing.assert_equal(env.step.call_args.args[0], taken)


def test_a_16_bit_background_is_the_photograph(tmp_path):
    photo = np.random.default_rng(0).integers(256, size=(24, 32), dtype=np.uint16)
    Image.fromarray(photo * 257).save(tmp_path / "deep.png")
    frame = PlanarArm(background=tmp_path / "deep.png").render(np.array([[99.0, 99.0]]))[0]
    np.testing.assert_array_equal(frame, np.dstack([photo] * 3))


def test_the_animation_draws_over_the_frames_that_the_camera_took():
    task = Room(scale=2, light=False, clutter=False)
    seen = task.sample(20, np.random.default_rng(0))
    for scene, frame in zip(task.scenes(np.zeros((20, 32)), seen), seen.contexts, strict=True):
        np.testing.assert_array_equal(scene.frame, frame)
        rows, columns = np.nonzero(frame.astype(int) @ [-1, 1, -1] > 130)
        if np.all(np.abs(scene.target - [32, 24]) < [26, 18]):
            np.testing.assert_allclose(scene.target, [columns.mean(), rows.mean()], atol=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frames": np.zeros((2, 4, 4, 3))}, "uint8 frames"),
        ({"ball": [[30, 40], [5, 6]]}, "ball from 0 to 1"),
        ({"ball": np.zeros((3, 2))}, r"ball: expected shape \(2, 2\)"),
        ({"test": [True, True]}, "true for some frames"),
        ({"test": [None, None]}, "an .npz file of frames, ball and test"),
    ],
)
def test_a_wrong_football_file_is_explained(change, message, tmp_path):
    good = {"frames": np.zeros((2, 4, 4, 3), np.uint8), "ball": np.zeros((2, 2)), "test": [0, 1]}
    np.savez(tmp_path / "f.npz", **good | change)
    with pytest.raises(ValueError, match=message):
        Football(tmp_path / "f.npz")
