"""Move the policy's mean up the reward model, within a bound on the KL divergence.

The network is rewritten to take scaled contexts u and to give z, the parameters in standard
deviations of the exploration. The KL divergence of a change in the mean is then ½‖Δz‖².
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.models.base import TrainingData, recent_rows
from cmore.models.ensemble import Ensemble
from cmore.models.gp.posterior import Posterior
from cmore.models.networks.mlp import (
    AdamState,
    Layers,
    forward,
    random_layers,
    with_inputs,
    with_outputs,
)
from cmore.models.quadratic.exact import ExactQuadratic
from cmore.optimizers.surrogate.crashes import UNSOUND
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step_size import StepBounds
from cmore.policy.acquisition import FAILURE

WIDTH = 64  # of the policy's two hidden layers
STEPS, ROWS = 15, 128  # of Adam, and the most contexts in each
HIDDEN_RATE, OUTPUT_RATE, LINEAR_RATE = 0.005, 0.007, 0.03
SMOOTHING = 0.4  # the share of the exploration noise over which the model is averaged
BLUR = 0.5  # contexts are jittered by this times a kernel density's bandwidth, to fill their gaps
MARGIN = 1.0  # held-out errors, by which a rollout must beat the policy
SAFE = 0.9  # the chance of not failing from which only the score counts
LESSONS = 400  # rollouts that are compared with the policy
IMITATION = 2.0  # the weight of those that beat it
MEASURED_ON = 500  # recent contexts
PURE = 0.9  # the quadratic model's share, past which the step goes straight for its peak


@dataclass(frozen=True)
class StepObjective:
    """The committee's score as a function of z, for a policy with this `factor` and `bounds`.

    Where the `chance` of not failing is low, that counts instead.
    """

    ensemble: Ensemble
    chance: Posterior | None
    scales: Scales
    factor: Array
    bounds: Array | None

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

    def clipped(self, params: Array) -> Array:
        return params if self.bounds is None else np.clip(params, *self.bounds.T)

    def slopes(self, z: Array, u: Array, noise: Array) -> Array:
        """The gradient in z of the score at z + `noise`, where the bounds let it act."""
        params = self.params(z)
        inside = self.clipped(params)
        x = self.scales.params(self.clipped(inside + noise @ self.factor.T))
        slopes = self.ensemble.predict(x, u)[1]
        if self.chance is not None:
            chance, rise = self.chance.predict(x, u)
            slopes = (
                np.clip(chance, 0, 1)[:, None] * slopes + FAILURE * rise * (chance < SAFE)[:, None]
            )
        slopes = self.scales.params.linear(slopes)
        # Past a bound the push outwards fades, and turns round half a deviation further out.
        beyond = (params - inside) / np.linalg.norm(self.factor, axis=1)
        slopes -= np.where(slopes * beyond > 0, np.abs(slopes), 0) * np.clip(2 * beyond, -2, 2)
        return slopes @ self.factor


def improved(
    objective: StepObjective,
    old: Layers,
    evidence: TrainingData,
    stride: StepBounds,
    rng: np.random.Generator,
) -> tuple[Layers, float]:
    """The network that raises the score less η times the KL, and that KL, within its bound."""
    u = evidence.u
    recent = u[-MEASURED_ON:]
    before = forward(old, recent)[0]
    goal = _peak(objective, old, recent)
    if goal is None:
        goal = _uphill(objective, old, evidence, stride, float(before.std(axis=0).max()), rng)
    share = 1.0
    while share > 1e-9:
        new = tuple(a + share * (b - a) for a, b in zip(old, goal, strict=True))
        kl = 0.5 * float(np.mean(np.sum((forward(new, recent)[0] - before) ** 2, axis=1)))
        if kl <= stride.bound:
            return new, kl
        share *= min(0.9, np.sqrt(stride.bound / kl))
    return old, 0.0


def _uphill(
    objective: StepObjective,
    old: Layers,
    evidence: TrainingData,
    stride: StepBounds,
    span: float,
    rng: np.random.Generator,
) -> Layers:
    """Among crashes the model can only guess, so there the survivors' lessons take its place."""
    u, sound = evidence.u, stride.sound
    size, blur = min(ROWS, 8 + len(u) // 4), BLUR * len(u) ** (-1 / (4 + min(u.shape[1], 2)))
    chosen = recent_rows(len(u), min(STEPS * size, LESSONS), rng)
    lessons = np.zeros((len(chosen), evidence.x.shape[1]))
    if sound < UNSOUND:
        acts = forward(old, u[chosen])[0]
        lessons = (1 - sound) * _lessons(objective, acts, evidence, chosen, math.sqrt(stride.error))

    def gradient(layers: Layers) -> Layers:
        picked = rng.integers(len(chosen), size=size)
        fresh = recent_rows(len(u), size, rng)
        rows = np.where(np.any(lessons[picked], axis=1), chosen[picked], fresh)
        blurred = u[rows] + blur * rng.standard_normal((size, u.shape[1]))
        z, backward = forward(layers, blurred)
        slopes = objective.slopes(z, blurred, SMOOTHING * rng.standard_normal(z.shape))
        pull = (sound * slopes + lessons[picked]) / stride.eta
        return backward((z - forward(old, blurred)[0] - pull) / size, to_x=False)[0]

    # A change in a hidden layer moves the output in proportion to the output's `span`, and a change
    # in a first layer in proportion to the root of its inputs' number.
    hidden, wide = HIDDEN_RATE / max(1.0, span), max(1.0, u.shape[1] / 8) ** -0.5
    rates = [hidden * wide, hidden, hidden, hidden, OUTPUT_RATE, LINEAR_RATE, LINEAR_RATE * wide]
    return AdamState.start(old).descended(gradient, round(STEPS * stride.batches), rates).weights


def _lessons(
    objective: StepObjective, z: Array, evidence: TrainingData, rows: Array, error: float
) -> Array:
    """The slope from the policy's `z` up to each of these rollouts that clearly did better.

    A gradient is local. These lead back from a plateau.
    """
    scale, params = objective.scales.params, objective.clipped(objective.params(z))
    expected = objective.ensemble.predict(scale(params), evidence.u[rows])[0]
    towards = np.linalg.solve(
        objective.factor, ((evidence.x[rows] - scale(params)) * scale.inverse).T
    ).T
    gains = np.maximum(evidence.y[rows] - expected - MARGIN * error, 0)
    return IMITATION * towards * (gains / (np.sum(towards**2, axis=1) + 1))[:, None]


def _peak(objective: StepObjective, old: Layers, u: Array) -> Layers | None:
    """The linear policy at the peak of a quadratic that leads alone, if it is within bounds."""
    bowl = objective.ensemble.leader
    if not isinstance(bowl, ExactQuadratic) or objective.ensemble.shares.max() < PURE:
        return None
    to_x = objective.scales.params.linear(objective.factor.T)
    curvature, linear, constant = bowl.slopes(len(to_x))
    values = np.linalg.eigvalsh(curvature)
    if values[0] <= 1e-9 * values[-1]:
        return None
    peak = np.linalg.solve((to_x @ curvature).T, np.vstack([constant, linear]).T).T
    params = objective.params(peak[0] + u @ peak[1:])
    if (params != objective.clipped(params)).any():
        return None
    return *old[:-3], np.zeros_like(old[-3]), peak[:1], peak[1:]
