"""How the outcome model sees parameters. An `ask` loads this, so it needs NumPy alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine


@stored
@dataclass(frozen=True, eq=False)
class ParamScale:
    """Maps parameters to x: the numbers by `affine`, and then a column of 0 or 1 for each choice.

    `choices` has each parameter's number of choices, which is 0 for one that is a number.
    """

    affine: Affine
    choices: Array

    def __call__(self, params: Array) -> Array:
        scaled = self.affine(params)
        if len(self.numbers) == len(self.choices):
            return scaled
        marks = np.rint(params[..., self.owners[len(self.numbers) :]]) == self._positions
        return np.concatenate([scaled[..., self.numbers], marks], axis=-1)

    def undo(self, x: Array) -> Array:
        """The parameters that this map takes to `x`. The largest mark gives each choice."""
        if len(self.numbers) == len(self.choices):
            return self.affine.undo(x)
        scaled = np.zeros((*x.shape[:-1], len(self.choices)))
        scaled[..., self.numbers] = x[..., : len(self.numbers)]
        params = self.affine.undo(scaled)
        for j in np.flatnonzero(self.choices):
            params[..., j] = x[..., self.owners == j].argmax(axis=-1)
        return params

    @cached_property
    def numbers(self) -> Array:
        """The indices of the parameters that are numbers, which are the first columns of x."""
        return np.flatnonzero(self.choices == 0)

    @cached_property
    def owners(self) -> Array:
        """For each column of x, the index of its parameter."""
        return np.append(self.numbers, np.repeat(np.arange(len(self.choices)), self.choices))

    @cached_property
    def _positions(self) -> Array:
        return np.concatenate([np.arange(count) for count in self.choices])
