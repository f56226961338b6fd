"""All that an encoder could take from recent frames, found with no labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore.models.linalg import Projection
from cmore.vision.alignment import Aligner
from cmore.vision.cells import blurred
from cmore.vision.detectors import propose
from cmore.vision.encoder import FrameEncoder, ObjectEncoder, describe
from cmore.vision.moments import ORIENTATION, PAIRS, POSITION
from cmore.vision.objects import (
    ColourObject,
    Components,
    Scene,
    Source,
    TemplateObject,
    View,
    describe_view,
    sightings,
)
from cmore.vision.segmentation import Segmentation, fit_scene, segment
from cmore.vision.templates import GOOD_FIT, best_template, unexplained
from cmore.vision.tolerances import fit_tolerances

FITTING_FRAMES = 64  # drawn from the recent ones, to which objects are fitted
PROPOSAL_FRAMES = 150  # the same for the background, the detectors and the principal components
TEMPLATE_FRAMES = 24  # the same for templates
RECENT_FRAMES = 600  # so that the background follows a slow change
MATCHING_FRAMES = 100  # the newest, on which a pair is compared with its possible successors
N_COMPONENTS = 24  # principal components
MAX_UNPROVEN_PAIRS = 4  # each irrelevant input slows the models down
MIN_MOVEMENT = 0.3  # pixels of standard deviation, under which a position is constant
MIN_TURNING = 0.3  # the same for an orientation, in radians
MIN_ORIENTED_WIDTH = 2.0  # pixels; a smaller object's shape is mostly that of the pixel grid
SAME_OBJECT = 0.3  # the `distance` or `mismatch` under which two pairs measure the same thing
SAME_BODY = 0.15  # the `mismatch` under which two objects move as one
MAX_SUCCESSOR_MISMATCH = 0.6  # of a pair with one that may stand in for it
JITTER_FRAMES = 16  # the newest, on which each pair's stability is tested
JITTER_QUANTILE = 0.8  # of its changes in those, so that a jump in every fourth frame shows
SOFTENING = 0.7  # the share of a one-pixel blur that resampling a frame amounts to, at worst
MIN_SOLID = 0.3  # of a colour object's fit, under which it is a sliver; a disc has about 0.5
PART_REACH = 0.7  # of a template's side from its centre, within which a sliver is part of it
MAX_TEMPLATE_TRIES = 3  # in a review, as each takes about as long as the segmentation
MAX_JITTER = 0.2  # of a pair's spread, past which it is used only if no stable pair is


class Pair(NamedTuple):
    """Two features: the index of their source, and which of its `PAIRS` they are."""

    source: int
    kind: int


@dataclass(frozen=True)
class Candidates:
    """`sources` in a `scene`, and their descriptors in the frames `pixels`, (n, sources, pairs, 2).

    `reliable` lists the colour and template objects that stand out
    in nearly every frame. `jitter` (sources, pairs) is each pair's `distance` from itself, once the
    frames have been softened as a camera's small move and its undoing would soften them.
    """

    scene: Scene
    sources: tuple[Source, ...]
    values: Array
    reliable: list[int]
    jitter: Array
    pixels: Array

    @staticmethod
    def find(
        encoder: FrameEncoder | None,
        pixels: Array,
        thorough: bool,
        early: bool,
        rng: np.random.Generator,
        unread: Array | None = None,
    ) -> Candidates:
        """The `encoder`'s own and new colour objects; if `thorough`, detectors and components too.

        While it is `early`, a colour object that is found again replaces its earlier fit, and no
        detector is proposed if colour objects explain all motion. Frames that were `unread` widen
        the region alone, as their object may have been outside it.
        """
        old = encoder if isinstance(encoder, ObjectEncoder) else ObjectEncoder(())
        recent = pixels[-RECENT_FRAMES:]
        sample = recent[rng.permutation(len(recent))[:PROPOSAL_FRAMES]]
        scene = fit_scene(sample if unread is None else np.vstack([sample, unread]), old.scene)
        few = View(scene, sample[:FITTING_FRAMES])
        found = segment(few)
        sources: list[Source] = [*found.objects]
        for source in old.sources:
            if isinstance(source, TemplateObject):
                continue
            if not isinstance(source, ColourObject):  # it holds only on the same grid of cells
                sources += [source] if old.scene and old.scene.region == scene.region else []
            elif (twin := _found_again(source, found, few)) is None:
                sources.append(source)
            elif not early:
                sources[twin] = source
        reliable = [sources[i] for i in np.flatnonzero(found.reliable)]
        known = [each for each in old.sources if isinstance(each, TemplateObject)]
        sources = _with_templates(sources, known, View(scene, sample[:TEMPLATE_FRAMES]), early)
        reliable += [each for each in sources if isinstance(each, TemplateObject)]
        has_templates = any(isinstance(each, TemplateObject) for each in sources)
        is_rigid = has_templates and all(
            each in reliable for each in found.objects if each in sources
        )
        if thorough and not (early and is_rigid):
            view = View(scene, sample)
            sources += [] if early and found.complete else propose(view, rng)
            sources += [] if any(isinstance(s, Components) for s in sources) else _components(view)
        empty = np.empty((len(pixels), 0, len(PAIRS), 2))
        values = describe(scene, sources, pixels) if sources else empty
        indices = [i for i, source in enumerate(sources) if source in reliable]
        jitter = _jitter(scene, sources, pixels, values)
        return Candidates(scene, tuple(sources), values, indices, jitter, pixels)

    def __getitem__(self, pair: Pair) -> Array:
        return self.values[:, pair.source, pair.kind]

    def pairs(self) -> list[Pair]:
        """All that vary."""
        varied = np.ptp(self.values, axis=0).max(axis=2) > 0
        return [Pair(*map(int, each)) for each in np.argwhere(varied)]

    def is_stable(self, pair: Pair) -> bool:
        """Whether a camera's small move would leave it nearly as it is."""
        return bool(self.jitter[pair] < MAX_JITTER)

    def is_position(self, pair: Pair) -> bool:
        return pair.kind == POSITION and not isinstance(self.sources[pair.source], Components)

    def same_position(self, a: Pair, b: Pair) -> bool:
        """Whether both are positions, and in most frames the same."""
        both = self.is_position(a) and self.is_position(b)
        return both and distance(self[a], self[b]) < SAME_OBJECT

    def successor(self, old: Array) -> Pair | None:
        """The pair that continues one with these `old` values.

        That is usually itself, but a reliable colour object takes over from any other source.
        """
        rows = slice(-MATCHING_FRAMES, None)
        mismatches = {pair: mismatch(old[rows], self[pair][rows]) for pair in self.pairs()}
        ranked = sorted(mismatches, key=mismatches.__getitem__)
        near = [pair for pair in ranked if mismatches[pair] < MAX_SUCCESSOR_MISMATCH]
        twins = [p for p in near if p.source in self.reliable and mismatches[p] < SAME_OBJECT]
        return next(iter(twins + near), None)

    def obvious(self, chosen: list[Pair]) -> list[Pair]:
        """`chosen`, then the positions and orientations of reliable objects that say more."""
        chosen = [*chosen]
        for pair in (Pair(i, kind) for kind in (POSITION, ORIENTATION) for i in self.reliable):
            source, spread = self.sources[pair.source], np.linalg.norm(self[pair].std(axis=0))
            assert not isinstance(source, Components)
            turns = spread > MIN_TURNING and source.width > MIN_ORIENTED_WIDTH
            varies = spread > MIN_MOVEMENT if pair.kind == POSITION else turns
            is_new = all(mismatch(self[pair], self[each]) > SAME_OBJECT for each in chosen)
            if varies and is_new and len(chosen) < MAX_UNPROVEN_PAIRS:
                chosen.append(pair)
        return chosen

    def distinct(self, chosen: list[Pair]) -> list[Pair]:
        """`chosen`, in which the steadiest of a rigid body's reliable positions stands for all."""
        own = [Pair(i, POSITION) for i in self.reliable]
        own.sort(key=lambda pair: (not self._is_template(pair), self.jitter[pair]))

        def steadiest(pair: Pair) -> Pair:
            same = (each for each in own if mismatch(self[pair], self[each]) < SAME_BODY)
            return next(same, pair) if pair in own else pair

        return list(dict.fromkeys(map(steadiest, chosen)))

    def follows_from(self, pair: Pair, known: Array) -> bool:
        """Whether it is a position that the `known` features, of other cameras, already give."""
        is_enough = 0 < 2 * known.shape[1] <= len(known)
        return is_enough and self.is_position(pair) and mismatch(self[pair], known) < SAME_BODY

    def _is_template(self, pair: Pair) -> bool:
        return isinstance(self.sources[pair.source], TemplateObject)

    def extended(self, source: Source) -> Candidates:
        """These and one more `source`, which comes last."""
        new = describe(self.scene, [source], self.pixels)
        jitter = np.vstack([self.jitter, _jitter(self.scene, [source], self.pixels, new)])
        values = np.hstack([self.values, new])
        return replace(self, sources=(*self.sources, source), values=values, jitter=jitter)

    def features(self, pairs: list[Pair]) -> Array:
        """What the encoder of these `pairs` gives."""
        return np.hstack([np.empty((len(self.values), 0)), *(self[pair] for pair in pairs)])

    def encoder(self, shape: Shape, pairs: list[Pair]) -> ObjectEncoder:
        """The encoder of these `pairs`, with no source that they do not need."""
        used = list(dict.fromkeys(pair.source for pair in pairs))
        firsts = [2 * (len(PAIRS) * used.index(pair.source) + pair.kind) for pair in pairs]
        columns = np.add.outer(np.array(firsts, int), [0, 1]).ravel()
        sources = tuple(self.sources[i] for i in used)
        tolerances = fit_tolerances(self.scene, sources, self.pixels) if used else None
        typical = np.median(self.features(pairs), axis=0)
        return ObjectEncoder(shape, self.scene, sources, columns, tolerances, typical)


