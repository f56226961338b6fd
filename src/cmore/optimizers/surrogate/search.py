"""One update of `GlobalCMORE`: test the models, refit them, step, and adjust the exploration."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cmore._checks import Array
from cmore._storage import stored
from cmore.models.surrogates import process
from cmore.models.surrogates.base import Evidence
from cmore.network import forward
from cmore.network_policy import NetworkPolicy, deviations, means
from cmore.optimizers.base import Step
from cmore.optimizers.limits import overstrains
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate import exploration
from cmore.optimizers.surrogate.committee import Committee
from cmore.optimizers.surrogate.crashes import UNSOUND, Crashes
from cmore.optimizers.surrogate.exploration import Pace
from cmore.optimizers.surrogate.guide import Guide
from cmore.optimizers.surrogate.hazard import Hazard
from cmore.optimizers.surrogate.looking import Watch
from cmore.optimizers.surrogate.memory import Memory
from cmore.optimizers.surrogate.novelty import novelty as novelty_of
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step import Terrain, improved
from cmore.policy import spreads

RECENT = 30  # rollouts, at least, by which novelty is judged
GUIDED = 16  # parameters; with more, doubt is everywhere, and seeking it only scatters the draws


class News(NamedTuple):
    """A batch's `size`, its `novelty`, and how many in it `explored` around the policy."""

    size: int
    novelty: float
    explored: float


@stored
@dataclass(frozen=True, eq=False)
class Survey:
    """All that `GlobalCMORE` has learned, besides its policy. Only pictures need a `watch`."""

    first_spread: Array
    fixed_batch: bool
    watch: Watch | None
    memory: Memory = field(default_factory=Memory)
    committee: Committee = field(default_factory=Committee)
    scales: Scales | None = None
    pace: Pace = field(default_factory=Pace)
    hazard: Hazard = field(default_factory=Hazard)

    def update(
        self, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
    ) -> Step[Survey]:
        """Learn from a `batch` of rollouts that gave rewards."""
        n, fresh = len(batch), Memory.of(batch, policy.encoder)
        hazard = self.hazard.told(batch.params, fresh.inputs, failed=False)
        state = replace(self, memory=self.memory.extended(fresh, rng), hazard=hazard)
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
        committee, hazard = state.committee.fitted(evidence, rng), state.hazard.fitted(scales)
        state = replace(state, scales=scales, committee=committee, hazard=hazard)
        if state._waits_for_eyes(policy):
            return Step(policy, state, notes)
        news = News(n, novelty, state.pace.explored - self.pace.explored)
        terrain = Terrain(committee, hazard.chance, scales, policy.factor, policy.bounds)
        policy, stepped = state._stepped(policy, terrain, evidence, news, rng)
        return Step(state._guided(policy), state, notes | stepped | {"window": len(rollouts)})

    def failed(self, policy: NetworkPolicy, batch: Rollouts) -> Step[Survey]:
        """Take note of a `batch` of rollouts that failed."""
        hazard = self.hazard.told(
            batch.params, Memory.of(batch, policy.encoder).inputs, failed=True
        )
        if self.scales is None or policy.guide is None:
            return Step(policy, replace(self, hazard=hazard))
        state = replace(self, hazard=hazard.fitted(self.scales))
        return Step(state._guided(policy), state)

    def _waits_for_eyes(self, policy: NetworkPolicy) -> bool:
        """Whether `policy` is a given one of raw pixels, which stays until there is an encoder."""
        return self.watch is not None and policy.encoder is None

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
    ) -> tuple[Survey, dict[str, Any]]:
        """After the verdict of the last `n` rollouts on the models, and notes on it."""
        memory, scales = self.memory, self.scales
        if scales is None:
            return self, {}
        last = memory[-n:]
        params, u = last.rollouts.params, scales.contexts(last.inputs)
        y = scales.warp(last.rollouts.rewards)
        committee, misses = self.committee.tested(scales.params(params), u, y)
        state = replace(
            self,
            committee=committee,
            memory=replace(memory, misses=np.append(memory.misses[:-n], misses)),
            watch=self.watch and self.watch.tested(memory, n, self.committee, scales, rng),
        )
        notes = {"model_error": float(np.mean(misses**2) / y.var()) if y.var() > 1e-20 else None}
        if self._waits_for_eyes(policy):
            return state, notes
        centres = means(policy, last.inputs)
        advantages = y - self.committee.predict(scales.params(centres), u)[0]
        pace = self.pace.observed(
            deviations(policy, params, last.inputs), misses, advantages, novelty
        )
        return replace(state, pace=pace), notes

    def _looked(
        self, policy: NetworkPolicy, rng: np.random.Generator
    ) -> tuple[Survey, NetworkPolicy, bool]:
        """After any review of the encoder that is due, and whether the models still apply."""
        if not self.watch or not self.scales or self.watch.told < self.watch.review:
            return self, policy, True
        watch, policy, memory, steady = self.watch.looked(
            policy, self.memory, self.committee, self.scales, rng
        )
        state = replace(self, watch=watch, memory=memory)
        return (
            state if steady else replace(state, committee=Committee(), hazard=Hazard()),
            policy,
            steady,
        )

    def _stepped(
        self,
        policy: NetworkPolicy,
        terrain: Terrain,
        evidence: Evidence,
        news: News,
        rng: np.random.Generator,
    ) -> tuple[NetworkPolicy, dict[str, Any]]:
        """The policy with its mean moved and its exploration reshaped, and notes on that."""
        pace, size, crashes = self.pace, policy.n_params, self._crashes(policy)
        stride = pace.stride(news.size, size, news.novelty, crashes.sound)
        network, kl = improved(terrain, terrain.network(policy.layers, rng), evidence, stride, rng)

        grown = float(np.max(spreads(policy) / self.first_spread))
        sway = self.committee.sway(evidence, rng)
        widening = pace.widening(news.explored, size, 2 * kl / size, grown, sway)
        widening = min(widening, crashes.widening)
        u = evidence.u[rng.integers(len(evidence), size=max(64, 4 * size))]
        slopes = terrain.slopes(forward(network, u)[0], u, rng.standard_normal((len(u), size)))
        change = exploration.reshaping(slopes, widening)
        if overstrains(policy.factor @ change, policy.factor, self.first_spread):
            change = np.eye(size)
        spread_kl = float(np.sum(change**2) - size) / 2 - float(np.linalg.slogdet(change)[1])
        policy = replace(policy, layers=terrain.layers(network), factor=policy.factor @ change)
        return policy, {
            "kl": kl + max(0.0, spread_kl),
            "kl_bound": stride.bound + max(0.0, spread_kl),
        }

    def _crashes(self, policy: NetworkPolicy) -> Crashes:
        return Crashes.of(policy, self.memory, self.hazard)

    def _guided(self, policy: NetworkPolicy) -> NetworkPolicy:
        """`policy` with a guide, while the Gaussian process holds all that was explored.

        It has none while crashes are common, as it would go on seeking them out of doubt.
        """
        is_early = self.pace.explored <= process.WINDOW and policy.n_params <= GUIDED
        if not (self.scales and is_early and self._crashes(policy).sound >= UNSOUND):
            return replace(policy, guide=None)
        score, ran = self.committee.process.posterior, self.hazard.chance
        assert score
        guide = Guide(score, ran, self.scales.params, self.scales.contexts, self.first_spread)
        return replace(policy, guide=guide)
