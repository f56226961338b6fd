import sys

import numpy as np
import pytest
from movement_primitives.dmp import DMP as Reference

from cmore.tasks import DMP, Arm6, GymTask, PlanarArm, Quadratic, camera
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