def distance(target: Array, other: Array) -> float:
    """The median distance between two pairs, over the median distance of `target` from its mean."""
    apart, spread = (np.linalg.norm(target - each, axis=1) for each in (other, target.mean(axis=0)))
    return float(np.median(apart) / (np.median(spread) + 1e-12))


def mismatch(target: Array, other: Array) -> float:
    """The `distance` of `target` from the affine function of `other` that fits most of it best."""
    design = np.column_stack([other - other.mean(axis=0), np.ones(len(other))])
    misses = np.linalg.norm(target - design @ np.linalg.lstsq(design, target)[0], axis=1)
    inliers = misses <= 3 * np.median(misses)
    return distance(target, design @ np.linalg.lstsq(design[inliers], target[inliers])[0])


def _with_templates(
    sources: list[Source], known: list[TemplateObject], view: View, early: bool
) -> list[Source]:
    """`sources`, with template objects in place of the slivers and unstable objects on them.

    While it is `early`, a `known` one that does not fit well is fitted again.
    """
    scene, coloured = view.scene, [each for each in sources if isinstance(each, ColourObject)]
    if not (coloured or known):
        return sources
    values = describe_view(view, coloured)
    jitter = _jitter(scene, coloured, view.pixels, values)[:, POSITION]
    heights = np.median(sightings(view, coloured)[0], axis=0)
    is_weak = (jitter > MAX_JITTER) | (heights < MIN_SOLID)
    unstable = {coloured[i]: values[:, i, POSITION] for i in np.flatnonzero(is_weak)}
    templates, parts = list[Source](), set[Source]()

    def take(template: TemplateObject) -> None:
        centres = template.positions(view)
        templates.append(template)
        for each, own in unstable.items():
            if np.median(np.linalg.norm(own - centres, axis=1)) < PART_REACH * len(
                template.weights
            ):
                parts.add(each)

    for template in known:
        if not early or unexplained(view, template) < GOOD_FIT:
            take(template)
    for each in sorted(unstable, key=lambda each: -heights[coloured.index(each)])[
        :MAX_TEMPLATE_TRIES
    ]:
        if each not in parts and (new := best_template(view, unstable[each], each.width)):
            take(new)
    return [*templates, *(each for each in sources if each not in parts)]


