"""Turn callers' arguments into owned, finite values, or say what is wrong with them."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
MAX_MAGNITUDE = 1e100  # of a context value or a parameter, so that squares cannot overflow


def real_array(name: str, value: ArrayLike, *, finite: bool = True) -> Array:
    """A float64 copy of `value`."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected an array of real numbers, got {error}") from None
    if given.dtype.kind not in "biuf":
        got = repr(value) if given.ndim == 0 else f"dtype {given.dtype}"
        raise ValueError(f"{name}: expected real numbers, got {got}")
    array = np.array(given, dtype=np.float64, order="C")
    if finite and not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name}: expected finite numbers, got {array[index]}{where}")
    return array


def shaped(
    name: str, value: ArrayLike, shape: tuple[int | None, ...], *, finite: bool = True
) -> Array:
    """A float64 copy of `value`, which must have `shape`; None stands for any length."""
    array = real_array(name, value, finite=finite)
    if array.ndim != len(shape) or any(
        want not in (None, got) for want, got in zip(shape, array.shape, strict=True)
    ):
        expected = str(shape).replace("None", "n")
        raise ValueError(f"{name}: expected shape {expected}, got shape {array.shape}")
    return array


def moderate(name: str, array: Array) -> Array:
    """`array`, whose squares must be far from overflowing."""
    if (largest := max(float(array.max(initial=0)), -float(array.min(initial=0)))) > MAX_MAGNITUDE:
        raise ValueError(f"{name}: expected magnitudes up to 1e100, got {largest:g}")
    return array


def with_gaps(name: str, value: Any, fill: ArrayLike = np.nan) -> Array:
    """A float64 copy of `value`, in which each None is replaced by `fill`."""
    try:
        given = np.asarray(value)
        if given.dtype == object:
            value = np.where(np.equal(given, np.array(None)), fill, given).tolist()
    except ValueError:
        pass  # a ragged or misshapen value, which the next check reports
    return real_array(name, value, finite=False)


def check_bounds(bounds: Any, n: int) -> Array | None:
    """A (low, high) row for each of `n` parameters, or None if nothing is bounded.

    `bounds` has a pair for each parameter or one for all, or all the lows and all the highs: as two
    arrays, a Gymnasium `Box` or SciPy's `Bounds`. None, for a limit or a pair, is no limit.
    """
    if bounds is None:
        return None
    limits = _bound_pairs(bounds, n)
    if limits.shape not in ((2,), (1, 2), (n, 2)):
        raise ValueError(
            f"bounds: expected shape {(n, 2)}, a (low, high) pair for each parameter, or one pair "
            f"for all, got shape {limits.shape}"
        )
    limits = np.broadcast_to(limits, (n, 2)).copy()
    if not (ordered := limits[:, 0] < limits[:, 1]).all():
        i = int(ordered.argmin())
        raise ValueError(f"bounds: expected low < high, got {limits[i].tolist()} for parameter {i}")
    return frozen(limits) if np.isfinite(limits).any() else None


def _bound_pairs(bounds: Any, n: int) -> Array:
    """`bounds` as numbers, with the lows and highs along the last axis."""
    for names in (("low", "high"), ("lb", "ub")):
        sides = [getattr(bounds, name, None) for name in names]
        if all(side is not None for side in sides):
            columns = np.broadcast_arrays(*(np.ravel(np.asarray(side)) for side in sides))
            return real_array("bounds", np.column_stack(columns), finite=False)
    if not isinstance(bounds, list | tuple) or not any(np.iterable(pair) for pair in bounds):
        return with_gaps("bounds", bounds, (-np.inf, np.inf))
    pairs = [(None, None) if pair is None else pair for pair in bounds]
    limits = with_gaps("bounds", pairs, (-np.inf, np.inf))
    if limits.shape != (2, n) or not all(hasattr(each, "shape") for each in bounds):
        return limits
    valid_as_sides = (limits[0] < limits[1]).all()
    if n != 2 or (valid_as_sides and not (limits[:, 0] < limits[:, 1]).all()):
        return limits.T
    if valid_as_sides and (limits != limits.T).any():
        warnings.warn(
            f"bounds: two arrays for two parameters are read as the (low, high) of each, "
            f"{limits[0].tolist()} and {limits[1].tolist()}. If they are all lows and all highs, "
            "pass scipy.optimize.Bounds(low, high) or a Box; if not, pass lists",
            RuntimeWarning,
            stacklevel=5,
        )
    return limits


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number of at least `minimum`, which may be written as a float such as 1e2."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or int(value) < minimum:
        raise ValueError(f"{name}: expected a whole number of at least {minimum}, got {value!r}")
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`, both included."""
    if not isinstance(value, Real) or not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name}: expected a finite number in [{low:g}, {high:g}], got {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """A finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name}: expected a finite number above 0, got {value!r}")
    return float(value)


def frozen(array: Array) -> Array:
    """`array`, which the caller must own, made read-only."""
    array.flags.writeable = False
    return array


def assign(instance: object, **fields: object) -> None:
    """Put checked values into a frozen dataclass, from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
