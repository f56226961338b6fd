"""The loss and the safety of a setting, from the outcome model. It needs NumPy alone.

The loss is a composite function, as in Astudillo and Frazier, Bayesian Optimization of Composite
Functions (2019). A setting is safe where every limit holds at an upper confidence bound, as in Sui
et al., Safe Exploration for Optimization with Gaussian Processes (2015). Stored policies depend on
the constants here.
"""

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.stack import Moments
from cmore.models.outcomes.model import LIMITS, MAX, MIN, OUTCOME, REWARD, OutcomeModel
from cmore.problem.goals import Goals, miss_cost

SAFETY_STDS = 3.0  # √β of a limit's bound; at 2, several times as many trials break a limit
SAFETY_MARGIN = 0.07  # of the start's distance from a limit, kept for kinks that a GP cannot fit
TRUST_RADIUS = 0.4  # first σ from a safe trial, times ⁴√parameters: a tenth of a usual range
CONTEXT_WEIGHT = 0.5  # in the distance to a failed trial, as parameters cause most failures
TARGET_RISK = 0.5  # the share of an outcome's posterior variance that counts as squared miss


class Objective:
    """The `goals` as a function of the `model`'s posterior, over rows of x and u.

    Its moments have a row for each of its `targets`, in its unit; one for its `reward`; and one
    for each of its `limits`. One that does not `optimise` has the limits alone. A miss far over its
    standard deviation counts as `caution` of those deviations larger. Without that, a slope that
    is mere noise would be followed for as long as the miss is large. The reward is taken to fall
    short of its mean by `risk` standard deviations.
    """

    def __init__(
        self,
        model: OutcomeModel,
        goals: Goals | None,
        optimise: bool,
        caution: float = 0,
        risk: float = 0,
    ) -> None:
        self.model, self.goals, self.caution, self.risk = model, goals, caution, risk
        targeted = np.flatnonzero(goals.targeted).tolist() if goals and optimise else []
        self.targets = tuple(filter(None, (model.find(OUTCOME, j) for j in targeted)))
        self.reward = model.find(REWARD) if optimise else None
        self.limits = tuple(each for each in model.processes if each.role in LIMITS)
        self._scored = self.targets + ((self.reward,) if self.reward else ())
        self.optimises, self.at_limits = bool(self._scored), slice(len(self._scored), None)

    def moments(self, x: Array, u: Array, slopes: bool = False) -> Moments:
        stack = self.model.stack(self._scored + self.limits)
        return stack.moments(np.hstack([x, u]), slopes * x.shape[1])

    def wanted(self, inputs: Array) -> Array:
        """For each of a policy's `inputs`, a row with each of the `targets` in its unit."""
        if self.goals is None:
            return np.empty((len(inputs), 0))
        used = np.array([each.outcome for each in self.targets], int)
        return self.goals.targets(inputs)[:, used] / [each.unit for each in self.targets]

    def loss(self, moments: Moments, wanted: Array) -> Array:
        """The cost less the reward, both pessimistic, so that its minimum is near the data."""
        k, cost = len(self.targets), self._cost(moments, wanted)[0]
        return cost - moments.mean[k] + self.risk * moments.std[k] if self.reward else cost

    def gauss_newton(self, moments: Moments, wanted: Array) -> tuple[Array, Array]:
        """The gradient in x of each row's `loss`, and the Gauss-Newton Hessian of its cost."""
        k = len(self.targets)
        cost, misses, size = self._cost(moments, wanted)
        std, jacobian = moments.std[:k], np.vstack([moments.mean_slope[:k], moments.std_slope[:k]])
        # The squared cost's derivatives in each mean and deviation, and the curvature in each.
        stiffness = np.vstack([1 + 2 * self.caution * std / size, np.full(std.shape, TARGET_RISK)])
        pulls = stiffness * np.vstack([misses, std])
        pulls[k:] += self.caution * misses**2 / size
        weighted = jacobian / (k * cost + 1e-12)[:, None]
        gradient = np.einsum("kn,kni->ni", pulls, weighted)
        if self.reward:
            gradient += self.risk * moments.std_slope[k] - moments.mean_slope[k]
        hessian = (stiffness[..., None] * weighted).transpose(1, 2, 0) @ jacobian.swapaxes(0, 1)
        return gradient, hessian

    def gain_std(self, x: Array, other: Array, u: Array) -> Array:
        """About how uncertain the difference in loss between two settings is, in each context."""
        stack, k = self.model.stack(self._scored + self.limits), len(self.targets)
        stds = stack.difference_std(np.hstack([x, u]), np.hstack([other, u]))
        return np.hypot(miss_cost(stds[:k].T), stds[k] if self.reward else 0)

    def bounds(self, moments: Moments) -> tuple[Array, Array]:
        """Each limit's upper confidence bound, which is safe up to 0, and its gradient in x."""
        mean, std, mean_slope, std_slope = (each[self.at_limits] for each in moments)
        return mean + SAFETY_STDS * std + SAFETY_MARGIN, mean_slope + SAFETY_STDS * std_slope

    def excess(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation by which each row is past each limit.

        A limit's own process saturates past the limit. So this takes the outcome's process, which
        can tell a setting that is far too hot from one that is a little too hot.
        """
        goals, pairs = self.goals, []
        for limit in self.limits:
            own = self.model.find(OUTCOME, limit.outcome) if limit.role in (MIN, MAX) else None
            mean, std, *_ = self.model.stack((own or limit,)).moments(np.hstack([x, u]))
            if own and goals:
                sign, edge = (1, goals.high) if limit.role == MAX else (-1, goals.low)
                mean = sign * (mean * own.unit - edge[own.outcome]) / limit.unit
                std = std * own.unit / limit.unit
            pairs.append((mean[0], std[0]))
        mean, std = np.reshape(pairs, (-1, 2, len(x))).swapaxes(0, 1)
        return mean, std

    def is_trusted(self, x: Array, u: Array) -> Array:
        """Whether each row is near a safe trial, and nearer to one than to any unsafe one.

        This needs no model, so it holds also beside a cliff, and where trials measure nothing.
        """
        model, n, trusted = self.model, x.shape[1], np.ones(len(x), bool)
        if self.limits:
            distance = _least_squared_distance(x / model.stretch, model.safe[:, :n] / model.stretch)
            trusted &= distance <= TRUST_RADIUS**2 * n**0.5
        if len(model.unsafe):
            weights = np.repeat([1, CONTEXT_WEIGHT], [n, u.shape[1]])
            to_safe, to_unsafe = (
                _least_squared_distance(np.hstack([x, u]) * weights, trials * weights)
                for trials in (model.safe, model.unsafe)
            )
            trusted &= to_safe <= to_unsafe
        return trusted

    def _cost(self, moments: Moments, wanted: Array) -> tuple[Array, Array, Array]:
        """The pessimistic cost, the misses, and the root mean square that each miss may have."""
        k = len(self.targets)
        misses, std = moments.mean[:k] - wanted.T, moments.std[:k]
        size = np.hypot(misses, std) + 1e-300
        squares = misses**2 * (1 + 2 * self.caution * std / size) + TARGET_RISK * std**2
        return miss_cost(np.sqrt(squares.T)), misses, size


def _least_squared_distance(rows: Array, others: Array) -> Array:
    """From each row to the nearest of the `others`; infinite if there is none."""
    partial = np.sum(others**2, axis=1) - 2 * rows @ others.T
    return np.sum(rows**2, axis=1) + partial.min(axis=1, initial=np.inf)
