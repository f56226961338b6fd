"""All that `GlobalCMORE` has learned, besides its policy."""

from __future__ import annotations

from dataclasses import dataclass, field

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.ensemble import Ensemble
from cmore.models.outcomes.model import OutcomeModel
from cmore.models.wide.projection import Projection
from cmore.optimizers.surrogate.attempts import Attempts
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.encoder_schedule import EncoderSchedule
from cmore.optimizers.surrogate.pending import PendingRollouts
from cmore.optimizers.surrogate.scales import Scales
from cmore.optimizers.surrogate.set_aside import SetAside
from cmore.optimizers.surrogate.step_size import StepSizeControl
from cmore.policy.network import NetworkPolicy


@stored
@dataclass(frozen=True, eq=False)
class Plan:
    """The `params` that a planner gave for some `inputs`, and its covariance's `factor`."""

    inputs: Array
    params: Array
    factor: Array


@stored
@dataclass(frozen=True, eq=False)
class FormerView:
    """The `state` and the `policy` as they were when the camera's view changed."""

    state: SurrogateState
    policy: NetworkPolicy


@stored
@dataclass(frozen=True, eq=False)
class SurrogateState:
    """The rollouts, the models of them, and the step-size control.

    Attributes:
        fixed_batch: Whether the user chose the batch size.
        encoder_schedule: None unless the context has a picture.
        scales: Those under which the `ensemble` was last fitted.
        untrained: How many of the buffer's last rollouts the network has yet to learn from.
        model: The outcome model as of the last update. The policy's may hold later rollouts.
        network_leads: Whether the planner has left the optimising to the network, for good.
        live: How many of the rollouts were asked for, and so are not a log's.
        growth: The factor by which the planner has widened or narrowed σ, besides its schedule.
        last_plan: The last update's, from which the next one measures how far it has moved.
        vectors: The negative indices of the sensors that were declared as parts of vectors. It
            is None if the context is never projected, as a network has learned to read all of it.
        projection: That of the context's wide part, if it has one.
        pending: The rollouts that have been asked for and not told.
        aside: The latest rollouts whose frames the encoder could not read.
        former: What was learned before the camera's view changed, until it has been carried over.
    """

    first_sigma: Array
    fixed_batch: bool
    encoder_schedule: EncoderSchedule | None
    buffer: ReplayBuffer = field(default_factory=ReplayBuffer)
    ensemble: Ensemble = field(default_factory=Ensemble)
    scales: Scales | None = None
    control: StepSizeControl = field(default_factory=StepSizeControl)
    attempts: Attempts = field(default_factory=Attempts)
    untrained: int = 0
    model: OutcomeModel | None = None
    network_leads: bool = False
    live: int = 0
    growth: float = 1.0
    last_plan: Plan | None = None
    vectors: Array | None = None
    projection: Projection | None = None
    pending: PendingRollouts = field(default_factory=PendingRollouts)
    aside: SetAside = field(default_factory=SetAside)
    former: FormerView | None = None

    def awaits_encoder(self, policy: NetworkPolicy) -> bool:
        """Whether `policy` is a given one of raw pixels, which stays until there is an encoder."""
        return self.encoder_schedule is not None and policy.encoder is None
