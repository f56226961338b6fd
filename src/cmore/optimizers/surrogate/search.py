"""One update of `GlobalCMORE`: test the models, refit them, step, and adjust the exploration."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cmore._checks import Array
from cmore._storage import stored
from cmore.network import forward
from cmore.network_policy import NetworkPolicy
from cmore.optimizers.base import Step
from cmore.optimizers.limits import overstrains
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate import exploration, looking
from cmore.optimizers.surrogate.committee import Committee
from cmore.optimizers.surrogate.exploration import Pace, novelty, reshaped
from cmore.optimizers.surrogate.memory import Memory
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.step import Terrain, improved
from cmore.vision.encoder import Encoder
from cmore.vision.review import PAIR

LOG = []


@stored
@dataclass(frozen=True, eq=False)
class Survey:
    """All that `GlobalCMORE` has learned, besides its policy.

    `frame` is the shape of the frame in each context, if there is one. The encoder is reviewed when
    `told` reaches `review`.
    """

    first_spread: Array
    fixed_batch: bool
    frame: tuple[int, ...] | None
    memory: Memory = field(default_factory=Memory)
    committee: Committee = field(default_factory=Committee)
    scales: Scales | None = None
    pace: Pace = field(default_factory=Pace)
    told: int = 0
    review: int = looking.FIRST
    reliance: Array = field(default_factory=lambda: np.empty((2, 0)))

    def update(
        self, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
    ) -> Step[Survey]:
        """Learn from `batch`."""
        state, new = self._tested(policy, Memory.of(batch, policy.encoder), rng)
        rewards, fresh = state.memory.rollouts.rewards, len(batch)
        if rewards.min() == rewards.max():
            return Step(policy, state)
        if state.frame and state.told >= state.review and state.scales:
            state, policy, steady = state._looked(policy, rng)
            fresh = fresh if steady else len(rewards)

        rollouts, inputs = state.memory.rollouts, state.memory.inputs
        scales = Scales.of(rollouts, inputs, state.first_spread)
        evidence = scales.evidence(rollouts, inputs, fresh)
        state = replace(state, scales=scales, committee=state.committee.fitted(evidence, rng))
        if state._is_blind(policy):
            return Step(policy, state)
        return state._stepped(
            policy,
            Terrain(state.committee, scales, policy.factor, policy.bounds),
            evidence,
            len(batch),
            new,
            rng,
        )

    def _is_blind(self, policy: NetworkPolicy) -> bool:
        """Whether `policy` is a given one of raw pixels, which waits for the encoder."""
        return self.frame is not None and policy.encoder is None

    def _tested(
        self, policy: NetworkPolicy, fresh: Memory, rng: np.random.Generator
    ) -> tuple[Survey, float]:
        """The state that holds `fresh` and its verdict on the models, and how much it explored."""
        n, batch, memory = len(fresh), fresh.rollouts, self.memory.extended(fresh, rng)
        state, scales = replace(self, memory=memory, told=self.told + n), self.scales
        if scales is None or self._is_blind(policy):
            return state, 1.0
        last = memory[-max(2 * n, 30) :]
        means, u = forward(policy.layers, last.inputs)[0], scales.contexts(last.inputs)
        if policy.bounds is not None:
            means = np.clip(means, *policy.bounds.T)
        z = np.clip(np.linalg.solve(policy.factor, (last.rollouts.params - means).T).T, -1e6, 1e6)
        new = novelty(z, u, n)
        x, u, y = scales.params(batch.params), u[-n:], scales.warp(batch.rewards)
        committee, misses = self.committee.tested(x, u, y)
        advantages = y - self.committee.predict(scales.params(means[-n:]), u)[0]
        pace = self.pace.observed(z[-n:], misses, advantages, new)
        memory = replace(memory, misses=np.append(memory.misses[:-n], misses))
        reliance = self.reliance + looking.reliance(fresh, self.memory, self.committee, scales, rng)
        return replace(state, memory=memory, committee=committee, pace=pace, reliance=reliance), new

    def _looked(
        self, policy: NetworkPolicy, rng: np.random.Generator
    ) -> tuple[Survey, NetworkPolicy, bool]:
        assert self.frame and self.scales
        encoder = policy.encoder or Encoder(self.frame)
        encoder, memory, steady = looking.look_again(
            encoder, self.memory, self.committee, self.scales, self.reliance, rng
        )
        reliance = self.reliance if steady else np.zeros((2, len(encoder.columns) // PAIR))
        state = replace(self, review=looking.next_review(self.told), reliance=reliance)
        if policy.encoder is None and not len(encoder.columns):
            return state, policy, True
        state = replace(state, memory=memory, committee=self.committee if steady else Committee())
        return state, looking.carried(policy, encoder, self.memory, memory, steady), steady

    def _stepped(self, policy, terrain, evidence, n, new, rng):
        pace, P = self.pace, policy.n_params
        network = terrain.network(policy.layers, rng)
        bound = exploration.KL_BOUND * P * new + 1e-12
        network, kl = improved(
            terrain,
            network,
            evidence.u,
            self.memory.rollouts.params,
            pace.error**0.5,
            pace.eta(P),
            bound,
            rng,
        )
        u = evidence.u[rng.integers(len(evidence), size=max(64, 4 * P))]
        slopes = terrain.slopes(forward(network, u)[0], u, rng.standard_normal((len(u), P)))
        factor = reshaped(policy.factor, slopes, pace.widening(n * new, P, 2 * kl / P))
        if overstrains(factor, policy.factor, self.first_spread):
            factor = policy.factor
        LOG.append(
            (
                len(evidence),
                np.exp(np.mean(np.log(np.linalg.norm(factor, axis=1) / self.first_spread))),
                2 * kl / P,
                pace.error,
                pace.trust,
                pace.link,
                new,
                *self.committee.shares,
            )
        )
        policy = replace(policy, layers=terrain.layers(network), factor=factor)
        notes = {"kl": kl, "kl_bound": bound, "window": len(evidence), "model_error": pace.error}
        return Step(policy, self, notes)
