"""All that an encoder could take from recent frames, found with no labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore.models.linalg import Projection
from cmore.vision.detectors import propose
from cmore.vision.encoder import FrameEncoder, ObjectEncoder, describe
from cmore.vision.moments import ORIENTATION, PAIRS, POSITION
from cmore.vision.objects import ColourObject, Components, Scene, Source, View
from cmore.vision.segmentation import Segmentation, fit_scene, segment

FITTING_FRAMES = 64  # drawn from the recent ones, to which objects are fitted
PROPOSAL_FRAMES = 150  # the same for the background, the detectors and the principal components
RECENT_FRAMES = 600  # so that the background follows a slow change
MATCHING_FRAMES = 100  # the newest, on which a pair is compared with its possible successors
N_COMPONENTS = 24  # principal components
MAX_UNPROVEN_PAIRS = 4  # each irrelevant input slows the models down
MIN_MOVEMENT = 0.3  # pixels of standard deviation, under which a position is constant
MIN_TURNING = 0.3  # the same for an orientation, in radians
MIN_ORIENTED_WIDTH = 2.0  # pixels; a smaller object's shape is mostly that of the pixel grid
SAME_OBJECT = 0.3  # the `distance` or `mismatch` under which two pairs measure the same thing
MAX_SUCCESSOR_MISMATCH = 0.6  # of a pair with one that may stand in for it


class Pair(NamedTuple):
    """Two features: the index of their source, and which of its `PAIRS` they are."""

    source: int
    kind: int


@dataclass(frozen=True)
class Candidates:
    """`sources` in a `scene`, and their descriptors in each frame, (n, sources, pairs, 2).

    The first sources are the colour objects just found, and `reliable` lists those that stand out
    in nearly every frame.
    """

    scene: Scene
    sources: tuple[Source, ...]
    values: Array
    reliable: list[int]

    @staticmethod
    def find(
        encoder: FrameEncoder | None,
        pixels: Array,
        thorough: bool,
        early: bool,
        rng: np.random.Generator,
    ) -> Candidates:
        """The `encoder`'s own and new colour objects; if `thorough`, detectors and components too.

        While it is `early`, a colour object that is found again replaces its earlier fit, and no
        detector is proposed if colour objects explain all motion.
        """
        old = encoder if isinstance(encoder, ObjectEncoder) else ObjectEncoder(())
        recent = pixels[-RECENT_FRAMES:]
        sample = recent[rng.permutation(len(recent))[:PROPOSAL_FRAMES]]
        scene = fit_scene(sample, old.scene)
        few = View(scene, sample[:FITTING_FRAMES])
        found = segment(few)
        sources: list[Source] = [*found.objects]
        for source in old.sources:
            if not isinstance(source, ColourObject):  # it holds only on the same grid of cells
                sources += [source] if old.scene and old.scene.region == scene.region else []
            elif (twin := _found_again(source, found, few)) is None:
                sources.append(source)
            elif not early:
                sources[twin] = source
        if thorough:
            view = View(scene, sample)
            sources += [] if early and found.complete else propose(view, rng)
            sources += [] if any(isinstance(s, Components) for s in sources) else _components(view)
        empty = np.empty((len(pixels), 0, len(PAIRS), 2))
        values = describe(scene, sources, pixels) if sources else empty
        return Candidates(scene, tuple(sources), values, np.flatnonzero(found.reliable).tolist())

    def __getitem__(self, pair: Pair) -> Array:
        return self.values[:, pair.source, pair.kind]

    def pairs(self) -> list[Pair]:
        """All that vary."""
        varied = np.ptp(self.values, axis=0).max(axis=2) > 0
        return [Pair(*map(int, each)) for each in np.argwhere(varied)]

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
            assert isinstance(source, ColourObject)
            turns = spread > MIN_TURNING and source.width > MIN_ORIENTED_WIDTH
            varies = spread > MIN_MOVEMENT if pair.kind == POSITION else turns
            is_new = all(mismatch(self[pair], self[each]) > SAME_OBJECT for each in chosen)
            if varies and is_new and len(chosen) < MAX_UNPROVEN_PAIRS:
                chosen.append(pair)
        return chosen

    def extended(self, source: Source, pixels: Array) -> Candidates:
        """These and one more `source`, which comes last."""
        values = np.hstack([self.values, describe(self.scene, [source], pixels)])
        return replace(self, sources=(*self.sources, source), values=values)

    def features(self, pairs: list[Pair]) -> Array:
        """What the encoder of these `pairs` gives."""
        return np.hstack([np.empty((len(self.values), 0)), *(self[pair] for pair in pairs)])

    def encoder(self, shape: Shape, pairs: list[Pair]) -> ObjectEncoder:
        """The encoder of these `pairs`, with no source that they do not need."""
        used = list(dict.fromkeys(pair.source for pair in pairs))
        firsts = [2 * (len(PAIRS) * used.index(pair.source) + pair.kind) for pair in pairs]
        columns = np.add.outer(np.array(firsts, int), [0, 1]).ravel()
        return ObjectEncoder(shape, self.scene, tuple(self.sources[i] for i in used), columns)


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
