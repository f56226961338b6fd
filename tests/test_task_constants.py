"""Each task's constants, against values worked out from its definition in docs/tasks.md."""

import numpy as np
import pytest
from PIL import Image

from cmore.tasks import Arm6, Football, PlanarArm, Quadratic, Room, camera
from cmore.tasks.robot import HOME, Robot

RED, BLUE, GREEN = (230, 40, 40), (60, 90, 230), (0, 255, 0)
STILL = {"clutter": False, "shake": False, "light": False}


def rng():
    return np.random.default_rng(0)


@pytest.fixture
def grey(tmp_path):
    Image.new("RGB", (32, 24), (120, 120, 120)).save(tmp_path / "grey.png")
    return tmp_path / "grey.png"


def assert_uniform(values, low, high, slack=0.02):
    quantiles = np.quantile(values, np.linspace(0, 1, 5))
    np.testing.assert_allclose(quantiles, np.linspace(low, high, 5), atol=slack * (high - low))


def centroids(weights):
    """(column, row) for each of a batch of maps."""
    places = np.indices(weights.shape[1:])[::-1]
    return np.einsum("nij,kij->nk", weights, places) / weights.sum(axis=(1, 2))[:, None]


@pytest.mark.parametrize(
    ("task", "protocol", "sigma"),
    [
        (Quadratic, (10, (25,), 35, 100, 1000), 100),
        (PlanarArm, (32, (24, 32, 3), 50, 1000, 500), 1),
        (Room, (32, (24, 32, 3), 50, 200, 500), 1),
    ],
)
def test_the_protocols(task, protocol, sigma):
    start = task().start
    sizes = (task.batch_size, task.iterations, task.n_scored)
    assert (start.n_params, start.context_shape, *sizes) == protocol
    np.testing.assert_allclose(start.covariance, sigma**2 * np.eye(start.n_params))


def test_the_quadratics_ranges():
    assert_uniform(Quadratic().sample(400, rng()).contexts, -10, 10)
    assert_uniform(Quadratic(n_params=1000).start.offset, 0, 5, slack=0.05)


def test_a_planar_hit_is_within_3():
    # With no acceleration the arm hangs straight down, its tip at (0, −15).
    results = PlanarArm().rollout(np.zeros((3, 32)), np.array([[0, -12.01], [0, -11.99], [3, -11]]))
    assert results.hits.tolist() == [True, False, False]
    assert results.rewards[2] == pytest.approx(10 * np.exp(-0.5))


def test_the_planar_outcomes_are_the_tip_and_the_effort():
    # Equal weights are a constant acceleration a, which turns a joint by a·0.1²·(1 + ... + 40).
    results = PlanarArm().rollout(np.repeat([[0.3, -0.4]], 16, axis=1), np.zeros((1, 2)))
    tip = -7.5j * (np.exp(8.2j * 0.3) + np.exp(8.2j * -0.1))
    np.testing.assert_allclose(results.measured, [[tip.real, tip.imag, 40 * 0.5]])
    assert results.rewards[0] == pytest.approx(-1 + 10 * np.exp(-(abs(tip) ** 2) / 50))


def test_planar_balls_fill_the_disc_and_frames_have_noise_of_30(grey):
    seen = PlanarArm(background=grey).sample(1000, rng())
    assert_uniform(np.sum(seen.truth**2, axis=1), 0, 15**2, slack=0.04)
    assert_uniform(np.arctan2(*seen.truth.T), -np.pi, np.pi, slack=0.04)
    assert_uniform(seen.contexts[:, 0, :3], 90 / 127.5 - 1, 150 / 127.5 - 1)  # no ball gets there


def test_the_planar_ball_fades_out_at_two_and_a_half_pixels(grey):
    frame = PlanarArm(background=grey).render(np.array([[15 / 31, 15 / 23]]))[0]  # at (16, 11)
    np.testing.assert_allclose(frame[11, 16:20], [GREEN, GREEN, (60, 187.5, 60), [120] * 3])


