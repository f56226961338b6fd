"""Which network `predict` uses: the search's, but only once it is known to beat the start.

The search has to follow its models while they are still poor, or it would learn nothing. So early
on it is deployed only after a test, as in Thomas et al., High Confidence Policy Improvement (2015).
Later an average of its recent networks is deployed, which removes the noise of single steps
(Polyak and Juditsky 1992).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore.models.networks.mlp import Layers
from cmore.optimizers.surrogate.ranges import survived_range
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step import FAILURE_COST, success_chance
from cmore.optimizers.surrogate.step_size import EARLY_ROLLOUTS
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, controller, means, start_params

MIN_EXPLORED = 14  # rollouts; the first rows of a log that did not explore pass for up to 12
TEST_CONTEXTS = 24  # the latest ones, over which the gain is averaged
NEWEST_CONTEXTS = 4  # of them, tested apart, as after a sensor's jump only they count
TEST_DRAWS = 200  # from the posterior, which gives its probability to about 0.02
TEST_CONFIDENCE = 0.9  # that the mean reward exceeds the start's
NEWEST_CONFIDENCE = 0.75  # in the newest contexts alone, which are too few to ask more of
POOR_ERROR = 0.7  # held out, over the scores' variance; past it the posterior is little proof
POOR_MODEL_CONFIDENCE = 0.99  # that is then needed
FEW_ROLLOUTS = 20  # the posterior is wider by this over the rollouts, as few make it overconfident
AVERAGED_SHARE = 0.03  # of the rollouts so far, over which networks are averaged
SEAM_REACH = 0.07  # of an input's range: about half the width of a seam after 5,000 rollouts
MAX_SEAM_INPUTS = 16  # `predict` runs the network once more for each
SEAM_CONTEXTS = 300  # the latest ones, of which a dozen may lie on a seam


def searching(policy: NetworkPolicy) -> NetworkPolicy:
    """The policy whose mean is the network that `policy` explores around."""
    if (layers := policy.network.layers) is None:
        return policy
    return replace(policy, layers=layers, network=replace(policy.network, layers=None))


def deployed(
    state: SurrogateState,
    policy: NetworkPolicy,
    search: NetworkPolicy,
    n: int,
    rng: np.random.Generator,
) -> NetworkPolicy:
    """`policy` after a step on `n` rollouts has given the new `search` policy."""
    start, explored = policy.start_layers or policy.layers, state.control.explored
    is_early = explored <= EARLY_ROLLOUTS and policy.goals is None  # with goals, the planner led
    if state.ensemble.is_exact:
        layers = search.layers
    elif is_early:
        passes = explored >= MIN_EXPLORED and _beats(state, search, start, rng)
        layers = search.layers if passes else policy.layers
    else:
        layers = _mixed(policy.layers, search.layers, n / (n + AVERAGED_SHARE * explored))
    network = NetworkSearch(None if layers is search.layers else search.layers)
    policy = replace(search, layers=layers, network=network, start_layers=start, output_range=None)
    if policy.goals is not None:
        return policy
    at_start = start_params(policy, state.buffer[-TEST_CONTEXTS:].inputs)
    policy = replace(policy, output_range=survived_range(state.buffer.rollouts, at_start))
    return policy if is_early else _without_seams(state, policy)


def _without_seams(state: SurrogateState, policy: NetworkPolicy) -> NetworkPolicy:
    """`policy`, kept off its seams if the ensemble expects a gain: a steep ramp may be right."""
    scales, edges, inputs = state.scales, policy.input_range, state.buffer[-SEAM_CONTEXTS:].inputs
    if not (scales and 0 < inputs.shape[1] <= MAX_SEAM_INPUTS) or edges is None:
        return policy
    reach = SEAM_REACH * np.ptp(edges, axis=0)
    sharp = replace(policy, network=replace(policy.network, seam_reach=reach))
    new, old = (
        own.region.nearest(own.proposed(own.inputs(inputs), policy.layers))
        for own in map(controller, (sharp, policy))
    )
    moved = (new != old).any(axis=1)
    u = scales.contexts(inputs[moved])
    scores = [state.ensemble.predict(scales.params(params[moved]), u)[0] for params in (new, old)]
    return sharp if scores[0].sum() > scores[1].sum() else policy


def _beats(
    state: SurrogateState, search: NetworkPolicy, start: Layers, rng: np.random.Generator
) -> bool:
    """Whether `search` very probably has a higher mean reward than the `start`.

    It is the reward and not the score that is compared, as the score plays down a rare disaster.
    """
    scales, ensemble, inputs = state.scales, state.ensemble, state.buffer[-TEST_CONTEXTS:].inputs
    assert scales and ensemble.process.posterior
    params = np.vstack([means(search, inputs), means(replace(search, layers=start), inputs)])
    x, u = scales.params(params), np.tile(scales.contexts(inputs), (2, 1))
    scores = ensemble.predict(x, u)[0]
    if search.model:
        success = success_chance(search.model, params, np.tile(inputs, (2, 1)))[0]
        scores = scores - FAILURE_COST * (1 - success)
    covariance = ensemble.process.posterior.mean_and_covariance(x, u)[1]  # no other model has one
    variances, axes = np.linalg.eigh(covariance)
    stds = (1 + FEW_ROLLOUTS / len(state.buffer)) * np.sqrt(np.maximum(variances, 0))
    noise = rng.standard_normal((TEST_DRAWS, len(x))) @ ((axes * stds) @ axes.T)
    with np.errstate(all="ignore"):  # a penalty of 1e308 may overflow, and then fails the test
        new, old = np.split(scales.warp.inverse(scores + noise), 2, axis=1)
        gains = (new - old).sum(axis=1), (new - old)[:, -NEWEST_CONTEXTS:].sum(axis=1)
    overall, newest = np.mean(np.array(gains) > 0, axis=1)
    needed = TEST_CONFIDENCE if state.control.error < POOR_ERROR else POOR_MODEL_CONFIDENCE
    return bool(overall >= needed and newest >= NEWEST_CONFIDENCE)


def _mixed(old: Layers, new: Layers, share: float) -> Layers:
    if [array.shape for array in old] != [array.shape for array in new]:
        return new
    return tuple(a + share * (b - a) for a, b in zip(old, new, strict=True))
