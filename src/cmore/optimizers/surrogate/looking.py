"""Review the encoder now and then, and carry the policy over to what it then sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._checks import Array
from cmore.network import with_inputs
from cmore.network_policy import NetworkPolicy, linear_layers
from cmore.optimizers.surrogate.committee import Committee
from cmore.optimizers.surrogate.memory import Memory
from cmore.optimizers.surrogate.scales import Scales
from cmore.vision.encoder import Encoder
from cmore.vision.review import PAIR, Clues, reviewed

FIRST, GROWTH, LONGEST = 40, 1.4, 2500  # reviews: the first, each next, and the most between two
# A pair of columns is dropped if its `reliance` is under the first number of standard errors, once
# another pair's is over the second.
NEEDED, CERTAIN = 1.5, 3.0
JUDGED_ON = 1500  # recent rollouts


def next_review(told: int) -> int:
    """The number of rollouts at which the review after one at `told` is due."""
    return min(round(told * GROWTH), told + LONGEST)


def reliance(
    fresh: Memory, older: Memory, committee: Committee, scales: Scales, rng: np.random.Generator
) -> Array:
    """For each pair of the encoder's columns, how much it helps to predict `fresh` rollouts.

    That is the rise in each squared error when the pair comes from another frame: its sum, and the
    sum of its squares.
    """
    n, pairs = len(fresh), fresh.seen.shape[1] // PAIR
    if not pairs:
        return np.empty((2, 0))
    inputs, others = (
        np.tile(fresh.inputs, (pairs + 1, 1, 1)),
        older.seen[rng.integers(len(older), size=n)],
    )
    for i in range(pairs):
        inputs[i, :, PAIR * i : PAIR * (i + 1)] = others[:, PAIR * i : PAIR * (i + 1)]
    x = np.tile(scales.params(fresh.rollouts.params), (pairs + 1, 1))
    scores = committee.predict(x, scales.contexts(np.concatenate(inputs)))[0].reshape(-1, n)
    squares = (scores - scales.warp(fresh.rollouts.rewards)) ** 2
    rises = squares[:-1] - squares[-1]
    return np.stack([rises.sum(axis=1), np.sum(rises**2, axis=1)])


def look_again(
    encoder: Encoder,
    memory: Memory,
    committee: Committee,
    scales: Scales,
    relied: Array,
    rng: np.random.Generator,
) -> tuple[Encoder, Memory, bool]:
    """The new encoder, the memory as it sees it, and whether the models still apply."""
    recent = memory[-JUDGED_ON:]
    evidence = scales.evidence(recent.rollouts, recent.inputs, 0)

    def errors(seen: Array) -> Array:
        u = scales.contexts(np.hstack([seen, recent.sensors]))
        return evidence.y - committee.predict(evidence.x, u)[0]

    deeds = [evidence.x] + [np.nan_to_num(evidence.outcomes)] * bool(evidence.outcomes.size)
    sure = relied[0] / np.sqrt(relied[1] + 1e-300)
    idle = (sure < NEEDED) & (sure.max(initial=0) > CERTAIN)
    clues = Clues(deeds, recent.sensors, evidence.y, evidence.y - recent.misses, errors, idle)
    encoder, steady = reviewed(encoder, recent.rollouts.contexts["cells"], clues, rng)
    seen = encoder.see(memory.rollouts.contexts["cells"])
    return encoder, replace(memory, seen=seen), steady


def carried(
    policy: NetworkPolicy, encoder: Encoder, before: Memory, after: Memory, steady: bool
) -> NetworkPolicy:
    """`policy` with the new `encoder`, acting as nearly as it can as it did."""
    if policy.encoder is None:  # a given policy of raw pixels, known by what it made the robot try
        matrix, shift = _regressed(after.inputs, after.rollouts.params)
        return replace(policy, encoder=encoder, layers=linear_layers(shift, matrix))
    if steady:
        return replace(policy, encoder=encoder)
    layers = with_inputs(policy.layers, *_regressed(after.inputs, before.inputs))
    return replace(policy, encoder=encoder, layers=layers)


def _regressed(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The least-squares fit targets ≈ inputs @ matrix + shift."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    matrix = np.linalg.lstsq((inputs - centre) / spread, targets - targets.mean(axis=0), 1e-4)[0]
    matrix /= spread[:, None]
    return matrix, targets.mean(axis=0) - centre @ matrix
