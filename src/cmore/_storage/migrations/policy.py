"""Steps between the versions of a policy's content."""

from typing import Any


def name_the_kind(content: dict[str, Any]) -> None:
    """Version 1 had linear policies only."""
    content["kind"] = "linear"


STEPS = {1: name_the_kind}
