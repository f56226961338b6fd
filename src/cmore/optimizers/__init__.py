"""The optimisers. Importing this package makes every checkpoint loadable."""

from cmore.optimizers.base import load
from cmore.optimizers.cmore import CMORE, MORE

__all__ = ["CMORE", "MORE", "load"]
