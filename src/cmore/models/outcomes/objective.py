"""The loss and the safety of a setting, from the outcomes' posteriors. It needs NumPy alone.

The loss is a composite function, as in Astudillo and Frazier, Bayesian Optimization of Composite
Functions (2019). A setting is safe where every limit holds at an upper confidence bound, as in Sui
et al., Safe Exploration for Optimization with Gaussian Processes (2015).
"""

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.stack import Moments, PosteriorStack

SAFETY_STDS = 3.0  # √β of a limit's bound; at 2, several times as many rollouts break a limit
SAFETY_MARGIN = 0.07  # of the start's distance from a limit, kept for kinks that a GP cannot fit
TRUST_RADIUS = 0.4  # first σ from a safe rollout, times ⁴√parameters: a tenth of a usual range
CONTEXT_WEIGHT = 0.5  # in the distance to a failed rollout, as parameters cause most failures
TARGET_RISK = 0.5  # the share of an outcome's posterior variance that counts as squared miss
REWARD_RISK = 0.5  # standard deviations by which the reward is taken to fall short of its mean


@stored
@dataclass(frozen=True, eq=False)
class Objective:
    """Posteriors over [x, u]: scaled parameters, and scaled contexts.

    Attributes:
        processes: `n_targets` of outcomes in their tolerances; the reward's if `has_reward`; and
            then each limit's excess, in units of the start's distance from that limit.
        safe: Rows of [x, u] of the rollouts that were seen to keep every limit.
        unsafe: Those of the rest, failed ones included.
    """

    processes: PosteriorStack
    n_targets: int
    has_reward: bool
    safe: Array
    unsafe: Array

    @property
    def limits(self) -> slice:
        """Where the limits' processes are in the stack."""
        return slice(self.n_targets + self.has_reward, None)

    @property
    def has_limits(self) -> bool:
        return len(self.processes.level) > self.limits.start

    def moments(self, x: Array, u: Array, slopes: bool = False) -> Moments:
        return self.processes.moments(np.hstack([x, u]), slopes * x.shape[1])

    def loss(self, moments: Moments, targets: Array) -> Array:
        """The cost less the reward, both pessimistic, so that its minimum is near the data."""
        k, cost = self.n_targets, self._cost(moments, targets)
        return cost - moments.mean[k] + REWARD_RISK * moments.std[k] if self.has_reward else cost

    def gauss_newton(self, moments: Moments, targets: Array) -> tuple[Array, Array]:
        """The gradient in x of each row's `loss`, and the Gauss-Newton Hessian of its cost."""
        k, root = self.n_targets, TARGET_RISK**0.5
        residuals = np.vstack([moments.mean[:k] - targets.T, root * moments.std[:k]])
        jacobian = np.vstack([moments.mean_slope[:k], root * moments.std_slope[:k]])
        weighted = jacobian / (k * self._cost(moments, targets) + 1e-12)[:, None]
        gradient = np.einsum("kn,kni->ni", residuals, weighted)
        if self.has_reward:
            gradient += REWARD_RISK * moments.std_slope[k] - moments.mean_slope[k]
        return gradient, weighted.transpose(1, 2, 0) @ jacobian.swapaxes(0, 1)

    def bounds(self, moments: Moments) -> tuple[Array, Array]:
        """Each limit's upper confidence bound, which is safe up to 0, and its gradient in x."""
        mean, std, mean_slope, std_slope = (each[self.limits] for each in moments)
        return mean + SAFETY_STDS * std + SAFETY_MARGIN, mean_slope + SAFETY_STDS * std_slope

    def is_trusted(self, x: Array, u: Array) -> Array:
        """Whether each row is near a safe rollout, and nearer to one than to any unsafe one.

        This needs no model, so it holds also beside a cliff, and where rollouts measure nothing.
        """
        n, trusted = x.shape[1], np.ones(len(x), bool)
        if self.has_limits:
            trusted &= _least_squared_distance(x, self.safe[:, :n]) <= TRUST_RADIUS**2 * n**0.5
        if len(self.unsafe):
            weights = np.repeat([1, CONTEXT_WEIGHT], [n, u.shape[1]])
            to_safe, to_unsafe = (
                _least_squared_distance(np.hstack([x, u]) * weights, rollouts * weights)
                for rollouts in (self.safe, self.unsafe)
            )
            trusted &= to_safe <= to_unsafe
        return trusted

    def _cost(self, moments: Moments, targets: Array) -> Array:
        k = self.n_targets
        squares = (moments.mean[:k] - targets.T) ** 2 + TARGET_RISK * moments.std[:k] ** 2
        return np.sqrt(squares.sum(axis=0) / max(k, 1))


def _least_squared_distance(rows: Array, others: Array) -> Array:
    partial = np.sum(others**2, axis=1) - 2 * rows @ others.T
    return np.sum(rows**2, axis=1) + partial.min(axis=1, initial=np.inf)
