"""Review the encoder now and then, and carry the policy over to its new features."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.ensemble import Ensemble
from cmore.models.networks.mlp import with_inputs
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.scales import Scales
from cmore.policy.network import NetworkPolicy, linear_layers
from cmore.vision.encoder import FrameEncoder, ObjectEncoder
from cmore.vision.frames import Shapes
from cmore.vision.relevance import Supervision
from cmore.vision.review import Revision, imitating, revised

FIRST_REVIEW = 4  # tested rollouts; with the first batch, enough frames for a median background
FIRST_GIVEN_REVIEW = 150  # for a given policy that already reads frames, which must be carried over
FEW_FRAMES = 30  # one that was fitted to fewer, as from demonstrations, is reviewed after so many
REVIEW_GROWTH = 1.4  # of the rollouts from one review to the next, so that all cost O(n) in sum
MAX_REVIEW_GAP = 2500  # rollouts, so that a scene that changes is followed
MAX_JUDGED = 1500  # recent rollouts on which a review decides
MAX_JUDGED_VALUES = 14_000_000  # of their frames, which bounds the time of a review
MIN_FRAMES = 6  # for a review; an older format's checkpoint comes with none
MIN_IMPORTANCE = 1.5  # standard errors, under which a pair of features is idle
MIN_IMPORTANCE_SHARE = 0.01  # of the most important pair's, under which it is idle too
CLEAR_IMPORTANCE = 3.0  # standard errors, that another pair must reach before any counts as idle


@stored
@dataclass(frozen=True, eq=False)
class EncoderSchedule:
    """The shape of the `frame`, the rollouts `told`, and at how many the next `review` is due.

    `importance` is each pair of features' permutation importance on new rollouts: the sum of the
    rises in squared error with that pair from another frame, and the sum of their squares.
    """

    frame: Shapes
    importance: Array
    told: int = 0
    review: int = FIRST_REVIEW

    @staticmethod
    def start(frame: Shapes, encoder: FrameEncoder | None) -> EncoderSchedule:
        if encoder is None:
            return EncoderSchedule(frame, np.zeros((2, 0)), review=FIRST_GIVEN_REVIEW)
        first = FIRST_REVIEW
        for camera in (each for each in encoder.cameras if len(each.columns)):
            usual = camera.tolerances if isinstance(camera, ObjectEncoder) else None
            is_young = usual and usual.n_frames < FEW_FRAMES
            first = max(first, FEW_FRAMES if is_young else FIRST_GIVEN_REVIEW)
        return EncoderSchedule(frame, np.zeros((2, len(encoder.columns) // 2)), review=first)

    def tested(
        self,
        buffer: ReplayBuffer,
        n: int,
        ensemble: Ensemble,
        scales: Scales,
        rng: np.random.Generator,
    ) -> EncoderSchedule:
        """After the last `n` rollouts of `buffer`, which the `ensemble` has not seen."""
        new, pairs, importance = buffer[-n:], self.importance.shape[1], self.importance
        if pairs > 1:
            inputs = np.tile(new.inputs, (pairs + 1, 1, 1))
            others = buffer.encoded[rng.integers(len(buffer), size=n)]
            for i in range(pairs):
                inputs[i, :, 2 * i : 2 * i + 2] = others[:, 2 * i : 2 * i + 2]
            x = np.tile(scales.params(new.rollouts.params), (pairs + 1, 1))
            scores = ensemble.predict(x, scales.contexts(np.concatenate(inputs)))[0]
            squares = (scores.reshape(-1, n) - scales.warp(new.rollouts.rewards)) ** 2
            rises = squares[:-1] - squares[-1]
            importance = importance + np.stack([rises.sum(axis=1), np.sum(rises**2, axis=1)])
        return replace(self, importance=importance, told=self.told + n)

    def retrain_encoder(
        self,
        policy: NetworkPolicy,
        buffer: ReplayBuffer,
        ensemble: Ensemble,
        scales: Scales,
        unread: Array | None,
        rng: np.random.Generator,
    ) -> tuple[EncoderSchedule, NetworkPolicy, ReplayBuffer, bool]:
        """The policy and the buffer with a reviewed encoder, and whether the models still apply."""
        if len(buffer.frames) < MIN_FRAMES:
            return self, policy, buffer, True
        review = min(round(self.told * REVIEW_GROWTH), self.told + MAX_REVIEW_GAP)
        schedule = replace(self, review=review)
        revision = self._revision(policy.encoder, buffer, ensemble, scales, unread, rng)
        if revision is None:
            return schedule, policy, buffer, True
        after, layers = _encoded_anew(buffer, revision), policy.layers
        seen = slice(-len(buffer.frames), None)
        if policy.encoder is None:
            matrix, offset = least_squares(after.inputs[seen], after.rollouts.params[seen])
            layers = linear_layers(offset, matrix)
        elif not revision.same_features:
            layers = with_inputs(layers, *least_squares(after.inputs[seen], buffer.inputs[seen]))
        if not revision.same_features:
            schedule = replace(schedule, importance=np.zeros((2, after.encoded.shape[1] // 2)))
        policy = replace(policy, encoder=revision.encoder, layers=layers)
        return schedule, policy, after, revision.same_features

    def _revision(
        self,
        encoder: FrameEncoder | None,
        buffer: ReplayBuffer,
        ensemble: Ensemble,
        scales: Scales,
        unread: Array | None,
        rng: np.random.Generator,
    ) -> Revision | None:
        pixels = buffer.frames[-min(MAX_JUDGED, MAX_JUDGED_VALUES // buffer.frames[0].size) :]
        if (pixels == pixels[0]).all():  # any feature of such frames would be rounding alone
            return None
        recent = buffer[-len(pixels) :]
        data = scales.training_data(recent.rollouts, recent.inputs, 0)
        if encoder is None:
            return imitating(self.frame, pixels, data.x, recent.sensors, rng)

        def errors(encoded: Array) -> Array:
            u = scales.contexts(np.hstack([encoded, recent.sensors]))
            return data.y - ensemble.predict(data.x, u)[0]

        outcomes, expected = np.nan_to_num(data.outcomes), data.y - recent.residuals
        told = Supervision(data.x, outcomes, recent.sensors, data.y, expected, errors)
        return revised(encoder, pixels, recent.encoded, self._idle(), told, self.told, unread, rng)

    def _idle(self) -> Array:
        """Whether each pair of features has failed to help, while another clearly has."""
        rises, squares = self.importance
        z = rises / np.sqrt(squares + 1e-300)
        slight = (z < MIN_IMPORTANCE) | (rises < MIN_IMPORTANCE_SHARE * rises.max(initial=0))
        return slight & (z.max(initial=0) > CLEAR_IMPORTANCE)


def _encoded_anew(buffer: ReplayBuffer, revision: Revision) -> ReplayBuffer:
    """`buffer` with the revised features. Rollouts with no frame get theirs by regression."""
    encoded = revision.encoded
    if revision.same_features:
        return replace(buffer, encoded=np.vstack([buffer.encoded[: -len(encoded)], encoded]))
    if not encoded.shape[1]:
        return replace(buffer, encoded=np.empty((len(buffer), 0)))
    if len(unjudged := buffer.frames[: -len(encoded)]):
        encoded = np.vstack([revision.encoder.encode(unjudged).features, encoded])
    older, newer = np.split(buffer.encoded, [len(buffer) - len(encoded)])
    matrix, offset = least_squares(newer, encoded)
    return replace(buffer, encoded=np.vstack([older @ matrix + offset, encoded]))
