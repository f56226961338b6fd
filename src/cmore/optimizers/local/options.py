"""C-MORE's options, checked."""

from dataclasses import dataclass

from cmore._storage import stored
from cmore._util.checks import assign, count, number, positive
from cmore.models.quadratic.model import Estimator, check_estimator


@stored
@dataclass(frozen=True)
class Options:
    """What the user fixed; None leaves the choice to the optimiser. `CMORE` describes each."""

    model: Estimator | None
    window: int | None
    memory: float | None
    kl_bound: float | None
    entropy_decay: float | None
    min_entropy: float
    kl_stop: float

    def __post_init__(self) -> None:
        model = None if self.model is None else check_estimator("model", self.model)
        if self.window is not None:
            assign(self, window=count("window", self.window, 2))
        if self.kl_bound is not None:
            assign(self, kl_bound=positive("kl_bound", self.kl_bound))
        for name in ("memory", "entropy_decay"):
            if getattr(self, name) is not None:
                assign(self, **{name: number(name, getattr(self, name), 0, 1)})
        assign(self, min_entropy=number("min_entropy", self.min_entropy))
        assign(self, kl_stop=number("kl_stop", self.kl_stop, 0))
        if self.memory and model is not None and not model._takes_prior():
            raise ValueError(
                f"memory: expected 0 or None, as {type(model).__name__} takes no prior, "
                f"got {self.memory}"
            )