def _jitter(scene: Scene, sources: Sequence[Source], pixels: Array, values: Array) -> Array:
    """The attribute of that name, for `sources` that have these `values` in these frames."""
    if not sources:
        return np.empty((0, len(PAIRS)))
    few, before = pixels[-JITTER_FRAMES:], values[-JITTER_FRAMES:]
    softened = (1 - SOFTENING) * few.astype(np.float32) + SOFTENING * blurred(few.astype("f4"), 1)
    variation = np.abs(few.mean(axis=1) - scene.background.mean(axis=0)).mean(axis=0)
    restored = Aligner(scene.background, variation).cleaned(softened)
    apart = np.linalg.norm(describe(scene, sources, restored) - before, axis=3)
    spread = np.median(np.linalg.norm(values - values.mean(axis=0), axis=3), axis=0)
    return np.quantile(apart, JITTER_QUANTILE, axis=0) / (spread + 1e-12)


def _found_again(old: ColourObject, found: Segmentation, view: View) -> int | None:
    """The index of the object among those `found` that is mostly where `old` is, if any."""
    own = old.measure(view)[0]
    distances = [distance(own, positions) for positions in found.positions]
    return int(np.argmin(distances)) if min(distances, default=np.inf) < SAME_OBJECT else None


def _components(view: View) -> list[Components]:
    """The directions in which the frames differ most, as many to a source as it has features."""
    axes = Projection.fit(view.cells[:, : len(view.scene.background)], N_COMPONENTS).axes
    size = 2 * len(PAIRS)
    axes = np.pad(axes, ((0, -len(axes) % size), (0, 0))).astype(np.float32)
    return [Components(part) for part in axes.reshape(-1, size, axes.shape[1])]
