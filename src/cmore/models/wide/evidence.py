"""The Gaussian process by whose evidence a wide context's weights are found.

Each result is a smooth function f of the parameters x, plus terms that are linear in the context c,
each times one of the trial's *multipliers* m, such as 1 or a parameter:

    y = f(x) + Σᵢ mᵢ c·wᵢ + noise

The prior on the weights w is a sum of blocks, each with a variance that the marginal likelihood
sets. So the evidence decides whether the signal is dense, smooth or in a few values.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.likelihood import inverse_and_log_determinant
from cmore.models.gp.process import rprop
from cmore.models.wide.projection import Spread

WHITENED = (3, 8, 16)  # principal components; a spectrum's largest ones are mostly scatter
SMOOTH_BANDS = 24  # across the values, over each of which smooth weights hardly change
LENGTHS = (1.0, 2.0)  # of f's two squared exponentials, in √columns standard deviations
MIN_NOISE = 1e-4  # of the results' variance, which keeps the kernel matrix invertible
MIN_STEP = 0.2  # of Rprop, so that the variances keep following new data
MAX_PRIOR_STDS = 5  # that a log variance may lie from its prior's mean

# The median and the log standard deviation of each variance, in the order of the kernels.
_BASE_PRIOR = [(0.03, 2.0), (0.3, 2.0), (0.3, 1.5), (0.03, 2.0), (0.02, 2.0)]
_BLOCK_PRIOR = [(0.01, 3.0)] * (3 + len(WHITENED)) + [(0.2, 1.5)]


class Block(NamedTuple):
    """A part of the prior: the trials' `features`, which are their values @ `matrix`, if any."""

    features: Array
    matrix: Array | None

    def weights(self, duals: Array) -> Array:
        """The weights on the values, for a coefficient of each trial."""
        own = self.features.T @ duals
        return own / math.sqrt(len(own)) if self.matrix is None else self.matrix @ own


class Group(NamedTuple):
    """The columns of `y` that are known in the same `rows`, and their kernel matrix's `inverse`."""

    rows: Array
    y: Array
    inverse: Array

    @property
    def independence(self) -> float:
        """The share of its columns that count as evidence, as their residuals may be alike."""
        alpha = self.inverse @ self.y
        alpha /= np.linalg.norm(alpha, axis=0) + 1e-12
        return alpha.shape[1] / max(float(np.sum((alpha.T @ alpha) ** 2)), alpha.shape[1])


class Evidence(NamedTuple):
    """The kernel matrices of f and the noise, and those of the `blocks`, the sparse one last.

    `terms` has sets of multipliers. Every set but the first has a variance relative to that one,
    with a prior in `term_prior`. `y` has a column for each outcome, with NaN for a missing one.
    """

    bases: Array
    blocks: Array
    terms: list[Array]
    term_prior: list[tuple[float, float]]
    y: Array

    def prior(self) -> tuple[Array, Array]:
        """The means and the standard deviations of the log variances."""
        medians, stds = np.transpose([*_BASE_PRIOR, *_BLOCK_PRIOR, *self.term_prior])
        return np.log(medians), stds

    def variances(self, logs: Array) -> list[Array]:
        """Those of the bases, the blocks and the terms."""
        own = np.split(np.exp(logs), np.cumsum([len(self.bases), len(self.blocks)]))
        return [own[0], own[1], np.append(1, own[2])]

    def multipliers(self, logs: Array) -> Array:
        """All of them, each set times its standard deviation."""
        pairs = zip(self.variances(logs)[2], self.terms, strict=True)
        return np.hstack([math.sqrt(variance) * term for variance, term in pairs])

    def groups(self, logs: Array) -> list[Group]:
        (in_bases, in_blocks, _), multipliers = self.variances(logs), self.multipliers(logs)
        kernel = np.tensordot(in_blocks, self.blocks, 1) * (multipliers @ multipliers.T)
        kernel += np.tensordot(in_bases, self.bases, 1) + 1
        patterns, found = {known.tobytes(): known for known in np.isfinite(self.y).T}, []
        for known in patterns.values():
            rows, columns = np.flatnonzero(known), (known == np.isfinite(self.y).T).all(axis=1)
            inverse = inverse_and_log_determinant(kernel[np.ix_(rows, rows)], MIN_NOISE)[0]
            found.append(Group(rows, self.y[rows][:, columns], inverse))
        return found

    def gradient(self, logs: Array) -> Array:
        """Of the log marginal likelihood, in the log variances."""
        weights, multipliers = np.zeros(self.bases.shape[1:]), self.multipliers(logs)
        for rows, y, inverse in self.groups(logs):
            alpha = inverse @ y
            weights[np.ix_(rows, rows)] += (alpha @ alpha.T - y.shape[1] * inverse) / 2
        in_blocks = np.tensordot(self.blocks, weights * (multipliers @ multipliers.T))
        linear = weights * np.tensordot(self.variances(logs)[1], self.blocks, 1)
        in_terms = [np.vdot(term, linear @ term) for term in self.terms[1:]]
        return np.exp(logs) * np.r_[np.tensordot(self.bases, weights), in_blocks, in_terms]

    def fitted(self, logs: Array, moves: Array, steps: int) -> tuple[Array, Array]:
        """The log variances and Rprop's next `moves`, after so many `steps`."""
        means, stds = self.prior()
        for _ in range(steps):
            moves = rprop(moves, self.gradient(logs) - (logs - means) / stds**2, MIN_STEP)
            logs = np.clip(
                logs + moves, means - MAX_PRIOR_STDS * stds, means + MAX_PRIOR_STDS * stds
            )
        return logs, moves


def base_kernels(rows: Array) -> Array:
    """Those of f on standardised `rows`: two smooth, a linear and a quadratic; and of noise."""
    inner = rows @ rows.T / rows.shape[1]
    squares = inner.diagonal()[:, None] + inner.diagonal() - 2 * inner
    smooth = [np.exp(-squares / (2 * length**2)) for length in LENGTHS]
    return np.array([*smooth, inner, inner**2, np.eye(len(rows))])


def dense_blocks(spread: Spread, values: Array) -> list[Block]:
    """Every block but the sparse one: all values alike, smooth bands, and principal components."""
    width = values.shape[1]
    bands = (np.linspace(0, 1, SMOOTH_BANDS) - np.linspace(0, 1, width)[:, None]) * SMOOTH_BANDS
    matrices = [np.exp(-np.minimum(bands**2, 40)), spread.axes.T / np.sqrt(spread.stds)]
    matrices += [spread.axes[:count].T / spread.stds[:count] for count in WHITENED]
    blocks = [Block(values / math.sqrt(width), None)]
    for matrix in matrices:
        features = values @ matrix
        size = math.sqrt(np.sum(features**2) / len(features)) + 1e-12
        blocks.append(Block(features / size, matrix / size))
    return blocks


def sparse_block(values: Array, chosen: Array) -> Block:
    """The block of a few `chosen` values."""
    matrix = (np.arange(values.shape[1])[:, None] == chosen) / math.sqrt(max(len(chosen), 1))
    return Block(values @ matrix, matrix)
