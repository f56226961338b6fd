"""The policy that `GlobalCMORE` learns: features of the context, and a controller on them."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, check_bounds, count, frozen
from cmore._util.contexts import Features, Shape, featurize
from cmore.models.networks.mlp import Layers, forward
from cmore.models.outcomes.model import OutcomeModel
from cmore.policy.base import Policy, spreads
from cmore.policy.batches import Pending, draw, shared_values
from cmore.policy.controller import Controller, NetworkSearch
from cmore.policy.decision import START, Decision
from cmore.policy.planner import Planner
from cmore.policy.region import Region
from cmore.policy.request import Request
from cmore.policy.source import act_source
from cmore.vision import frames
from cmore.vision.observations import DictLayout

if TYPE_CHECKING:  # a policy loads these only if it has them
    from cmore.problem.feasible import FeasibleSet
    from cmore.problem.outcomes import OutcomeGoals
    from cmore.vision.encoder import FrameEncoder


@stored
@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(Policy):
    """An immutable policy whose mean is a network's answer, or a planner's, clipped to `bounds`.

    A plain draw adds Gaussian noise of `covariance` to the mean, times a random factor of 0.1 to
    1.6. With targets or limits, or while trials are few, a model picks each draw from many.

    These attributes are not public:
        encoder: Takes the network's inputs from a picture.
        feasible: The parameters' steps and linear constraints.
        goals: The outcomes' targets and limits.
        start_layers: The network of the start, which is what the user trusts, if not `layers`.
        input_range: The low and the high of each input, as far as they have been seen.
        output_range: The low and the high within which `predict` holds each parameter.
        model: Of the outcomes and the reward, once there are trials enough for one.
        planner: Searches the model for the best setting, or keeps the network inside the limits.
        network: What the policy holds besides `layers` once a network does the optimising.
    """

    layers: Layers
    factor: Array
    context_shape: Shape
    bounds: Array | None = None
    features: Features | None = None
    encoder: FrameEncoder | None = None
    layout: DictLayout | None = None
    feasible: FeasibleSet | None = None
    goals: OutcomeGoals | None = None
    start_layers: Layers | None = None
    input_range: Array | None = None
    output_range: Array | None = None
    model: OutcomeModel | None = None
    planner: Planner | None = None
    network: NetworkSearch = field(default_factory=NetworkSearch)

    def __post_init__(self) -> None:
        for name in ("layers", "start_layers"):
            if (layers := getattr(self, name)) is not None:
                assign(self, **{name: tuple(map(_owned, layers))})
        assign(self, factor=_owned(self.factor))
        assign(self, bounds=check_bounds(self.bounds, self.n_params))

    def keypoints(self, contexts: ArrayLike, camera: int = 0) -> Array:
        """Where the policy looks in a frame.

        Args:
            contexts: One context, or a batch of them.
            camera: Which frame, where a context has several.

        Returns:
            The (column, row) in pixels of each object that it follows: of shape (objects, 2) for
            one context, and (n, objects, 2) for a batch.

        Raises:
            ValueError: If the contexts have the wrong shape, or there is no such camera.
        """
        batch, single = self._batch(contexts)
        points = np.empty((len(batch), 0, 2))
        if encoder := self.encoder:
            if count("camera", camera, 0) >= (n := len(encoder.cameras)):
                raise ValueError(f"camera: expected a number under {n}, got {camera}")
            points = encoder.cameras[camera].keypoints(frames.split(encoder.shape, batch)[camera])
        return points[0] if single else points

    def _inputs(self, batch: Array) -> Array:
        if self.encoder is not None:
            return self.encoder(batch)
        return featurize(batch, self.features, len(self.layers[0]))

    def _decisions(
        self, batch: Array, rng: np.random.Generator | None, request: Request | None = None
    ) -> list[Decision]:
        hold, last = (request.hold, request.last_context) if request else (None, None)
        inputs, findings = (
            self.encoder.read(batch, last) if self.encoder else (self._inputs(batch), [])
        )
        pending = self._pending(request, inputs) if request and rng else None
        if request and request.shared is not None and request.shared.any():
            given = np.full(self.n_params, np.nan) if hold is None else hold

            def holding(values: Array | None) -> Controller:
                return controller(self, given if values is None else np.fmax(given, values))

            values = shared_values(holding, request.shared, inputs, self.factor, rng, pending)
            hold = np.fmax(given, values)
        own = controller(self, hold)
        decisions = draw(own, inputs, self.factor, rng, pending) if rng else own.decide(inputs)
        for i, found in enumerate(findings):
            decisions[i] = own.checked(decisions[i], inputs[i], found)
        return self._held(decisions, inputs, hold)

    def _pending(self, request: Request, inputs: Array) -> Pending:
        contexts, params = request.pending_contexts, request.pending_params
        if contexts is None or params is None or not len(params):
            return Pending(np.empty((0, self.n_params)), inputs[:0])
        is_guided = reads_pending_contexts(self)
        return Pending(params, self._inputs(contexts) if is_guided else inputs[:0])

    def _held(self, decisions: list[Decision], inputs: Array, hold: Array | None) -> list[Decision]:
        """The decisions, of which none passes for the start or for safe if `hold` has moved it."""
        if hold is None or np.isnan(hold).all():
            return decisions
        free, named = controller(self), np.flatnonzero(~np.isnan(hold)).tolist()
        for i, start in enumerate(start_params(self, inputs)):
            found = decisions[i]._replace(params_named=named)
            if np.allclose(start[named], hold[named]) or decisions[i].params_named:
                continue
            is_unread = found.cause == "unread" and free.is_limited
            if is_unread or not free.keeps_limits(inputs[i : i + 1], found.params):
                decisions[i] = found._replace(cause="held")
            elif found.basis == START:
                decisions[i] = found._replace(cause="held start")
        return decisions

    def _act(
        self, contexts: ArrayLike, rng: np.random.Generator | None, request: Request | None = None
    ) -> Array:
        batch, single = self._batch(contexts)
        decisions = self._decisions(batch, rng, request)
        warn_of(self, decisions, is_draw=rng is not None, depth=4)
        params = np.reshape([each.params for each in decisions], (len(batch), self.n_params))
        return params[0] if single else params

    def _source(self) -> str:
        from cmore.policy.network_source import mean_source

        encoder = self.encoder.source() if self.encoder else None
        mean = mean_source(controller(self), encoder, camera_names(self))
        return act_source(mean, self.features, self.bounds)


def controller(policy: NetworkPolicy, hold: Array | None = None) -> Controller:
    """The part of the policy that comes after its features, with any values to `hold`."""
    pixels = frames.size(policy.encoder.shape) if policy.encoder else 0
    return Controller(
        layers=policy.layers,
        start_layers=policy.start_layers or policy.layers,
        sigma=spreads(policy),
        region=region(policy) if hold is None else region(policy).holding(hold),
        n_sensors=0 if policy.features else math.prod(policy.context_shape) - pixels,
        input_range=policy.input_range,
        output_range=policy.output_range,
        goals=policy.goals,
        model=policy.model,
        planner=policy.planner,
        network=policy.network,
    )


def warn_of(
    policy: NetworkPolicy, decisions: list[Decision], is_draw: bool, depth: int = 3
) -> None:
    """Warn the caller, who is `depth` frames up, of the first decision that is worth it.

    A draw is expected to be unsure, so only its frames, a held value or an untried choice are.
    """
    worth = [d for d in decisions if d.warns and (not is_draw or d.params_named or d.findings)]
    if found := min(worth, key=lambda each: each.cause != "unread", default=None):
        outcomes = policy.goals.names if policy.goals else ()
        found = found._replace(cause="") if found.cause == "exploring" else found
        warnings.warn(found.warning(outcomes, (), (), camera_names(policy)), stacklevel=depth)


def camera_names(policy: Policy) -> list[str]:
    """Those of a dict observation's frames, and otherwise their numbers from 1."""
    encoder = policy.encoder if isinstance(policy, NetworkPolicy) else None
    n = len(encoder.cameras) if encoder else 0
    return policy.layout.camera_names[:n] if policy.layout else [str(k + 1) for k in range(n)]