def test_a_still_room_is_the_planar_arm():
    room = Room(**STILL).sample(30, rng())
    np.testing.assert_array_equal(room.truth, PlanarArm().sample(30, rng()).truth)
    assert room.contexts.dtype == np.uint8
    clean = PlanarArm().render(room.truth)
    assert_uniform((room.contexts - clean)[(clean > 30) & (clean < 225)], -30, 30)


def test_the_rooms_other_balls_lie_anywhere_and_under_the_target(grey):
    task = Room(background=grey, **STILL | {"clutter": True})
    frames = task.photograph(np.zeros((400, 2)), rng()).contexts.astype(int)
    assert np.abs(frames[:, 11:13, 15:17] - GREEN).max() <= 30
    for color in (RED, BLUE):
        inside = np.abs(frames - color).max(axis=3) <= 30
        places = centroids(inside[inside.any(axis=(1, 2))])
        assert_uniform(places / [31, 23], 0, 1, slack=0.06)
        assert 7 <= np.median(inside.sum(axis=(1, 2))) <= 12  # π·1.5² are opaque, and some nearly


@pytest.mark.parametrize("scale", [1, 3, 4])
def test_the_rooms_shake_moves_the_ball_and_the_background_together(scale, tmp_path, monkeypatch):
    monkeypatch.setattr("cmore.tasks.room.NOISE", 0)
    rows, columns = (np.indices((24 * scale, 32 * scale)) + 0.5) / scale - 0.5
    spot = 250 * np.exp(-((columns - 7) ** 2 + (rows - 6) ** 2) / 8)
    Image.fromarray(np.uint8(np.dstack([spot, 0 * spot, 0 * spot]))).save(tmp_path / "spot.png")
    task = Room(scale=scale, background=tmp_path / "spot.png", **STILL | {"shake": True})
    shots = task.photograph(np.full((100, 2), [7.5, -7.5]), rng())
    assert set(shots.shifts.ravel()) == set(np.arange(-4, 5) / 4)
    for channel, place in enumerate([(7, 6), (23.25, 17.25)]):
        found = (centroids(shots.contexts[..., channel] / 255) + 0.5) / scale - 0.5
        np.testing.assert_allclose(found, place + shots.shifts, atol=0.05)


def test_the_rooms_light(grey, monkeypatch):
    monkeypatch.setattr("cmore.tasks.room.NOISE", 0)
    task = Room(background=grey, **STILL | {"light": True})
    corners = task.sample(2000, rng()).contexts[:, ::23, ::31] / 120
    gains = corners.mean(axis=(1, 2))
    assert_uniform((corners[:, 1] - corners[:, 0]).mean(axis=1) / gains / 2, -0.25, 0.25, 0.04)
    assert_uniform((corners[:, :, 1] - corners[:, :, 0]).mean(1) / gains / 2, -0.25, 0.25, 0.04)
    np.testing.assert_allclose([gains.min(), gains.mean(), gains.max()], [0.54, 0.95, 1.43], 0.03)
    assert np.std(gains[:, 0] / gains[:, 1]) == pytest.approx(0.2 / np.sqrt(6), rel=0.06)


def test_a_large_room_shows_the_same_scene():
    small, large = (Room(scale=scale).sample(4, rng()).contexts for scale in (1, 5))
    shrunk = large.reshape(4, 24, 5, 32, 5, 3).mean(axis=(2, 4))
    assert np.std(shrunk - small) < 19  # the noise alone has 60 / √12 = 17.3


@pytest.fixture(scope="module")
def side():
    return Arm6(side=True, threads=1)


def test_arm6_pays_20_within_10_centimetres(side):
    still = np.tile(np.column_stack([np.zeros((6, 5)), HOME]).ravel(), (3, 1))
    tool, distances = Robot(1).skeleton(HOME)[-1], np.array([0.099, 0.101, 1.0])
    results = side.rollout(still, tool + np.outer(distances, [0.6, 0, 0.8]))
    np.testing.assert_allclose(results.rewards, 10 * np.exp(-(distances**2)) + [20, 0, 0], 1e-6)
    assert results.hits.tolist() == [True, False, False]
    assert (side.batch_size, side.iterations, side.start.n_params) == (50, 500, 36)


