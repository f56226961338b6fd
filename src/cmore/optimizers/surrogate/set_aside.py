"""Rollouts whose frames the encoder cannot read. No model learns from them until it can."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.network import NetworkPolicy, camera_names
from cmore.vision.encoder import FrameEncoder

MAX_KEPT = 24  # the latest, all of which every update reads again


@stored
@dataclass(frozen=True, eq=False)
class SetAside:
    """The latest such `rollouts`, their `total` so far, and how many have just come `in_a_row`."""

    rollouts: Rollouts = field(default_factory=Rollouts.none)
    total: int = 0
    in_a_row: int = 0

    def after(self, batch: Rollouts, is_unread: Array) -> SetAside:
        """Once a `batch` has been read, which starts with the rollouts that were set aside."""
        if not (is_unread.any() or len(self.rollouts)):
            return self
        new = is_unread[len(self.rollouts) :]
        in_a_row = self.in_a_row + len(new) if new.all() else int(np.argmin(new[::-1]))
        kept = batch[np.flatnonzero(is_unread)[-MAX_KEPT:]]
        return SetAside(kept, self.total + int(new.sum()), min(in_a_row, len(kept)))

    def messages(self, earlier: SetAside, policy: NetworkPolicy) -> list[str]:
        """A warning if more rollouts have been set aside since the `earlier` state."""
        if (n := self.total - earlier.total) <= 0 or policy.encoder is None:
            return []
        findings = policy.encoder.encode(self.rollouts.contexts["pixels"][-1:]).findings[0]
        causes = (each.sentence(camera_names(policy)) for each in findings if each.is_unreadable)
        cause = " ".join(causes).removesuffix(".")
        return [f"{n} trial(s) are not learned from, as their frames cannot be read. {cause}"]

    def pixels(self, encoder: FrameEncoder | None) -> Array | None:
        """The aligned frames that show the learned scene, if any, though not its objects."""
        if encoder is None or not len(self.rollouts):
            return None
        _, findings, pixels = encoder.encode(self.rollouts.contexts["pixels"])
        shows = [not any(each.is_of_whole_frame for each in own) for own in findings]
        return pixels[shows] if any(shows) else None
