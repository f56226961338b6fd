"""`GlobalCMORE` on frames: what it learns to look at, and what it stores, exports and shows."""

import copy
import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from make_fixtures import FRAME_AND_SENSORS, contexts_of, go_on, reward
from scenery import BLUE, RED, WALL, discs, noisy

import cmore
from cmore.models.networks.factored import FactoredModel
from cmore.models.networks.two_tower import TwoTowerModel
from cmore.optimizers.checkpoints import to_bytes
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate import buffer, encoder_schedule
from cmore.policy.network import linear_layers
from cmore.report.frames import RADIUS, Viewer
from cmore.vision import frames, review
from cmore.vision.candidates import Candidates, Pair
from cmore.vision.encoder import ObjectEncoder
from cmore.vision.legacy import LegacyEncoder
from cmore.vision.objects import Components

ARCHIVES = Path(__file__).parent / "fixtures" / "archives"


def scene(n, rng, walls=WALL):
    """Frames of a red disc that matters and a blue one that does not, under changing light."""
    target, other = rng.uniform(3, 16, (2, n, 2))
    pictures = discs(discs(walls, other, 2.5, BLUE), target, 2, RED)
    return noisy(pictures * rng.uniform(0.7, 1, (n, 1, 1, 1)), 8, rng), target


def practise(optimizer, rollouts):
    while optimizer.rollouts < rollouts:
        pictures, target = scene(optimizer.due, np.random.default_rng(optimizer.rollouts))
        params = optimizer.ask(pictures)
        optimizer.tell(pictures, params, -np.linalg.norm(params - target, axis=1))
    return optimizer


@pytest.fixture(scope="module")
def trained():
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is missing or covered")  # one disc may hide the other
        patch.setattr(review, "UNPROVEN_UNTIL", 100)
        return practise(cmore.GlobalCMORE([10, 10], 4, WALL.shape, seed=0, batch_size=20), 200)


@pytest.fixture(scope="module")
def unseen():
    return scene(50, np.random.default_rng(999))


def test_it_keeps_what_matters_drops_the_rest_and_aims(trained, unseen):
    pictures, target = unseen
    keypoints = trained.policy.keypoints(pictures)
    assert keypoints.shape == (50, 1, 2)
    assert np.median(np.linalg.norm(keypoints[:, 0] - target, axis=1)) < 0.2
    np.testing.assert_allclose(trained.policy.keypoints(pictures[0]), keypoints[0], atol=1e-4)
    assert np.linalg.norm(trained.predict(pictures) - target, axis=1).mean() < 1.5  # 5 at the start


def test_sensors_come_after_the_frames_features(trained, unseen):
    pictures, target = unseen
    sensors = np.random.default_rng(0).normal(size=(50, 2))
    inputs = trained.policy.encoder(np.hstack([pictures.reshape(50, -1), sensors]))
    np.testing.assert_array_equal(inputs[:, -2:], sensors)
    assert np.median(np.abs(inputs[:, :2] - target)) < 0.2


def test_a_checkpoint_goes_through_a_review_as_the_optimiser_does(trained, tmp_path):
    trained.save(tmp_path / "run.npz")
    due = trained._state.encoder_schedule.review
    twins = cmore.load(tmp_path / "run.npz"), copy.copy(trained)
    assert len({to_bytes(practise(each, due + 20)) for each in twins}) == 1
    assert twins[0]._state.encoder_schedule.review > due


