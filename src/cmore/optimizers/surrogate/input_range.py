"""The range within which a policy follows its inputs. Beyond it, it acts as at the edge.

A network is linear far from its data, so a sensor that jumps would send it to its bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore.models.networks.mlp import Layers, forward
from cmore.optimizers.surrogate.regression import distilled
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.network import NetworkPolicy, hold

MIN_ROLLOUTS = 12  # before which the contexts seen say little about their range
MARGIN = 0.1  # of the range seen, on each side, which ordinary new contexts seldom pass
MAX_JUMP = 1.0  # first σ, by which a wider range may change a network's answer with no refit
REFIT_ROWS = 1000  # recent contexts on which a network is refitted


def with_input_range(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> NetworkPolicy:
    """`policy` with a range that covers the buffer's contexts, and the same answers for them."""
    if len(state.buffer) < MIN_ROLLOUTS or state.awaits_encoder(policy):
        return policy
    inputs = state.buffer[-REFIT_ROWS:].inputs
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    low, high = low - MARGIN * (high - low), high + MARGIN * (high - low)
    if policy.input_range is None:
        return replace(policy, input_range=np.stack([low, high]))
    held = hold(policy, inputs)
    is_novel = (held != inputs).any(axis=1)

    def kept(layers: Layers | None) -> Layers | None:
        if layers is None or not is_novel.any():
            return layers
        before = forward(layers, held)[0]
        jumps = (forward(layers, inputs[is_novel])[0] - before[is_novel]) / state.first_sigma
        if np.abs(jumps).max() <= MAX_JUMP:
            return layers
        return distilled(inputs, before, state.first_sigma, rng)

    low, high = np.minimum(low, policy.input_range[0]), np.maximum(high, policy.input_range[1])
    return replace(
        policy,
        layers=kept(policy.layers) or policy.layers,
        search_layers=kept(policy.search_layers),
        input_range=np.stack([low, high]),
    )
