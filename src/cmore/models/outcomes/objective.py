"""The loss and the safety of a setting, from the outcome model. It needs NumPy alone.

The loss is a composite function, as in Astudillo and Frazier, Bayesian Optimization of Composite
Functions (2019). A setting is safe where every limit holds at an upper confidence bound, as in Sui
et al., Safe Exploration for Optimization with Gaussian Processes (2015). Stored policies depend on
the constants here.
"""

import copy

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.stack import Moments
from cmore.models.outcomes.misses import beyond, cost, cost_derivatives
from cmore.models.outcomes.model import LIMITS, MAX, MIN, OUTCOME, REWARD, OutcomeModel
from cmore.problem.goals import Goals, miss_cost

SAFETY_STDS = 3.0  # √β of a limit's bound; at 2, several times as many trials break a limit
SAFETY_MARGIN = 0.07  # of the start's distance from a limit, kept for kinks that a GP cannot fit
TRUST_RADIUS = 0.4  # first σ from a safe trial, times ⁴√parameters: a tenth of a usual range
SCOUT_RADIUS = 1.0  # the same for a few trials of a batch, as a study of batches takes few steps
CONTEXT_WEIGHT = 0.5  # in the distance to a failed trial, as parameters cause most failures
RANGE_EDGE = 0.1  # tolerances, over which a range's edge is rounded off even where all is known
SHORTFALL_EDGE = 0.02  # of the front's extent, over which a goal's aspiration is rounded off


