"""The optimisers. Importing this package makes every checkpoint loadable."""

from cmore.optimizers.base import load
from cmore.optimizers.ccmaes import CCMAES
from cmore.optimizers.cmore import CMORE, MORE
from cmore.optimizers.creps import CREPS

__all__ = ["CCMAES", "CMORE", "CREPS", "MORE", "load"]
