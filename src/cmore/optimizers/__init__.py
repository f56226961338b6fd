"""The optimisers. Each loads on first use, so that this package's light modules need no SciPy."""

from typing import TYPE_CHECKING, Any

from cmore._storage.records import OPTIMIZERS, resolve
from cmore.optimizers.checkpoints import load

if TYPE_CHECKING:
    from cmore.optimizers.baselines.ccmaes import CCMAES
    from cmore.optimizers.baselines.creps import CREPS
    from cmore.optimizers.local.cmore import CMORE, MORE
    from cmore.optimizers.surrogate.optimizer import GlobalCMORE

__all__ = ["CCMAES", "CMORE", "CREPS", "MORE", "GlobalCMORE", "load"]


def __getattr__(name: str) -> Any:
    for path in OPTIMIZERS.values():
        if path.endswith(f".{name}"):
            return resolve(path)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
