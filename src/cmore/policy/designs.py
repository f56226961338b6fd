"""Draws for which no model can choose: plain ones, and the design of a first batch.

This needs NumPy alone.
"""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore.policy.decision import EXPLORING, Decision
from cmore.policy.region import Region

# A plain draw's noise is multiplied by a number between these. The near draws survive a σ that is
# far too large, and comparing them with the far ones shows what exploring costs.
NOISE_FACTORS = (0.1, 1.6)
MAX_STEP_CHANCE = 0.5  # that a candidate moves a parameter by one step, however small σ is
STEPS_MOVED = 1.5  # parameters that it so moves on average, if there are many
STEP_SHARE = 0.2  # of that chance for a plain draw, as no model picks among them
CANDIDATES = 200  # for each point of a design
HALF_WIDTH = 2.0  # σ on each side of the start that a design fills, which is a default range
RING_GROWTH = 0.02  # σ from the start under limits, for each earlier trial of the first batch
MAX_RING = 0.35  # σ; a little less than a model may lead from a safe trial
NEAR = 0.1  # σ, within which two values of a parameter count as about the same
CHOICE_DISTANCE = 0.3  # σ, as which two choices differ; so a repeat costs ten times another choice


def plain(centres: Array, factor: Array, region: Region, rng: np.random.Generator) -> Array:
    """A draw around each of the `centres`, with noise that has this covariance `factor`."""
    noise = rng.standard_normal(centres.shape) @ factor.T
    params = centres + rng.uniform(*NOISE_FACTORS, (len(centres), 1)) * noise
    return region.nearest(
        _any_choices(params + step_noise(params, region, rng, STEP_SHARE), region, rng)
    )


def spread_out(
    centre: Array, factor: Array, region: Region, others: Array, rng: np.random.Generator
) -> Array:
    """The next point of a space-filling design around the `centre`, which has the `others`."""
    sigma = np.linalg.norm(factor, axis=1)
    box = region.within(centre + np.outer([-HALF_WIDTH, HALF_WIDTH], sigma)).bounds
    assert box is not None
    points = _any_choices(rng.uniform(box[:, 0], box[:, 1], (CANDIDATES, len(centre))), region, rng)
    return _least_crowded(region.nearest(points), others, sigma, region)


def on_ring(
    start: Array, factor: Array, region: Region, others: Array, rng: np.random.Generator
) -> Array:
    """The next point of a small ring that widens around the `start`, with the start's choices.

    A parameter whose steps are wider than the ring stays, as nothing yet shows that one is safe.
    """
    sigma, is_number = np.linalg.norm(factor, axis=1), region.choices == 0
    radius = min(MAX_RING, RING_GROWTH * len(others))
    moves = is_number & (region.steps(start) <= radius * sigma)
    if region.bounds is not None:
        moves &= np.less(*region.bounds.T)
    directions = rng.standard_normal((CANDIDATES, len(start))) * moves
    directions *= radius / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)
    points = region.nearest(start + directions * sigma)
    return _least_crowded(points, others, radius / math.sqrt(len(start)) * sigma, region)


def untried_choice(
    safe: Array, region: Region, tried: Array, rng: np.random.Generator
) -> Decision | None:
    """The `safe` setting with one choice that is in no row of `tried`, if there is such a choice.

    A choice cannot be approached in small steps, so no model can show beforehand that it is safe.
    """
    new = [(j, each) for j, all_ in region.offered() for each in np.setdiff1d(all_, tried[:, j])]
    if not new:
        return None
    params, (j, position) = safe.copy(), new[rng.integers(len(new))]
    params[j] = position
    return Decision(region.nearest(params), EXPLORING, "untried choice", params_named=[j])


def step_noise(
    params: Array, region: Region, rng: np.random.Generator, share: float = 1.0
) -> Array:
    """Noise that takes one or two parameters to a neighbouring step, in about a `share` of rows."""
    if not (steps := region.steps(params)).any():
        return steps
    chance = share * min(MAX_STEP_CHANCE, STEPS_MOVED / np.count_nonzero(steps[0]))
    return steps * rng.choice([-1, 0, 1], steps.shape, p=[chance / 2, 1 - chance, chance / 2])


def _any_choices(params: Array, region: Region, rng: np.random.Generator) -> Array:
    for j, offered in region.offered():
        params[:, j] = rng.choice(offered, len(params))
    return params


def _least_crowded(points: Array, others: Array, sigma: Array, region: Region) -> Array:
    """The best of the `points` by the maximum projection criterion (Joseph, Gul and Ba 2015).

    It keeps each single parameter's values apart too, in case only some of them matter.
    """
    offsets = points[:, None] - others
    distances = np.where(region.choices > 0, CHOICE_DISTANCE * (offsets != 0), offsets / sigma)
    crowding = -np.log(distances**2 + NEAR**2).sum(axis=2)
    return points[np.logaddexp.reduce(crowding, axis=1, initial=-np.inf).argmin()]
