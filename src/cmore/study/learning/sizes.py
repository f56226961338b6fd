"""The largest study that can be made. benchmarks/limits.py runs one at each of these limits."""

import math

from cmore._util.contexts import Shape
from cmore.study.checks.warn import warn

MAX_PARAMS = 1_000  # an update's time grows with their cube
MAX_CONTEXT = 1_000_000  # values of one context, such as a frame of 480 × 640 × 3
MAX_BATCH = 5_000  # rollouts; a fit's memory grows with their square
MAX_GAIN = 50_000_000  # parameters times context values
MAX_BATCH_VALUES = 50_000_000  # batch size times context values, where contexts are kept whole
MAX_GLOBAL_PARAMS = 250  # with 1,000, one of GlobalCMORE's updates can take minutes
MAX_PRODUCT = 500_000  # for GlobalCMORE, of any two of: parameters, sensors and the batch size
WARNING_GIB = 2  # of memory for an update, which a small computer may not have
BYTES_PER_VALUE = 165  # of a batch or of the gain, whichever is larger, at a CMORE update's peak


def check_size(n_params: int, context_shape: Shape, batch_size: int | None = None) -> None:
    """Refuse sizes that would exhaust the memory, before anything is allocated."""
    size = math.prod(context_shape)
    _check("parameters", n_params, MAX_PARAMS)
    _check("context values", size, MAX_CONTEXT)
    _check("parameters times context values", n_params * size, MAX_GAIN)
    _check("rollouts in a batch", batch_size or 0, MAX_BATCH)


def check_whole_batch(n_params: int, context_shape: Shape, batch_size: int) -> None:
    """The same for an optimiser that keeps contexts whole. Warn if it will need gigabytes."""
    size = math.prod(context_shape)
    _check("context values in a batch", batch_size * size, MAX_BATCH_VALUES)
    if (peak := BYTES_PER_VALUE * max(n_params, batch_size) * size / 2**30) > WARNING_GIB:
        warn(
            f"each update will need about {peak:.0f} GiB of memory. For large frames "
            "GlobalCMORE (--method global) needs far less",
            UserWarning,
        )


def check_global(n_params: int, sensors: int, vector_values: int, batch_size: int) -> None:
    """The same for GlobalCMORE, which shrinks frames and vectors before it fits its networks."""
    _check("values of vectors in a batch", batch_size * vector_values, MAX_BATCH_VALUES)
    _check("parameters for --method global", n_params, MAX_GLOBAL_PARAMS)
    _check("parameters times sensors", n_params * sensors, MAX_PRODUCT)
    _check("sensor readings in a batch", batch_size * sensors, MAX_PRODUCT)
    _check("parameter values in a batch", batch_size * n_params, MAX_PRODUCT)


def _check(what: str, got: int, most: int) -> None:
    if got > most:
        raise ValueError(f"expected at most {most:,} {what}, got {got:,}")
