"""The encoder, on scenes whose truth is known."""

import copy
import runpy
from dataclasses import replace

import numpy as np
import pytest

import cmore
from cmore.optimizers.base import to_bytes
from cmore.vision import discovery
from cmore.vision import features as optics
from cmore.vision.encoder import Encoder
from cmore.vision.relevance import relevant

SIDE = 20
WALL = np.random.default_rng(0).uniform(60, 140, (SIDE, SIDE, 3))
RED, BLUE = (230, 30, 30), (30, 30, 230)


def painted(frames, centres, radii, colour):
    """Discs at (column, row), each pixel by the share of it that is covered."""
    fine = (np.arange(4 * SIDE) + 0.5) / 4 - 0.5
    across, down = (fine - centres[:, k, None] for k in (0, 1))
    inside = np.hypot(across[:, None], down[:, :, None]) < np.reshape(radii, (-1, 1, 1))
    cover = inside.reshape(-1, SIDE, 4, SIDE, 4).mean(axis=(2, 4))[..., None]
    return frames + cover * (colour - frames)


def scene(n, rng):
    """Frames of a red disc that matters and a blue one that does not, under changing light."""
    target, other = rng.uniform(3, SIDE - 4, (2, n, 2))
    frames = painted(painted(WALL, other, 2.5, BLUE), target, 2, RED)
    frames = frames * rng.uniform(0.7, 1, (n, 1, 1, 1)) + rng.uniform(-8, 8, frames.shape)
    return frames.astype(np.uint8), target


def practise(opt, rollouts):
    while opt.rollouts < rollouts:
        frames, target = scene(opt.due, np.random.default_rng(opt.rollouts))
        params = opt.ask(frames)
        opt.tell(frames, params, -np.linalg.norm(params - target, axis=1))
    return opt


@pytest.fixture(scope="module")
def trained():
    return practise(cmore.GlobalCMORE([10, 10], 4, WALL.shape, seed=0, batch_size=20), 200)


def test_learns_to_look_at_what_matters_and_to_aim_at_it(trained):
    frames, target = scene(100, np.random.default_rng(999))
    keypoints = trained.policy.encoder.keypoints(frames)
    assert np.median(np.linalg.norm(keypoints - target[:, None], axis=2), axis=0).max() < 0.5
    assert np.linalg.norm(trained.predict(frames) - target, axis=1).mean() < 1.5  # 5 at the start


def test_the_encoder_is_in_checkpoints_and_exported_policies(trained, tmp_path):
    frames = scene(5, np.random.default_rng(999))[0]
    trained.policy.save(tmp_path / "policy.py")
    predict = runpy.run_path(tmp_path / "policy.py")["predict"]
    np.testing.assert_allclose(list(map(predict, frames)), trained.predict(frames), rtol=1e-4)
    trained.save(tmp_path / "run.npz")
    review = trained._state.encoder_schedule.review
    twins = cmore.load(tmp_path / "run.npz"), copy.copy(trained)
    assert len({to_bytes(practise(each, review + 20)) for each in twins}) == 1
    assert twins[0]._state.encoder_schedule.review > review


@pytest.mark.parametrize("level", [0, 200])
def test_blank_frames_leave_it_learning_without_them(level):
    opt = cmore.GlobalCMORE([0], 1, (12, 12), seed=0, batch_size=15)
    frames = np.full((15, 12, 12), level)
    for _ in range(6):
        params = opt.ask(frames)
        opt.tell(frames, params, -np.abs(params[:, 0] - 1))
    assert opt.predict(frames[0]) == pytest.approx([1], abs=0.2)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_shrinking_keeps_each_cells_mean_and_extremes(dtype):
    frames = np.random.default_rng(0).uniform(0, 255, (2, 7, 8, 3)).astype(dtype)
    cells = optics.shrunk(frames, 3)
    for row, column in np.ndindex(3, 3):
        block = frames[:, 3 * row : 3 * row + 3, 3 * column : 3 * column + 3]
        expected = np.hstack([f(block, axis=(1, 2)) for f in (np.mean, np.max, np.min)])
        np.testing.assert_allclose(cells[:, :, row, column], expected, atol=0.501)


def found(frames, encoder, channels):
    """The measures of every detector that is proposed, (n, detectors, measures)."""
    cells = encoder.split(frames)[0]
    sight = discovery.surroundings(cells, channels, None)
    pool = discovery.propose(np.concatenate(list(sight.traits(cells))), np.random.default_rng(0))
    sight = sight.seeking(pool, cells)
    return replace(encoder, sight=sight), sight(cells).reshape(len(cells), -1, optics.MEASURES)


def test_a_subject_of_two_pixels_survives_a_full_size_frame():
    rng = np.random.default_rng(0)
    frames, places = rng.integers(90, 110, (30, 480, 640), np.uint8), rng.integers(0, 470, (30, 2))
    for frame, (column, row) in zip(frames, places, strict=True):
        frame[row : row + 2, column : column + 2] = 200
    keypoints = found(frames, Encoder((480, 640)), 1)[0].keypoints(frames)
    assert np.linalg.norm(keypoints - places[:, None], axis=2).max(axis=0).min() < 13  # a cell


def test_the_matte_measures_a_discs_area_up_to_a_factor():
    rng = np.random.default_rng(0)
    centres, radii = rng.uniform(3, SIDE - 4, (80, 2)), rng.uniform(1.3, 2.5, 80)
    measures = found(
        painted(WALL, centres, radii, RED) + rng.uniform(-8, 8, (80, *WALL.shape)),
        Encoder(WALL.shape),
        3,
    )[1]
    ratios = measures[:, :, 6] - np.log(np.pi * radii[:, None] ** 2)  # both are logarithms
    assert ratios.std(axis=0).min() < 0.05


@pytest.mark.parametrize("matters", [3, None])
def test_relevance_picks_the_group_that_matters_and_none_by_chance(matters):
    rng = np.random.default_rng(0)
    groups, params = rng.standard_normal((30, 200, 2)), rng.standard_normal((200, 2))
    scores = -np.linalg.norm(params - (groups[matters] if matters else 0), axis=1)
    scores += 0.3 * rng.standard_normal(200)
    assert relevant(list(groups), [], [params], scores, np.zeros(200), rng) == matters


def test_sensors_come_after_the_frames_features(trained):
    frames, target = scene(50, np.random.default_rng(999))
    sensors = np.random.default_rng(0).normal(size=(50, 2))
    inputs = trained.policy.encoder(np.hstack([frames.reshape(50, -1), sensors]))
    np.testing.assert_array_equal(inputs[:, -2:], sensors)
    assert np.corrcoef(inputs[:, 0], target[:, 0])[0, 1] > 0.9
