"""The one rule for draws: of many candidates near the best setting, the most promising safe one.

The promise is an upper confidence bound, as in GP-UCB (Srinivas et al. 2010). Trials that wait for
their results lower its uncertainty, but not that of the limits, as in GP-BUCB (Desautels et al.
2014). This needs NumPy alone.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.stack import Conditioned
from cmore.policy.controller import CONTEXTS_AT_ONCE, Controller, Inputs, doubts_start
from cmore.policy.decision import EXPLORING, LEARNED, START, Decision
from cmore.policy.designs import step_noise, untried_choice
from cmore.policy.planner import SWEEPS, Candidates, Search
from cmore.policy.request import MAX_PENDING
from cmore.policy.tradeoffs import aimed

CANDIDATES = 96  # more make each draw greedier, and an ask slower
RADII = (0.1, 1.5)  # of the candidates, in standard deviations; the nearest fit a small safe set
WIDE_RADIUS = 0.4  # the least with a wide context; with less, its directions are found later
ITERATIONS = 2  # of the search for their centre, which need not be exact
TARGET_STDS = 1.0  # √β of an optimistic miss; at 2, exploring costs more than it finds
REWARD_STDS = 1.4  # √β of an optimistic reward
CHOICE_STDS = 2.0  # the same among choices, where a better one has no slope that leads to it
EXPANSION = 1.0  # the reward's standard deviations that a unit of a limit's uncertainty is worth
START_CHANCE = 0.3  # that a draw tries the start, while trials near it fail
SCOUT_EVERY = 6  # of the trials that wait under limits, one may go further than the others
MAX_REPEATS = 2  # of a setting on a grid in one context, while there are other candidates
SHARES_CONCENTRATION = 0.7  # of the random trade-off that a draw aims at; under 1 favours the ends


class Pick(NamedTuple):
    """A `decision`, and its optimistic `loss`, which is infinite unless it is known to be safe."""

    decision: Decision
    loss: float = np.inf


def picks(
    controller: Controller,
    inputs: Inputs,
    factor: Array,
    pending: Array | None,
    rng: np.random.Generator,
) -> list[Pick]:
    """A draw for each context. `pending` has a row of [x, u] for each trial that waits.

    Each draw joins those for the next. With no `pending` given, they are independent.
    """
    layers, found = controller.network.layers or controller.layers, []
    waiting = controller.objective().model.safe[:0] if pending is None else pending
    for first in range(0, len(inputs.given), CONTEXTS_AT_ONCE):
        some = inputs.part(slice(first, first + CONTEXTS_AT_ONCE))
        search, rivals = controller.search(some, layers, False), None
        if search.objective.balances:
            concentration = np.full(len(search.objective.gains), SHARES_CONCENTRATION)
            search = aimed(search, rng.dirichlet(concentration, (1, len(search.u))), ITERATIONS)
        if controller.planner:
            rivals = search.rivals(ITERATIONS).x
        for i in range(len(search.u)):
            own, part = search.part(i), some.part(slice(i, i + 1))
            solved = None if rivals is None else rivals[:, i : i + 1]
            if (
                controller.is_limited
                and rivals is not None
                and (len(waiting) + 1) % SCOUT_EVERY == 0
            ):
                found.append(_scouted(controller, part, own, factor, waiting, rng))
            else:
                found.append(_pick(controller, part, own, solved, factor, waiting, rng))
            if pending is not None:
                row = np.append(own.objective.model.params(found[-1].decision.params), own.u)
                waiting = np.vstack([waiting, row])[-MAX_PENDING:]
    return found


def _scouted(
    controller: Controller,
    inputs: Inputs,
    search: Search,
    factor: Array,
    pending: Array,
    rng: np.random.Generator,
) -> Pick:
    """A draw that keeps the limits' bounds, but may lie further from the safe trials."""
    wider = replace(search, objective=search.objective.scouting())
    found = _pick(controller, inputs, wider, wider.rivals(2 * ITERATIONS).x, factor, pending, rng)
    x = search.objective.model.params(found.decision.params[None])
    if np.isinf(found.loss) or search.objective.is_trusted(x, search.u)[0]:
        return found
    return found._replace(decision=found.decision._replace(cause="scout"))


