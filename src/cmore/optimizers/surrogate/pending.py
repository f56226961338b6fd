"""The rollouts that `GlobalCMORE` has given out, and whose results it has not been told."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.policy.request import MAX_PENDING, still_pending

MAX_VALUES = 2_000_000  # of their contexts, as each ask encodes all of their frames again


@stored
@dataclass(frozen=True, eq=False)
class PendingRollouts:
    """Oldest first: the `numbers` that count the asks, the checked `contexts` and the `params`."""

    numbers: Array = field(default_factory=lambda: np.empty(0, int))
    contexts: Array = field(default_factory=lambda: np.empty(0))
    params: Array = field(default_factory=lambda: np.empty(0))

    def asked(self, contexts: Array, params: Array, latest: int) -> PendingRollouts:
        """With more rollouts, the last of which has the number `latest`."""
        new = np.arange(latest - len(params), latest) + 1, contexts.copy(), params.copy()
        pairs = zip((self.numbers, self.contexts, self.params), new, strict=True)
        joined = PendingRollouts(*(map(np.concatenate, pairs) if len(self.numbers) else new))
        room = min(MAX_PENDING, MAX_VALUES // max(1, contexts[:1].size))
        return joined._at(np.arange(len(joined.numbers))[::-1][:room][::-1])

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
        return self._at(np.isin(self.numbers, still_pending(self.numbers[waits].tolist(), latest)))

    def _at(self, index: Array) -> PendingRollouts:
        return PendingRollouts(self.numbers[index], self.contexts[index], self.params[index])
