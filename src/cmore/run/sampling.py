"""Call the user's sampler of contexts, and split what it gives into one for each rollout."""

import inspect
from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np

from cmore.vision.observations import is_dict_list


def sample(sample_contexts: Callable[..., Any], n: int, rng: np.random.Generator) -> Any:
    """`n` contexts. A dict of batches, as a vector environment gives, becomes a list of dicts."""
    try:
        seeded = "rng" in inspect.signature(sample_contexts).parameters
    except ValueError:  # a built-in with no signature
        seeded = False
    batch = sample_contexts(n, rng=rng) if seeded else sample_contexts(n)
    batch = _unstacked(batch) if isinstance(batch, Mapping) else batch
    if not isinstance(batch, Sized) or getattr(batch, "ndim", 1) == 0 or len(batch) != n:
        got = len(batch) if isinstance(batch, list | tuple) else f"shape {np.shape(batch)}"
        raise ValueError(f"sample_contexts({n}): expected {n} contexts, got {got}")
    return batch


def context_shape(batch: Any) -> Any:
    """An optimiser's `context_shape` for these contexts: a dict of shapes if they are dicts."""
    return _shapes(batch[0]) if is_dict_list(batch) else np.shape(batch)[1:] or 1


def rows(batch: Any, by_name: bool) -> Any:
    """The contexts as `reward` gets them: one array, or if `by_name` a list of them as given."""
    if not by_name:
        return np.array(batch)
    return batch.to_dict("records") if hasattr(batch, "columns") else list(batch)


def _unstacked(batches: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = [_unstacked(v) if isinstance(v, Mapping) else v for v in batches.values()]
    return [dict(zip(batches, row, strict=True)) for row in zip(*columns, strict=True)]


def _shapes(context: Mapping[str, Any]) -> dict[str, Any]:
    return {k: _shapes(v) if isinstance(v, Mapping) else np.shape(v) for k, v in context.items()}
