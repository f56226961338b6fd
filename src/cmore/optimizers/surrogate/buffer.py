"""The rollouts that `GlobalCMORE` keeps, and the inputs that its networks take from them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.problem.goals import Goals, miss_cost
from cmore.vision.encoder import FrameEncoder, is_unreadable

MAX_ROLLOUTS = 10_000  # so that the time of an update and the size of a checkpoint level off
MAX_VALUES = 50_000_000  # of sensors and parameters, for the same reason
MAX_FRAMES = 3000  # of the newest rollouts, all of which a review of the encoder encodes again
MAX_FRAME_VALUES = 25_000_000  # which leaves about 1,000 frames of 480 × 640, once pooled


def frame_rows(pixels: Array, sensors: Array) -> Array:
    """Rows that hold a frame's `pixels` and its `sensors`, each in its own type."""
    kinds = [("pixels", pixels.dtype, pixels.shape[1:]), ("sensors", float, sensors.shape[1:])]
    rows = np.empty(len(pixels), kinds)
    rows["pixels"], rows["sensors"] = pixels, sensors
    return rows


@stored
@dataclass(frozen=True, eq=False)
class ReplayBuffer:
    """Rollouts, oldest first, whose contexts are without their frames.

    Attributes:
        encoded: The features that the encoder took from each one's frame.
        residuals: Their scores less the ensemble's predictions, from before it was fitted to them.
        is_fitted: Which ones the outcome model is fitted to. They are dropped last.
        frames: The newest ones' frames, aligned. A part of the buffer has none.
    """

    rollouts: Rollouts = field(default_factory=Rollouts.none)
    encoded: Array = field(default_factory=lambda: np.empty((0, 0)))
    residuals: Array = field(default_factory=lambda: np.empty(0))
    is_fitted: Array = field(default_factory=lambda: np.empty(0, bool))
    frames: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.rollouts)

    def __getitem__(self, index: slice | Array) -> ReplayBuffer:
        columns = self.encoded[index], self.residuals[index], self.is_fitted[index]
        return ReplayBuffer(self.rollouts[index], *columns)

    @staticmethod
    def of(batch: Rollouts, encoder: FrameEncoder | None) -> tuple[ReplayBuffer, Array]:
        """A buffer of `batch` alone, and which rollouts it lacks as their frames are unreadable."""
        n, rows = len(batch), batch.contexts
        encoded, pixels, is_unread = np.empty((n, 0)), np.empty(0), np.zeros(n, bool)
        if rows.dtype.names:
            batch = replace(batch, contexts=np.ascontiguousarray(rows["sensors"]))
            pixels = np.ascontiguousarray(rows["pixels"])
        if rows.dtype.names and encoder and n:
            encoded, findings, pixels = encoder.encode(pixels)
            if (is_unread := is_unreadable(findings)).any():
                batch, encoded, pixels = batch[~is_unread], encoded[~is_unread], pixels[~is_unread]
        marks = np.zeros(len(batch)), np.ones(len(batch), bool)
        return ReplayBuffer(batch, encoded, *marks, pixels), is_unread

    @property
    def sensors(self) -> Array:
        """The contexts without their frames."""
        return self.rollouts.contexts

    @property
    def inputs(self) -> Array:
        """What the networks take from each context."""
        return np.hstack([self.encoded, self.sensors]) if self.encoded.shape[1] else self.sensors

    def extended(self, newer: ReplayBuffer, rng: np.random.Generator) -> ReplayBuffer:
        """Both, within the limits. What has to go is drawn from the older half."""
        if not len(self):
            return newer
        kept, frames = self, newer.frames
        room = min(MAX_FRAMES, MAX_FRAME_VALUES // frames[0].size) if len(frames) else 0
        size = self.sensors.shape[1] + self.rollouts.params.shape[1]
        if (extra := len(self) + len(newer) - min(MAX_ROLLOUTS, MAX_VALUES // size)) > 0:
            older = max(len(self) // 2, min(extra, len(self)))
            order = rng.permutation(older)
            order = order[np.argsort(self.is_fitted[order], kind="stable")]
            kept = self[np.delete(np.arange(len(self)), order[:extra])]
            room = min(room, len(self) - older + len(newer))
        if len(self.frames) and room > len(frames):
            frames = np.concatenate([self.frames[len(frames) - room :], frames])
        encoded = np.vstack([kept.encoded, newer.encoded])
        residuals = np.append(kept.residuals, newer.residuals)
        is_fitted = np.append(kept.is_fitted, newer.is_fitted)
        return ReplayBuffer(kept.rollouts + newer.rollouts, encoded, residuals, is_fitted, frames)


def with_costs(new: ReplayBuffer, buffer: ReplayBuffer, goals: Goals) -> ReplayBuffer:
    """`new` with the `goals`' cost taken off its rewards, and those as told as a last outcome.

    A missing outcome is taken to miss its target by the median of the misses so far, and one
    with a goal to have the median of its readings.
    """
    rollouts, width = new.rollouts, len(goals.target)
    outcomes = rollouts.outcomes if rollouts.outcomes.size else np.full((len(new), width), np.nan)
    misses = goals.misses(outcomes, new.inputs)
    for j in np.flatnonzero(goals.targeted & ~np.isfinite(misses).all(axis=0)):
        known = misses[:, j]
        if len(buffer):
            earlier = goals.misses(told_results(buffer, goals)[1], buffer.inputs)
            known = np.append(known, earlier[:, j])
        known = np.abs(known[np.isfinite(known)])
        misses[~np.isfinite(misses[:, j]), j] = np.median(known) if len(known) else 0.0
    rewards = rollouts.rewards - miss_cost(misses[:, goals.targeted])
    if goals.aimed.any():
        both = np.vstack([told_results(buffer, goals)[1], outcomes]) if len(buffer) else outcomes
        for j, unit in zip(
            np.flatnonzero(goals.aimed), goals.units(both)[goals.aimed], strict=True
        ):
            known = both[np.isfinite(both[:, j]), j]
            usual = np.median(known) if len(known) else 0.0
            values = np.where(np.isfinite(outcomes[:, j]), outcomes[:, j], usual)
            rewards = rewards + goals.direction[j] * values / unit
    outcomes = np.column_stack([outcomes, rollouts.rewards])
    return replace(new, rollouts=replace(rollouts, rewards=rewards, outcomes=outcomes))


def told_results(buffer: ReplayBuffer, goals: Goals | None) -> tuple[Array, Array]:
    """The rewards and the outcomes as they were told, before `with_costs`."""
    rewards, outcomes = buffer.rollouts.rewards, buffer.rollouts.outcomes
    return (outcomes[:, -1], outcomes[:, :-1]) if goals else (rewards, outcomes)
