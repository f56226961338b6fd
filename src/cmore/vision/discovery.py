"""What can be found in frames with no reward: the background, things that stand out, and trends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter

from cmore._util.checks import Array
from cmore.models.linalg import Projection
from cmore.vision import features
from cmore.vision.encoder import EncoderWeights

FRAMES = 150  # that a discovery looks at
KINDS = 20  # of things that stand out, each of which gets a detector
SPOTS = 12  # places that stand out, per frame
AXES = 24  # principal components
SHRINKAGE = 0.02  # of the traits' covariance, towards its mean variance
RIVALS = 0.05  # the weight of all that stands out, among the cells that a detector must ignore
_ROUNDS = 8


def surroundings(cells: Array, channels: int, earlier: EncoderWeights | None) -> EncoderWeights:
    """The background of these `cells`, with the scales and all else of an `earlier` sight."""
    background = np.median(cells[:, :channels], axis=0).astype(np.float32)
    if earlier is not None:
        return replace(earlier, background=background)
    raw = features.raw_traits(cells, background)
    centre = raw.mean(axis=(0, 2, 3), keepdims=True)[0]
    spread = np.abs(raw - centre).mean(axis=(0, 2, 3), keepdims=True)[0]
    spread = np.maximum(spread, 1e-2 * spread.max() + 1e-6)
    widths = 2 * raw.shape[1], channels, background.size
    return EncoderWeights(
        background, centre, spread, *(np.empty((0, n), np.float32) for n in widths)
    )


def principal_axes(cells: Array, channels: int) -> Array:
    """The directions in which whole frames differ most, for pictures not about where a thing is."""
    return Projection.fit(cells[:, :channels], AXES).axes.astype(np.float32)


def propose(described: Array, rng: np.random.Generator) -> Array:
    """A detector for each kind of thing that stands out in frames with these traits.

    The kinds are clusters of the frames' most unusual places. A detector is the direction in which
    its kind differs from the other cells, refined on the one place that it picks in each frame.
    """
    n, size = described.shape[:2]
    rows = described.reshape(n, size, -1)
    sample = rows[:, :, rng.integers(rows.shape[2], size=300)].transpose(0, 2, 1).reshape(-1, size)
    mean, whiten = sample.mean(axis=0), _whitener(np.cov(sample[:, : size // 2].T))
    white = whiten @ (rows[:, : size // 2] - mean[: size // 2, None])
    # Against what is usual at that very place, so that fixed lamps and edges do not stand out.
    surprise = np.sum((white - white.mean(axis=0)) ** 2, axis=1)
    surprise /= np.median(surprise, axis=0) + np.median(surprise) + 1e-12
    places = peaks(surprise.reshape(n, *described.shape[2:]), SPOTS)
    spots, points = (at(each, places).reshape(n * places.shape[1], -1) for each in (rows, white))
    strength = np.take_along_axis(surprise, places, axis=1).ravel() + 1e-12
    labels = _clusters(
        points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-12), strength, rng
    )

    covariance = np.cov(sample.T) + RIVALS * np.cov(spots.T)
    inverse = np.linalg.matrix_power(_whitener(covariance), 2)
    members = (labels == np.unique(labels)[:, None]) * strength
    detectors = ((members @ spots) / members.sum(axis=1, keepdims=True) - mean) @ inverse
    picked = at(rows, (detectors.astype(np.float32) @ rows).argmax(axis=2))
    detectors = (np.median(picked, axis=0) - mean) @ inverse
    return (detectors / (np.linalg.norm(detectors, axis=1, keepdims=True) + 1e-12)).astype(
        np.float32
    )


def peaks(maps: Array, most: int) -> Array:
    """The flat positions of the highest local maxima of each of `maps` (n, rows, columns)."""
    tops = np.where(maps == maximum_filter(maps, (1, 3, 3)), maps, -np.inf).reshape(len(maps), -1)
    most = min(most, tops.shape[1])
    return np.argpartition(-tops, most - 1, axis=1)[:, :most]


def at(rows: Array, places: Array) -> Array:
    """Of `rows` (n, traits, cells), the traits at `places` (n, k), as (n, k, traits)."""
    return rows[np.arange(len(rows))[:, None], :, places]


def _whitener(covariance: Array) -> Array:
    power, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(np.abs(power) + SHRINKAGE * power.mean() + 1e-12) @ axes.T).astype("f4")


def _clusters(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Weighted k-means on the unit sphere, started as k-means++ is."""
    chances, centres = weights.astype(float), []
    for _ in range(KINDS):
        centres.append(points[rng.choice(len(points), p=chances / chances.sum())])
        chances = np.minimum(chances, weights * (1.001 - points @ centres[-1]).astype(float))
    directions = np.array(centres)
    for _ in range(_ROUNDS):
        labels = (points @ directions.T).argmax(axis=1)
        directions = ((labels == np.arange(KINDS)[:, None]) * weights) @ points
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-12
    return labels
