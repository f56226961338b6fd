"""Which of many groups of numbers, measured in frames, say something about the reward.

Each group is judged by the evidence of a Bayesian linear model, in which it sets the reward's level
and its slope in what the robot did, beyond all that is already known.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmore._util.checks import Array

# A group must beat the best by chance by this much log evidence, and by this much more for each
# rollout, which keeps out what is real but slight.
ODDS, WORTH = 5.0, 0.008
_PRIORS = np.logspace(-2.5, 1.5, 9)  # a block's variance over the noise's
_CHANCES = 8  # sets of residuals with random signs, which show what chance alone would gain
_KNOWN = 3.0  # the same for what is already known
_GRID = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 4)] * 2), axis=-1).reshape(-1, 2)


def relevant(
    candidates: Sequence[Array],
    known: Sequence[Array],
    actions: Sequence[Array],
    scores: Array,
    expected: Array,
    rng: np.random.Generator,
) -> int | None:
    """The candidate that explains `scores` best, if any does.

    `known` are the groups in use, which led the reward model to expect `expected`. `actions` are
    blocks of columns that say what each rollout did: its parameters, and any outcomes.
    """
    actions = [standard(block) for block in actions]
    base = [100 * np.ones((len(scores), 1)), 3 * standard(expected[:, None])]
    base += [_unit(each) for block in actions for each in (block, _products(block))]
    base += [block for group in known for block in _blocks(group, actions)]
    judge = _Judge(np.hstack(base), scores, rng)
    table = np.array([sum(map(judge.gains, _blocks(group, actions))) for group in candidates])
    gains = table[:, 0] - table[:, 1:].max(axis=0).mean()
    return int(np.argmax(gains)) if gains.max() > ODDS + WORTH * len(scores) else None


def standard(columns: Array) -> Array:
    """Columns with mean 0 and deviation 1, or 0 throughout, and none far out."""
    centred = columns - columns.mean(axis=0)
    return np.clip(
        centred / (centred.std(axis=0) + 1e-9 * np.abs(columns).max(axis=0) + 1e-300), -4, 4
    )


class _Judge:
    """The gain in log evidence from adding a block of features to `base`."""

    def __init__(self, base: Array, scores: Array, rng: np.random.Generator) -> None:
        power, axes = np.linalg.eigh(_KNOWN * base.T @ base)
        root = np.sqrt(1 + np.maximum(power, 0))
        self._basis = (base @ axes * np.sqrt(_KNOWN / (root * (root + 1)))).astype(np.float32)
        real = self._whitened(scores[:, None] - scores.mean())
        left = self._whitened(real)
        chance = self._whitened(left * rng.choice([-1, 1], (len(real), _CHANCES)))
        self._scores = np.hstack(
            [real, chance * np.linalg.norm(real) / (np.linalg.norm(chance, axis=0) + 1e-30)]
        )

    def gains(self, block: Array) -> Array:
        """For the real scores, and then for each set of chance ones."""
        block, y = self._whitened(block), self._scores
        power, axes = np.linalg.eigh((block.T @ block).astype(float))
        shrunk = 1 + _PRIORS[:, None] * np.maximum(power, 0)
        explained = (y.T @ block @ axes) ** 2 @ (_PRIORS / shrunk.T) / (y[:, 0] @ y[:, 0] + 1e-30)
        gains = -len(y) * np.log1p(-np.minimum(explained, 0.999)) - np.log(shrunk).sum(axis=1)
        return gains.max(axis=1, initial=0.0) / 2

    def _whitened(self, columns: Array) -> Array:
        columns = columns.astype(np.float32)
        return columns - self._basis @ (self._basis.T @ columns)


def _blocks(group: Array, actions: Sequence[Array]) -> list[Array]:
    group = standard(group)
    level = np.hstack([group, _products(group)])
    if group.shape[1] == 2:
        level = np.exp(-np.sum((group[:, None] - _GRID) ** 2, axis=2))
    slopes = [(block[:, :, None] * group[:, None]).reshape(len(group), -1) for block in actions]
    return [_unit(block) for block in (level, *slopes)]


def _products(columns: Array) -> Array:
    """Every product of two columns, or if those are many, just the squares."""
    i, j = np.triu_indices(columns.shape[1])
    return columns[:, i] * columns[:, j] if len(i) < 60 else columns**2


def _unit(block: Array) -> Array:
    centred = block - block.mean(axis=0)
    return centred / (np.sqrt(np.sum(centred**2) / len(block)) + 1e-12)