def test_every_kind_of_source_is_saved_and_exported(unseen, tmp_path):
    rng = np.random.default_rng(0)
    pictures = scene(40, rng)[0]
    found = Candidates.find(None, pictures.transpose(0, 3, 1, 2), True, False, rng)
    one_of_each = {type(source): i for i, source in enumerate(found.sources)}
    assert len(one_of_each) == 3
    pairs = [Pair(i, kind) for i in one_of_each.values() for kind in range(4)]
    layers = linear_layers(np.zeros(24), np.eye(24))
    policy = cmore.NetworkPolicy(
        layers, np.eye(24), WALL.shape, encoder=found.encoder(WALL.shape, pairs)
    )
    expected = found.features(pairs)[:5]
    for name in ("policy.py", "policy.npz"):
        policy.save(tmp_path / name)
    assert ".mT" not in (tmp_path / "policy.py").read_text("utf-8")  # NumPy 1.26 lacks it
    exported = runpy.run_path(tmp_path / "policy.py")["predict"]
    for predict in (exported, cmore.NetworkPolicy.load(tmp_path / "policy.npz").predict):
        np.testing.assert_allclose(list(map(predict, pictures[:5])), expected, rtol=1e-3, atol=1e-2)


def test_offsets_teach_it_without_a_background():
    rng = np.random.default_rng(0)
    offsets = [{"target": 0, "tolerance": 1}] * 2
    optimizer = cmore.GlobalCMORE([10, 10], 4, WALL.shape, seed=0, outcomes=offsets)
    while optimizer.rollouts < 30:
        pictures, target = scene(n := optimizer.due, rng, rng.uniform(0, 200, (n, 20, 20, 3)))
        params = optimizer.ask(pictures)
        optimizer.tell(pictures, params, outcomes=params - target)
    pictures, target = scene(30, rng, rng.uniform(0, 200, (30, 20, 20, 3)))
    assert np.median(np.linalg.norm(optimizer.predict(pictures) - target, axis=1)) < 1


@pytest.mark.parametrize("level", [0, 200])
def test_blank_frames_leave_it_learning_without_them(level):
    optimizer = cmore.GlobalCMORE([0], 1, (12, 12), seed=0, batch_size=15)
    pictures = np.full((15, 12, 12), level)
    for _ in range(6):
        params = optimizer.ask(pictures)
        optimizer.tell(pictures, params, -np.abs(params[:, 0] - 1))
    assert optimizer.predict(pictures[0]) == pytest.approx([1], abs=0.2)
    assert optimizer.policy.keypoints(pictures).shape == (15, 0, 2)


@pytest.mark.parametrize(("rollouts", "kept_frames"), [(40, 12), (16, 12)])
def test_the_buffers_frames_are_those_of_its_newest_rollouts(monkeypatch, rollouts, kept_frames):
    monkeypatch.setattr(buffer, "MAX_ROLLOUTS", rollouts)
    monkeypatch.setattr(buffer, "MAX_FRAMES", kept_frames)
    kept, rng = buffer.ReplayBuffer(), np.random.default_rng(0)
    for ids in np.arange(60.0).reshape(-1, 4):
        rows = buffer.frame_rows(ids.reshape(4, 1, 1, 1), np.empty((4, 0)))
        kept = kept.extended(
            buffer.ReplayBuffer.of(Rollouts(rows, ids[:, None], ids), None)[0], rng
        )
        assert kept.frames.ravel().tolist() == kept.rollouts.rewards[-len(kept.frames) :].tolist()
    assert (len(kept), len(kept.frames)) == (rollouts, kept_frames)


def test_rollouts_without_frames_get_new_features_by_regression():
    old = np.random.default_rng(0).normal(size=(20, 2))
    new = old[:, ::-1] * 3 + 1
    rollouts = Rollouts(old[:, :0], old, old[:, 0])
    kept = buffer.ReplayBuffer(rollouts, old, old[:, 0], np.zeros((8, 1, 1, 1)))
    revised = encoder_schedule._encoded_anew(kept, review.Revision(None, new[-8:], False))
    np.testing.assert_allclose(revised.encoded, new)


def test_the_reward_networks_are_carried_over_to_other_features(trained):
    rng = np.random.default_rng(0)
    kept, scales = trained._state.buffer, trained._state.scales
    rollouts = replace(kept.rollouts, outcomes=kept.rollouts.params - kept.encoded[:, :2])
    data = scales.training_data(rollouts, kept.inputs, 10)
    matrix, shift = rng.normal(size=(5, data.u.shape[1])), rng.normal(size=data.u.shape[1])
    x, u = data.x[:9], rng.normal(size=(9, 5))
    for model in (TwoTowerModel().fitted(data, rng), FactoredModel().fitted(data, rng)):
        carried = model.with_contexts(matrix, shift).predict(x, u)[0]
        np.testing.assert_allclose(carried, model.predict(x, u @ matrix + shift)[0], atol=1e-4)


