"""Tell rollouts that the policy did not draw from those it did, and find what they can teach.

A linear optimiser takes the distance of the parameters from its mean for random exploration. In a
log from another controller that distance may be constant, or a function of the context, and then
the reward's dependence on the context passes for an effect of the parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from cmore._checks import Array
from cmore._storage import stored
from cmore.contexts import Polynomial
from cmore.optimizers.limits import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy import LinearGaussianPolicy, means, spreads

CHANCE = 1e-7  # per test, of taking the policy's own rollouts for a log
CHANCE_IN_LOG = 1e-3  # the same, just after a log
REACH = 5.0  # a log speaks for draws up to this many of its own standard deviations away
REACH_FOLLOWED = 10.0  # once the policy follows it, so that it can correct an overshoot
BESIDE = 1.3  # a log whose controller is this many of them from the policy was taken elsewhere
BETTER = 0.75  # the share of the policy's own rewards that a better log's median beats
SAME = 2.0  # the ratio of variances within which two batches have one controller
DOUBTED = 4  # updates for which a log like the policy may have passed for its own, and widened it
ENOUGH = 40  # rollouts to judge by: a smaller batch is judged together with those before it
SPARE = 4  # rollouts more than a linear fit has terms: the fewest that show it to be exact
MAX_FEATURES = 100  # with more, no controller is fitted but a constant one
MAX_DEGREE = 5  # of the polynomial that stands for a log's controller


@dataclass(frozen=True)
class Finding:
    """What a batch from a log is good for.

    It is `blind` on the parameters that it did not explore. It is `better` if its rewards beat the
    policy's own, or there are none yet; if not, it is `beside` the point when taken elsewhere.
    `widest` is the most that each parameter may explore after it.
    """

    blind: Array
    beside: bool
    better: bool
    widest: Array


@stored
@dataclass(frozen=True, eq=False)
class Lookout:
    """The `recent` rollouts, the rewards of the policy's `own` latest, and its latest `spreads`.

    In place of outcomes, `recent` has each parameter's distance from the mean of that time, in
    standard deviations. The last batch came from `source`: "policy", a log that is "followed", one
    that was "beside" the point, or one that was "blind" on some parameter.
    """

    recent: Rollouts
    own: Array
    spreads: tuple[Array, ...] = ()
    source: str = "policy"

    def examine(
        self, policy: LinearGaussianPolicy, batch: Rollouts, unclipped: Array
    ) -> tuple[Lookout, Finding | None]:
        """A finding if `batch` is from a log. `unclipped` has its parameters as if not clipped."""
        n, centre, sigma = len(batch), means(policy, batch.contexts), spreads(policy)
        rows = batch.contexts[:, : 0 if batch.contexts.shape[1] > MAX_FEATURES else None]
        z = np.clip((unclipped - centre) / sigma, -MAX_DISTANCE, MAX_DISTANCE)
        recent = self.recent + Rollouts(rows, batch.params, batch.rewards, z)
        sizes = (rows.shape[1] + 1 + SPARE, ENOUGH)
        after = Lookout(recent[-max(sizes) :], self.own, (*self.spreads, sigma)[-DOUBTED:])

        free = ~_excused(policy, batch.params, centre, sigma)
        chance = CHANCE if self.source == "policy" else CHANCE_IN_LOG
        windows = [recent[-size:] for size in sorted({n, *(max(n, size) for size in sizes)})]
        windows = [w for w in windows if _least_chance(w.contexts, w.outcomes[:, free]) < chance]
        if not (windows or _tied(policy, rows, unclipped - centre, free)):
            return replace(after, own=np.append(self.own, batch.rewards)[-ENOUGH:]), None

        began = self.source == "policy" and _goes_on(recent, n)  # and had passed for the policy
        followed = began or self.source == "followed"
        blind, beside = np.zeros(len(sigma), dtype=bool), False
        for window in windows or [recent[-n:]]:
            aims = means(policy, window.contexts) if rows.size else centre.mean(axis=0)
            apart, spread = _in_widths(policy, window, aims)
            blind |= free & (np.hypot(apart, spread) > (REACH_FOLLOWED if followed else REACH))
            beside |= bool(np.sum(apart[free & ~blind] ** 2) > BESIDE**2 * np.sum(free & ~blind))
        if _tied(policy, rows, unclipped - centre, free & ~blind) or blind[free].all():
            blind[:] = True

        own = self.own[:0] if began else self.own
        better = not len(own) or bool(np.mean(own <= np.sort(batch.rewards)[n // 2]) > BETTER)
        beside = beside and not (followed or better)
        source = "blind" if blind.any() else "beside" if beside else "followed"
        found = Finding(blind, beside, better, np.min(after.spreads, axis=0) if began else sigma)
        return replace(after, own=own, source=source), found


def _goes_on(recent: Rollouts, n: int) -> bool:
    """Whether one controller fits the last `n` rollouts and those before them about as well."""
    (last, freedom), (both, more) = (_split(r.contexts, r.params) for r in (recent[-n:], recent))
    if not 0 < freedom < more:
        return False
    alone, added = np.sum(last**2, axis=0), np.sum(both**2, axis=0) - np.sum(last**2, axis=0)
    ratios = added / np.maximum(alone, np.abs(added) / MAX_DISTANCE + np.finfo(float).tiny)
    return bool(ratios.mean() * freedom / (more - freedom) < SAME)


def _excused(policy: LinearGaussianPolicy, params: Array, centre: Array, sigma: Array) -> Array:
    """The parameters whose draws may have lost their spread in rounding or at a bound."""
    rounded = np.zeros(len(sigma), dtype=bool)
    numbers = np.exp(np.clip(params, 0, 30))  # for a whole number that is tuned on a log scale
    for value, step in ((params, 1.0), (np.where(params < 0, 0.5, numbers), 1 / numbers)):
        near = (sigma < step / 2) & (np.abs(params - centre) < step + REACH * sigma)
        rounded |= np.all(near & (np.abs(value - np.round(value)) < 1e-9), axis=0)
    pinned = np.zeros(len(sigma), dtype=bool)
    if policy.bounds is not None:
        low, high = policy.bounds.T
        held = ((params == low) & (centre < low + sigma)) | (
            (params == high) & (centre > high - sigma)
        )
        pinned = held.mean(axis=0) > 0.5
    return pinned | (rounded & bool(np.ptp(params, axis=0).any()))


def _split(rows: Array, values: Array, degree: int = 1) -> tuple[Array, int]:
    """What a polynomial in `rows` leaves of `values`, and the degrees of freedom left in that."""
    n = len(rows)
    rows = rows[:, np.ptp(rows, axis=0) > 0] if rows.shape[1] + 1 < n else rows[:, :0]
    terms = np.ones((n, 1))
    if rows.size:
        rows = rows - rows.mean(axis=0)
        terms = np.hstack([terms, Polynomial(degree)(rows / np.abs(rows).max(axis=0))])
    fit, _, rank, _ = np.linalg.lstsq(terms, values, rcond=1e-9)
    return values - terms @ fit, n - int(rank)


def _least_chance(rows: Array, z: Array) -> float:
    """The least of each column's chances to follow the context, or to spread, as unusually."""
    rest, freedom = _split(rows, z)
    left, explained = np.sum(rest**2, axis=0), np.sum((z - rest) ** 2, axis=0)
    chances = [chdtrc(len(z) - freedom, explained)]
    if freedom:
        chances += [chdtr(freedom, left), chdtrc(freedom, left)]
    return float(np.min(chances, initial=1.0))


