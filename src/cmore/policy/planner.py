"""For each context, the best setting that the outcome models call safe. It needs NumPy alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.stack import Moments
from cmore.models.outcomes.objective import Objective
from cmore.policy.region import Region
from cmore.policy.sqp import damped_steps

WAY_FROM_START = np.array([0, 0.5, 0.8, 0.93])  # to the seeds, in case none of those is safe
NEAREST_SEEDS = 8  # safe rollouts in like contexts, so that what was safe there is not forgotten
EXCESS_PRICE = 1.2  # over the multiplier: above 1, the penalty is exact
ITERATIONS = 6  # of SQP; few are needed, as the seeds are earlier solutions
DAMPING_RADII = np.array([0.03, 0.2, 1, 6, 100])  # in first σ; the last is Gauss-Newton's own step
MAX_LENGTHS = np.minimum(1.5 * DAMPING_RADII, 1.0)  # of those steps, over which the models hold
SLACK_USED = 0.8  # of a limit's slack in one step, which leaves room for its curvature
EXCESS_UNDONE = 1.3  # of a limit's excess in one step, so that the step ends inside it
ROUNDINGS = 24  # points on the grid of steps that are compared, around the continuous solution
CONTEXTS_AT_ONCE = 32  # which bounds the memory of a large batch


class Query(NamedTuple):
    """Scaled contexts `u`, the `targets` in tolerances, and scaled parameters for each context.

    The network has `proposed` those, and the user trusts the `start`. `is_novel` marks the contexts
    that lie outside all that were seen.
    """

    u: Array
    targets: Array
    proposed: Array
    start: Array
    is_novel: Array


class Candidates(NamedTuple):
    """Scaled parameters, with their `loss` and the largest `excess` of a limit's bound."""

    x: Array
    loss: Array
    excess: Array
    is_trusted: Array
    moments: Moments

    @property
    def is_safe(self) -> Array:
        return self.is_trusted & (self.excess == 0)

    def best(self) -> "Candidates":
        """For each context the safe candidate of least loss, or else the least unsafe."""
        rank = np.where(self.is_trusted, self.excess > 0, 2)
        values = np.where(self.excess > 0, self.excess, self.loss)
        return self.least(np.where(rank == rank.min(axis=0), values, np.inf))

    def least(self, values: Array) -> "Candidates":
        """For each context the candidate with the least of these `values`."""
        chosen, contexts = values.argmin(axis=0), np.arange(values.shape[1])
        x, loss, excess, is_trusted = (each[chosen, contexts] for each in self[:4])
        moments = Moments(*(each[:, chosen * len(contexts) + contexts] for each in self.moments))
        return Candidates(x, loss, excess, is_trusted, moments)


