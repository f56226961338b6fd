"""Move the policy's mean up the reward model, within a bound on the KL divergence.

The network is rewritten to take scaled contexts u and to give z, the parameters in standard
deviations of the exploration. The KL divergence of a change in the mean is then ½‖Δz‖².
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.models.base import TrainingData, recent_rows
from cmore.models.ensemble import Ensemble
from cmore.models.networks.mlp import (
    AdamState,
    Layers,
    forward,
    random_layers,
    with_inputs,
    with_outputs,
)
from cmore.models.outcomes.model import FAILURE, MAX, MIN, OutcomeModel
from cmore.models.outcomes.objective import Objective
from cmore.models.quadratic.exact import ExactQuadratic
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step_size import StepBounds
from cmore.policy.region import Region

WIDTH = 64  # of the policy's two hidden layers
ADAM_STEPS = 15  # in an update; the next one goes on from there
LEAD_ROLLOUTS = 100  # within which a model that beats the GP may call for a large move
EARLY_ADAM_STEPS = 45  # that such a move takes
MINIBATCH = 128  # contexts, at most
HIDDEN_RATE = 0.005  # Adam's, for the hidden layers
OUTPUT_RATE = 0.007  # for the output layer, which sums over many units
LINEAR_RATE = 0.03  # for the output's bias and the linear path, which carry most of a policy
SMOOTHING = 0.4  # the share of the exploration noise over which the model is averaged
CONTEXT_JITTER = 1.0  # times Scott's bandwidth; at 0.5, some ranges of contexts stay unsolved
FAILURE_COST = 4.0  # of a failed rollout, in standard deviations of the score
MIN_SUCCESS = 0.9  # the probability of not failing from which only the score counts
NEWEST_KL_RATIO = 2.0  # times the bound, that the KL may reach in the last batch's contexts
KL_CONTEXTS = 500  # recent ones, over which the KL is averaged


@dataclass(frozen=True)
class StepObjective:
    """The ensemble's score as a function of z, for a policy with this `factor` and `region`.

    Where the outcome `model` finds success unlikely, that counts instead. Where it finds a limit
    broken, the score leads back inside it.
    """

    ensemble: Ensemble
    model: OutcomeModel | None
    scales: Scales
    factor: Array
    region: Region

    def network(self, layers: Layers, rng: np.random.Generator) -> Layers:
        """A policy's `layers`, from u to z. A linear one gains hidden units that do nothing yet."""
        contexts, whiten = self.scales.contexts, np.linalg.inv(self.factor).T
        layers = with_inputs(layers, contexts.inverse, contexts.centre)
        if not layers[0].any() or not layers[-3].any():
            constant = forward(layers, np.zeros((1, len(layers[0]))))[0]
            blank = random_layers([len(layers[0]), WIDTH, WIDTH, len(whiten)], 0, rng)
            layers = *(array.astype(float) for array in blank[:-2]), constant, layers[-1]
        return with_outputs(layers, whiten, -self.scales.params.centre @ whiten)

    def layers(self, network: Layers) -> Layers:
        """The inverse of `network`."""
        contexts = self.scales.contexts
        layers = with_inputs(network, contexts.matrix, -contexts.linear(contexts.centre))
        return with_outputs(layers, self.factor.T, self.scales.params.centre)

    def params(self, z: Array) -> Array:
        """The parameters that z stands for, unclipped."""
        return self.scales.params.centre + z @ self.factor.T

    def slopes(self, z: Array, u: Array, noise: Array) -> Array:
        """The gradient in z of the score at z + `noise`, where the bounds let it act."""
        params = self.params(z)
        inside = self.region.relaxed(params)
        drawn = self.region.relaxed(inside + noise @ self.factor.T)
        slopes = self.scales.params.linear(self.ensemble.predict(self.scales.params(drawn), u)[1])
        if self.model and self.model.find(FAILURE):
            success, success_slopes = success_chance(self.model, drawn, self._inputs(u))
            slopes = (
                success[:, None] * slopes
                + FAILURE_COST * success_slopes * (success < MIN_SUCCESS)[:, None]
            )
        # Past a bound the push outwards fades, and turns round half a deviation further out.
        beyond = (params - inside) / np.linalg.norm(self.factor, axis=1)
        slopes -= np.where(slopes * beyond > 0, np.abs(slopes), 0) * np.clip(2 * beyond, -2, 2)
        slopes = slopes @ self.factor
        for normals, excess in self._broken_limits(inside, u):
            normals = normals @ self.factor
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
            outwards = np.maximum(np.sum(slopes * normals, axis=1), 0) * (excess > 0)
            inwards = np.linalg.norm(slopes, axis=1) * np.clip(excess, 0, 1)
            slopes -= (outwards + inwards)[:, None] * normals
        return slopes

    def _broken_limits(self, params: Array, u: Array) -> list[tuple[Array, Array]]:
        """For each limit, its confidence bound's gradient in the parameters, and that bound."""
        if not (model := self.model) or not any(p.role in (MIN, MAX) for p in model.processes):
            return []
        objective, x = Objective(model, None, optimise=False), model.params(params)
        upper, slopes = objective.bounds(
            objective.moments(x, model.contexts(self._inputs(u)), True)
        )
        return list(zip(model.params.affine.linear(slopes), upper, strict=True))

    def _inputs(self, u: Array) -> Array:
        return self.scales.contexts.undo(u)


