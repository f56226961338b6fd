"""The one rule for draws: of many candidates near the best setting, the most promising safe one.

The promise is an upper confidence bound, as in GP-UCB (Srinivas et al. 2010). A policy whose model
cannot choose takes a plain draw. This needs NumPy alone.
"""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.policy.controller import Controller, Inputs, doubts_start
from cmore.policy.decision import EXPLORING, LEARNED, START, Decision
from cmore.policy.planner import Candidates, Search
from cmore.policy.region import Region
from cmore.problem.goals import miss_cost

CANDIDATES = 96  # more make each draw greedier, and an ask slower
RADII = (0.1, 1.5)  # of the candidates, in standard deviations; the nearest fit a small safe set
ITERATIONS = 2  # of the search for their centre, which need not be exact
TARGET_STDS = 1.0  # √β of an optimistic miss; at 2, exploring costs more than it finds
REWARD_STDS = 1.4  # √β of an optimistic reward
EXPANSION = 1.0  # the reward's standard deviations that a unit of a limit's uncertainty is worth
START_CHANCE = 0.3  # that a draw tries the start, while trials near it fail
MAX_REPEATS = 2  # of a setting on a grid in one context, while there are other candidates

# A plain draw's noise is multiplied by a number between these. The near draws survive a σ that is
# far too large, and comparing them with the far ones shows what exploring costs.
NOISE_FACTORS = (0.1, 1.6)
MAX_STEP_CHANCE = 0.5  # that a candidate moves a parameter by one step, however small σ is
STEPS_MOVED = 1.5  # parameters that it so moves on average, if there are many
STEP_SHARE = 0.2  # of that chance for a plain draw, as no model picks among them


def draw(
    controller: Controller, rows: Array, factor: Array, rng: np.random.Generator
) -> list[Decision]:
    """A setting to try for each row of inputs, with noise that has this covariance `factor`."""
    inputs, network, region = controller.inputs(rows), controller.network, controller.region
    layers = network.layers or controller.layers
    if controller.planner or network.is_guided:
        parts = (inputs.part(slice(i, i + 1)) for i in range(len(rows)))
        drawn = [_picked(controller, part, factor, rng) for part in parts]
    elif controller.is_limited and network.layers is None:
        first = {"untrained": "first trials"}
        return [d._replace(cause=first.get(d.cause, d.cause)) for d in controller.decide(rows)]
    else:
        centres = region.relaxed(controller.proposed(inputs, layers, guarded=False))
        noise = rng.standard_normal(centres.shape) @ factor.T
        params = centres + rng.uniform(*NOISE_FACTORS, (len(rows), 1)) * noise
        params = region.nearest(params + _step_noise(params, region, rng, STEP_SHARE))
        cause = "no survivor" if network.layers and not controller.model else "exploring"
        drawn = [Decision(each, EXPLORING, cause) for each in params]
    return [controller.noted(each, inputs, i) for i, each in enumerate(drawn)]


def _picked(
    controller: Controller, inputs: Inputs, factor: Array, rng: np.random.Generator
) -> Decision:
    """The draw for one context."""
    search = controller.search(inputs, controller.network.layers or controller.layers, False)
    objective, model, region = search.objective, search.objective.model, controller.region
    centre, fallback = search.proposed[0], None
    if controller.planner:
        best = search.solve(ITERATIONS)
        centre, is_unjudged = best.x[0], controller.is_unjudged(inputs, objective)[0]
        if is_unjudged or not best.is_safe[0]:
            if controller.start_is_unsafe(nearby := controller.nearby(search, inputs))[0]:
                fallback = controller.fallback(nearby, 0)
            elif is_unjudged:
                return controller.at_start(inputs, 0, is_blocked=True)
            centre = model.params(fallback.params) if fallback else search.start[0]
        if not controller.is_limited and doubts_start(search)[0] and rng.random() < START_CHANCE:
            return Decision(controller.start(inputs)[0], START, "start untried")

    radius = RADII[0] * (RADII[1] / RADII[0]) ** rng.random((CANDIDATES, 1))
    params = np.tile(region.relaxed(model.params.undo(centre)), (CANDIDATES, 1))
    noise = radius * rng.standard_normal(params.shape) @ factor.T
    params = region.nearest(params + noise + _step_noise(params, region, rng))
    found = search.assess(model.params(params)[:, None])
    if found.is_safe.any():
        loss = _optimistic_loss(search, found)
        if not controller.is_limited and region.steps(params[0]).all():
            loss += (np.ptp(loss) + 1) * (_repeats(search, found.x[:, 0]) >= MAX_REPEATS)
        chosen = np.where(found.is_safe[:, 0], loss, np.inf).argmin()
        return Decision(params[chosen], EXPLORING, "exploring")
    if fallback or not controller.is_limited:  # the candidate with the best chance of being safe
        mean, std = objective.excess(found.x[:, 0], np.tile(search.u, (CANDIDATES, 1)))
        risk = (mean / std).max(axis=0, initial=-np.inf)
        chosen = np.lexsort([~found.is_trusted[:, 0], risk])[0]
        if fallback and fallback.outcomes:
            return Decision(params[chosen], EXPLORING, "escape", fallback.outcomes)
        return Decision(params[chosen], EXPLORING, "exploring")
    if (best := search.rounded(best)).is_safe[0] and (best.x != search.start).any():
        return Decision(region.nearest(model.params.undo(best.x[0])), LEARNED, "no safe draw")
    if controller.start_is_unsafe(nearby := controller.nearby(search, inputs))[0]:
        return controller.fallback(nearby, 0)
    return controller.at_start(inputs, 0, is_blocked=True)


def _optimistic_loss(search: Search, found: Candidates) -> Array:
    """With limits alone it is 0 throughout, as the first safe candidate is as good as any."""
    objective, (mean, std) = search.objective, found.moments[:2]
    k = len(objective.targets)
    loss = miss_cost(mean[:k].T - search.wanted) - TARGET_STDS * miss_cost(std[:k].T)
    if objective.reward:
        unknown = std[objective.at_limits][[each.outcome is not None for each in objective.limits]]
        expansion = EXPANSION * objective.reward.posterior.scale * unknown.max(axis=0, initial=0)
        loss -= mean[k] + REWARD_STDS * std[k] + expansion
    return loss


def _repeats(search: Search, x: Array) -> Array:
    """How often each setting has been run in the search's one context."""
    rows = np.hstack([x, np.tile(search.u, (len(x), 1))])
    return np.sum(np.abs(rows[:, None] - search.objective.model.safe).max(axis=2) < 1e-5, axis=1)


def _step_noise(
    params: Array, region: Region, rng: np.random.Generator, share: float = 1.0
) -> Array:
    """Noise that takes one or two parameters to a neighbouring step, in about a `share` of rows."""
    if not (steps := region.steps(params)).any():
        return steps
    chance = share * min(MAX_STEP_CHANCE, STEPS_MOVED / np.count_nonzero(steps[0]))
    return steps * rng.choice([-1, 0, 1], steps.shape, p=[chance / 2, 1 - chance, chance / 2])