@stored
@dataclass(frozen=True, eq=False)
class Planner:
    """Minimises the `objective` for each context by SQP, from the best of some `seeds`.

    If the objective holds limits alone, it minimises the distance from the network's proposal.

    Attributes:
        params: Scales parameters as the objective takes them, in first σ.
        contexts: The same for the network's inputs.
        target: For each of the objective's targets, its value, or NaN.
        target_column: In that case, the input that gives it.
    """

    objective: Objective
    params: Affine
    contexts: Affine
    target: Array
    target_column: Array
    tolerance: Array
    seeds: Array

    @property
    def optimises(self) -> bool:
        """Whether the objective has a loss of its own."""
        return self.objective.limits.start > 0

    def query(self, inputs: Array, held: Array, proposed: Array, start: Array) -> Query:
        """For the network's `inputs`, which are `held` within the range seen."""
        targets = np.tile(self.target, (len(inputs), 1))
        from_context = np.isnan(self.target)
        targets[:, from_context] = inputs[:, self.target_column[from_context]]
        x, is_novel = self.params, (inputs != held).any(axis=1)
        return Query(self.contexts(held), targets / self.tolerance, x(proposed), x(start), is_novel)

    def best(
        self, inputs: Array, held: Array, proposed: Array, start: Array, region: Region
    ) -> Array:
        """The parameters for each context: the `start` unless something is safe and better."""
        found = region.nearest(start)
        for first in range(0, len(found), CONTEXTS_AT_ONCE):
            part = slice(first, first + CONTEXTS_AT_ONCE)
            query = self.query(inputs[part], held[part], proposed[part], found[part])
            x, is_better = self._solve(query, region)
            found[part] = np.where(is_better[:, None], self.unscaled(x), found[part])
        return region.nearest(found)

    def assess(self, x: Array, query: Query, slopes: bool = False) -> Candidates:
        """Some candidates for each context, of shape (candidates, contexts, parameters)."""
        n, rows, objective = len(x), x.reshape(-1, x.shape[-1]), self.objective
        u = np.tile(query.u, (n, 1))
        moments = objective.moments(rows, u, slopes)
        if self.optimises:
            loss = objective.loss(moments, np.tile(query.targets, (n, 1)))
        else:
            loss = np.linalg.norm(x - query.proposed, axis=-1).ravel()
        excess = objective.bounds(moments)[0].max(axis=0, initial=0)
        parts = (loss, excess, objective.is_trusted(rows, u))
        loss, excess, is_trusted = (each.reshape(n, -1) for each in parts)
        return Candidates(x, loss, excess, is_trusted, moments)

    def start_is_unsafe(self, query: Query) -> Array:
        """In which contexts the start is clearly past a limit, and so no place to fall back to."""
        mean, std, *_ = self.objective.moments(query.start, query.u)
        return (mean - std)[self.objective.limits].max(axis=0, initial=0) > 0

    def unscaled(self, x: Array) -> Array:
        return self.params.centre + x * self.params.inverse

    def _solve(self, query: Query, region: Region) -> tuple[Array, Array]:
        """The best scaled parameters for each context, and whether they replace the start."""
        seeds = self.params(region.relaxed(self.unscaled(self._seeds(query))))
        best = iterate = self.assess(self.assess(seeds, query).best().x[None], query, True).best()
        for _ in range(ITERATIONS):
            steps, price = self._steps(iterate, query, region)
            moved = self.params(region.relaxed(self.unscaled(iterate.x + steps)))
            found = self.assess(np.concatenate([[best.x, iterate.x], moved]), query, slopes=True)
            # Along a curved limit each step ends just outside it, and the next one comes back. So
            # the iterate follows an exact penalty function, while `best` has to be safe.
            best, last = found.best(), iterate.x
            merit = np.where(found.is_trusted, found.loss + price * found.excess, np.inf)
            iterate = found.least(merit)
            if (iterate.x == last).all():
                break
        if (steps := region.steps(params := self.unscaled(best.x))).any():
            # A fixed, even spread of offsets, from Weyl's sequence; the first is 0.
            turns = np.outer(np.arange(ROUNDINGS), np.sqrt(np.arange(steps.shape[1]) + 2.5))
            offsets = (2 * ((turns + 0.5) % 1) - 1)[:, None] * steps
            near = region.nearest(np.concatenate([params + offsets, self.unscaled(seeds)]))
            best = self.assess(self.params(near), query).best()

        is_better = best.is_safe
        if self.optimises:
            # The start is taken at its mean, so that only a clear gain replaces it.
            at_start = self.objective.moments(query.start, query.u)
            at_start = at_start._replace(std=0 * at_start.std)
            is_better &= best.loss < self.objective.loss(at_start, query.targets)
        if self.objective.has_limits:
            is_better = is_better & ~query.is_novel | self.start_is_unsafe(query)
        return best.x, is_better

    def _seeds(self, query: Query) -> Array:
        """Parameters to search from: the latest safe ones, and those of the nearest contexts."""
        size, safe = query.start.shape[1], self.objective.safe
        latest = np.broadcast_to(self.seeds[:, None], (len(self.seeds), *query.start.shape))
        distances = np.sum(safe[:, size:] ** 2, axis=1) - 2 * query.u @ safe[:, size:].T
        nearest = safe[np.argsort(distances, kind="stable")[:, :NEAREST_SEEDS].T, :size]
        between = query.start + WAY_FROM_START[:, None, None] * (latest.mean(axis=0) - query.start)
        return np.concatenate([between, query.proposed[None], latest, nearest])

    def _steps(self, at: Candidates, query: Query, region: Region) -> tuple[Array, Array]:
        """For each damping, a step from each context's candidate; and the price of an excess."""
        if self.optimises:
            gradient, hessian = self.objective.gauss_newton(at.moments, query.targets)
        else:
            gradient = at.x - query.proposed
            hessian = np.broadcast_to(np.eye(at.x.shape[1]), (*at.x.shape, at.x.shape[1]))
        bounds, slopes = self.objective.bounds(at.moments)
        rows, slack = region.linearised(self.unscaled(at.x))
        rows = np.concatenate([slopes.swapaxes(0, 1), rows * self.params.inverse], axis=1)
        slack = np.hstack([-(bounds * np.where(bounds < 0, SLACK_USED, EXCESS_UNDONE)).T, slack])
        steps = damped_steps(gradient, hessian, rows, slack, DAMPING_RADII)
        lengths = np.linalg.norm(steps, axis=-1) + 1e-12
        steps *= np.minimum(1, MAX_LENGTHS[:, None] / lengths)[..., None]
        # About the Lagrange multiplier of the tightest limit, times a safety factor.
        tightest = slopes[bounds.argmax(axis=0), np.arange(len(at.x))] if len(bounds) else gradient
        norms = np.linalg.norm([gradient, tightest], axis=-1) + 1e-12
        return steps, EXCESS_PRICE * norms[0] / norms[1]
