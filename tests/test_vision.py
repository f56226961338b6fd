"""The encoder's parts, on scenes whose truth is known."""

import numpy as np
import pytest
from scenery import BLUE, RED, WALL, discs, noisy, tees

from cmore.vision import cells, frames, moments
from cmore.vision.candidates import Candidates
from cmore.vision.detectors import refined
from cmore.vision.encoder import ObjectEncoder, describe
from cmore.vision.moments import ORIENTATION, POSITION, SIZE
from cmore.vision.objects import DetectedObject
from cmore.vision.relevance import Supervision, best_for_outcomes, best_for_reward


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def candidates(pictures, thorough=False, encoder=None):
    pixels = frames.working_pixels(pictures.shape[1:], pictures)
    return Candidates.find(encoder, pixels, thorough, False, np.random.default_rng(0))


def unsupervised(pictures):
    """The encoder of the objects that stand out."""
    found = candidates(pictures)
    return found.encoder(pictures.shape[1:], found.obvious([]))


def misses(encoder, pictures, truth):
    """Each frame's distance from `truth` to the keypoint that is usually nearest."""
    distances = np.linalg.norm(encoder.keypoints(pictures) - truth[:, None], axis=2)
    return distances[:, np.median(distances, axis=0).argmin()]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_cell_has_its_pixels_mean_and_extremes(dtype, rng):
    pictures = rng.uniform(0, 255, (2, 7, 8, 3)).astype(dtype)
    pooled = cells.to_cells(pictures, 3)
    for row, column in np.ndindex(3, 3):
        block = pictures[:, 3 * row : 3 * row + 3, 3 * column : 3 * column + 3]
        expected = np.hstack([f(block, axis=(1, 2)) for f in (np.mean, np.max, np.min)])
        np.testing.assert_allclose(pooled[:, :, row, column], expected, atol=0.501)


def test_the_moments_of_a_gaussian_blob_have_their_closed_form():
    rows, columns = np.mgrid[:40, :50]
    blob = np.exp(-((columns - 21.3) ** 2 + (rows - 17.6) ** 2) / (2 * 2.0**2))[None]
    centres, size, harmonics = moments.measure(blob, np.array([[20.0, 19.0]]), 4.0)
    np.testing.assert_allclose(centres, [[21.3, 17.6]], atol=1e-3)
    assert np.exp(size[0, 0]) == pytest.approx(2 * np.pi / (1 / 2**2 + 1 / 4**2), rel=0.01)
    np.testing.assert_allclose(harmonics, 0, atol=1e-3)


def test_small_neighbours_in_a_corner_are_placed_to_a_fraction_of_a_pixel(rng):
    room = rng.uniform(90, 130, (96, 128, 3))
    puck, goal = rng.uniform([20, 60], [26, 66], (60, 2)), rng.uniform([29, 60], [35, 66], (60, 2))
    pictures = noisy(discs(discs(room, puck, 1.4, RED), goal, 1.1, BLUE), 2, rng)
    encoder = unsupervised(pictures[:12])
    assert len(encoder.columns) == 4
    assert encoder.scene.region_size < room[..., 0].size / 4
    for truth in (puck, goal):
        assert misses(encoder, pictures, truth).max() < 0.2


def test_look_alikes_are_told_apart_by_where_they_usually_are(rng):
    left, right = rng.uniform([2, 2], [6, 17], (40, 2)), rng.uniform([13, 2], [17, 17], (40, 2))
    pictures = noisy(discs(discs(WALL, left, 1.5, RED), right, 1.5, RED), 4, rng)
    found = candidates(pictures)
    for truth in (left, right):
        errors = np.linalg.norm(found.values[:, :, POSITION] - truth[:, None], axis=2)
        assert np.quantile(errors, 0.9, axis=0).min() < 0.3