def test_arm6s_effort_and_outcomes(side):
    # Only the base turns, by 0.1: a critically damped spring of ω = 12.5 / 1.5 s, whose speed rises
    # to 0.1·ω/e and falls to nothing. The motor lags, which lowers that peak by about a fifth.
    robot, turn = Robot(1), np.eye(6)[0] * 0.1
    params = np.column_stack([np.zeros((6, 5)), HOME + turn]).ravel()
    halfway, end = (robot.skeleton(HOME + share * turn)[-1] for share in (0.5, 1))
    results = side.rollout(params[None], halfway[None])
    effort = results.measured[0, 6]
    assert 0.75 < effort / (2 * 0.1 * 12.5 / 1.5 / np.e) < 1
    np.testing.assert_allclose(results.measured[0, :6], [*halfway, *end], atol=1e-3)
    assert results.rewards[0] == pytest.approx(30 - 0.05 * effort, abs=1e-4)


def test_arm6_starts_badly_and_sees_50_frames_with_fresh_noise(side):
    assert side.score(side.start.predict)["hits"] <= 0.25
    seen = side.sample(600, rng())
    assert len(np.unique(seen.truth, axis=0)) == 50
    same = seen.contexts[(seen.truth == seen.truth[0]).all(axis=1)] * 127.5
    unclipped = np.abs(same.mean(axis=0)) < 80
    assert same.var(axis=0, ddof=1)[unclipped].mean() == pytest.approx(60**2 / 12, rel=0.05)


@pytest.mark.parametrize(
    ("view", "eye", "looks_at", "focal", "radius"),
    [
        (camera.OVERHEAD, (0.6, -0.3, 2.2), (0.6, 0, 0.4), 38, 0.1),
        (camera.SIDE, (1.0, -1.7, 1.2), (0.55, 0, 0.4), 30, 0.07),
    ],
)
def test_the_two_cameras(view, eye, looks_at, focal, radius):
    scale = focal / np.linalg.norm(np.subtract(looks_at, eye))
    midway = np.mean([eye, looks_at], axis=0)
    places, scales = camera.project(np.array([looks_at, midway]), view)
    np.testing.assert_allclose(places, [[15.5, 11.5]] * 2)
    np.testing.assert_allclose(scales, [scale, 2 * scale])
    cover = 1 - camera.photograph(midway, np.ones((24, 32, 3)), view)[..., 0]
    assert cover.sum() == pytest.approx(np.pi * (2 * scale * radius) ** 2, rel=0.05)


def test_arm6_side_draws_through_the_side_camera(side):
    seen = side.sample(10, rng())
    green = (seen.contexts @ [-1, 1, 0]).reshape(10, -1).argmax(axis=1)
    found = np.column_stack([green % 32, green // 32])
    np.testing.assert_allclose(found, camera.project(seen.truth, camera.SIDE)[0], atol=1.2)


def test_football_trains_and_scores_on_different_frames(tmp_path):
    frames = np.arange(4, dtype=np.uint8)[:, None, None, None] + np.zeros((10, 8, 3), np.uint8)
    ball = [[0.1, 0.1], [0.9, 0.9], [0.5, 0.599], [0.601, 0.5]]
    np.savez(tmp_path / "f.npz", frames=frames, ball=ball, test=np.arange(4) > 1)
    task = Football(tmp_path / "f.npz")
    seen = task.sample(50, rng())
    np.testing.assert_array_equal(seen.truth, np.take(ball[:2], seen.contexts[:, 0, 0, 0], axis=0))
    assert task.score(task.start.predict) == pytest.approx({"reward": -0.1, "hits": 0.5})
    np.testing.assert_allclose(task.start.covariance, np.eye(2) / 16)