class Objective:
    """The `goals` as a function of the `model`'s posterior, over rows of x and u.

    Its moments have a row for each of its `targets`, in its unit; one for each of its `gains`,
    which are the outcomes with a goal and then the reward; and one for each of its `limits`. One
    that does not `optimise` has the limits alone. `caution` is that of `misses.cost`. A gain is
    taken to fall short of its mean by `risk` standard deviations.

    The gains are added up, unless it `balances` them. Its loss is then their distance from an
    aspiration, as in Wierzbicki's reference point method (1980), so each aspiration leads to
    another point of the Pareto front.

    What is `wanted` has the shape (rows, 2, targets + gains). For a target it holds the low and the
    high end, and for a gain the aspiration and the weight of a shortfall.
    """

    def __init__(
        self,
        model: OutcomeModel,
        goals: Goals | None,
        optimise: bool,
        caution: float = 0,
        risk: float = 0,
        balances: bool = False,
    ) -> None:
        self.model, self.goals, self.caution, self.risk = model, goals, caution, risk
        kinds = (goals.targeted, goals.aimed) if goals and optimise else np.zeros((2, 0), bool)
        self.targets, aims = (
            tuple(filter(None, (model.find(OUTCOME, j) for j in np.flatnonzero(kind).tolist())))
            for kind in kinds
        )
        reward = model.find(REWARD) if optimise else None
        self.gains = aims + ((reward,) if reward else ())
        self.limits = tuple(each for each in model.processes if each.role in LIMITS)
        self.scored = self.targets + self.gains
        self.optimises, self.at_limits = bool(self.scored), slice(len(self.scored), None)
        self.at_gains = slice(len(self.targets), len(self.scored))
        self.balances = len(self.gains) > 1 and (balances or bool(goals and goals.seeks_front))
        self.trust_radius = TRUST_RADIUS
        signs = [goals.direction[each.outcome] for each in aims] if goals else []
        self._signs = np.array([*signs, *[1] * bool(reward)], float)[:, None]
        ranged = [goals.ranged[each.outcome] for each in self.targets] if goals else []
        self.ranged = np.array(ranged, bool)

    def scouting(self) -> "Objective":
        """The same with a wider trust region, for the few trials of a large batch that go ahead."""
        bolder = copy.copy(self)
        bolder.trust_radius = SCOUT_RADIUS
        return bolder

    def moments(self, x: Array, u: Array, slopes: bool = False) -> Moments:
        """With `slopes`, they have the gradients in the parameters that are numbers."""
        stack = self.model.stack(self.scored + self.limits)
        return stack.moments(np.hstack([x, u]), slopes * len(self.model.params.numbers))

    def wanted(self, inputs: Array) -> Array:
        """What is wanted for each of a policy's `inputs`, as yet with no aspirations."""
        wanted = np.zeros((len(inputs), 2, len(self.scored)))
        if self.goals is not None:
            used = np.array([each.outcome for each in self.targets], int)
            low = self.goals.targets(inputs)[:, used]
            high = np.where(self.ranged, self.goals.target_high[used], low)
            units = [each.unit for each in self.targets]
            wanted[..., : len(used)] = np.stack([low, high], axis=1) / units
        return wanted

    def gained(self, moments: Moments, stds: float = 0.0) -> Moments:
        """The moments of the gains, of which more is better, raised by so many deviations."""
        mean, std, mean_slope, std_slope = (each[self.at_gains] for each in moments)
        slope = self._signs[..., None] * mean_slope + stds * std_slope
        return Moments(self._signs * mean + stds * std, 0 * std, slope, 0 * std_slope)

    def misses(self, moments: Moments, wanted: Array) -> Moments:
        """The moments of each target's miss. A range has its expected miss, with no deviation."""
        k = len(self.targets)
        own, (low, high) = Moments(*(each[:k] for each in moments)), wanted[..., :k].swapaxes(0, 1)
        misses = own._replace(mean=own.mean - np.where(self.ranged, 0, low).T)
        if not self.ranged.any():
            return misses
        pairs = zip(beyond(own, low.T, high.T, RANGE_EDGE), misses, strict=True)
        return Moments(*(np.where(self.ranged, a.T, b.T).T for a, b in pairs))

    def loss(self, moments: Moments, wanted: Array) -> Array:
        """The cost less the gains, both pessimistic, so that its minimum is near the data."""
        missed = cost(self.misses(moments, wanted), self.caution)
        return missed + self.gain_loss(moments, wanted, -self.risk)

    def optimistic_cost(self, moments: Moments, wanted: Array, stds: float) -> Array:
        """The cost of the targets, if each outcome turns out so many deviations better."""
        k = len(self.targets)
        mean, std, (low, high) = (
            moments.mean[:k].T,
            moments.std[:k].T,
            wanted[..., :k].swapaxes(0, 1),
        )
        gaps = np.abs(mean - np.clip(mean, low, high))
        return miss_cost(gaps) - stds * miss_cost(np.where(self.ranged, np.minimum(std, gaps), std))

    def gain_loss(self, moments: Moments, wanted: Array, stds: float) -> Array:
        """The gains' part of the loss, if each turns out so many deviations above its mean."""
        gains = self.gained(moments, stds)
        return cost(self._shortfalls(gains, wanted), 0) if self.balances else -gains.mean.sum(0)

    def gauss_newton(self, moments: Moments, wanted: Array) -> tuple[Array, Array]:
        """The gradient of each row's `loss`, and the Gauss-Newton Hessian of its costs."""
        gradient, hessian = cost_derivatives(self.misses(moments, wanted), self.caution)
        gains = self.gained(moments, -self.risk)
        if not self.balances:
            return gradient - gains.mean_slope.sum(axis=0), hessian
        slope, curvature = cost_derivatives(self._shortfalls(gains, wanted), 0)
        return gradient + slope, hessian + curvature

    def gain_std(self, x: Array, other: Array, u: Array, wanted: Array) -> Array:
        """About how uncertain the difference in loss between two settings is, in each context."""
        stack, k = self.model.stack(self.scored + self.limits), len(self.targets)
        stds = stack.difference_std(np.hstack([x, u]), np.hstack([other, u]))
        gains = stds[self.at_gains] * (wanted[:, 1, k:].T / 2 if self.balances else 1)
        if self.ranged.any():  # a range adds no doubt where it is sure to be met
            misses = self.misses(self.moments(x, u), wanted).mean
            stds[:k] = np.where(self.ranged[:, None], np.minimum(stds[:k], misses), stds[:k])
        return np.hypot(miss_cost(stds[:k].T), np.linalg.norm(gains, axis=0))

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
            trusted &= distance <= self.trust_radius**2 * len(model.params.choices) ** 0.5
        if len(model.unsafe):
            weights = np.repeat([1, CONTEXT_WEIGHT], [n, u.shape[1]])
            to_safe, to_unsafe = (
                _least_squared_distance(np.hstack([x, u]) * weights, trials * weights)
                for trials in (model.safe, model.unsafe)
            )
            trusted &= to_safe <= to_unsafe
        return trusted

    def _shortfalls(self, gains: Moments, wanted: Array) -> Moments:
        """By how much each gain falls short of its aspiration, in its weight."""
        aspiration, weight = wanted[..., self.at_gains].transpose(1, 2, 0)
        mean, slope = weight * (gains.mean - aspiration), weight[..., None] * gains.mean_slope
        return beyond(gains._replace(mean=mean, mean_slope=slope), 0.0, np.inf, SHORTFALL_EDGE)


def _least_squared_distance(rows: Array, others: Array) -> Array:
    """From each row to the nearest of the `others`; infinite if there is none."""
    partial = np.sum(others**2, axis=1) - 2 * rows @ others.T
    return np.sum(rows**2, axis=1) + partial.min(axis=1, initial=np.inf)
