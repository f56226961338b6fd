"""What is known of a machine: a posterior for each outcome, the reward, each limit and failure.

The planner, the draws, the forecasts and the answers all read this one model. It needs NumPy alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.stack import PosteriorStack
from cmore.models.params import ParamScale
from cmore.models.wide.projection import ProjectedScale, Projection

if TYPE_CHECKING:
    from cmore.models.warp import RewardWarp

# The roles of a process, by the names that files hold.
OUTCOME = "outcome"  # an outcome's reading
REWARD = "reward"  # the reward as it was told, with no cost of missed targets
MIN, MAX = "min", "max"  # by how much an outcome is past that limit, in the start's margins
FAILURE = "failure"  # by how much the share of trials that fail exceeds what is acceptable
UNMEASURED = "unmeasured"  # the same for the share in which a limited outcome gives no reading
LIMITS = (MIN, MAX, FAILURE, UNMEASURED)  # the roles whose value must stay under 0


@stored
@dataclass(frozen=True, eq=False)
class Process:
    """A Gaussian process with a `role`, for the outcome with the index `outcome` if it has one.

    Attributes:
        posterior: Of the values over `unit`, or of their `warp`.
        noise: The standard deviation of a reading around the posterior's value.
        width: The standard deviations on each side of the mean that hold nine readings of ten, as
            judged by trials that it had not seen. It is None if the process gives no forecast.
        hyperparameters: With Rprop's `next_steps`, where the next fit goes on from.
    """

    role: str
    outcome: int | None
    posterior: Posterior
    unit: float
    warp: "RewardWarp | None"
    noise: float
    width: float | None
    hyperparameters: Array
    next_steps: Array

    def readings(self, fitted: Array) -> Array:
        """The values of the posterior, in the units in which they are told."""
        return self.warp.inverse(fitted) if self.warp else fitted * self.unit


@stored
@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """Processes over [x, u], which are the parameters in first σ and the scaled contexts.

    Attributes:
        params: Maps the parameters to x.
        contexts: Maps a policy's inputs to u.
        safe: Rows of [x, u] of the trials that were seen to keep every limit, oldest first.
        unsafe: Those of the trials that broke one, failed or crashed.
        stretch: For each column of x, the distance that counts as 1 beside a limit. It is more
            than 1 for choices and for coarse steps, so that one change is within reach.
        trials: How many completed trials it was fitted to.
    """

    params: ParamScale
    contexts: Affine | ProjectedScale
    processes: tuple[Process, ...]
    safe: Array
    unsafe: Array
    stretch: Array
    trials: int

    @property
    def projection(self) -> Projection | None:
        """That of a wide context, if the inputs have one."""
        return self.contexts.projection if isinstance(self.contexts, ProjectedScale) else None

    def find(self, role: str, outcome: int | None = None) -> Process | None:
        """The process with this role for this outcome, if there is one."""
        found = (each for each in self.processes if (each.role, each.outcome) == (role, outcome))
        return next(found, None)

    def stack(self, processes: tuple[Process, ...]) -> PosteriorStack:
        """Some of its processes, to be evaluated together."""
        if processes not in self._stacks:
            self._stacks[processes] = PosteriorStack([each.posterior for each in processes])
        return self._stacks[processes]

    @cached_property
    def _stacks(self) -> dict[tuple[Process, ...], PosteriorStack]:
        return {}
