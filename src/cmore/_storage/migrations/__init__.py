"""The version of each format, and the steps that bring an older file up to it.

Each format has a module here whose `STEPS[v]` changes, in place, what version v wrote into what
version v + 1 writes. A step works on the stored form alone and imports none of the classes that
read it, so it stays right however they change. It is never edited once released.
"""

from importlib import import_module
from typing import Any

VERSIONS = {"policy": 4, "checkpoint": 4, "study": 4}


def upgrade(kind: str, version: int, stored: Any) -> None:
    """Bring `stored` from `version` to today's: an archive's content, or a study's connection."""
    for old in range(version, VERSIONS[kind]):
        import_module(f"{__name__}.{kind}").STEPS[old](stored)
