"""Draw settings for a batch of contexts, each one knowing those before it. It needs NumPy alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.policy import designs
from cmore.policy.acquisition import Pick, picks
from cmore.policy.controller import Controller, Inputs
from cmore.policy.decision import EXPLORING, START, Decision
from cmore.policy.request import MAX_PENDING

MAX_PLAIN = 4  # trials in a first batch that are plain draws; a larger batch is a design
MAX_DESIGNED_PARAMS = 16  # with more, independent draws are about as far apart as a design's
START_REPEATS = 3  # that wait under limits before a ring begins; they measure the start's noise
SCREENING = 10  # trials among choices that are a design, even if each is told at once
SHARED_TRIES = 5  # values of the shared parameters that are compared, each in as many contexts


class Pending(NamedTuple):
    """The `params` of the trials that wait for their results, and the policy's `inputs` to them."""

    params: Array
    inputs: Array


def draw(
    controller: Controller,
    rows: Array,
    factor: Array,
    rng: np.random.Generator,
    pending: Pending | None = None,
) -> list[Decision]:
    """A setting to try for each row of inputs, with noise that has this covariance `factor`.

    With no `pending` given, the draws are independent of each other.
    """
    inputs = controller.inputs(rows)
    if pending and (model := controller.model) and _is_screening(controller, len(pending.params)):
        tried = np.vstack([model.safe, model.unsafe])[:, : len(model.stretch)]
        others = np.vstack([model.params.undo(tried), pending.params])
        drawn = _designed(controller, controller.start(inputs), factor, others, rng)
    elif controller.planner or controller.network.is_guided:
        drawn = [each.decision for each in _picks(controller, inputs, factor, rng, pending)]
    else:
        drawn = _unguided(controller, inputs, factor, rng, pending)
    return [controller.noted(each, inputs, i) for i, each in enumerate(drawn)]


def shared_values(
    holding: Callable[[Array | None], Controller],
    shared: Array,
    rows: Array,
    factor: Array,
    rng: np.random.Generator | None,
    pending: Pending | None,
) -> Array:
    """The values of the `shared` parameters under which a batch promises most; NaN for the rest.

    `holding` gives the controller that holds such values. They are those of a few free draws.
    With no `rng` they are the best known ones for the first context.
    """
    free, some = holding(None), rows[np.linspace(0, len(rows) - 1, SHARED_TRIES).astype(int)]
    if rng is None:
        return np.where(shared, free.decide(rows[:1])[0].params, np.nan)
    if not (free.planner or free.network.is_guided):  # the first of a batch is the most careful
        return np.where(shared, draw(free, rows[:1], factor, rng, pending)[0].params, np.nan)
    tries = [np.where(shared, d.params, np.nan) for d in draw(free, some, factor, rng, pending)]
    losses = np.array(
        [
            [each.loss for each in _picks(holding(hold), free.inputs(some), factor, rng, pending)]
            for hold in tries
        ]
    )
    is_unsafe = np.isinf(losses)
    return tries[np.lexsort([np.where(is_unsafe, 0, losses).sum(1), is_unsafe.sum(1)])[0]]


def _picks(
    controller: Controller,
    inputs: Inputs,
    factor: Array,
    rng: np.random.Generator,
    pending: Pending | None,
) -> list[Pick]:
    model = controller.objective().model
    rows = None if pending is None else model.safe[:0]
    if pending and len(pending.params):
        rows = np.hstack([model.params(pending.params), model.contexts(pending.inputs)])
    return picks(controller, inputs, factor, rows, rng)


def _unguided(
    controller: Controller,
    inputs: Inputs,
    factor: Array,
    rng: np.random.Generator,
    pending: Pending | None,
) -> list[Decision]:
    """The draws before there is a model, or once a network has outgrown it."""
    region, network, n = controller.region, controller.network, len(inputs.given)
    others = pending.params if pending else np.empty((0, len(factor)))
    if controller.is_limited and network.layers is None:
        first = {"untrained": "first trials"}
        drawn = [
            d._replace(cause=first.get(d.cause, d.cause)) for d in controller.decide(inputs.given)
        ]
        for i in range(n if pending else 0):
            if len(others) >= START_REPEATS and drawn[i].basis == START:
                params = designs.on_ring(drawn[i].params, factor, region, others, rng)
                if (params != drawn[i].params).any():
                    drawn[i] = Decision(params, EXPLORING, "ring")
                else:
                    drawn[i] = designs.untried_choice(params, region, others, rng) or drawn[i]
            others = np.vstack([others, drawn[i].params])[-MAX_PENDING:]
        return drawn
    layers = network.layers or controller.layers
    centres = region.relaxed(controller.proposed(inputs, layers, guarded=False))
    is_first = not (controller.model or network.layers or layers[1].size)
    is_batch = len(others) + n > MAX_PLAIN or (len(others) + n > 1 and region.offered())
    if not (pending and is_first and is_batch and len(factor) <= MAX_DESIGNED_PARAMS):
        cause = "no survivor" if network.layers and not controller.model else "exploring"
        return [Decision(p, EXPLORING, cause) for p in designs.plain(centres, factor, region, rng)]
    return _designed(controller, centres, factor, others, rng)


def _is_screening(controller: Controller, n_pending: int) -> bool:
    """Whether so few choices have been run that a model would settle on the first good one."""
    model, has_choices = controller.model, bool(controller.region.offered())
    if model is None or controller.is_limited or not has_choices:
        return False
    return len(model.safe) + len(model.unsafe) + n_pending < SCREENING


def _designed(
    controller: Controller, centres: Array, factor: Array, others: Array, rng: np.random.Generator
) -> list[Decision]:
    """The next points of a space-filling design that has the `others`, one for each centre."""
    region, n = controller.region, len(centres)
    for centre in centres:
        if len(others):
            params = designs.spread_out(centre, factor, region, others[-MAX_PENDING:], rng)
        else:
            params = designs.plain(centre[None], factor, region, rng)[0]
        others = np.vstack([others, params])
    return [Decision(params, EXPLORING, "design") for params in others[len(others) - n :]]
