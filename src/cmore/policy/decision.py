"""A setting, what it rests on, and the words for that. It needs NumPy alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cmore._util.checks import Array

START, EXPLORING, LEARNED, GIVEN = "start", "exploring", "learned", "given"
MAX_NAMED = 5  # outcomes or sensors in a sentence
Names = Sequence[str]

# For each cause of a decision: whether it is worth a warning, and its sentence.
CAUSES = {
    "": (False, ""),
    "untrained": (False, "This is the start, as too few trials have been learned from."),
    "first trials": (
        False,
        "This is the start. The first trials run it, to measure how far inside the limits it is.",
    ),
    "unmeasured": (False, "This is the start, as {outcomes} has a limit and no reading yet."),
    "no gain": (False, "This is the start, as no other setting is clearly better yet."),
    "no safe gain": (
        False,
        "This is the start, as no better setting is known to keep the limits yet.",
    ),
    "no safe draw": (False, "No setting nearby is known to be safe, so this one is repeated."),
    "unseen": (
        True,
        "This is the start, as the context's {sensors} is outside what has been learned from, and "
        "no other setting is known to keep the limits there.",
    ),
    "unlike": (
        True,
        "This is the start, as the context as a whole is unlike those that have been learned from, "
        "and no other setting is known to keep the limits there.",
    ),
    "unread": (True, "This is the start, as the policy cannot rely on the camera."),
    "unsafe": (
        True,
        "No setting is known to keep the limit on {outcomes} in this context. This is the safest "
        "known, and it may break that limit.",
    ),
    "escape": (
        False,
        "No setting is known to keep the limit on {outcomes} in this context. This trial looks for "
        "one, and may break that limit.",
    ),
    "failing": (False, "Trials at the start fail, so this is a setting near some that did not."),
    "start untried": (False, "This is the start, to see whether it fails like the trials near it."),
    "missed": (
        True,
        "This is the best known setting, but it is expected to miss the target of {outcomes} by "
        "more than the tolerance. That may be out of reach, or at odds with a limit or another "
        "target.",
    ),
    "exploring": (False, "This trial varies the best known setting, to learn what is better."),
    "design": (False, "This trial is part of a first batch, which is spread over the ranges."),
    "ring": (
        False,
        "This trial is a small step from the start, as part of a first batch. No result shows yet "
        "that it keeps the limits.",
    ),
    "scout": (
        False,
        "This trial goes further from those known to be safe than the rest of its batch. The "
        "models expect it to keep the limits.",
    ),
    "untried choice": (
        True,
        "This is the first trial of its choice of {params}, at a setting that is safe with another "
        "choice. Nothing shows yet that it keeps the limits.",
    ),
    "held": (True, "With {params} held at that value, no setting is known to keep the limits."),
    "held start": (
        False,
        "This is the start but for {params}, as no other setting is known to be better yet.",
    ),
    "no survivor": (False, "Every trial has failed so far, so this one searches elsewhere."),
    "violation": (
        False,
        "A trial has just broken a limit or failed, so this one does not explore until that has "
        "been learned.",
    ),
}
_FAR = "The context's {sensors} is far outside what has been learned from"
_UNLIKE = "The context as a whole is unlike those that have been learned from."
_HELD = ", so the parameters are those for the nearest value that has."


class Decision(NamedTuple):
    """The `params` for one context, their `basis`, and its `cause`, which is a key of `CAUSES`.

    `outcomes`, `sensors` and `params_named` are the indices of those that the cause names. The
    sensors that are `far` from all seen are named in any case, and `is_held` if they were taken as
    at the edge. So is a wide context that as a whole `is_unlike` those seen. The `findings` are
    those of the checks on its frames.
    """

    params: Array
    basis: str
    cause: str = ""
    outcomes: Sequence[int] = ()
    sensors: Sequence[int] = ()
    far: Sequence[int] = ()
    is_held: bool = True
    params_named: Sequence[int] = ()
    is_unlike: bool = False
    findings: Sequence[Any] = ()

    @property
    def warns(self) -> bool:
        """Whether someone who asked for the parameters alone should still hear the reason."""
        return CAUSES[self.cause][0] or bool(self.far or self.findings) or self.is_unlike

    def instead(self, params: Array) -> "Decision":
        """The decision to take the caller's own `params` in the same context."""
        given = Decision(params, GIVEN, far=self.far, is_held=False, is_unlike=self.is_unlike)
        return given._replace(findings=self.findings)

    def reason(
        self,
        outcome_names: Names,
        sensor_names: Names = (),
        param_names: Names = (),
        camera_names: Names = (),
    ) -> str:
        """Plain sentences, or nothing for a learned setting with nothing to add."""
        text = CAUSES[self.cause][1].format(
            outcomes=_listed(self.outcomes, outcome_names, "outcome"),
            sensors=_listed(self.sensors, sensor_names, "c") or "frame",
            params=_listed(self.params_named, param_names, "p"),
        )
        if self.far and not self.sensors:
            far = _FAR.format(sensors=_listed(self.far, sensor_names, "c"))
            text += " " + far + (_HELD if self.is_held and self.basis != START else ".")
        if self.is_unlike and self.cause != "unlike":
            text += " " + _UNLIKE
        return " ".join([text, *(each.sentence(camera_names) for each in self.findings)]).strip()

    def warning(
        self,
        outcome_names: Names,
        sensor_names: Names = (),
        param_names: Names = (),
        camera_names: Names = (),
    ) -> str:
        """The reason in the form of a warning, which has no capital and no full stop."""
        text = self.reason(outcome_names, sensor_names, param_names, camera_names)
        return text[:1].lower() + text[1:].removesuffix(".")


def _listed(indices: Sequence[int], names: Sequence[str], prefix: str) -> str:
    found = list(dict.fromkeys(names[i] if names else f"{prefix}{i}" for i in indices))
    return ", ".join(found[:MAX_NAMED]) + f" and {len(found) - MAX_NAMED} more" * (
        len(found) > MAX_NAMED
    )
