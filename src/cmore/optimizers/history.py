"""The record that each update leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cmore._storage.records import attributes, from_fields, stored, to_fields


@stored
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
    kl: float | None
    """Expected KL divergence of the new policy from the old, in nats. None with goals."""
    entropy: float
    """Entropy of the new policy, in nats."""
    rank: int | None = None
    """Rank of the reward model's context block B."""
    model_error: float | None = None
    """Squared error on this batch before it was fitted, over its variance; 1 explains nothing."""
    kl_bound: float | None = None
    """The bound on `kl` (ε). A planner has none, and repeats `kl` here."""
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
    glitches: int = 0
    """Rollouts that were not learned from, for a wild sensor reading."""
    glitched: tuple[int, ...] = ()
    """The sensors that gave those readings."""
    unused: int = 0
    """Rollouts from a log that had nothing to teach the policy."""
    unexplored: tuple[int, ...] = ()
    """The parameters that stayed as they were, because a log had not explored them."""
    unsafe_start: tuple[int, ...] = ()
    """The outcomes whose limits the starting parameters break."""


def unsafe_start_messages(history: Sequence[Record], known: int) -> list[str]:
    """A warning for each record after the first `known` that finds the start newly unsafe."""
    messages = []
    for i in range(known, len(history)):
        outcomes, before = history[i].unsafe_start, history[i - 1].unsafe_start if i else ()
        if outcomes and outcomes != before:
            messages.append(
                f"the start breaks the limit of outcome {', '.join(map(str, outcomes))} (counting "
                "from 0): looking for settings that keep it"
            )
    return messages


def to_row(record: Record) -> dict[str, Any]:
    """A record as files hold it, fit for JSON."""
    return to_fields(record)[1]


def from_row(row: dict[str, Any]) -> Record:
    """The inverse of `to_row`. A field that an older release did not write gets its default."""
    return from_fields(
        "Record", {key: tuple(v) if isinstance(v, list) else v for key, v in row.items()}
    )


def to_columns(records: Sequence[Record]) -> dict[str, list[Any]]:
    """The records as one list per field."""
    return {
        field: [getattr(record, held) for record in records]
        for field, held in attributes("Record").items()
    }


def from_columns(columns: dict[str, Sequence[Any]]) -> list[Record]:
    """The inverse of `to_columns`."""
    rows = zip(*columns.values(), strict=True)
    return [from_row(dict(zip(columns, row, strict=True))) for row in rows]