def test_the_orientation_covers_a_full_turn(rng):
    centres, angles = rng.uniform(12, 36, (50, 2)), rng.uniform(-np.pi, np.pi, 50)
    pictures = noisy(tees(np.full((48, 48, 3), 200.0), centres, angles, BLUE), 5, rng)
    encoder = unsupervised(pictures[:20])
    assert list(encoder.columns[::2] // 2) == [POSITION, ORIENTATION]
    turns = encoder(pictures)[:, 2:] @ [1, 1j] / np.exp(1j * angles)
    assert np.degrees(np.abs(np.angle(turns / turns.mean()))).max() < 3


@pytest.mark.parametrize("symmetry", [2, 3, 4])
def test_the_orientation_repeats_with_the_shapes_symmetry(symmetry, rng):
    angles, pixels = np.append(0, rng.uniform(-np.pi, np.pi, 30)), np.arange(41) - 20
    points = pixels + 1j * pixels[:, None]
    lobes = 6 * np.exp(1j * (angles[:, None] + 2 * np.pi * np.arange(symmetry) / symmetry))
    masks = np.exp(-(np.abs(points - lobes[..., None, None]) ** 2) / 8).sum(axis=1)
    measures = moments.measure(masks, np.full((len(angles), 2), 20.0), 8.0)
    template = measures[2][0] * (moments.HARMONICS % symmetry == 0)
    found = moments.descriptors(measures, template)[:, ORIENTATION] @ [1, 1j]
    np.testing.assert_allclose(found, np.exp(1j * symmetry * angles), atol=0.02)


def test_the_size_follows_a_discs_radius_and_a_disc_has_no_orientation(rng):
    centres, radii = rng.uniform(4, 15, (60, 2)), rng.uniform(1.3, 2.5, 60)
    found = candidates(noisy(discs(WALL, centres, radii, RED), 8, rng))
    assert np.corrcoef(found.values[:, 0, SIZE, 0], np.log(radii))[0, 1] > 0.98
    assert [pair.kind for pair in found.obvious([])] == [POSITION]


def test_a_change_of_light_is_no_object(rng):
    centres, ramp = rng.uniform(3, 16, (40, 2)), np.linspace(-1, 1, 20)[:, None]
    light = rng.uniform(0.6, 1.1, (40, 1, 1, 3)) + rng.uniform(-0.2, 0.2, (40, 1, 1, 1)) * ramp
    pictures = noisy(discs(WALL, centres, 2, RED) * light, 4, rng)
    encoder = unsupervised(pictures)
    assert len(encoder.columns) == 2
    assert misses(encoder, pictures, centres).max() < 0.3


def test_an_object_of_two_pixels_survives_a_full_size_frame(rng):
    pictures = rng.integers(90, 110, (12, 480, 640), np.uint8)
    corners = rng.integers(0, 470, (12, 2))
    for picture, (column, row) in zip(pictures, corners, strict=True):
        picture[row : row + 2, column : column + 2] = 250
    assert np.median(misses(unsupervised(pictures), pictures, corners + 0.5)) < 4


def test_the_region_grows_when_an_object_leaves_it(rng):
    room = rng.uniform(90, 130, (60, 80, 3))
    centres = np.vstack([rng.uniform(8, 14, (20, 2)), rng.uniform(8, 50, (20, 2))])
    pictures = noisy(discs(room, centres, 2, RED), 2, rng)
    early = unsupervised(pictures[:20])
    assert misses(early, pictures, centres).max() > 10
    found = candidates(pictures, encoder=early)
    assert misses(found.encoder(room.shape, found.obvious([])), pictures, centres).max() < 0.3


def test_the_likelihood_turns_a_detector_from_a_decoy_to_the_object(rng):
    target, decoy = rng.uniform(3, 16, (2, 100, 2))
    walls = rng.uniform(60, 140, (100, 20, 20, 3))  # no two alike, so there is no background
    pictures = noisy(discs(discs(walls, decoy, 2, BLUE), target, 2, RED), 4, rng)
    found, pixels = candidates(pictures, thorough=True), pictures.transpose(0, 3, 1, 2)

    def share_found(source, truth):
        positions = describe(found.scene, [source], pixels)[:, 0, POSITION]
        return np.mean(np.linalg.norm(positions - truth, axis=1) < 1.5)

    detectors = [each for each in found.sources if isinstance(each, DetectedObject)]
    red, blue = (max(detectors, key=lambda d, t=t: share_found(d, t)) for t in (target, decoy))
    mixed = DetectedObject(red.weights + 1.2 * blue.weights, red.width, red.template)
    better = refined(mixed, found.scene, pixels, lambda at: -np.linalg.norm(at - target, axis=1))
    assert share_found(mixed, target) < 0.6 < 0.9 < share_found(better, target)


def test_an_encoder_of_nothing_passes_the_sensors_on():
    contexts = np.arange(2 * 146.0).reshape(2, 146)
    np.testing.assert_array_equal(ObjectEncoder((12, 12))(contexts), contexts[:, 144:])


def supervision(params, scores, outcomes=None):
    none = params[:, :0]
    return Supervision(
        params, none if outcomes is None else outcomes, none, scores, 0 * scores, None
    )


@pytest.mark.parametrize("matters", [3, None])
def test_rewards_pick_the_pair_that_matters_and_none_by_chance(matters, rng):
    pairs, params = rng.standard_normal((30, 200, 2)), rng.standard_normal((200, 2))
    scores = -np.linalg.norm(params - (pairs[matters] if matters else 0), axis=1)
    scores += 0.3 * rng.standard_normal(200)
    assert best_for_reward(list(pairs), [], supervision(params, scores), rng) == matters


@pytest.mark.parametrize("matters", [3, None])
def test_offsets_pick_it_from_a_dozen_rollouts(matters, rng):
    pairs, params = rng.standard_normal((80, 12, 2)), rng.standard_normal((12, 2))
    offsets = params - (pairs[matters] if matters else 0) + 0.1 * rng.standard_normal((12, 2))
    told = supervision(params, np.zeros(12), offsets)
    assert best_for_outcomes(list(pairs), [], told) == matters
    assert best_for_outcomes(list(pairs), [pairs[3]], told) is None
