"""What a check has found in one camera's frame, and the words for that. It needs no import."""

from collections.abc import Sequence
from typing import NamedTuple

MOVED, DARK, SCENE, COLOURS = "moved", "dark", "scene", "colours"
MISSING, DOUBLE, FROZEN = "missing", "double", "frozen"

_SENTENCES = {
    MOVED: "The camera{of} has moved by about {size}. Its frame was aligned to the learned view.",
    DARK: "The frame{of} is black, or far darker or brighter than those that were learned from.",
    SCENE: "The frame{of} does not show the learned scene: has the camera been covered or moved?",
    COLOURS: "The frame{of} has red and blue exchanged, as from RGB to BGR.",
    MISSING: "The object of keypoint {keypoint} is missing or covered in the frame{of}.",
    DOUBLE: "The object of keypoint {keypoint} has a look-alike in the frame{of}.",
    FROZEN: "The frame{of} is exactly the same as the last one: is the camera frozen?",
}


class Finding(NamedTuple):
    """Its `kind` is a key of the sentences, and `camera` and `keypoint` count from 0.

    A camera that has moved has a `shift` in the frame's pixels, and a `roll` in degrees.
    """

    kind: str
    camera: int = 0
    keypoint: int = 0
    shift: float = 0.0
    roll: float = 0.0

    @property
    def is_unreadable(self) -> bool:
        """Whether the features of this frame mean nothing."""
        return self.kind not in (MOVED, FROZEN)

    @property
    def is_of_whole_frame(self) -> bool:
        """Whether the frame does not even show the scene."""
        return self.kind in (DARK, SCENE, COLOURS)

    def gives_start(self, is_limited: bool) -> bool:
        """Whether the policy must fall back. A frame that is repeated may still be a true one."""
        return self.is_unreadable or (is_limited and self.kind == FROZEN)

    def sentence(self, camera_names: Sequence[str]) -> str:
        """A camera is named only where there are several."""
        pixels = round(self.shift) if self.shift >= 1 else round(self.shift, 1)
        size = f"{pixels} pixel{'s' * (pixels != 1)}"
        size += f", with a roll of {round(self.roll)}°" * (round(self.roll) > 0)
        of = f" {camera_names[self.camera]!r}" if len(camera_names) > 1 else ""
        return _SENTENCES[self.kind].format(of=of, size=size, keypoint=self.keypoint + 1)
