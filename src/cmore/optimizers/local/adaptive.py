"""C-MORE's default update: local coordinates, rival learners, and a step paced by their errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.context_scaler import ContextScaler
from cmore.optimizers.base import Step
from cmore.optimizers.conditioning import worsens_conditioning
from cmore.optimizers.local import online_model
from cmore.optimizers.local.logs.detection import Finding
from cmore.optimizers.local.logs.restricted_step import supported
from cmore.optimizers.local.online_model import OnlineModel, context_breadth
from cmore.optimizers.local.options import Options
from cmore.optimizers.local.outliers import tame
from cmore.optimizers.local.step_size import next_pace, paced_step
from cmore.optimizers.local.trust_region import Move, TrustRegion, moved, scheduled_change
from cmore.optimizers.local.whitening import whitened, within_reach
from cmore.optimizers.rollouts import Rollouts, mean_and_std
from cmore.policy.base import LinearGaussianPolicy, spreads

RECENT = 30  # rollouts, at least, that set the rewards' scale
SMALL = 1200  # coefficients of A, D and r1, up to which a window can help to determine them
MIN_WINDOW, MAX_WINDOW = 150, 750  # rollouts in such a window, which aims at two per coefficient
LARGE_WINDOW = 250  # for a given estimator on a model that no window can determine
RETREATS = (0.5, 0.5, 0.0)  # factors by which a step that leads too far from a log is shortened
DETAIL_ROLLOUTS = 5  # per parameter: the scale on which images come into focus


@stored
@dataclass(frozen=True, eq=False)
class AdaptiveUpdate:
    """The state of the default update. Rewards are modelled as (reward − `level`) / `unit`."""

    options: Options
    rollouts: Rollouts
    scaler: ContextScaler
    learners: tuple[OnlineModel, ...]
    first_spread: Array
    seen: int = 0
    level: float = 0.0
    unit: float = 0.0
    pace: float = 1.0

    @staticmethod
    def start(policy: LinearGaussianPolicy, options: Options, batch_size: int) -> "AdaptiveUpdate":
        """The state before the first rollout."""
        n_params, n_features = policy.gain.shape
        unknowns = (n_params + 1) * (n_params / 2 + 1 + n_features)
        small = unknowns <= SMALL
        window = max(
            batch_size,
            int(np.clip(2 * unknowns, MIN_WINDOW, MAX_WINDOW)) if small else LARGE_WINDOW,
        )
        memory = math.exp(-batch_size / online_model.MEMORY_HORIZON)
        if options.memory is not None or options.window or options.model:
            usual = batch_size if options.memory else window
            plans = [(options.window or usual, options.memory or 0.0)]
        elif small:
            plans = [(batch_size, memory), (window, 0.0)]
        else:
            plans = [(batch_size, memory)]
        shape = policy.context_shape if policy.features is None else (n_features,)
        return AdaptiveUpdate(
            options,
            Rollouts.none(),
            ContextScaler.start(shape, whiten=small),
            tuple(OnlineModel.start(n_params, n_features, *plan, options.model) for plan in plans),
            spreads(policy),
        )

    def update(
        self, policy: LinearGaussianPolicy, batch: Rollouts, log: Finding | None = None
    ) -> Step["AdaptiveUpdate"]:
        """Fit every learner, and follow the one that has lately predicted best."""
        batch = batch[within_reach(whitened(policy, batch))]
        if not (n := len(batch)):
            return Step(policy, self)
        state = self._remember(batch)
        recent = state.rollouts.rewards[-max(n, RECENT) :]
        if recent.min() == recent.max():
            return Step(policy, state)
        state = state._standardise(recent)

        z, rollouts = whitened(policy, state.rollouts), state.rollouts
        with np.errstate(over="ignore"):
            rewards = rollouts.rewards / state.unit - state.level / state.unit
        local = Rollouts(state.scaler.scale(rollouts.contexts), z, rewards)
        local = local[within_reach(z) & (np.abs(rewards) < 1e30)]
        breadth = context_breadth(local.contexts[-max(n, RECENT) :])
        tested = [old.tested(local[-n:]) if self.unit else old for old in state.learners]
        # A learner with memory has the older rollouts in its prior, unless told to see them again.
        fits = [
            each.fitted(local[-n:] if each.memory and not self.options.window else local, breadth)
            for each in tested
        ]
        best, notes = min(fits, key=lambda fit: fit[0].loss)

        model, pace = best.model, next_pace(self.pace, best, n)
        gradients = 2 * local.contexts[-notes["window"] :] @ model.D.T + model.r1
        region = TrustRegion(-2 * model.A, gradients)
        move, kl_bound, entropy_change = self._bounded(policy, region, best, n, breadth, pace)
        notes |= {
            "kl": move.kl,
            "kl_bound": kl_bound,
            "entropy_bound": policy.entropy + entropy_change,
            "model_error": best.error if self.unit else None,
        }
        gradient = state.scaler.unscale(model.r1, 2 * model.D)
        new = moved(policy, move, *gradient)
        for share in RETREATS:
            if log and not supported(new, policy, log, best.error):
                move = replace(move, response=share * move.response)
                new = moved(policy, move, *gradient)
        learners = tuple(each.recentred(move, model) for each, _ in fits)
        return Step(new, replace(state, learners=learners, pace=pace), notes)

    def _remember(self, batch: Rollouts) -> "AdaptiveUpdate":
        n, seen = len(batch), self.seen + len(batch)
        earlier = self.rollouts.rewards[::-1][: max(0, RECENT - n)]
        batch = replace(batch, rewards=tame(batch.rewards, earlier))
        kept = max(n, RECENT, *(each.window for each in self.learners))
        detail = math.sqrt(1 + seen / (DETAIL_ROLLOUTS * batch.params.shape[1]))
        scaler = self.scaler.observe(batch.contexts, detail)
        return replace(self, rollouts=(self.rollouts + batch)[-kept:], scaler=scaler, seen=seen)

    def _standardise(self, recent: Array) -> "AdaptiveUpdate":
        level, unit = mean_and_std(recent)
        unit = max(unit, 1e-300)
        learners = self.learners
        if self.unit:
            shift = self.level / unit - level / unit
            learners = tuple(each.rescaled(self.unit / unit, shift) for each in learners)
        return replace(self, learners=learners, level=level, unit=unit)

    def _bounded(
        self,
        policy: LinearGaussianPolicy,
        region: TrustRegion,
        learner: OnlineModel,
        n: int,
        breadth: float,
        pace: float,
    ) -> tuple[Move, float, float]:
        """The step, with the bounds on its KL and on its change of entropy."""
        options = self.options
        narrowed = bool(np.all(spreads(policy) < 2 * self.first_spread))
        move, change = paced_step(region, learner, n, breadth, pace, narrowed)
        kl_bound = options.kl_bound or move.kl * (1 + 1e-6) + 1e-12
        if options.entropy_decay is not None:
            change = scheduled_change(policy.entropy, options.entropy_decay, options.min_entropy)
        if options.kl_bound or options.entropy_decay is not None:
            change = min(change, 0.0)
            move = region.solve(kl_bound, change)
        if worsens_conditioning(policy.factor @ move.factor, policy.factor, self.first_spread):
            move, change = region.without_spread(move), min(change, 0.0)
        return move, kl_bound, change
