"""For each context, the best setting that the outcome model calls safe. It needs NumPy alone.

Stored policies depend on what this file computes, its constants included.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.gp.stack import Moments
from cmore.models.outcomes.model import OutcomeModel
from cmore.models.outcomes.objective import Objective
from cmore.policy.region import Region
from cmore.policy.sqp import damped_steps

WAY_FROM_START = np.array([0, 0.5, 0.8, 0.93])  # to the seeds, in case none of those is safe
SEEDS = 8  # the latest safe trials, and as many in like contexts, from which a search starts
EXCESS_PRICE = 1.2  # over the multiplier: above 1, the penalty is exact
ITERATIONS = 6  # of SQP; few are needed, as the seeds are earlier solutions
DAMPING_RADII = np.array([0.03, 0.2, 1, 6, 100])  # in first σ; the last is Gauss-Newton's own step
MAX_LENGTHS = np.minimum(1.5 * DAMPING_RADII, 1.0)  # of those steps, over which the models hold
SLACK_USED = 0.8  # of a limit's slack in one step, which leaves room for its curvature
EXCESS_UNDONE = 1.3  # of a limit's excess in one step, so that the step ends inside it
NEIGHBOURS = 6  # trials in like contexts, with fewer than which a context counts as rare
MAX_RARITY = 6.0  # times the usual proof, that the rarest context needs
ROUNDINGS = 24  # points on the grid of steps that are compared, around the continuous solution
SWEEPS = 4  # at most, in each of which the best change of one choice is made
RIVALS = 6  # sets of choices whose numbers are optimised, as each choice has its own best ones
CHOICE_SEEDS = 48  # the latest safe trials from which a search among choices starts


@stored
@dataclass(frozen=True)
class Planner:
    """How a policy searches its outcome model.

    Attributes:
        optimises: Whether it minimises the loss. If not, it keeps a network inside the limits.
        caution: With `risk`, how pessimistic the loss is. See `Objective`.
        proof: By how many standard deviations a setting must beat the start, to replace it.
        spacing: The usual `isolation` of a context. One that is more isolated needs more proof.
        extrapolates: Whether the model judges contexts outside the range seen. Those of format 3
            do not: they act as at the edge of that range, or with limits give the start.
    """

    optimises: bool
    caution: float = 0.0
    risk: float = 0.0
    proof: float = 0.0
    spacing: float = 0.0
    extrapolates: bool = True


def isolation(model: OutcomeModel, u: Array) -> Array:
    """The squared distance from each scaled context, within which the model has a few trials."""
    seen = np.vstack([model.safe, model.unsafe])[:, len(model.stretch) :]
    squares = np.sum(u**2, axis=1)[:, None] + np.sum(seen**2, axis=1) - 2 * u @ seen.T
    return np.sort(squares, axis=1)[:, :NEIGHBOURS][:, -1]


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
        return self.least(np.argsort(self.order(), axis=0))

    def order(self) -> Array:
        """For each context the candidates' indices, from the `best` on."""
        rank = np.where(self.is_trusted, self.excess > 0, 2)
        return np.lexsort([np.where(self.excess > 0, self.excess, self.loss), rank], axis=0)

    def least(self, values: Array) -> "Candidates":
        """For each context the candidate with the least of these `values`."""
        chosen, contexts = values.argmin(axis=0), np.arange(values.shape[1])
        x, loss, excess, is_trusted = (each[chosen, contexts] for each in self[:4])
        moments = Moments(*(each[:, chosen * len(contexts) + contexts] for each in self.moments))
        return Candidates(x, loss, excess, is_trusted, moments)


