"""Fit the outcome model to the stored rollouts, whichever strategy leads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.prior import REWARD_PRIOR
from cmore.models.outcomes.coverage import covering
from cmore.models.outcomes.model import FAILURE, UNMEASURED, OutcomeModel, Process
from cmore.models.outcomes.objective import SAFETY_STDS
from cmore.models.outcomes.processes import FIT_STEPS, PEAK_PRIOR, Fitter, weighted
from cmore.models.outcomes.stages import Stages, find_stages
from cmore.models.params import ParamScale
from cmore.models.wide.projection import ProjectedScale
from cmore.optimizers.surrogate.buffer import ReplayBuffer, told_results
from cmore.optimizers.surrogate.crashes import crashed
from cmore.optimizers.surrogate.margins import Margins
from cmore.optimizers.surrogate.scales import choice_scale, context_scale, param_scale
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.network import (
    NetworkPolicy,
    is_limited,
    region,
    start_params,
    start_reads_context,
)

START_SPREAD = 0.4  # of how far a start moves with the context, which the models take as σ at least
MIN_ATTEMPTS = 3  # before the first fit; with limits they all run the start, and show its noise
MAX_FITTED = 300  # rollouts; a policy holds their square for each process
MAX_UNDECLARED = 12  # outcomes with no target or limit that get a forecast; each costs a fit
EARLIER_WEIGHT = 4.0  # of a miss in an earlier stage, as it loses the later ones too
STEP_REACH = 0.15  # first σ, as which one step of a parameter counts at most beside a limit
UNSEEN_STDS = 2.0  # added to a limit's bound: what an encoder or a projection misses acts as noise
# Events look random if their process leaves more than this share of their variance, held out.
RANDOM_FAILURES = 0.85
RANDOM_GAPS = 0.6  # lower, as a reading is often left out on purpose
MAX_CHANCE_FAILURES = 0.4  # of the attempts; more are put down to the settings, pattern or not


class Fit(NamedTuple):
    """A `model`, the rollouts that it was `fitted` to, and the `stages` found among them.

    `unsafe_start` has the outcomes whose limits the start breaks.
    """

    model: OutcomeModel | None
    fitted: ReplayBuffer
    stages: Stages | None
    unsafe_start: tuple[int, ...]


def with_coverage(state: SurrogateState, policy: NetworkPolicy) -> SurrogateState:
    """The state whose buffer marks no more rollouts as fitted than a model can take."""
    buffer, rows = state.buffer, np.flatnonzero(state.buffer.is_fitted)
    if len(rows) <= MAX_FITTED:
        return state
    fitted, goals = buffer[rows], policy.goals
    outcomes = told_results(fitted, goals)[1]
    marks = [np.isnan(outcomes), *([goals.violations(outcomes)] if goals else [])]
    kinds = np.unique(np.hstack(marks), axis=0, return_inverse=True)[1].ravel()
    inputs = state.projection.narrowed(fitted.inputs) if state.projection else fitted.inputs
    u = context_scale(inputs, from_frame=bool(fitted.encoded.size))(inputs)
    params = fitted.rollouts.params
    x = param_scale(policy, params.mean(axis=0), state.first_sigma)(params)
    kept = covering(x, u, kinds, MAX_FITTED)
    is_fitted = np.zeros(len(buffer), bool)
    is_fitted[rows[kept]] = True
    return replace(state, buffer=replace(buffer, is_fitted=is_fitted))


def fit_model(state: SurrogateState, policy: NetworkPolicy, steps: int = FIT_STEPS) -> Fit:
    """The model after so many `steps` on the hyperparameters of the state's last one."""
    buffer, sigma, goals = state.buffer, state.first_sigma, policy.goals
    fitted = buffer[np.flatnonzero(buffer.is_fitted)]
    margins = Margins.of(policy, buffer, sigma)
    if len(state.attempts) < MIN_ATTEMPTS or state.awaits_encoder(policy):
        return Fit(None, fitted, None, margins.unsafe_start)

    inputs, (rewards, outcomes) = fitted.inputs, told_results(fitted, goals)
    origin, units = _origin_and_units(policy, inputs, sigma)
    params = param_scale(policy, origin, units)
    projection = state.projection
    narrow = projection.narrowed(inputs) if projection else inputs
    affine, n_choices = choice_scale(narrow, from_frame=bool(fitted.encoded.size))
    contexts = ProjectedScale(projection, affine) if projection else affine
    x, u = params(fitted.rollouts.params), affine(narrow)
    blur = np.zeros((0, u.shape[1]))
    if projection:
        blur = affine.linear(projection.blur[:, None] * np.eye(len(projection.blur), u.shape[1]))
    fitter = Fitter(x, u, state.model, steps, n_choices, _variables(params, u, n_choices), blur)
    stages = None
    if goals and not (state.network_leads or goals.ranged.any()):
        stages = find_stages(fitter.x, fitter.u, goals.misses(outcomes, inputs)[:, goals.targeted])
    processes = list(_outcome_processes(fitter, policy, outcomes, stages))
    if rewards.min() < rewards.max():
        prior = REWARD_PRIOR if state.network_leads else PEAK_PRIOR
        processes += [fitter.reward(rewards) if goals else fitter.score(rewards, prior)]

    changes = np.where(params.choices > 0, math.sqrt(2), region(policy).steps(origin) / sigma)
    stretch = np.maximum(1, changes / STEP_REACH)[params.owners]
    smoothness = np.where(params.choices[params.owners] > 0, 1, stretch)
    noise_stds = UNSEEN_STDS * bool(state.encoder_schedule or projection)
    excesses = margins.excesses(outcomes)
    for limit, excess in zip(margins.limits, excesses, strict=True):
        if not np.isnan(excess).all():
            process = fitter.limit(limit.role, limit.outcome, excess, smoothness, noise_stds)
            processes += [replace(process, unit=limit.unit)]

    # A rollout that lacks a limited outcome is neither safe nor unsafe, unless that has a pattern.
    is_unsafe, is_unmeasured = (excesses > 0).any(axis=0), np.isnan(excesses).sum(axis=0) > 0
    if gaps := fitter.rate(UNMEASURED, is_unmeasured, SAFETY_STDS, RANDOM_GAPS):
        is_unsafe |= is_unmeasured
    if not (goals or state.network_leads):  # the network has its own way with crashes
        is_unsafe |= crashed(rewards)
    failed, tried, met = state.attempts.columns(len(sigma))
    attempts = replace(fitter, x=params(tried), u=contexts(met))
    failures = attempts.rate(FAILURE, failed, SAFETY_STDS, RANDOM_FAILURES)
    failed &= bool(failures) or is_limited(policy) or failed.mean() > MAX_CHANCE_FAILURES
    points = np.hstack([fitter.x, fitter.u])
    model = OutcomeModel(
        params=params,
        contexts=contexts,
        processes=tuple(filter(None, [*processes, gaps, failures])),
        safe=points[~is_unsafe & ~is_unmeasured],
        unsafe=np.vstack([points[is_unsafe], np.hstack([attempts.x, attempts.u])[failed]]),
        stretch=stretch,
        trials=len(fitted),
    )
    return Fit(model, fitted, stages, margins.unsafe_start)


