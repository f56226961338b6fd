"""What a policy takes from a wide context, such as a spectrum or many sensors, in their names."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers.wording import counted, listed
from cmore.policy.base import Policy
from cmore.policy.network import ContextUse, context_use
from cmore.problem import Problem

MAX_PEAKS = 4  # places that are named where all values count a little; more would not be read
MIN_PEAK = 0.4  # of the greatest weight, under which a place is not worth naming
PEAK_WIDTH = 0.05  # of a vector on each side of a peak, which is taken as part of the same one
MAX_NAMED = 12  # values that are named where only a few count, in about two lines


@dataclass(frozen=True)
class WideContext:
    """A policy's `use`, and for each of its columns the variable's name and a channel.

    The channel is the place in a vector from 0, and −1 for a single sensor.
    """

    use: ContextUse
    names: Array
    channels: Array

    @staticmethod
    def of(problem: Problem, policy: Policy) -> WideContext | None:
        """None if the policy takes each value of the context as it is."""
        if (use := context_use(policy)) is None:
            return None
        channels = np.full(use.columns.max() + 1, -1)
        for start, stop in problem.vector_spans:
            channels[start:stop] = np.arange(stop - start)[: max(0, len(channels) - start)]
        names, first = list(problem.input_names), 0
        if problem.has_bare_context:
            encoder = getattr(policy, "encoder", None)
            first = math.prod(encoder.shape) if encoder else 0
            names = names or [f"c{j}" for j in range(problem.array_size)]
        return WideContext(use, np.array(names[first:])[use.columns], channels[use.columns])

    @property
    def vectors(self) -> list[str]:
        """The names of the vectors in it."""
        return list(dict.fromkeys(self.names[self.channels >= 0].tolist()))

    @property
    def is_chosen(self) -> Array:
        """For each column, whether it is one of a few that were found to matter."""
        return np.isin(self.use.columns, self.use.chosen)

    @property
    def pooled(self) -> set[str]:
        """The single sensors that count only together with the rest, or not at all."""
        return set(self.names[(self.channels < 0) & ~self.is_chosen].tolist())

    @property
    def weights(self) -> Array:
        """How much each column counts, over all directions."""
        return np.linalg.norm(self.use.directions, axis=0)

    def describe(self) -> str:
        """Whether it is used, and which of its values are."""
        parts = [f"the {np.sum(self.names == name):,} values of {name}" for name in self.vectors]
        if n := int(np.sum(self.channels < 0)):
            parts.append(f"the {n:,} sensors")
        whole = listed(parts)
        if not len(self.use.directions):
            return f"So far the results show no effect of {whole}, so they are left out."
        if self.is_chosen.any():
            chosen = map(self._label, np.flatnonzero(self.is_chosen).tolist())
            return f"Of {whole}, the study uses {listed(chosen, MAX_NAMED)}."
        directions = counted(len(self.use.directions), "learned direction")
        peaks = self._peaks()
        around = "around" if (self.channels[peaks] >= 0).all() else "on"
        return (
            f"The study uses {whole} together, through {directions}, with the most weight "
            f"{around} {listed(map(self._label, peaks))}."
        )

    def _label(self, j: int) -> str:
        """As a log's column is headed."""
        return str(self.names[j]) + f"_{self.channels[j]}" * bool(self.channels[j] >= 0)

    def _peaks(self) -> list[int]:
        left, peaks = self.weights, list[int]()
        least = MIN_PEAK * left.max()
        while len(peaks) < MAX_PEAKS and left.max() >= least:
            peaks.append(j := int(left.argmax()))
            is_same = self.names == self.names[j]
            is_near = np.abs(self.channels - self.channels[j]) <= PEAK_WIDTH * is_same.sum()
            left[is_same & is_near] = -1
        return peaks