@dataclass(frozen=True)
class Search:
    """A search of the `objective` in the `region`, for each of some scaled contexts `u`.

    Each has its `wanted` outcomes, and the scaled parameters of the `start` and those that a
    network has `proposed`. With limits alone, the loss is the distance from that proposal. It
    starts also from any candidates that another search has `found`.
    """

    objective: Objective
    region: Region
    u: Array
    wanted: Array
    proposed: Array
    start: Array
    found: Array | None = None

    def repeated(self, n: int) -> "Search":
        """The search with all of its contexts `n` times over."""
        u, wanted, proposed, start = (
            np.concatenate([each] * n) for each in (self.u, self.wanted, self.proposed, self.start)
        )
        found = None if self.found is None else np.tile(self.found, (1, n, 1))
        return replace(self, u=u, wanted=wanted, proposed=proposed, start=start, found=found)

    def part(self, i: int) -> "Search":
        """The search in context `i` alone."""
        rows = (each[i : i + 1] for each in (self.u, self.wanted, self.proposed, self.start))
        return Search(self.objective, self.region, *rows)

    def assess(self, x: Array, slopes: bool = False) -> Candidates:
        """Some candidates for each context, of shape (candidates, contexts, parameters)."""
        n, rows, objective = len(x), x.reshape(-1, x.shape[-1]), self.objective
        u = np.tile(self.u, (n, 1))
        moments = objective.moments(rows, u, slopes)
        if objective.optimises:
            loss = objective.loss(moments, np.tile(self.wanted, (n, 1, 1)))
        else:
            loss = np.linalg.norm(x - self.proposed, axis=-1).ravel()
        excess = objective.bounds(moments)[0].max(axis=0, initial=0)
        parts = (loss, excess, objective.is_trusted(rows, u))
        loss, excess, is_trusted = (each.reshape(n, -1) for each in parts)
        return Candidates(x, loss, excess, is_trusted, moments)

    def solve(self, iterations: int = ITERATIONS) -> Candidates:
        """The best candidate for each context, which need not be on the grid of steps."""
        return self.rivals(iterations).best()

    def rivals(self, iterations: int) -> Candidates:
        """The best candidates for each context with a few different sets of choices, or the one.

        Choices are searched by changing one at a time, so no large space is enumerated.
        """
        scale, best = self.objective.model.params, self.assess(self.seeds()).best()
        if not self.region.offered():
            x, loss, excess, is_trusted, moments = self._polished(best.x, iterations)
            return Candidates(x[None], loss[None], excess[None], is_trusted[None], moments)
        for _ in range(SWEEPS):
            found = self.assess(scale(self.region.neighbours(scale.undo(best.x))))
            x = np.take_along_axis(found.x, found.order()[:RIVALS, :, None], axis=0)
            if len(scale.numbers):
                rows = x.reshape(-1, x.shape[2])
                x = self.repeated(len(x))._polished(rows, iterations).x.reshape(x.shape)
            last, best = best, (found := self.assess(x)).best()
            if (last.x == best.x)[:, len(scale.numbers) :].all():
                break
        return found

    def _polished(self, x: Array, iterations: int) -> Candidates:
        """The best candidate for each context that SQP finds from `x`, with the same choices."""
        best = iterate = self.assess(x[None], True).best()
        iterations *= bool(len(self.objective.model.params.numbers))
        for left in reversed(range(iterations * (1 + self.objective.ranged.any()))):
            steps, price = self._steps(iterate)
            moved = self._relaxed(iterate.x + steps)
            found = self.assess(np.concatenate([[best.x, iterate.x], moved]), slopes=left > 0)
            # Along a curved limit each step ends just outside it, and the next one comes back. So
            # the iterate follows an exact penalty function, while `best` has to be safe.
            best, last = found.best(), iterate.x
            merit = np.where(found.is_trusted, found.loss + price * found.excess, np.inf)
            iterate = found.least(merit)
            if (iterate.x == last).all():
                break
        return best

    def rounded(self, best: Candidates) -> Candidates:
        """The best candidates on the grid of steps, near these or among the seeds."""
        model = self.objective.model
        if not (steps := self.region.steps(params := model.params.undo(best.x))).any():
            return best
        # A fixed, even spread of offsets, from Weyl's sequence; the first is 0.
        turns = np.outer(np.arange(ROUNDINGS), np.sqrt(np.arange(steps.shape[1]) + 2.5))
        offsets = (2 * ((turns + 0.5) % 1) - 1)[:, None] * steps
        near = np.concatenate([params + offsets, model.params.undo(self.seeds())])
        return self.assess(model.params(self.region.nearest(near))).best()

    def beats_start(self, best: Candidates, planner: Planner) -> Array:
        """Whether each gains on the start's expected loss, with the proof that the planner asks."""
        objective = self.objective
        if not objective.optimises:
            return np.ones(len(self.u), bool)
        at_start = objective.moments(self.start, self.u)
        gain = objective.loss(at_start._replace(std=0 * at_start.std), self.wanted) - best.loss
        if not planner.proof:
            return gain > 0
        rarity = isolation(objective.model, self.u) / planner.spacing if planner.spacing else 1
        proof = planner.proof * np.clip(rarity, 1, MAX_RARITY)
        return gain > proof * objective.gain_std(best.x, self.start, self.u, self.wanted)

    def safest(self, context: int) -> Array:
        """Among the start and the settings tried, the least likely to be past a limit there."""
        model, size = self.objective.model, self.start.shape[1]
        tried = model.params.undo(np.vstack([model.safe, model.unsafe])[:, :size])
        x = np.vstack([self.start[context], model.params(self.region.nearest(tried))])
        u = np.tile(self.u[context], (len(x), 1))
        excess = np.add(*self.objective.excess(x, u)).max(axis=0, initial=-np.inf)
        return x[np.lexsort([~self.objective.is_trusted(x, u), excess])[0]]

    def _relaxed(self, x: Array) -> Array:
        model = self.objective.model
        return model.params(self.region.relaxed(model.params.undo(x)))

    def seeds(self) -> Array:
        """Parameters to search from: the latest safe ones, and those of the nearest contexts."""
        size, model = self.start.shape[1], self.objective.model
        safe = model.safe if len(model.safe) else model.unsafe
        count = CHOICE_SEEDS if self.region.offered() else SEEDS
        latest = safe[-count:, None, :size].repeat(len(self.u), axis=1)
        distances = np.sum(safe[:, size:] ** 2, axis=1) - 2 * self.u @ safe[:, size:].T
        nearest = safe[np.argsort(distances, kind="stable")[:, :SEEDS].T, :size]
        between = self.start + WAY_FROM_START[:, None, None] * (latest.mean(axis=0) - self.start)
        found = latest[:0] if self.found is None else self.found
        return self._relaxed(np.concatenate([between, self.proposed[None], latest, nearest, found]))

    def _steps(self, at: Candidates) -> tuple[Array, Array]:
        """For each damping, a step from each context's candidate; and the price of an excess."""
        objective, model = self.objective, self.objective.model
        n = len(numbers := model.params.numbers)
        if objective.optimises:
            gradient, hessian = objective.gauss_newton(at.moments, self.wanted)
        else:
            gradient = (at.x - self.proposed)[:, :n]
            hessian = np.broadcast_to(np.eye(n), (len(at.x), n, n))
        bounds, slopes = objective.bounds(at.moments)
        rows, slack = self.region.linearised(model.params.undo(at.x))
        rows = (rows * model.params.affine.inverse)[..., numbers]
        rows = np.concatenate([slopes.swapaxes(0, 1), rows], axis=1)
        slack = np.hstack([-(bounds * np.where(bounds < 0, SLACK_USED, EXCESS_UNDONE)).T, slack])
        steps = damped_steps(gradient, hessian, rows, slack, DAMPING_RADII)
        lengths = np.linalg.norm(steps, axis=-1) + 1e-12
        steps *= np.minimum(1, MAX_LENGTHS[:, None] / lengths)[..., None]
        steps = np.concatenate([steps, np.zeros((*steps.shape[:2], at.x.shape[1] - n))], axis=2)
        # About the Lagrange multiplier of the tightest limit, times a safety factor.
        tightest = slopes[bounds.argmax(axis=0), np.arange(len(at.x))] if len(bounds) else gradient
        norms = np.linalg.norm([gradient, tightest], axis=-1) + 1e-12
        return steps, EXCESS_PRICE * norms[0] / norms[1]
