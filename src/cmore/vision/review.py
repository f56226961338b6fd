"""Revise an encoder: keep, drop, refine and add pairs of features, by what the rollouts show."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.vision import frames
from cmore.vision.candidates import SAME_OBJECT, Candidates, Pair, distance
from cmore.vision.detectors import refined
from cmore.vision.encoder import FrameEncoder, ObjectEncoder, is_unreadable
from cmore.vision.findings import SCENE
from cmore.vision.objects import ColourObject, DetectedObject, TemplateObject, View
from cmore.vision.relevance import (
    Supervision,
    best_for_outcomes,
    best_for_reward,
    position_likelihood,
    standardised,
)
from cmore.vision.rig import combined
from cmore.vision.segmentation import fit_scene, segment

MAX_PAIRS = 12
MIN_REWARDS = 40  # rollouts, before which rewards alone cannot tell pairs apart
MIN_OUTCOMES = 12  # the same with outcomes
EARLY_UNTIL = 150  # rollouts; by then an object has been fitted to all the frames that it can use
# Until this many rollouts, reliable objects are in use with no evidence. An object may matter only
# once an earlier stage of the task succeeds, such as a goal once the grip does.
UNPROVEN_UNTIL = 1000
MAX_UNPROVEN_PARAMS = 16  # with more, networks lead, which ignore an irrelevant input only slowly
SAME_FEATURES = 0.15  # the `distance` of each pair from what it was, under which the models apply


class Revision(NamedTuple):
    """An `encoder`, what it gives for the frames reviewed, and whether that means what it did."""

    encoder: FrameEncoder
    encoded: Array
    same_features: bool


def revised(
    encoder: FrameEncoder,
    pixels: Array,
    encoded: Array,
    idle: Array,
    told: Supervision,
    age: int,
    unread: Array | None,
    rng: np.random.Generator,
) -> Revision | None:
    """The successor of an `encoder`, or None for one of the former kind that has none yet.

    Each camera is revised in turn, with the features of the others as if they were sensors.

    Args:
        pixels, encoded, told: The frames of recent rollouts, their features, and the rest of them.
        idle: Whether each pair of features has failed to help the reward model, while others have.
        age: The number of rollouts so far.
        unread: Any frames in which the encoder did not find its objects.
    """
    ends = np.cumsum([len(camera.columns) for camera in encoder.cameras])[:-1]
    old, idle_of_each = np.split(encoded, ends, axis=1), np.split(idle, ends // 2)
    views = frames.split_pixels(encoder.shape, pixels)
    extra = [None] * len(views) if unread is None else frames.split_pixels(encoder.shape, unread)
    done: list[Revision] = []
    for k, camera in enumerate(encoder.cameras):

        def errors(features: Array, k: int = k) -> Array:
            return told.errors(np.hstack([*old[:k], features, *old[k + 1 :]]))

        earlier = np.hstack([encoded[:, :0], *(each.encoded for each in done)])
        own = replace(
            told, sensors=np.hstack([earlier, *old[k + 1 :], told.sensors]), errors=errors
        )
        found = _of_camera(
            camera, views[k], old[k], idle_of_each[k], own, age, extra[k], earlier, rng
        )
        if found is None:
            return None
        done.append(found)
    return _joined(done)


def imitating(
    shapes: frames.Shapes, pixels: Array, params: Array, sensors: Array, rng: np.random.Generator
) -> Revision | None:
    """An encoder of what the `params` follow in these frames, if they show that.

    They are a demonstrator's, or those of a policy that reads raw pixels.
    """
    main = np.linalg.svd(params - params.mean(axis=0), full_matrices=False)[0][:, 0]
    main, nothing = main * np.sqrt(len(params)), params[:, :0]
    is_few = len(pixels) < MIN_REWARDS  # in which case only a linear relation can be seen
    outcomes = standardised(params) if is_few else nothing
    told = Supervision(nothing, outcomes, sensors, main, 0 * main, lambda _: main)
    done = []
    for shape, own in zip(frames.each(shapes), frames.split_pixels(shapes, pixels), strict=True):
        candidates = Candidates.find(None, own, True, True, rng)
        if is_few:
            chosen = _with_relevant(candidates, candidates.obvious([]), told, MAX_PAIRS, rng)
        elif chosen := _with_relevant(candidates, [], told, 1, rng):
            chosen = candidates.obvious(chosen)
        features = candidates.features(chosen)
        done.append(Revision(candidates.encoder(shape, chosen), features, False))
        told = replace(told, sensors=np.hstack([features, told.sensors]))
    return _joined(done) if any(each.encoded.size for each in done) else None


def shows_new_view(encoder: FrameEncoder, pixels: Array) -> bool:
    """Whether none of these frames is readable, and yet they show a scene to learn from.

    A camera that is covered does not, nor does a scene that lacks one of the objects in use.
    """
    findings, views = encoder.encode(pixels).findings, frames.split_pixels(encoder.shape, pixels)
    if not is_unreadable(findings).all():
        return False
    kinds = {(each.camera, each.kind) for own in findings for each in own if each.is_unreadable}
    for k in {camera for camera, _ in kinds}:
        if (views[k][1:] == views[k][:-1]).all(axis=(1, 2, 3)).mean() > 0.5:
            return False
        sources = vars(encoder.cameras[k])["sources"]
        needed = sum(isinstance(each, ColourObject | TemplateObject) for each in sources)
        needed = min(needed, 1) if (k, SCENE) in kinds else max(needed, 1)
        if sum(segment(View(fit_scene(views[k], None), views[k])).reliable) < needed:
            return False
    return True


def _joined(cameras: list[Revision]) -> Revision:
    encoders, encoded, same = zip(*cameras, strict=True)
    return Revision(combined(encoders), np.hstack(encoded), all(same))


def _of_camera(
    encoder: FrameEncoder,
    pixels: Array,
    encoded: Array,
    idle: Array,
    told: Supervision,
    age: int,
    unread: Array | None,
    earlier: Array,
    rng: np.random.Generator,
) -> Revision | None:
    """`revised` for one camera. The cameras before it give the features `earlier`."""
    values = encoded.reshape(len(encoded), encoded.shape[1] // 2, 2)
    is_supervised = len(pixels) >= (MIN_OUTCOMES if told.outcomes.size else MIN_REWARDS)
    candidates = Candidates.find(encoder, pixels, is_supervised, age < EARLY_UNTIL, rng, unread)
    chosen = []
    for i, old in enumerate(values.swapaxes(0, 1)):
        pair = candidates.successor(old)
        if pair is None and not (idle[i] or isinstance(encoder, ObjectEncoder)):
            return None
        if pair is None:
            continue
        if pair.source in candidates.reliable:
            chosen += [pair] if age < UNPROVEN_UNTIL or not idle[i] else []
        elif is_supervised and not idle[i]:
            if candidates.is_position(pair) and distance(old, candidates[pair]) < SAME_OBJECT:
                likelihood = position_likelihood(values, i, told)
                candidates, pair = _sharpened(candidates, pair, likelihood)
            chosen.append(pair)
    chosen = candidates.distinct(chosen)
    if age < UNPROVEN_UNTIL:
        obvious = [p for p in candidates.obvious(chosen) if not candidates.follows_from(p, earlier)]
        if len(obvious) == 1 or told.params.shape[1] <= MAX_UNPROVEN_PARAMS:
            chosen = obvious
    if is_supervised:
        chosen = _with_relevant(candidates, chosen, told, MAX_PAIRS, rng)
    same = len(chosen) == values.shape[1] and all(
        distance(values[:, i], candidates[pair]) < SAME_FEATURES for i, pair in enumerate(chosen)
    )
    successor = candidates.encoder(encoder.shape, chosen)
    return Revision(successor, candidates.features(chosen), same)


def _sharpened(
    candidates: Candidates, pair: Pair, likelihood: Callable[[Array], Array]
) -> tuple[Candidates, Pair]:
    """The likeliest position that is mostly `pair`'s, perhaps from a newly refined detector."""
    same = [each for each in candidates.pairs() if candidates.same_position(pair, each)]
    fits = {each: likelihood(candidates[each]).sum() for each in same}
    ranked = sorted(fits, key=fits.__getitem__, reverse=True)
    for source in (candidates.sources[each.source] for each in ranked):
        if isinstance(source, DetectedObject):
            better = refined(source, candidates.scene, candidates.pixels, likelihood)
            more = candidates.extended(better)
            new = Pair(len(candidates.sources), pair.kind)
            if likelihood(more[new]).sum() > fits[ranked[0]]:
                return more, new
            break
    return candidates, ranked[0]


def _with_relevant(
    candidates: Candidates,
    chosen: list[Pair],
    told: Supervision,
    most: int,
    rng: np.random.Generator,
) -> list[Pair]:
    """`chosen`, and then one by one the pairs that say more about the outcomes or the rewards.

    One that is not stable is taken only if no stable one is in use, or says anything.
    """
    chosen, others = [*chosen], candidates.pairs()
    while len(chosen) < most:
        for each in chosen:
            others = [p for p in others if p != each and not candidates.same_position(each, p)]
        if not others:
            break
        known, stable = [candidates[p] for p in chosen], [*filter(candidates.is_stable, others)]
        needs_any = stable != others and not any(map(candidates.is_stable, chosen))
        best, pairs = None, stable
        for pairs in filter(None, [stable, others][: 1 + needs_any]):
            values = [candidates[pair] for pair in pairs]
            best = best_for_outcomes(values, known, told)
            if best is None and len(told.scores) >= MIN_REWARDS:
                best = best_for_reward(values, known, told, rng)
            if best is not None:
                break
        if best is None:
            break
        successor = candidates.successor(values[best])  # any reliable object that measures it
        chosen.append(successor if successor and successor in pairs else pairs[best])
    return chosen
