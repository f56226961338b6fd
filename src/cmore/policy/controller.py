"""From a policy's inputs to its decision. Exported policies hold this, so it needs NumPy alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.networks.mlp import Layers, forward
from cmore.models.outcomes.model import MAX, MIN, OutcomeModel
from cmore.models.outcomes.objective import Objective
from cmore.policy.decision import LEARNED, START, Decision
from cmore.policy.planner import ITERATIONS, Candidates, Planner, Search
from cmore.policy.region import Region
from cmore.policy.seams import off_seams
from cmore.policy.tradeoffs import aimed
from cmore.problem.goals import Goals

FAR_OUTSIDE = 0.5  # widths of the input range beyond it, from where a reading is worth a warning
AT_START = 0.05  # first σ, within which a trial counts as one of the start
START_FAILURES = 2  # after which the start is left, as one failure may be chance
FEW_SAFE = 2  # trials, with which the limits' processes cannot yet judge the start
MIN_TRIALS_TO_JUDGE = 30  # with fewer, a start among failures must be run before it is replaced
MAX_UNSAFE_RATIO = 0.5  # to the safe trials, past which the start is among failures
MIN_TRIALS_TO_MISS = 20  # before which a target that is missed has merely not been reached yet
MISS_STDS = 3.0  # by which a miss must exceed its tolerance, to be reported
CONTEXTS_AT_ONCE = 32  # which bounds the memory of a large batch


@stored
@dataclass(frozen=True, eq=False)
class NetworkSearch:
    """What a policy holds once a network does the optimising, or while every trial fails.

    Attributes:
        layers: The network that draws are made around, if it has yet to replace the policy's own.
        seam_reach: How far `predict` may move each input, to leave a seam between two solutions.
        is_guided: Whether the outcome model picks each draw from many, as while trials are few.
    """

    layers: Layers | None = None
    seam_reach: Array | None = None
    is_guided: bool = False


class Inputs(NamedTuple):
    """Rows of a policy's inputs: as `given`, `held` within the range seen, and which are `far`.

    A wide context has had its glitches replaced, and `is_unlike` those seen or not as a whole.
    """

    given: Array
    held: Array
    far: Array
    is_unlike: Array

    def part(self, rows: slice) -> "Inputs":
        return Inputs(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class Controller:
    """All of a `NetworkPolicy` that comes after its features. That class describes the fields.

    `sigma` is each parameter's standard deviation of exploring. The last `n_sensors` of the inputs
    are readings, which a reason can name.
    """

    layers: Layers
    start_layers: Layers
    sigma: Array
    region: Region
    n_sensors: int
    input_range: Array | None
    output_range: Array | None
    goals: Goals | None
    model: OutcomeModel | None
    planner: Planner | None
    network: NetworkSearch

    @property
    def is_limited(self) -> bool:
        """Whether any outcome has a limit."""
        return self.goals is not None and bool(self.goals.limited.any())

    def decide(self, rows: Array) -> list[Decision]:
        """The best known setting for each row of inputs."""
        inputs, decisions = self.inputs(rows), []
        for first in range(0, len(rows), CONTEXTS_AT_ONCE):
            part = inputs.part(slice(first, first + CONTEXTS_AT_ONCE))
            found = self._planned(part) if self.planner else self._unplanned(part)
            decisions += [self.noted(each, part, i) for i, each in enumerate(found)]
        return decisions

    def inputs(self, rows: Array) -> Inputs:
        """The rows, against the range that has been seen."""
        far, is_unlike = np.zeros(rows.shape, bool), np.zeros(len(rows), bool)
        if projection := self.model and self.model.projection:
            rows, far, is_unlike = projection.screened(rows)
        if self.input_range is None:
            return Inputs(rows, rows, far, is_unlike)
        low, high = self.input_range
        held = np.clip(rows, low, high)
        return Inputs(
            rows, held, far | (np.abs(rows - held) > FAR_OUTSIDE * (high - low)), is_unlike
        )

    def proposed(self, inputs: Inputs, layers: Layers, guarded: bool = True) -> Array:
        """The answer of a network; if `guarded`, off its seams and within the output range."""
        held, reach = inputs.held, self.network.seam_reach
        if not guarded:
            return forward(layers, held)[0]
        if reach is not None:
            held = off_seams(lambda rows: forward(layers, rows)[0], held, reach, self.sigma)
        params = forward(layers, held)[0]
        return params if self.output_range is None else np.clip(params, *self.output_range)

    def start(self, inputs: Inputs) -> Array:
        """The setting that the user gave, for each context."""
        return self.region.nearest(forward(self.start_layers, inputs.held)[0])

    def objective(self, balances: bool = False) -> Objective:
        """The one that the planner searches. With no planner, all of the model counts."""
        assert self.model
        if (planner := self.planner) is None:
            return Objective(self.model, self.goals, optimise=True)
        optimises = planner.optimises or balances
        return Objective(self.model, self.goals, optimises, planner.caution, planner.risk, balances)

    def search(
        self,
        inputs: Inputs,
        layers: Layers,
        guarded: bool = True,
        objective: Objective | None = None,
    ) -> Search:
        """The search in these contexts, with the proposals of a network with these `layers`."""
        objective, rows = objective or self.objective(), inputs.held
        if self._judges_contexts:
            rows = inputs.given
        elif self.planner and self.planner.extrapolates:
            rows = np.where(inputs.far, inputs.held, inputs.given)
        model, region = objective.model, self.region.within(self.output_range)
        proposed = model.params(self.proposed(inputs, layers, guarded))
        start, wanted = model.params(self.start(inputs)), objective.wanted(inputs.given)
        return Search(objective, region, model.contexts(rows), wanted, proposed, start)

    def is_unjudged(self, inputs: Inputs, objective: Objective) -> Array:
        """In which contexts the model cannot say what keeps the limits."""
        is_outside = inputs.given != inputs.held
        is_unread = inputs.is_unlike | (inputs.far & ~is_outside).any(axis=1)
        if self._judges_contexts and self.input_range is not None:
            is_outside &= np.equal(*self.input_range)  # nothing shows what such an input does
        elif self.planner and self.planner.extrapolates:
            return np.zeros(len(is_outside), bool)
        return (is_outside.any(axis=1) | is_unread) & bool(objective.limits)

    def keeps_limits(self, row: Array, params: Array) -> bool:
        """Whether `ask` could run the setting, or it is a start that is expected to be safe."""
        if not self.is_limited or self.planner is None:
            return not self.is_limited
        search = self.search(inputs := self.inputs(row), self.layers)
        if self.is_unjudged(inputs, search.objective)[0]:
            return False
        x = search.objective.model.params(params[None])
        if search.assess(x[None]).is_safe[0, 0]:
            return True
        mean, std = search.objective.excess(x, search.u)
        is_limit = [each.role in (MIN, MAX) for each in search.objective.limits]
        is_start = np.allclose(x, search.start) and not inputs.far.any()
        return bool(is_start and ((mean + std)[is_limit] < 0).all())

    def nearby(self, search: Search, inputs: Inputs) -> Search:
        """The search with far readings at the edge, as no extrapolation may condemn the start."""
        rows = np.where(inputs.far, inputs.held, inputs.given)
        return (
            replace(search, u=search.objective.model.contexts(rows))
            if self._judges_contexts
            else search
        )

    def start_is_unsafe(self, search: Search, stds: float = 1.0) -> Array:
        """In which contexts the start fails, or is past a limit by `stds` standard deviations."""
        objective, model = search.objective, search.objective.model
        mean, std = objective.excess(search.start, search.u)
        if not (self.planner and self.planner.extrapolates):
            return (mean > std).sum(axis=0) > 0
        has_failed = runs_of_start(search, model.unsafe) >= START_FAILURES
        has_failed &= ~objective.is_trusted(search.start, search.u)
        if not self.is_limited:
            return has_failed
        return (mean > stds * std).any(axis=0) | (has_failed & (len(model.safe) <= FEW_SAFE))

    def fallback(self, search: Search, i: int) -> Decision:
        """The safest known setting for context `i`, where nothing is known to be safe."""
        objective, x = search.objective, search.safest(i)
        excess = np.add(*objective.excess(x[None], search.u[i : i + 1]))[:, 0]
        at_start = objective.excess(search.start[i : i + 1], search.u[i : i + 1])[0][:, 0]
        broken = [
            limit.outcome or 0
            for limit, is_past in zip(objective.limits, np.fmax(excess, at_start) > 0, strict=True)
            if is_past and limit.role in (MIN, MAX)
        ]
        basis = START if (x == search.start[i]).all() else LEARNED
        params = self.region.nearest(objective.model.params.undo(x))
        return Decision(params, basis, "unsafe" if broken else "failing", broken)

    def at_start(self, inputs: Inputs, i: int, is_blocked: bool) -> Decision:
        """The start for context `i`: for want of a gain, or as a better setting `is_blocked`."""
        params = self.start(inputs.part(slice(i, i + 1)))[0]
        if not (is_blocked and self.is_limited):
            return Decision(params, START, "no gain")
        if inputs.is_unlike[i]:
            return Decision(params, START, "unlike")
        if (is_outside := (inputs.given[i] != inputs.held[i]) | inputs.far[i]).any():
            return Decision(params, START, "unseen", sensors=self._sensors(is_outside))
        return Decision(params, START, "no safe gain")

    def noted(self, decision: Decision, inputs: Inputs, i: int) -> Decision:
        """The decision for context `i`, with the sensors whose readings are far from all seen."""
        decision = decision._replace(is_unlike=bool(inputs.is_unlike[i]))
        if not inputs.far[i].any():
            return decision
        is_held = not self._judges_contexts and bool((inputs.given[i] != inputs.held[i]).any())
        return decision._replace(far=self._sensors(inputs.far[i]), is_held=is_held)

    def checked(self, decision: Decision, row: Array, findings: Sequence[Any]) -> Decision:
        """The decision for a `row` of inputs, or the start if its frames' `findings` demand it."""
        if any(each.gives_start(self.is_limited) for each in findings):
            decision = Decision(self.start(self.inputs(row[None]))[0], START, "unread")
        return decision._replace(findings=findings)

    @property
    def _judges_contexts(self) -> bool:
        """Whether the model sees even a far context as it is, as it must to judge a limit there."""
        return bool(self.planner and self.planner.extrapolates and self.is_limited)

    def _sensors(self, marked: Array) -> list[int]:
        return np.flatnonzero(marked[len(marked) - self.n_sensors :]).tolist()

    def _unplanned(self, inputs: Inputs) -> Iterator[Decision]:
        pairs = zip(self.layers, self.start_layers, strict=True)
        basis, cause = LEARNED, ""
        was_trained = self.layers[1].size > 0 and not self.is_limited  # if only by another study
        if all(np.array_equal(*pair) for pair in pairs) and not was_trained:
            basis, cause = START, "no gain" if self.model else "untrained"
        unmeasured = []
        if basis == START and self.goals and self.model:
            limited, known = self.goals.limited, [each.outcome for each in self.objective().limits]
            unmeasured = [j for j in np.flatnonzero(limited).tolist() if j not in known]
        for params in self.region.nearest(self.proposed(inputs, self.layers)):
            yield Decision(params, basis, "unmeasured" if unmeasured else cause, unmeasured)

    def _planned(self, inputs: Inputs) -> Iterator[Decision]:
        assert self.planner and self.model
        search = self.search(inputs, self.layers)
        if search.objective.balances:
            search = aimed(search, np.ones((1, 1, len(search.objective.gains))), ITERATIONS)
        best = search.rounded(search.solve())
        is_safe = best.is_safe & ~self.is_unjudged(inputs, search.objective)
        is_better = search.beats_start(best, self.planner)
        if self.planner.optimises and not search.objective.optimises:
            is_better &= False
        if self.planner.proof and not self.is_limited and self.model.trials < MIN_TRIALS_TO_JUDGE:
            is_better &= ~doubts_start(search)
        nearby = self.nearby(search, inputs)
        must_leave = self.start_is_unsafe(nearby, stds=0)
        for i, params in enumerate(self.region.nearest(self.model.params.undo(best.x))):
            if (is_safe[i] and is_better[i]) or (must_leave[i] and best.is_safe[i]):
                missed = self._missed(search, best, i)
                yield Decision(params, LEARNED, "missed" if missed else "", missed)
            elif must_leave[i]:
                safest = self.fallback(nearby, i)
                # A model of format 3 cannot rank unsafe settings, so it gives what it always has.
                as_before = safest._replace(params=params, basis=LEARNED)
                yield safest if self.planner.extrapolates else as_before
            else:
                yield self.at_start(inputs, i, is_blocked=not is_safe[i])

    def _missed(self, search: Search, best: Candidates, i: int) -> list[int]:
        """The outcomes whose targets the `best` setting for context `i` will clearly miss."""
        if self.goals is None or search.objective.model.trials < MIN_TRIALS_TO_MISS:
            return []
        mean, std, tolerance = best.moments.mean[:, i], best.moments.std[:, i], self.goals.tolerance
        low, high = search.wanted[i]
        return [
            target.outcome or 0
            for j, target in enumerate(search.objective.targets)
            if max(low[j] - mean[j], mean[j] - high[j]) - MISS_STDS * std[j]
            > tolerance[target.outcome] / target.unit
        ]


def doubts_start(search: Search) -> Array:
    """Where trials near the start fail or crash, and the start itself has yet to be judged."""
    model = search.objective.model
    is_unknown = runs_of_start(search, model.safe) == 0
    is_unknown &= runs_of_start(search, model.unsafe) < START_FAILURES
    is_common = len(model.unsafe) > MAX_UNSAFE_RATIO * len(model.safe)
    return is_unknown & (is_common | ~search.objective.is_trusted(search.start, search.u))


def runs_of_start(search: Search, trials: Array) -> Array:
    """For each context of the search, how many of these rows of [x, u] ran its start."""
    offsets = search.start[:, None] - trials[:, : search.start.shape[1]]
    return np.sum(np.mean(offsets**2, axis=2) < AT_START**2, axis=1)
