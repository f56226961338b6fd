"""The rollouts that `GlobalCMORE` has given out, and whose results it has not been told."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.policy.request import MAX_PENDING, still_pending

MAX_VALUES = 2_000_000  # of their contexts, as each ask encodes all of their frames again
MAX_LOST = 500  # contexts, which are enough for the principal components of a wide one


@stored
@dataclass(frozen=True, eq=False)
class PendingRollouts:
    """Oldest first: the `numbers` that count the asks, the checked `contexts` and the `params`.

    `lost` has the flat contexts of those that no longer count, which still show how contexts vary.
    `last` is the context of the latest result, if it has a frame.
    """

    numbers: Array = field(default_factory=lambda: np.empty(0, int))
    contexts: Array = field(default_factory=lambda: np.empty(0))
    params: Array = field(default_factory=lambda: np.empty(0))
    lost: Array = field(default_factory=lambda: np.empty(0))
    last: Array | None = None

    def asked(self, contexts: Array, params: Array, latest: int) -> PendingRollouts:
        """With more rollouts, the last of which has the number `latest`."""
        new = np.arange(latest - len(params), latest) + 1, contexts.copy(), params.copy()
        pairs = zip((self.numbers, self.contexts, self.params), new, strict=True)
        numbers, contexts, params = map(np.concatenate, pairs) if len(self.numbers) else new
        is_kept = np.ones(len(numbers), bool)
        is_kept[: max(0, len(numbers) - min(MAX_PENDING, _room(contexts)))] = False
        every = replace(self, numbers=numbers, contexts=contexts, params=params)
        return every._kept(is_kept, ~is_kept)

    def told(self, contexts: Array, params: Array, sigma: Array, latest: int) -> PendingRollouts:
        """Without those that these results are of, nor those that are now taken as lost.

        A result is of the rollout with its context whose parameters are nearest in `sigma`, as a
        machine may have run others. If no context matches, its parameters must.
        """
        waits, own = np.ones(len(self.numbers), bool), flatten(self.contexts)
        for context, ran in zip(flatten(contexts), params, strict=True):
            if not waits.any():
                break
            distances = np.abs((self.params - ran) / sigma).max(axis=1)
            fits = waits & (own == context).all(axis=1)
            fits = fits if fits.any() else waits & (distances == 0)
            waits[np.flatnonzero(fits)[np.argsort(distances[fits])[:1]]] = False
        is_kept = np.isin(self.numbers, still_pending(self.numbers[waits].tolist(), latest))
        return self._kept(is_kept, waits & ~is_kept)

    def _kept(self, is_kept: Array, is_lost: Array) -> PendingRollouts:
        lost = self.lost
        if is_lost.any() and self.contexts.ndim == 2:  # which a picture's never has
            lost = (
                np.vstack([lost, self.contexts[is_lost]]) if lost.size else self.contexts[is_lost]
            )
            lost = lost[max(0, len(lost) - min(MAX_LOST, _room(lost))) :]
        numbers, contexts = self.numbers[is_kept], self.contexts[is_kept]
        return PendingRollouts(numbers, contexts, self.params[is_kept], lost, self.last)


def _room(contexts: Array) -> int:
    return MAX_VALUES // max(1, contexts[:1].size)
