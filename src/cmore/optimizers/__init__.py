"""The optimisers. Each loads on first use, so that this package's light modules need no SciPy."""

from typing import TYPE_CHECKING

from cmore._storage.records import OPTIMIZERS
from cmore._util.lazy import lazy_names
from cmore.optimizers.checkpoints import load

if TYPE_CHECKING:
    from cmore.optimizers.baselines.ccmaes import CCMAES
    from cmore.optimizers.baselines.creps import CREPS
    from cmore.optimizers.local.cmore import CMORE, MORE
    from cmore.optimizers.surrogate.optimizer import GlobalCMORE

__all__ = ["CCMAES", "CMORE", "CREPS", "MORE", "GlobalCMORE", "load"]

__getattr__ = lazy_names(__name__, OPTIMIZERS)
