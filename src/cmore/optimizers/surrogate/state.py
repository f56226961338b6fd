"""One update of `GlobalCMORE`: test the models, refit them, step, and adjust the exploration."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.ensemble import Ensemble
from cmore.models.gp import process
from cmore.models.networks.mlp import forward
from cmore.optimizers.base import Step
from cmore.optimizers.conditioning import worsens_conditioning
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate import step_size
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.crashes import MIN_SURVIVAL, Crashes
from cmore.optimizers.surrogate.encoder_schedule import EncoderSchedule
from cmore.optimizers.surrogate.failures import FailureModel
from cmore.optimizers.surrogate.novelty import batch_novelty
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step import StepObjective, improved
from cmore.optimizers.surrogate.step_size import StepSizeControl
from cmore.policy.acquisition import Acquisition
from cmore.policy.base import spreads
from cmore.policy.network import NetworkPolicy, deviations, means

NOVELTY_WINDOW = 30  # rollouts, at least, by which novelty is judged
MAX_UCB_PARAMS = 16  # with more, the GP is uncertain everywhere, and UCB only scatters the draws


class BatchStatistics(NamedTuple):
    """A batch's `size`, its `novelty`, and how many in it `explored` around the policy."""

    size: int
    novelty: float
    explored: float


@stored
@dataclass(frozen=True, eq=False)
class SurrogateState:
    """All that `GlobalCMORE` has learned, besides its policy. Only pictures need a schedule."""

    first_sigma: Array
    fixed_batch: bool
    encoder_schedule: EncoderSchedule | None
    buffer: ReplayBuffer = field(default_factory=ReplayBuffer)
    ensemble: Ensemble = field(default_factory=Ensemble)
    scales: Scales | None = None
    control: StepSizeControl = field(default_factory=StepSizeControl)
    failure_model: FailureModel = field(default_factory=FailureModel)

    def update(
        self, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
    ) -> Step[SurrogateState]:
        """Learn from a `batch` of rollouts that gave rewards."""
        n, new = len(batch), ReplayBuffer.of(batch, policy.encoder)
        failure_model = self.failure_model.told(batch.params, new.inputs, failed=False)
        state = replace(self, buffer=self.buffer.extended(new, rng), failure_model=failure_model)
        if (rewards := state.buffer.rollouts.rewards).min() == rewards.max():
            return Step(policy, state)
        novelty = state._novelty(policy, n)
        if not novelty and self.control.explored <= step_size.FIRST_ROLLOUTS:
            return Step(policy, state)
        state, notes = state._tested(policy, n, novelty, rng)
        state, policy, same_features = state._with_reviewed_encoder(policy, rng)

        rollouts, inputs = state.buffer.rollouts, state.buffer.inputs
        scales = Scales.of(rollouts, inputs, state.first_sigma)
        data = scales.training_data(rollouts, inputs, n if same_features else len(rollouts))
        ensemble, failure_model = (
            state.ensemble.fitted(data, rng),
            state.failure_model.fitted(scales),
        )
        state = replace(state, scales=scales, ensemble=ensemble, failure_model=failure_model)
        if state._awaits_encoder(policy):
            return Step(policy, state, notes)
        statistics = BatchStatistics(n, novelty, state.control.explored - self.control.explored)
        objective = StepObjective(
            ensemble, failure_model.success, scales, policy.factor, policy.bounds
        )
        policy, stepped = state._stepped(policy, objective, data, statistics, rng)
        return Step(
            state._with_acquisition(policy), state, notes | stepped | {"window": len(rollouts)}
        )

    def failed(self, policy: NetworkPolicy, batch: Rollouts) -> Step[SurrogateState]:
        """Take note of a `batch` of rollouts that failed."""
        failure_model = self.failure_model.told(
            batch.params, ReplayBuffer.of(batch, policy.encoder).inputs, failed=True
        )
        if self.scales is None or policy.acquisition is None:
            return Step(policy, replace(self, failure_model=failure_model))
        state = replace(self, failure_model=failure_model.fitted(self.scales))
        return Step(state._with_acquisition(policy), state)

    def _awaits_encoder(self, policy: NetworkPolicy) -> bool:
        """Whether `policy` is a given one of raw pixels, which stays until there is an encoder."""
        return self.encoder_schedule is not None and policy.encoder is None

    def _novelty(self, policy: NetworkPolicy, n: int) -> float:
        """How far the last `n` rollouts explored."""
        if self._awaits_encoder(policy):
            return 1.0
        last = self.buffer[-max(2 * n, NOVELTY_WINDOW) :]
        scales = self.scales or Scales.of(
            self.buffer.rollouts, self.buffer.inputs, self.first_sigma
        )
        z = deviations(policy, last.rollouts.params, last.inputs)
        return batch_novelty(z, scales.contexts(last.inputs), n)

    def _tested(
        self, policy: NetworkPolicy, n: int, novelty: float, rng: np.random.Generator
    ) -> tuple[SurrogateState, dict[str, Any]]:
        """The state after testing the models on the last `n` rollouts, and notes on the test."""
        buffer, scales = self.buffer, self.scales
        if scales is None:
            return self, {}
        last = buffer[-n:]
        params, u = last.rollouts.params, scales.contexts(last.inputs)
        y = scales.warp(last.rollouts.rewards)
        ensemble, residuals = self.ensemble.tested(scales.params(params), u, y)
        state = replace(
            self,
            ensemble=ensemble,
            buffer=replace(buffer, residuals=np.append(buffer.residuals[:-n], residuals)),
            encoder_schedule=self.encoder_schedule
            and self.encoder_schedule.tested(buffer, n, self.ensemble, scales, rng),
        )
        notes = {"model_error": float(np.mean(residuals**2) / y.var()) if y.var() > 1e-20 else None}
        if self._awaits_encoder(policy):
            return state, notes
        centres = means(policy, last.inputs)
        advantages = y - self.ensemble.predict(scales.params(centres), u)[0]
        control = self.control.observed(
            deviations(policy, params, last.inputs), residuals, advantages, novelty
        )
        return replace(state, control=control), notes

    def _with_reviewed_encoder(
        self, policy: NetworkPolicy, rng: np.random.Generator
    ) -> tuple[SurrogateState, NetworkPolicy, bool]:
        """After any review of the encoder that is due, and whether the models still apply."""
        if (
            not self.encoder_schedule
            or not self.scales
            or self.encoder_schedule.told < self.encoder_schedule.review
        ):
            return self, policy, True
        encoder_schedule, policy, buffer, same_features = self.encoder_schedule.looked(
            policy, self.buffer, self.ensemble, self.scales, rng
        )
        state = replace(self, encoder_schedule=encoder_schedule, buffer=buffer)
        return (
            state
            if same_features
            else replace(state, ensemble=Ensemble(), failure_model=FailureModel()),
            policy,
            same_features,
        )

    def _stepped(
        self,
        policy: NetworkPolicy,
        objective: StepObjective,
        data: TrainingData,
        batch: BatchStatistics,
        rng: np.random.Generator,
    ) -> tuple[NetworkPolicy, dict[str, Any]]:
        """The policy with its mean moved and its exploration reshaped, and notes on that."""
        control, size, crashes = self.control, policy.n_params, self._crashes(policy)
        limits = control.bounds(batch.size, size, batch.novelty, crashes.survival)
        network, kl = improved(objective, objective.network(policy.layers, rng), data, limits, rng)

        growth = float(np.max(spreads(policy) / self.first_sigma))
        sensitivity = self.ensemble.sensitivity(data, rng)
        log_change = control.log_sigma_change(
            batch.explored, size, 2 * kl / size, growth, sensitivity
        )
        log_change = min(log_change, crashes.max_log_change)
        u = data.u[rng.integers(len(data), size=max(64, 4 * size))]
        slopes = objective.slopes(forward(network, u)[0], u, rng.standard_normal((len(u), size)))
        change = step_size.factor_change(slopes, log_change)
        if worsens_conditioning(policy.factor @ change, policy.factor, self.first_sigma):
            change = np.eye(size)
        spread_kl = float(np.sum(change**2) - size) / 2 - float(np.linalg.slogdet(change)[1])
        policy = replace(policy, layers=objective.layers(network), factor=policy.factor @ change)
        return policy, {
            "kl": kl + max(0.0, spread_kl),
            "kl_bound": limits.kl + max(0.0, spread_kl),
        }

    def _crashes(self, policy: NetworkPolicy) -> Crashes:
        return Crashes.of(policy, self.buffer, self.failure_model)

    def _with_acquisition(self, policy: NetworkPolicy) -> NetworkPolicy:
        """`policy` with an acquisition, while the Gaussian process holds all that was explored.

        It has none while crashes are common, as UCB would go on drawing where they are.
        """
        is_early = self.control.explored <= process.WINDOW and policy.n_params <= MAX_UCB_PARAMS
        if not (self.scales and is_early and self._crashes(policy).survival >= MIN_SURVIVAL):
            return replace(policy, acquisition=None)
        score, success = self.ensemble.process.posterior, self.failure_model.success
        assert score
        acquisition = Acquisition(
            score, success, self.scales.params, self.scales.contexts, self.first_sigma
        )
        return replace(policy, acquisition=acquisition)
