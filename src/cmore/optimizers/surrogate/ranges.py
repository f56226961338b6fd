"""The ranges within which a policy follows its inputs, and within which it sets each parameter.

A model is only guessing far from its data, so a sensor that jumps would send it to its bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.networks.mlp import Layers, forward
from cmore.models.wide.projection import Projection
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate.crashes import crashed
from cmore.optimizers.surrogate.regression import distilled
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.network import NetworkPolicy, hold

MIN_ROLLOUTS = 12  # before which the contexts seen say little about their range
MARGIN = 0.1  # of the range seen, on each side, which ordinary new contexts seldom pass
MAX_JUMP = 1.0  # first σ, by which a wider range may change a network's answer with no refit
REFIT_ROWS = 1000  # recent contexts on which a network is refitted


def input_range(inputs: Array, projection: Projection | None) -> Array | None:
    """The low and the high of each column, with a margin, if there are rows enough to tell.

    The columns of a `projection` have none, as it judges them as a whole.
    """
    if len(inputs) < MIN_ROLLOUTS:
        return None
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    edges = np.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)])
    if projection:
        edges[:, projection.spread.columns] = [[-np.inf], [np.inf]]
    return edges


def with_input_range(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> NetworkPolicy:
    """A network's `policy` with a range that covers the buffer, and the same answers for it."""
    inputs = state.buffer[-REFIT_ROWS:].inputs
    if state.awaits_encoder(policy) or (edges := input_range(inputs, state.projection)) is None:
        return policy
    if policy.input_range is None:
        return replace(policy, input_range=edges)
    held = hold(policy, inputs)
    is_novel = (held != inputs).any(axis=1)

    def kept(layers: Layers | None) -> Layers | None:
        if layers is None or not is_novel.any():
            return layers
        before = forward(layers, held)[0]
        jumps = (forward(layers, inputs[is_novel])[0] - before[is_novel]) / state.first_sigma
        if np.abs(jumps).max() <= MAX_JUMP:
            return layers
        return distilled(inputs, before, state.first_sigma, rng, state.projection)

    both = np.vstack([edges, policy.input_range])
    return replace(
        policy,
        layers=kept(policy.layers) or policy.layers,
        network=replace(policy.network, layers=kept(policy.network.layers)),
        input_range=np.stack([both.min(axis=0), both.max(axis=0)]),
    )


def tried_range(tried: Array, start: Array, margin: Array, share: float = 0.0) -> Array:
    """The low and the high of the rows `tried` and of the `start`, with a margin on each side.

    That is `margin`, or a `share` of their spread if that is more, so that far optima are reached.
    """
    both = np.vstack([tried, start])
    margin = np.maximum(margin, share * tried.std(axis=0))
    return np.stack([both.min(axis=0) - margin, both.max(axis=0) + margin])


def survived_range(rollouts: Rollouts, start: Array) -> Array | None:
    """For each parameter, the low and the high beyond which every rollout so far has crashed.

    The score hides a penalty's size, so the search may cross it now and then. `predict` must not.
    """
    if (alive := ~crashed(rollouts.rewards)).all():
        return None
    low, high = tried_range(rollouts.params[alive], start, np.zeros(1))
    lost = rollouts.params[~alive]
    low[(lost >= low).all(axis=0)], high[(lost <= high).all(axis=0)] = -np.inf, np.inf
    return np.stack([low, high])
