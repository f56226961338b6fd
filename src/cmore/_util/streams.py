"""Independent random streams from one seed."""

import numpy as np


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Random numbers that depend on these three arguments alone."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), index])
