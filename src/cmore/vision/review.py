"""Revise an encoder: propose what to look at, and let the rewards drop, refine and choose."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmore._util.checks import Array
from cmore.vision import discovery
from cmore.vision.encoder import PAIR, Encoder, EncoderWeights
from cmore.vision.features import MEASURES
from cmore.vision.refinement import refined
from cmore.vision.relevance import relevant

MOST_PAIRS = 12
SAME = 0.1  # of the frame: two detectors whose places are usually nearer than this see one thing


@dataclass(frozen=True)
class Supervision:
    """What is known of recent rollouts besides their frames. `relevant` describes the arrays.

    `errors(seen)` gives the reward model's errors, had the encoder's columns been `seen`, and
    `idle` marks the pairs of them that have not helped it.
    """

    actions: Sequence[Array]
    sensors: Array
    scores: Array
    expected: Array
    errors: Callable[[Array], Array]
    idle: Array
    most: int = MOST_PAIRS


def reviewed(
    encoder: Encoder, cells: Array, clues: Supervision, rng: np.random.Generator
) -> tuple[Encoder, bool]:
    """The new encoder, and whether its columns still mean what they did."""
    channels = cells.shape[1] // (1 if encoder.layout[3] == 1 else 3)
    sample = cells[-4 * discovery.FRAMES :]
    sample = sample[rng.permutation(len(sample))[: discovery.FRAMES]]
    old = discovery.surroundings(sample, channels, encoder.sight)
    pool = discovery.propose(np.concatenate(list(old.traits(sample))), rng)
    pool = np.vstack([pool, old.detectors])  # copies to refine, as sizes may rely on the originals
    axes = old.axes if len(old.axes) else discovery.principal_axes(sample, channels)
    sight = replace(old, axes=axes).seeking(np.vstack([old.detectors, pool]), sample)
    values, n_places = sight(cells), MEASURES * len(sight.detectors)
    columns = encoder.columns + MEASURES * len(pool) * (
        encoder.columns >= MEASURES * len(old.detectors)
    )

    firsts, kept = columns[::PAIR].tolist(), []
    for i, first in enumerate(firsts):
        errors = _varied(clues.errors, values[:, columns], i)
        if clues.idle[i]:
            continue
        if first < n_places and first % MEASURES == 0:
            sight, values, first = _sharpened(
                sight, values, first, first + MEASURES * len(pool), cells, errors
            )
        kept.append(first)
    kept = list(dict.fromkeys(kept))
    steady = len(kept) == len(firsts)

    def is_news(first: int) -> bool:
        is_place = first < n_places and first % MEASURES == 0
        return first not in kept and not (is_place and any(_same(values, first, k) for k in kept))

    while len(kept) < clues.most:
        others = list(filter(is_news, range(0, values.shape[1] - 1, PAIR)))
        known = [values[:, k : k + PAIR] for k in kept] + [clues.sensors] * bool(clues.sensors.size)
        candidates = [values[:, k : k + PAIR] for k in others]
        best = relevant(candidates, known, clues.actions, clues.scores, clues.expected, rng)
        if best is None:
            break
        kept, steady = [*kept, others[best]], False
    return _pruned(encoder, sight, kept), steady


def _varied(errors: Callable[[Array], Array], seen: Array, i: int) -> Callable[[Array], Array]:
    """`errors` as a function of pair `i` alone."""
    return lambda pair: errors(np.hstack([seen[:, : PAIR * i], pair, seen[:, PAIR * (i + 1) :]]))


def _same(values: Array, a: int, b: int) -> bool:
    apart = np.linalg.norm(values[:, a : a + PAIR] - values[:, b : b + PAIR], axis=1)
    return bool(np.median(apart) < SAME)


def _sharpened(
    sight: EncoderWeights,
    values: Array,
    first: int,
    spare: int,
    cells: Array,
    errors: Callable[[Array], Array],
) -> tuple[EncoderWeights, Array, int]:
    """Of the detectors that see what the one at column `first` does, the model's favourite.

    A refined one takes the place of that at column `spare`.
    """
    variance = np.mean(errors(values[:, first : first + PAIR]) ** 2) + 1e-12

    def likelihood(places: Array) -> Array:  # Student's t, so that no one rollout decides
        return -2.5 * np.log1p(errors(places) ** 2 / (2 * variance))

    firsts = range(0, MEASURES * len(sight.detectors), MEASURES)
    fits = {k: likelihood(values[:, k : k + PAIR]).sum() for k in firsts if _same(values, k, first)}
    best = max(fits, key=fits.__getitem__)
    detector = refined(sight, sight.detectors[best // MEASURES], cells, likelihood)
    alone = replace(sight, axes=sight.axes[:0]).seeking(detector[None], cells[-discovery.FRAMES :])
    measures = alone(cells)
    if likelihood(measures[:, :PAIR]).sum() > fits[best]:
        best, values = spare, values.copy()
        detectors, reference_colours = sight.detectors.copy(), sight.reference_colours.copy()
        detectors[best // MEASURES], reference_colours[best // MEASURES] = (
            detector,
            alone.reference_colours[0],
        )
        values[:, best : best + MEASURES] = measures
        sight = replace(sight, detectors=detectors, reference_colours=reference_colours)
    return sight, values, best


def _pruned(encoder: Encoder, sight: EncoderWeights, firsts: list[int]) -> Encoder:
    """An encoder for the pairs that start at `firsts`, with no detector that they do not need."""
    n_places = MEASURES * len(sight.detectors)
    used = list(dict.fromkeys(k // MEASURES for k in firsts if k < n_places))
    moved = [
        MEASURES * used.index(k // MEASURES) + k % MEASURES
        if k < n_places
        else k - n_places + MEASURES * len(used)
        for k in firsts
    ]
    axes = sight.axes if any(k >= n_places for k in firsts) else sight.axes[:0]
    columns = (np.array(moved, int)[:, None] + np.arange(PAIR)).ravel()
    sight = replace(
        sight,
        detectors=sight.detectors[used],
        reference_colours=sight.reference_colours[used],
        axes=axes,
    )
    return Encoder(encoder.shape, sight, columns)