def _origin_and_units(policy: NetworkPolicy, inputs: Array, sigma: Array) -> tuple[Array, Array]:
    """Of the model's parameters: the start and σ, unless the start itself varies by much more.

    Under limits the units stay σ, in which the distance from a safe trial is measured.
    """
    if is_limited(policy) or not (policy.goals and start_reads_context(policy)):
        return start_params(policy, inputs[:1])[0], sigma
    starts = start_params(policy, inputs)
    return starts.mean(axis=0), np.maximum(sigma, START_SPREAD * starts.std(axis=0))


def _outcome_processes(
    fitter: Fitter, policy: NetworkPolicy, outcomes: Array, stages: Stages | None
) -> Iterator[Process | None]:
    goals = policy.goals
    declared = np.zeros(outcomes.shape[1], bool)
    if goals:
        declared = goals.targeted | goals.aimed | goals.limited
    for j in np.flatnonzero(declared | (np.cumsum(~declared) <= MAX_UNDECLARED)).tolist():
        if goals and goals.aimed[j]:
            yield fitter.goal(j, outcomes[:, j], int(goals.direction[j]), float(goals.tolerance[j]))
        elif not (goals and goals.targeted[j]):
            yield fitter.outcome(j, outcomes[:, j], None)
        elif stages and stages.later[goals.targeted[:j].sum()]:
            yield fitter.outcome(j, outcomes[:, j], float(goals.tolerance[j]), stages.worked)
        elif process := fitter.outcome(j, outcomes[:, j], float(goals.tolerance[j])):
            yield weighted(process, EARLIER_WEIGHT) if stages else process


def _variables(params: ParamScale, u: Array, n_choices: int) -> tuple[int, ...]:
    """The `variables` of a prior. Neighbouring marks in `u` that never meet are of one variable."""
    if not params.choices.any():
        return ()
    found, first = [*params.owners.tolist(), *range(-u.shape[1], 0)], u.shape[1] - n_choices
    is_marked, taken = u > u.min(axis=0), np.ones(len(u), bool)
    for j in range(first, u.shape[1]):
        if j > first and not (taken & is_marked[:, j]).any() and not taken.all():
            found[j - u.shape[1]], taken = found[j - u.shape[1] - 1], taken | is_marked[:, j]
        else:
            taken = is_marked[:, j]
    return tuple(found)
