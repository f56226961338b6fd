"""C-MORE's update as the paper prints it: one model of the raw numbers, and fixed bounds."""

from dataclasses import dataclass, replace

from cmore._storage import stored
from cmore.models.quadratic.model import Estimator, QuadraticModel
from cmore.models.quadratic.nuclear import NuclearNorm
from cmore.optimizers.base import Step
from cmore.optimizers.local.options import Options
from cmore.optimizers.local.trust_region import TrustRegion, moved, scheduled_change
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy

# The values of Tangkaratt et al. (2017)
KL_BOUND = 0.9  # ε
ENTROPY_DECAY = 0.99  # γ
WINDOW_BATCHES = 5  # batches that the model is fitted to


@stored
@dataclass(frozen=True, eq=False)
class PaperUpdate:
    """The state of the paper's Algorithm 1."""

    options: Options
    window: int
    estimator: Estimator
    rollouts: Rollouts
    model: QuadraticModel

    @staticmethod
    def start(policy: LinearGaussianPolicy, options: Options, batch_size: int) -> "PaperUpdate":
        """The state before the first rollout."""
        window = options.window or WINDOW_BATCHES * batch_size
        zero = QuadraticModel.zero(*policy.gain.shape)
        return PaperUpdate(options, window, options.model or NuclearNorm(), Rollouts.none(), zero)

    def update(self, policy: LinearGaussianPolicy, batch: Rollouts) -> Step["PaperUpdate"]:
        """Fit the window, and take the step of the paper's closed form."""
        options, estimator = self.options, self.estimator
        data = (self.rollouts + batch)[-self.window :]
        model, estimator = estimator._refit(
            data.params, data.contexts, data.rewards, self.model, options.memory or 0.0
        )

        state = replace(self, estimator=estimator, rollouts=data, model=model)
        if data.rewards.min() == data.rewards.max():  # the penalty alone would shape the model
            return Step(policy, state)

        factor = policy.factor
        constant = factor.T @ (2 * model.A @ policy.offset + model.r1)
        linear = 2 * factor.T @ (model.A @ policy.gain + model.D)
        region = TrustRegion(-2 * factor.T @ model.A @ factor, constant + data.contexts @ linear.T)
        kl_bound = options.kl_bound or KL_BOUND
        decay = ENTROPY_DECAY if options.entropy_decay is None else options.entropy_decay
        change = scheduled_change(policy.entropy, decay, options.min_entropy)
        move = region.solve(kl_bound, change)
        notes = estimator._notes() | {
            "kl": move.kl,
            "kl_bound": kl_bound,
            "entropy_bound": policy.entropy + change,
            "rank": model.rank,
            "window": len(data),
            "memory": options.memory or 0.0,
            "model_error": self._held_out_error(batch),
        }
        return Step(moved(policy, move, constant, linear), state, notes)

    def _held_out_error(self, batch: Rollouts) -> float | None:
        if not len(self.rollouts) or batch.rewards.var() == 0:
            return None
        errors = batch.rewards - self.model.predict(batch.params, batch.contexts)
        return float(errors.var() / batch.rewards.var())
