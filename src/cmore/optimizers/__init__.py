"""The optimisers. Importing this package makes every checkpoint loadable."""

from cmore.optimizers.base import load
from cmore.optimizers.baselines.ccmaes import CCMAES
from cmore.optimizers.baselines.creps import CREPS
from cmore.optimizers.local.cmore import CMORE, MORE

__all__ = ["CCMAES", "CMORE", "CREPS", "MORE", "load"]
