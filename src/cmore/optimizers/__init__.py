"""The optimisers. Importing this package makes every checkpoint loadable."""

from cmore.optimizers.base import load
from cmore.optimizers.cmore import CMORE

__all__ = ["CMORE", "load"]
