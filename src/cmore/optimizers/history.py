"""The record that each update leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Record:
    """One update. A field that does not apply to the optimiser or the update is None."""

    update: int
    """Its number, from 1."""
    rollouts: int
    """Rollouts used so far, failed ones included."""
    failed: int
    """Failed rollouts in this batch."""
    reward: float | None
    """Mean reward of the batch's other rollouts, exploration included."""
    reward_std: float | None
    """Their standard deviation."""
    kl: float
    """Expected KL divergence of the new policy from the old, in nats."""
    entropy: float
    """Entropy of the new policy, in nats."""
    rank: int | None = None
    """Rank of the reward model's context block B."""
    model_error: float | None = None
    """Squared error on this batch before it was fitted, over its variance; 1 explains nothing."""
    kl_bound: float | None = None
    """The bound on `kl` (ε)."""
    entropy_bound: float | None = None
    """The bound under `entropy` (β)."""
    window: int | None = None
    """Rollouts that the model was fitted to."""
    memory: float | None = None
    """Share of the previous model that the fit started from."""
    l2: float | None = None
    """Weight of the ridge penalty (λ)."""
    nuclear: float | None = None
    """Weight of the nuclear norm (λ*)."""
    components: int | None = None
    """Principal components that the contexts were reduced to."""


def to_columns(records: Sequence[Record]) -> dict[str, list[Any]]:
    """The records as one list per field."""
    return {field.name: [getattr(r, field.name) for r in records] for field in fields(Record)}


def from_columns(columns: dict[str, Sequence[Any]]) -> list[Record]:
    """The inverse of `to_columns`."""
    rows = zip(*columns.values(), strict=True)
    return [Record(**dict(zip(columns, row, strict=True))) for row in rows]
