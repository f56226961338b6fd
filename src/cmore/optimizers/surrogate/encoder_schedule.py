"""Review the encoder now and then, and carry the policy over to what it then sees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import Shape
from cmore.models.ensemble import Ensemble
from cmore.models.networks.mlp import with_inputs
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.scales import Scales
from cmore.policy.network import NetworkPolicy, linear_layers
from cmore.vision.encoder import PAIR, Encoder
from cmore.vision.review import Supervision, reviewed

FIRST, GROWTH, LONGEST = 40, 1.4, 2500  # reviews: the first, each next, and the most between two
FIRST_GIVEN = 150  # the first review for a given policy of raw pixels, which must then be copied
JUDGED_ON = 1500  # recent rollouts
# A pair of the encoder's columns is dropped if its help is under the first number of standard
# errors, once another pair's is over the second.
NEEDED, CERTAIN = 1.5, 3.0


@stored
@dataclass(frozen=True, eq=False)
class EncoderSchedule:
    """The shape of the `frame`, the rollouts `told`, and at how many the next `review` is due.

    `reliance` says how much each pair of the encoder's columns has helped to predict new rollouts:
    the rises in squared error with that pair from another frame, summed, and their squares summed.
    """

    frame: Shape
    reliance: Array
    told: int = 0
    review: int = FIRST

    @staticmethod
    def start(frame: Shape, encoder: Encoder | None) -> EncoderSchedule:
        return EncoderSchedule(
            frame,
            np.zeros((2, len(encoder.columns) // PAIR if encoder else 0)),
            0,
            FIRST if encoder else FIRST_GIVEN,
        )

    def tested(
        self,
        buffer: ReplayBuffer,
        n: int,
        ensemble: Ensemble,
        scales: Scales,
        rng: np.random.Generator,
    ) -> EncoderSchedule:
        """After the last `n` rollouts of `buffer`, which the `ensemble` has not seen."""
        fresh, pairs, reliance = buffer[-n:], self.reliance.shape[1], self.reliance
        if pairs > 1:
            inputs = np.tile(fresh.inputs, (pairs + 1, 1, 1))
            others = buffer.encoded[rng.integers(len(buffer), size=n)]
            for i in range(pairs):
                inputs[i, :, PAIR * i : PAIR * (i + 1)] = others[:, PAIR * i : PAIR * (i + 1)]
            x = np.tile(scales.params(fresh.rollouts.params), (pairs + 1, 1))
            scores = ensemble.predict(x, scales.contexts(np.concatenate(inputs)))[0]
            squares = (scores.reshape(-1, n) - scales.warp(fresh.rollouts.rewards)) ** 2
            rises = squares[:-1] - squares[-1]
            reliance = reliance + np.stack([rises.sum(axis=1), np.sum(rises**2, axis=1)])
        return replace(self, reliance=reliance, told=self.told + n)

    def looked(
        self,
        policy: NetworkPolicy,
        buffer: ReplayBuffer,
        ensemble: Ensemble,
        scales: Scales,
        rng: np.random.Generator,
    ) -> tuple[EncoderSchedule, NetworkPolicy, ReplayBuffer, bool]:
        """The policy and the buffer with a reviewed encoder, and whether the models still apply."""
        recent, cells = buffer[-JUDGED_ON:], buffer.rollouts.contexts["cells"]
        clues = self._clues(recent, ensemble, scales)
        if (
            policy.encoder is None
        ):  # what a given policy of raw pixels looks at is plain from its acts
            x = clues.actions[0] - clues.actions[0].mean(axis=0)
            acts = np.linalg.svd(x, full_matrices=False)[0][:, 0] * np.sqrt(len(x))
            clues = replace(clues, actions=[], scores=acts, expected=0 * acts, most=1)
        encoder, steady = reviewed(
            policy.encoder or Encoder(self.frame), cells[-JUDGED_ON:], clues, rng
        )
        encoder_schedule = self if steady else EncoderSchedule.start(self.frame, encoder)
        encoder_schedule = replace(
            encoder_schedule,
            told=self.told,
            review=min(round(self.told * GROWTH), self.told + LONGEST),
        )
        if policy.encoder is None and not len(encoder.columns):
            return encoder_schedule, policy, buffer, True
        after, layers = replace(buffer, encoded=encoder.see(cells)), policy.layers
        if policy.encoder is None:  # a given policy of raw pixels, known by what it had tried
            layers = linear_layers(*_regressed(after.inputs, after.rollouts.params)[::-1])
        elif not steady:
            layers = with_inputs(layers, *_regressed(after.inputs, buffer.inputs))
        return (
            encoder_schedule,
            replace(policy, encoder=encoder, layers=layers, acquisition=None),
            after,
            steady,
        )

    def _clues(self, recent: ReplayBuffer, ensemble: Ensemble, scales: Scales) -> Supervision:
        evidence = scales.training_data(recent.rollouts, recent.inputs, 0)

        def errors(seen: Array) -> Array:
            u = scales.contexts(np.hstack([seen, recent.sensors]))
            return evidence.y - ensemble.predict(evidence.x, u)[0]

        actions = [evidence.x] + [np.nan_to_num(evidence.outcomes)] * bool(evidence.outcomes.size)
        sure = self.reliance[0] / np.sqrt(self.reliance[1] + 1e-300)
        idle = (sure < NEEDED) & (sure.max(initial=0) > CERTAIN)
        return Supervision(
            actions, recent.sensors, evidence.y, evidence.y - recent.residuals, errors, idle
        )


def _regressed(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The least-squares fit targets ≈ inputs @ matrix + shift."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    matrix = np.linalg.lstsq((inputs - centre) / spread, targets - targets.mean(axis=0), 1e-4)[0]
    matrix /= spread[:, None]
    return matrix, targets.mean(axis=0) - centre @ matrix