def success_chance(model: OutcomeModel, params: Array, inputs: Array) -> tuple[Array, Array]:
    """The probability of not failing, and its gradient in the parameters."""
    if (process := model.find(FAILURE)) is None:
        return np.ones(len(params)), np.zeros(params.shape)
    rows = np.hstack([model.params(params), model.contexts(inputs)])
    excess, slopes = process.posterior.predict(*process.posterior.split(rows))
    slopes = -process.unit * model.params.affine.linear(slopes[:, : params.shape[1]])
    return np.clip(1 - process.unit * (1 + excess), 0, 1), slopes


def improved(
    objective: StepObjective,
    old: Layers,
    data: TrainingData,
    bounds: StepBounds,
    rng: np.random.Generator,
) -> tuple[Layers, float]:
    """The network that raises the score less η times the KL, and that KL, within its bound."""
    u = data.u
    recent = u[-KL_CONTEXTS:]
    before = forward(old, recent)[0]
    goal = _exact_optimum(objective, old, recent)
    if goal is None:
        goal = _gradient_ascent(objective, old, data, bounds, float(before.std(axis=0).max()), rng)
    share = 1.0
    while share > 1e-9:
        new = tuple(a + share * (b - a) for a, b in zip(old, goal, strict=True))
        kls = 0.5 * np.sum((forward(new, recent)[0] - before) ** 2, axis=1)
        # The newest contexts are bounded too: they may be few of their kind, but more will come.
        if (largest := max(kls.mean(), kls[-data.n_new :].mean() / NEWEST_KL_RATIO)) <= bounds.kl:
            return new, float(kls.mean())
        share *= min(0.9, np.sqrt(bounds.kl / largest))
    return old, 0.0


def _gradient_ascent(
    objective: StepObjective,
    old: Layers,
    data: TrainingData,
    bounds: StepBounds,
    span: float,
    rng: np.random.Generator,
) -> Layers:
    """Adam on the objective less η times the KL, in contexts like those seen."""
    u, ensemble = data.u, objective.ensemble
    size = min(MINIBATCH, 8 + len(u) // 4)
    jitter = CONTEXT_JITTER * len(u) ** (-1 / (4 + min(u.shape[1], 2)))

    def gradient(layers: Layers) -> Layers:
        jittered = u[recent_rows(len(u), size, rng)]
        jittered = jittered + jitter * rng.standard_normal(jittered.shape)
        z, backward = forward(layers, jittered)
        slopes = objective.slopes(z, jittered, SMOOTHING * rng.standard_normal(z.shape))
        ascent = bounds.survival * slopes / bounds.eta
        return backward((z - forward(old, jittered)[0] - ascent) / size, to_x=False)[0]

    is_early_lead = len(u) <= LEAD_ROLLOUTS and ensemble.leader is not ensemble.process
    steps = EARLY_ADAM_STEPS if is_early_lead else ADAM_STEPS
    # A change in a hidden layer moves the output in proportion to the output's `span`, and a change
    # in a first layer in proportion to the root of its inputs' number.
    hidden, wide = HIDDEN_RATE / max(1.0, span), max(1.0, u.shape[1] / 8) ** -0.5
    rates = [hidden * wide, hidden, hidden, hidden, OUTPUT_RATE, LINEAR_RATE, LINEAR_RATE * wide]
    return AdamState.start(old).trained(gradient, round(steps * bounds.batches), rates).weights


def _exact_optimum(objective: StepObjective, old: Layers, u: Array) -> Layers | None:
    """The linear policy at the peak of a quadratic that leads alone, if it is within bounds."""
    quadratic = objective.ensemble.leader
    if not isinstance(quadratic, ExactQuadratic) or not objective.ensemble.is_exact:
        return None
    to_x = objective.scales.params.linear(objective.factor.T)
    curvature, linear, constant = quadratic.gradient_terms(len(to_x))
    values = np.linalg.eigvalsh(curvature)
    if values[0] <= 1e-9 * values[-1]:
        return None
    peak = np.linalg.solve((to_x @ curvature).T, np.vstack([constant, linear]).T).T
    params = objective.params(peak[0] + u @ peak[1:])
    if (params != objective.region.relaxed(params)).any():
        return None
    return *old[:-3], np.zeros_like(old[-3]), peak[:1], peak[1:]