def test_a_former_checkpoint_hands_over_to_the_new_encoder_and_goes_on_learning():
    optimizer = cmore.load(ARCHIVES / "checkpoint-v2-encoder.npz")
    contexts = contexts_of(FRAME_AND_SENSORS, 50, 999)
    assert isinstance(optimizer.policy.encoder, LegacyEncoder)
    before = reward(optimizer.predict(contexts), contexts).mean()
    go_on(optimizer, 60)
    assert isinstance(optimizer.policy.encoder, ObjectEncoder)
    assert reward(optimizer.predict(contexts), contexts).mean() > before / 2  # both are negative


def policy_following_a_square(shape, level, n_sensors):
    """A policy with one keypoint, and a context whose square is 3/4 across and 1/4 down."""
    height, width, _ = frames.picture_shape(shape)
    side, pictures = height // 6, np.full((8, height, width), level / 4)
    corners = np.random.default_rng(0).integers([height - side, width - side], size=(8, 2))
    corners[0] = height // 4 - side // 2, 3 * width // 4 - side // 2
    for picture, (row, column) in zip(pictures, corners, strict=True):
        picture[row : row + side, column : column + side] = level
    pictures = pictures[..., None] if shape[-1] == 3 else pictures
    pictures = np.array([np.broadcast_to(each, shape) for each in pictures])
    pixels = frames.working_pixels(shape, pictures)
    found = Candidates.find(None, pixels, False, True, np.random.default_rng(0))
    context = np.append(pictures[0], np.ones(n_sensors)) if n_sensors else pictures[0]
    layers = linear_layers(np.zeros(2), np.eye(2 + n_sensors, 2))
    encoder = found.encoder(shape, [Pair(0, 0)])
    return cmore.NetworkPolicy(layers, np.eye(2), context.shape, encoder=encoder), context


@pytest.mark.parametrize(
    ("shape", "level", "n_sensors"),
    [((24, 32, 3), 200, 0), ((24, 32), 0.9, 0), ((3, 24, 32), 200, 2), ((240, 320), 40_000, 0)],
)
def test_a_keypoint_is_ringed_on_the_users_frame(shape, level, n_sensors):
    policy, context = policy_following_a_square(shape, level, n_sensors)
    shown = np.array(Viewer(policy, policy.encoder).picture(context), float)
    rows, columns = np.nonzero(shown[..., 0] - shown[..., 2] > 150)  # yellow, in a grey frame
    assert shown.shape == (288, 384, 3)
    centre = [rows.max() - RADIUS, columns.min() + RADIUS]  # its number is above it, on the right
    assert centre == pytest.approx([72, 288], abs=3)
    assert shown[72, 288, 0] > shown[200, 100, 0] + 100


def test_the_report_says_what_a_policy_takes_from_a_frame(cli):
    def described(sources, columns):
        encoder = ObjectEncoder((24, 32), policy.encoder.scene, sources, np.array(columns, int))
        return Viewer(replace(policy, encoder=encoder), encoder).describe()

    policy, context = policy_following_a_square((24, 32), 200, 0)
    square, components = policy.encoder.sources[0], Components(np.zeros((8, 1)))
    assert "also uses 2 components" in described((square, components), [0, 1, 8, 9])
    assert "no keypoints. It uses 2 components" in described((components,), [0, 1])
    assert "nothing from the frames yet" in described((), [])
    study = cmore.Study.create("s.db", cmore.GlobalCMORE.from_policy(policy))
    study.tell(study.ask(context), 1.0)
    cli("report", "s.db")
    assert "follows 1 keypoint," in Path("report.html").read_text("utf-8")