def _tied(policy: LinearGaussianPolicy, rows: Array, errors: Array, among: Array) -> bool:
    """Whether a mixture of these parameters hardly varies, as when one follows another."""
    errors, factor = errors[:, among], np.linalg.qr(policy.factor[among].T, mode="r").T
    rest, freedom = _split(rows, errors)
    if not 1 < (p := len(factor)) <= freedom:
        return False
    least = np.linalg.svd(np.linalg.solve(factor, rest.T), compute_uv=False)[-1]
    # Own draws keep each column a χ distance from the span of the others, which bounds this value.
    by_chance = chdtri(freedom - p + 1, 1 - CHANCE / p) / p
    return bool(least < math.sqrt(min(by_chance, freedom / REACH**2)))


def _in_widths(policy: LinearGaussianPolicy, log: Rollouts, aims: Array) -> tuple[Array, Array]:
    """Each parameter's distance from the log's controller to `aims`, and the policy's spread.

    Both are in standard deviations of the log's own exploration around its controller.
    """
    n, k = log.contexts.shape
    degree = max(d for d in range(1, MAX_DEGREE + 1) if d == 1 or math.comb(k + d, d) <= n / 2)
    rest, freedom = _split(log.contexts, log.params, degree)
    if not freedom:
        return np.zeros(policy.n_params), np.zeros(policy.n_params)
    width = np.sqrt(np.sum(rest**2, axis=0) / freedom)
    if k and n >= ENOUGH:  # a controller with steps fits no polynomial, but treats neighbours alike
        width = np.minimum(width, _neighbours_differ(log))
    sigma = spreads(policy)
    if policy.bounds is not None:
        aims = np.clip(aims, *policy.bounds.T)
        sigma = np.minimum(sigma, np.ptp(policy.bounds, axis=1) / 2)
    apart = np.sqrt(np.mean((log.params - rest - aims) ** 2, axis=0))
    width = np.maximum(width, np.maximum(apart, sigma) / MAX_DISTANCE)
    return apart / width, sigma / width


def _neighbours_differ(log: Rollouts) -> Array:
    """Each parameter's change from a context to the nearest, as two in three stay within."""
    from scipy.spatial import KDTree  # slow to import, and needed only for logs

    spans = np.ptp(log.contexts, axis=0)
    points = log.contexts / np.where(spans > 0, spans, 1.0)
    pairs = KDTree(points).query(points, k=2)[1]
    others = np.where(pairs[:, 0] == np.arange(len(log)), pairs[:, 1], pairs[:, 0])
    return np.quantile(np.abs(log.params - log.params[others]), 2 / 3, axis=0)
