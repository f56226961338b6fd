"""Warnings that point at the caller's own line, however deep in the study they arise."""

import sys
import warnings
from types import FrameType


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn on behalf of the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("cmore.study"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
