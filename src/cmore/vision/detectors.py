"""Linear detectors, for objects that have no one colour or no fixed background.

They are proposed with no labels, and then refined on the likelihood of what the rollouts gave.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from cmore._util.checks import Array
from cmore.vision.cells import responses
from cmore.vision.frames import chunks
from cmore.vision.moments import measure
from cmore.vision.objects import MAX_DETECTOR_WIDTH, DetectedObject, Scene, View, detector_masks
from cmore.vision.shapes import MIN_WIDTH, fit_template, fit_width

N_CLUSTERS = 20  # of salient cells, each of which gets a detector
SALIENT_CELLS = 12  # per frame
USUAL_CELLS = 300  # per frame, drawn at random for the features' mean and covariance
SHRINKAGE = 0.02  # of the features' covariance, towards its mean variance
SALIENT_WEIGHT = 0.05  # of the salient cells' covariance, among what a detector must ignore
K_MEANS_STEPS = 8
SHAPE_FRAMES = 40  # on which a detector's window and template are fitted
LATENT_POSITIONS = 10  # a detector's highest peaks in a frame, one of which is the object
INITIAL_LOGIT_STD = 2.0  # over those peaks, when a refinement starts
PRIOR_PRECISION = 1.0  # of the Gaussian prior that holds the weights near where they started


def propose(view: View, rng: np.random.Generator) -> list[DetectedObject]:
    """A detector for each cluster of the frames' most unusual cells.

    It is Fisher's linear discriminant between its cluster and all cells, fitted once more to the
    one cell that it then picks in each frame.
    """
    n, size, *grid = view.features.shape
    rows = view.features.reshape(n, size, -1)
    usual = rows[:, :, rng.integers(rows.shape[2], size=USUAL_CELLS)]
    usual = usual.transpose(0, 2, 1).reshape(-1, size)
    mean, whiten = usual.mean(axis=0), _whitener(np.cov(usual[:, : size // 2].T))
    white = whiten @ (rows[:, : size // 2] - mean[: size // 2, None])
    # Against what is usual at that very cell, so that fixed lamps and edges do not stand out.
    salience = np.sum((white - white.mean(axis=0)) ** 2, axis=1)
    salience /= np.median(salience, axis=0) + np.median(salience) + 1e-12
    places = _local_maxima(salience.reshape(n, *grid), SALIENT_CELLS)
    salient, points = (_at(each, places).reshape(places.size, -1) for each in (rows, white))
    strength = np.take_along_axis(salience, places, axis=1).ravel() + 1e-12
    labels = _spherical_k_means(_unit_rows(points), strength, rng)

    covariance = np.cov(usual.T) + SALIENT_WEIGHT * np.cov(salient.T)
    inverse = np.linalg.matrix_power(_whitener(covariance), 2)
    members = (labels == np.unique(labels)[:, None]) * strength
    weights = ((members @ salient) / members.sum(axis=1, keepdims=True) - mean) @ inverse
    picked = _at(rows, (weights.astype(np.float32) @ rows).argmax(axis=2))
    weights = (np.median(picked, axis=0) - mean) @ inverse
    few = View(view.scene, view.pixels[:SHAPE_FRAMES])
    return [_with_shape(each, few) for each in _unit_rows(weights)]


def refined(
    detector: DetectedObject, scene: Scene, pixels: Array, log_likelihood: Callable[[Array], Array]
) -> DetectedObject:
    """The detector that makes the rollouts likeliest, with the object's position a latent variable.

    `log_likelihood` gives each rollout's, had the object been at these positions (n, 2).
    """
    found, described = [], []
    for part in chunks(pixels, scene.region_size):
        features = View(scene, part).features
        maps = responses(features, detector.weights[None])[:, 0]
        found.append(_local_maxima(maps, LATENT_POSITIONS))
        described.append(_at(features.reshape(*features.shape[:2], -1), found[-1]))
    rows, columns = np.divmod(np.concatenate(found), maps.shape[2])
    positions = scene.cell_centres(np.stack([columns, rows], axis=-1))
    fits = np.column_stack([log_likelihood(each) for each in positions.swapaxes(0, 1)])

    features = np.concatenate(described).astype(float)
    features -= features.mean(axis=1, keepdims=True)
    spread = features.std(axis=(0, 1)) + 1e-9
    features /= spread
    start = detector.weights * spread
    start *= INITIAL_LOGIT_STD / (np.std(features @ start) + 1e-9)

    def loss(weights: Array) -> tuple[float, Array]:
        logits, change = features @ weights, weights - start
        value = np.sum(logsumexp(logits, axis=1) - logsumexp(logits + fits, axis=1))
        excess = softmax(logits, axis=1) - softmax(logits + fits, axis=1)
        gradient = np.tensordot(excess, features, 2) + PRIOR_PRECISION * change
        return value + PRIOR_PRECISION * (change @ change) / 2, gradient

    better = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x / spread
    return _with_shape(_unit_rows(better), View(scene, pixels[-SHAPE_FRAMES:]))


def _with_shape(weights: Array, view: View) -> DetectedObject:
    """The detector of these `weights`, with a window and a template that suit what it finds."""
    weights = weights.astype(np.float32)
    maps = responses(view.features, weights[None])
    masks, starts, *_ = detector_masks(maps, MAX_DETECTOR_WIDTH)
    width, centres = fit_width(masks, starts, MIN_WIDTH, MAX_DETECTOR_WIDTH)
    return DetectedObject(weights, width, fit_template(measure(masks, centres, width)[2]))


def _local_maxima(maps: Array, most: int) -> Array:
    """The flat positions of the highest local maxima of each of `maps` (n, rows, columns)."""
    tops = np.where(maps == maximum_filter(maps, (1, 3, 3)), maps, -np.inf).reshape(len(maps), -1)
    most = min(most, tops.shape[1])
    return np.argpartition(-tops, most - 1, axis=1)[:, :most]


def _at(rows: Array, places: Array) -> Array:
    """Of `rows` (n, features, cells), the features at `places` (n, k), as (n, k, features)."""
    return rows[np.arange(len(rows))[:, None], :, places]


def _unit_rows(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-12)


def _whitener(covariance: Array) -> Array:
    power, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(np.abs(power) + SHRINKAGE * power.mean() + 1e-12) @ axes.T).astype("f4")


def _spherical_k_means(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """The labels of weighted k-means on the unit sphere, started as k-means++ is."""
    chances, centres = weights.astype(float), []
    for _ in range(N_CLUSTERS):
        centres.append(points[rng.choice(len(points), p=chances / chances.sum())])
        chances = np.minimum(chances, weights * (1.001 - points @ centres[-1]).astype(float))
    directions = np.array(centres)
    for _ in range(K_MEANS_STEPS):
        labels = (points @ directions.T).argmax(axis=1)
        directions = _unit_rows(((labels == np.arange(N_CLUSTERS)[:, None]) * weights) @ points)
    return labels
