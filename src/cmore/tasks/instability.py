"""Capture MuJoCo's warnings of unstable simulations, which it would log to MUJOCO_LOG.TXT."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def instabilities() -> Iterator[list[str]]:
    """Collect MuJoCo's reports of instability, if it is loaded. Its others become warnings."""
    mujoco, reports = sys.modules.get("mujoco"), list[str]()
    if mujoco is None:
        yield reports
        return
    others: list[str] = []
    previous = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(
        lambda text: (reports if "unstable" in text else others).append(text)
    )
    try:
        yield reports
    finally:
        mujoco.set_mju_user_warning(previous)
    for text in others:
        warnings.warn(f"MuJoCo: {text}", RuntimeWarning, stacklevel=3)
