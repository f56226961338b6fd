"""C-MORE's default update: local coordinates, two models, and a step sized by held-out error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.context_scaler import ContextScaler
from cmore.optimizers.base import Step
from cmore.optimizers.conditioning import worsens_conditioning
from cmore.optimizers.local import online_model
from cmore.optimizers.local.logs.detection import LogAssessment
from cmore.optimizers.local.logs.restricted_step import is_supported
from cmore.optimizers.local.online_model import OnlineModel, effective_dimension
from cmore.optimizers.local.options import Options
from cmore.optimizers.local.outliers import clip_penalties
from cmore.optimizers.local.step_size import adaptive_step, next_step_scale
from cmore.optimizers.local.trust_region import Move, TrustRegion, moved, scheduled_change
from cmore.optimizers.local.whitening import whitened, within_range
from cmore.optimizers.rollouts import Rollouts, mean_and_std
from cmore.policy.base import LinearGaussianPolicy, spreads

MIN_REWARD_SAMPLE = 30  # recent rollouts, at least, that set the rewards' mean and scale
MAX_WINDOW_COEFFICIENTS = 1200  # of A, D and r1: with more, no window of rollouts determines them
ROLLOUTS_PER_COEFFICIENT = 2  # in a window, so that the fit is overdetermined
MIN_WINDOW = 150  # rollouts, so that noise averages out in a determined model
MAX_WINDOW = 750  # rollouts, as the fit's cost is cubic in them
UNDERDETERMINED_WINDOW = 250  # rollouts for a user's estimator, when no window determines the model
BACKTRACKING = (0.5, 0.5, 0.0)  # successive factors on a step that leaves a log's support
DETAIL_ROLLOUTS = 5  # per parameter: an image's resolution grows as √(1 + rollouts / this)


@stored
@dataclass(frozen=True, eq=False)
class AdaptiveUpdate:
    """The state of the default update. Rewards are modelled once standardised."""

    options: Options
    rollouts: Rollouts
    scaler: ContextScaler
    models: tuple[OnlineModel, ...]
    initial_sigma: Array
    seen: int = 0
    reward_mean: float = 0.0
    reward_std: float = 0.0
    step_scale: float = 1.0

    @staticmethod
    def start(policy: LinearGaussianPolicy, options: Options, batch_size: int) -> "AdaptiveUpdate":
        """The state before the first rollout."""
        n_params, n_features = policy.gain.shape
        coefficients = (n_params + 1) * (n_params / 2 + 1 + n_features)
        determined = coefficients <= MAX_WINDOW_COEFFICIENTS
        window = max(
            batch_size,
            int(np.clip(ROLLOUTS_PER_COEFFICIENT * coefficients, MIN_WINDOW, MAX_WINDOW))
            if determined
            else UNDERDETERMINED_WINDOW,
        )
        memory = math.exp(-batch_size / online_model.MEMORY_HORIZON)
        if options.memory is not None or options.window or options.model:
            usual = batch_size if options.memory else window
            plans = [(options.window or usual, options.memory or 0.0)]
        elif determined:
            plans = [(batch_size, memory), (window, 0.0)]
        else:
            plans = [(batch_size, memory)]
        shape = policy.context_shape if policy.features is None else (n_features,)
        return AdaptiveUpdate(
            options,
            Rollouts.none(),
            ContextScaler.start(shape, whiten=determined),
            tuple(OnlineModel.start(n_params, n_features, *plan, options.model) for plan in plans),
            spreads(policy),
        )

    def update(
        self, policy: LinearGaussianPolicy, batch: Rollouts, log: LogAssessment | None = None
    ) -> Step["AdaptiveUpdate"]:
        """Fit every model, and follow the one that has lately predicted best."""
        batch = batch[within_range(whitened(policy, batch))]
        if not (n := len(batch)):
            return Step(policy, self)
        state = self._remember(batch)
        recent = state.rollouts.rewards[-max(n, MIN_REWARD_SAMPLE) :]
        if recent.min() == recent.max():
            return Step(policy, state)
        state = state._standardise(recent)

        z, rollouts = whitened(policy, state.rollouts), state.rollouts
        with np.errstate(over="ignore"):
            rewards = rollouts.rewards / state.reward_std - state.reward_mean / state.reward_std
        local = Rollouts(state.scaler.scale(rollouts.contexts), z, rewards)
        local = local[within_range(z) & (np.abs(rewards) < 1e30)]
        dimension = effective_dimension(local.contexts[-max(n, MIN_REWARD_SAMPLE) :])
        tested = [old.tested(local[-n:]) if self.reward_std else old for old in state.models]
        # A model with memory has the older rollouts in its prior, unless told to see them again.
        fits = [
            each.fitted(local[-n:] if each.memory and not self.options.window else local, dimension)
            for each in tested
        ]
        best, notes = min(fits, key=lambda fit: fit[0].loss)

        model, step_scale = best.model, next_step_scale(self.step_scale, best, n)
        gradients = 2 * local.contexts[-notes["window"] :] @ model.D.T + model.r1
        region = TrustRegion(-2 * model.A, gradients)
        move, kl_bound, entropy_change = self._bounded(
            policy, region, best, n, dimension, step_scale
        )
        notes |= {
            "kl": move.kl,
            "kl_bound": kl_bound,
            "entropy_bound": policy.entropy + entropy_change,
            "model_error": best.error if self.reward_std else None,
        }
        gradient = state.scaler.unscale(model.r1, 2 * model.D)
        new = moved(policy, move, *gradient)
        for factor in BACKTRACKING:
            if log and not is_supported(new, policy, log, best.error):
                move = replace(move, response=factor * move.response)
                new = moved(policy, move, *gradient)
        models = tuple(each.recentred(move, model) for each, _ in fits)
        return Step(new, replace(state, models=models, step_scale=step_scale), notes)

    def _remember(self, batch: Rollouts) -> "AdaptiveUpdate":
        n, seen = len(batch), self.seen + len(batch)
        earlier = self.rollouts.rewards[::-1][: max(0, MIN_REWARD_SAMPLE - n)]
        batch = replace(batch, rewards=clip_penalties(batch.rewards, earlier))
        kept = max(n, MIN_REWARD_SAMPLE, *(each.window for each in self.models))
        detail = math.sqrt(1 + seen / (DETAIL_ROLLOUTS * batch.params.shape[1]))
        scaler = self.scaler.observe(batch.contexts, detail)
        return replace(self, rollouts=(self.rollouts + batch)[-kept:], scaler=scaler, seen=seen)

    def _standardise(self, recent: Array) -> "AdaptiveUpdate":
        reward_mean, reward_std = mean_and_std(recent)
        reward_std = max(reward_std, 1e-300)
        models = self.models
        if self.reward_std:
            shift = self.reward_mean / reward_std - reward_mean / reward_std
            models = tuple(each.rescaled(self.reward_std / reward_std, shift) for each in models)
        return replace(self, models=models, reward_mean=reward_mean, reward_std=reward_std)

    def _bounded(
        self,
        policy: LinearGaussianPolicy,
        region: TrustRegion,
        best: OnlineModel,
        n: int,
        dimension: float,
        step_scale: float,
    ) -> tuple[Move, float, float]:
        """The step, with the bounds on its KL and on its change of entropy."""
        options = self.options
        narrowed = bool(np.all(spreads(policy) < 2 * self.initial_sigma))
        move, change = adaptive_step(region, best, n, dimension, step_scale, narrowed)
        kl_bound = options.kl_bound or move.kl * (1 + 1e-6) + 1e-12
        if options.entropy_decay is not None:
            change = scheduled_change(policy.entropy, options.entropy_decay, options.min_entropy)
        if options.kl_bound or options.entropy_decay is not None:
            change = min(change, 0.0)
            move = region.solve(kl_bound, change)
        if worsens_conditioning(policy.factor @ move.factor, policy.factor, self.initial_sigma):
            move, change = region.mean_only(move), min(change, 0.0)
        return move, kl_bound, change
