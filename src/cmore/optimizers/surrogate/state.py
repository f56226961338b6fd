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
from cmore.optimizers.surrogate import step_size as exploration
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.crashes import UNSOUND, Crashes
from cmore.optimizers.surrogate.encoder_schedule import EncoderSchedule
from cmore.optimizers.surrogate.failures import FailureModel
from cmore.optimizers.surrogate.novelty import novelty as novelty_of
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step import StepObjective, improved
from cmore.optimizers.surrogate.step_size import StepSizeControl
from cmore.policy.acquisition import Acquisition
from cmore.policy.base import spreads
from cmore.policy.network import NetworkPolicy, deviations, means

RECENT = 30  # rollouts, at least, by which novelty is judged
GUIDED = 16  # parameters; with more, doubt is everywhere, and seeking it only scatters the draws


class BatchStatistics(NamedTuple):
    """A batch's `size`, its `novelty`, and how many in it `explored` around the policy."""

    size: int
    novelty: float
    explored: float


@stored
@dataclass(frozen=True, eq=False)
class SurrogateState:
    """All that `GlobalCMORE` has learned, besides its policy. Only pictures need a schedule."""

    first_spread: Array
    fixed_batch: bool
    encoder_schedule: EncoderSchedule | None
    memory: ReplayBuffer = field(default_factory=ReplayBuffer)
    ensemble: Ensemble = field(default_factory=Ensemble)
    scales: Scales | None = None
    pace: StepSizeControl = field(default_factory=StepSizeControl)
    failure_model: FailureModel = field(default_factory=FailureModel)

    def update(
        self, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
    ) -> Step[SurrogateState]:
        """Learn from a `batch` of rollouts that gave rewards."""
        n, fresh = len(batch), ReplayBuffer.of(batch, policy.encoder)
        failure_model = self.failure_model.told(batch.params, fresh.inputs, failed=False)
        state = replace(self, memory=self.memory.extended(fresh, rng), failure_model=failure_model)
        if (rewards := state.memory.rollouts.rewards).min() == rewards.max():
            return Step(policy, state)
        novelty = state._novelty(policy, n)
        if not novelty and self.pace.explored <= exploration.PROVEN:  # kept until more is tried
            return Step(policy, state)
        state, notes = state._tested(policy, n, novelty, rng)
        state, policy, steady = state._looked(policy, rng)

        rollouts, inputs = state.memory.rollouts, state.memory.inputs
        scales = Scales.of(rollouts, inputs, state.first_spread)
        evidence = scales.evidence(rollouts, inputs, n if steady else len(rollouts))
        ensemble, failure_model = (
            state.ensemble.fitted(evidence, rng),
            state.failure_model.fitted(scales),
        )
        state = replace(state, scales=scales, ensemble=ensemble, failure_model=failure_model)
        if state._waits_for_eyes(policy):
            return Step(policy, state, notes)
        news = BatchStatistics(n, novelty, state.pace.explored - self.pace.explored)
        objective = StepObjective(
            ensemble, failure_model.chance, scales, policy.factor, policy.bounds
        )
        policy, stepped = state._stepped(policy, objective, evidence, news, rng)
        return Step(state._guided(policy), state, notes | stepped | {"window": len(rollouts)})

    def failed(self, policy: NetworkPolicy, batch: Rollouts) -> Step[SurrogateState]:
        """Take note of a `batch` of rollouts that failed."""
        failure_model = self.failure_model.told(
            batch.params, ReplayBuffer.of(batch, policy.encoder).inputs, failed=True
        )
        if self.scales is None or policy.acquisition is None:
            return Step(policy, replace(self, failure_model=failure_model))
        state = replace(self, failure_model=failure_model.fitted(self.scales))
        return Step(state._guided(policy), state)

    def _waits_for_eyes(self, policy: NetworkPolicy) -> bool:
        """Whether `policy` is a given one of raw pixels, which stays until there is an encoder."""
        return self.encoder_schedule is not None and policy.encoder is None

    def _novelty(self, policy: NetworkPolicy, n: int) -> float:
        """How far the last `n` rollouts explored."""
        if self._waits_for_eyes(policy):
            return 1.0
        last = self.memory[-max(2 * n, RECENT) :]
        scales = self.scales or Scales.of(
            self.memory.rollouts, self.memory.inputs, self.first_spread
        )
        z = deviations(policy, last.rollouts.params, last.inputs)
        return novelty_of(z, scales.contexts(last.inputs), n)

    def _tested(
        self, policy: NetworkPolicy, n: int, novelty: float, rng: np.random.Generator
    ) -> tuple[SurrogateState, dict[str, Any]]:
        """After the verdict of the last `n` rollouts on the models, and notes on it."""
        memory, scales = self.memory, self.scales
        if scales is None:
            return self, {}
        last = memory[-n:]
        params, u = last.rollouts.params, scales.contexts(last.inputs)
        y = scales.warp(last.rollouts.rewards)
        ensemble, misses = self.ensemble.tested(scales.params(params), u, y)
        state = replace(
            self,
            ensemble=ensemble,
            memory=replace(memory, misses=np.append(memory.misses[:-n], misses)),
            encoder_schedule=self.encoder_schedule
            and self.encoder_schedule.tested(memory, n, self.ensemble, scales, rng),
        )
        notes = {"model_error": float(np.mean(misses**2) / y.var()) if y.var() > 1e-20 else None}
        if self._waits_for_eyes(policy):
            return state, notes
        centres = means(policy, last.inputs)
        advantages = y - self.ensemble.predict(scales.params(centres), u)[0]
        pace = self.pace.observed(
            deviations(policy, params, last.inputs), misses, advantages, novelty
        )
        return replace(state, pace=pace), notes

    def _looked(
        self, policy: NetworkPolicy, rng: np.random.Generator
    ) -> tuple[SurrogateState, NetworkPolicy, bool]:
        """After any review of the encoder that is due, and whether the models still apply."""
        if (
            not self.encoder_schedule
            or not self.scales
            or self.encoder_schedule.told < self.encoder_schedule.review
        ):
            return self, policy, True
        encoder_schedule, policy, memory, steady = self.encoder_schedule.looked(
            policy, self.memory, self.ensemble, self.scales, rng
        )
        state = replace(self, encoder_schedule=encoder_schedule, memory=memory)
        return (
            state if steady else replace(state, ensemble=Ensemble(), failure_model=FailureModel()),
            policy,
            steady,
        )

    def _stepped(
        self,
        policy: NetworkPolicy,
        objective: StepObjective,
        evidence: TrainingData,
        news: BatchStatistics,
        rng: np.random.Generator,
    ) -> tuple[NetworkPolicy, dict[str, Any]]:
        """The policy with its mean moved and its exploration reshaped, and notes on that."""
        pace, size, crashes = self.pace, policy.n_params, self._crashes(policy)
        stride = pace.stride(news.size, size, news.novelty, crashes.sound)
        network, kl = improved(
            objective, objective.network(policy.layers, rng), evidence, stride, rng
        )

        grown = float(np.max(spreads(policy) / self.first_spread))
        sway = self.ensemble.sway(evidence, rng)
        widening = pace.widening(news.explored, size, 2 * kl / size, grown, sway)
        widening = min(widening, crashes.widening)
        u = evidence.u[rng.integers(len(evidence), size=max(64, 4 * size))]
        slopes = objective.slopes(forward(network, u)[0], u, rng.standard_normal((len(u), size)))
        change = exploration.reshaping(slopes, widening)
        if worsens_conditioning(policy.factor @ change, policy.factor, self.first_spread):
            change = np.eye(size)
        spread_kl = float(np.sum(change**2) - size) / 2 - float(np.linalg.slogdet(change)[1])
        policy = replace(policy, layers=objective.layers(network), factor=policy.factor @ change)
        return policy, {
            "kl": kl + max(0.0, spread_kl),
            "kl_bound": stride.bound + max(0.0, spread_kl),
        }

    def _crashes(self, policy: NetworkPolicy) -> Crashes:
        return Crashes.of(policy, self.memory, self.failure_model)

    def _guided(self, policy: NetworkPolicy) -> NetworkPolicy:
        """`policy` with a guide, while the Gaussian process holds all that was explored.

        It has none while crashes are common, as it would go on seeking them out of doubt.
        """
        is_early = self.pace.explored <= process.WINDOW and policy.n_params <= GUIDED
        if not (self.scales and is_early and self._crashes(policy).sound >= UNSOUND):
            return replace(policy, acquisition=None)
        score, ran = self.ensemble.process.posterior, self.failure_model.chance
        assert score
        acquisition = Acquisition(
            score, ran, self.scales.params, self.scales.contexts, self.first_spread
        )
        return replace(policy, acquisition=acquisition)
