"""The largest study that can be made. benchmarks/limits.py runs one at each of these limits."""

import math

from cmore.contexts import Shape

MAX_PARAMS = 1_000
MAX_CONTEXT = 1_000_000
MAX_BATCH = 5_000
MAX_GAIN = 50_000_000  # parameters times context values
MAX_BATCH_VALUES = 50_000_000  # batch size times context values


def check_size(n_params: int, context_shape: Shape, batch_size: int | None = None) -> None:
    """Refuse sizes that would exhaust the memory, before anything is allocated."""
    size, batch = math.prod(context_shape), batch_size or 0
    for what, got, most in (
        ("parameters", n_params, MAX_PARAMS),
        ("context values", size, MAX_CONTEXT),
        ("parameters times context values", n_params * size, MAX_GAIN),
        ("rollouts in a batch", batch, MAX_BATCH),
        ("context values in a batch", batch * size, MAX_BATCH_VALUES),
    ):
        if got > most:
            raise ValueError(f"expected at most {most:,} {what}, got {got:,}")
