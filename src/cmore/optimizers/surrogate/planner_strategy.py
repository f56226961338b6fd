"""The strategy for few rollouts and parameters: Bayesian optimisation on the outcome model.

Its policy follows from the model alone, so it can learn from rollouts before their batch is full.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.model import MAX, MIN, OutcomeModel
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate import ranges
from cmore.optimizers.surrogate.model_fit import Fit
from cmore.optimizers.surrogate.novelty import batch_novelty
from cmore.optimizers.surrogate.planner_spread import draw_factor, next_growth
from cmore.optimizers.surrogate.state import Plan, SurrogateState
from cmore.optimizers.surrogate.training import Training
from cmore.policy.base import gaussian_kl
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import (
    NetworkPolicy,
    best_params,
    is_limited,
    start_params,
    start_reads_context,
)
from cmore.policy.planner import Planner, isolation

REACH = 1.0  # first σ beyond the parameters tried, that a setting may lie
REACH_SHARE = 0.7  # of their standard deviation, if that is more
CAUTION = 0.5  # see `Objective`; with less, an outcome that ignores the parameters leads them off
RISK = 0.1  # standard deviations off the reward; more would hold a search among the data
PROOF = 0.3  # standard deviations by which a setting must beat the start, with many rollouts
TAUGHT_PROOF = 2.0  # the same for a start that reads the context, which is often nearly right
CHOICE_PROOF = 0.1  # the same with choices, of which the first is seldom better than any other
KL_CONTEXTS = 3  # over which an update's record gives the KL divergence
USUAL_SHARE = 0.9  # of the contexts seen, that need no more proof than that
FEW_ROLLOUTS = 25  # at which one more is needed, as few make a model of a reward overconfident
FEW_WITH_GOALS = 9  # the same with targets or limits, whose outcomes are nearly linear


def improve(
    state: SurrogateState,
    policy: NetworkPolicy,
    fit: Fit,
    training: Training | None,
    rng: np.random.Generator,
) -> Step[SurrogateState]:
    """The policy that plans on the `fit`, and explores more widely if that shows no effect."""
    if fit.model is None:
        return Step(policy, state)
    if not is_limited(policy):
        state = replace(state, growth=next_growth(state, fit, rng))
    policy, kl = planning(state, policy, fit), None
    if not policy.goals:
        state, kl = _with_kl(state, policy, fit.fitted.inputs[-KL_CONTEXTS:])
    return Step(policy, state, {"kl": kl, "kl_bound": kl, "window": len(fit.fitted)})


def planning(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> NetworkPolicy:
    """The policy with the `fit`'s model, and a planner if every limit has been measured."""
    if (model := fit.model) is None:
        return policy
    inputs, rollouts, sigma = fit.fitted.inputs, fit.fitted.rollouts, state.first_sigma
    start = start_params(policy, inputs)
    box = ranges.tried_range(rollouts.params, start, REACH * state.growth * sigma, REACH_SHARE)
    if not policy.goals and (survived := ranges.survived_range(rollouts, start)) is not None:
        box = np.clip(box, *survived)
    return replace(
        policy,
        layers=policy.start_layers or policy.layers,
        factor=sigma[:, None] * draw_factor(state, policy, fit),
        input_range=ranges.input_range(state.buffer.inputs, state.projection),
        output_range=box,
        model=model,
        planner=_planner(state, policy, fit) if _knows_limits(policy, model) else None,
        network=NetworkSearch(),
    )


def _knows_limits(policy: NetworkPolicy, model: OutcomeModel) -> bool:
    """Whether every limit has a process, and some rollout has been judged by them all."""
    edges = (policy.goals.low, policy.goals.high) if policy.goals else ()
    needed = sum(np.isfinite(each).sum() for each in edges)
    found = sum(each.role in (MIN, MAX) for each in model.processes)
    return bool(found == needed and len(model.safe) + len(model.unsafe))


def _planner(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> Planner:
    """The planner, which asks more proof of a gain while few rollouts have explored.

    In a log whose parameters follow from the context, a model may put the context's effect down to
    them. A reward's peak is also taken to move linearly, which it need not far from the data.
    """
    assert fit.model
    x, u = fit.model.params(fit.fitted.rollouts.params), fit.model.contexts(fit.fitted.inputs)
    explored = max(1, min(state.live, len(x)))
    if explored < len(x):
        explored = max(explored, round(len(x) * batch_novelty(x, u, len(x))))
    if fit.model.params.choices.any() and not is_limited(policy):
        return Planner(True, CAUTION, RISK, CHOICE_PROOF)
    proof = TAUGHT_PROOF if start_reads_context(policy) and not is_limited(policy) else PROOF
    proof += ((FEW_WITH_GOALS if policy.goals else FEW_ROLLOUTS) / explored) ** 2
    spacing = 0.0 if policy.goals else float(np.quantile(isolation(fit.model, u), USUAL_SHARE))
    return Planner(True, CAUTION, RISK, proof, spacing)


def _with_kl(
    state: SurrogateState, policy: NetworkPolicy, newest: Array
) -> tuple[SurrogateState, float]:
    """The KL divergence from the last update's policy, and the state that can give the next one.

    A search takes time, so it is averaged over a few contexts of the last batch alone.
    """
    last = state.last_plan or Plan(newest, start_params(policy, newest), np.diag(state.first_sigma))
    now, ahead = np.split(best_params(policy, np.vstack([last.inputs, newest])), [len(last.inputs)])
    kl = gaussian_kl(now - last.params, policy.factor, last.factor)
    return replace(state, last_plan=Plan(newest, ahead, policy.factor)), kl