def reads_pending_contexts(policy: Policy) -> bool:
    """Whether its draws depend on the contexts of the trials that wait."""
    return isinstance(policy, NetworkPolicy) and bool(policy.planner or policy.network.is_guided)


class ContextUse(NamedTuple):
    """What a policy takes from the `columns` of a wide context, counted after any frame.

    `directions` has a row of weights on their standardised values for each feature. `chosen` has
    the few columns in use if the `kind` of the signal is "sparse". The other kinds are "smooth",
    "dense", and "none" while there is no evidence and the context is left out.
    """

    columns: Array
    directions: Array
    chosen: Array
    kind: str


def context_use(policy: Policy) -> ContextUse | None:
    """What the policy takes from a wide context, or None if it has none."""
    if not (isinstance(policy, NetworkPolicy) and policy.model and policy.model.projection):
        return None
    own = policy.model.projection
    columns = own.spread.columns + (controller(policy).n_sensors or len(policy.layers[0]))
    chosen = own.chosen if own.signal == "sparse" else own.chosen[:0]
    return ContextUse(columns, own.weights.T, columns[chosen], own.signal)


def best_params(policy: NetworkPolicy, inputs: Array) -> Array:
    """What the policy predicts for each row of `inputs`."""
    return np.array([each.params for each in controller(policy).decide(inputs)])


def start_params(policy: NetworkPolicy, inputs: Array) -> Array:
    """The start for each row of `inputs`."""
    own = controller(policy)
    return own.start(own.inputs(inputs))


def start_reads_context(policy: NetworkPolicy) -> bool:
    """Whether the start is itself a policy, as from demonstrations, and not one setting."""
    start = policy.start_layers or policy.layers
    return bool(start[0].any() or start[-1].any())


def hold(policy: NetworkPolicy, inputs: Array) -> Array:
    """The `inputs` within the policy's range, beyond which its network would only be guessing."""
    return inputs if policy.input_range is None else np.clip(inputs, *policy.input_range)


def region(policy: NetworkPolicy) -> Region:
    """The parameters that the policy may give."""
    choices = policy.feasible.choices if policy.feasible else np.zeros(policy.n_params, int)
    return Region(policy.bounds, policy.feasible, choices)


def is_limited(policy: NetworkPolicy) -> bool:
    """Whether any outcome has a limit."""
    return controller(policy).is_limited


def means(policy: NetworkPolicy, inputs: Array) -> Array:
    """The network's own answer for each row of inputs, within the bounds and constraints."""
    return region(policy).relaxed(forward(policy.layers, hold(policy, inputs))[0])


def deviations(policy: NetworkPolicy, params: Array, inputs: Array) -> Array:
    """How far each row of `params` lies from the mean, in standard deviations of exploration."""
    return np.clip(np.linalg.solve(policy.factor, (params - means(policy, inputs)).T).T, -1e6, 1e6)


def linear_layers(offset: Array, matrix: Array) -> Layers:
    """The layers of the mean `offset` + inputs @ `matrix`, with no hidden units yet."""
    shapes = (len(matrix), 0), (1, 0), (0, 0), (1, 0), (0, len(offset))
    return *map(np.empty, shapes), offset[None], matrix


def _owned(array: Array) -> Array:
    return frozen(np.array(array, dtype=float, order="C"))