def _pick(
    controller: Controller,
    inputs: Inputs,
    search: Search,
    rivals: Array | None,
    factor: Array,
    pending: Array,
    rng: np.random.Generator,
) -> Pick:
    """The draw for one context, around the `rivals` that a planner has found, if there is one."""
    objective, model, region = search.objective, search.objective.model, controller.region
    centres, fallback = search.proposed, None
    if rivals is not None:
        best, centres = search.assess(rivals).best(), rivals[:, 0]
        is_unjudged = controller.is_unjudged(inputs, objective)[0]
        if is_unjudged or not best.is_safe[0]:
            if controller.start_is_unsafe(nearby := controller.nearby(search, inputs))[0]:
                fallback = controller.fallback(nearby, 0)
            elif is_unjudged:
                return Pick(controller.at_start(inputs, 0, is_blocked=True))
            centres = model.params(fallback.params[None]) if fallback else search.start
        if not controller.is_limited and doubts_start(search)[0] and rng.random() < START_CHANCE:
            return Pick(Decision(controller.start(inputs)[0], START, "start untried"))
        if controller.is_limited and (new := _untried_choice(controller, search, pending, rng)):
            return Pick(new)

    params = np.resize(region.relaxed(model.params.undo(centres)), (CANDIDATES, len(factor)))
    is_wide = bool(model.projection and objective.gains and not controller.is_limited)
    noise = _offsets(region.choices == 0, is_wide, rng) @ factor.T * (region.choices == 0)
    params = region.nearest(params + noise + step_noise(params, region, rng))
    promise = _Promise(controller, search, pending)
    found, loss = promise.of(params)
    for _ in range(SWEEPS * bool(region.offered())):
        if not found.is_safe.any():
            break
        params = region.neighbours(params[loss.argmin()])
        found, loss = promise.of(params)
        if not loss.argmin():
            break
    if found.is_safe.any():
        return Pick(Decision(params[loss.argmin()], EXPLORING, "exploring"), float(loss.min()))
    if fallback or not controller.is_limited:  # the candidate with the best chance of being safe
        mean, std = objective.excess(found.x[:, 0], np.tile(search.u, (CANDIDATES, 1)))
        risk = (mean / std).max(axis=0, initial=-np.inf)
        chosen = np.lexsort([~found.is_trusted[:, 0], risk])[0]
        if fallback and fallback.outcomes:
            return Pick(Decision(params[chosen], EXPLORING, "escape", fallback.outcomes))
        return Pick(Decision(params[chosen], EXPLORING, "exploring"))
    if (best := search.rounded(best)).is_safe[0] and (best.x != search.start).any():
        return Pick(Decision(region.nearest(model.params.undo(best.x[0])), LEARNED, "no safe draw"))
    if controller.start_is_unsafe(nearby := controller.nearby(search, inputs))[0]:
        return Pick(controller.fallback(nearby, 0))
    return Pick(controller.at_start(inputs, 0, is_blocked=True))


def _offsets(is_number: Array, is_wide: bool, rng: np.random.Generator) -> Array:
    """Of the candidates from their centres, in standard deviations.

    A wide context's directions show only in a reward's slopes, so its draws avoid the peak.
    """
    least = WIDE_RADIUS if is_wide else RADII[0]
    radii = least * (RADII[1] / least) ** rng.random((CANDIDATES, 1))
    noise = rng.standard_normal((CANDIDATES, len(is_number)))
    if is_wide and is_number.any():
        noise /= np.sqrt(np.mean(noise[:, is_number] ** 2, axis=1, keepdims=True))
    return radii * noise


class _Promise:
    """The optimistic loss of candidates in a search's one context, given the `pending` trials."""

    def __init__(self, controller: Controller, search: Search, pending: Array) -> None:
        self._controller, self._search, self._pending = controller, search, pending

    def of(self, params: Array) -> tuple[Candidates, Array]:
        """The candidates, and their losses, which are infinite for those that are not safe.

        With limits alone every safe one has the same, as it is as good as any.
        """
        search, objective = self._search, self._search.objective
        found = search.assess(objective.model.params(params)[:, None])
        rows = np.hstack([found.x[:, 0], np.tile(search.u, (len(params), 1))])
        moments, wanted = found.moments, np.tile(search.wanted, (len(params), 1, 1))
        if len(self._pending):
            moments = moments._replace(std=self._conditioned.std(rows, moments.std))
        loss = objective.optimistic_cost(moments, wanted, TARGET_STDS)
        if gains := objective.gains:
            is_measured = [each.outcome is not None for each in objective.limits]
            unknown = moments.std[objective.at_limits][is_measured]
            scale = 1 / len(gains) if objective.balances else gains[0].posterior.scale
            stds = CHOICE_STDS if objective.model.params.choices.any() else REWARD_STDS
            loss += objective.gain_loss(moments, wanted, stds)
            loss -= EXPANSION * scale * unknown.max(axis=0, initial=0)
        loss += (np.ptp(loss) + 1) * self._repeats(params, rows)
        return found, np.where(found.is_safe[:, 0], loss, np.inf)

    @cached_property
    def _conditioned(self) -> Conditioned:
        objective = self._search.objective
        processes = objective.scored + objective.limits
        noise = np.array([each.noise for each in processes])
        return objective.model.stack(processes).given(self._pending, noise)

    def _repeats(self, params: Array, rows: Array) -> Array:
        """How often each setting on a grid waits in this context, or has been run too often."""
        region = self._controller.region
        if not ((region.steps(params[0]) > 0) | (region.choices > 0)).all():
            return np.zeros(len(rows))
        waits, ran = (
            np.sum(np.sum(rows**2, 1)[:, None] + np.sum(o**2, 1) - 2 * rows @ o.T < 1e-8, axis=1)
            for o in (self._pending, self._search.objective.model.safe)
        )
        return waits + (ran + waits >= MAX_REPEATS) * (not self._controller.is_limited)


def _untried_choice(
    controller: Controller, search: Search, pending: Array, rng: np.random.Generator
) -> Decision | None:
    """A trial of a choice that has yet to be run, at the safest known setting otherwise."""
    model, size = search.objective.model, search.start.shape[1]
    if not controller.region.offered():
        return None
    if not search.assess((x := search.safest(0))[None, None]).is_safe[0, 0]:
        return None
    tried = model.params.undo(np.vstack([model.safe, model.unsafe, pending])[:, :size])
    return untried_choice(model.params.undo(x), controller.region, tried, rng)
