"""Quadratic reward models, and the ways to fit them."""

from cmore.models.nuclear import NuclearNorm
from cmore.models.quadratic import QuadraticModel

__all__ = ["NuclearNorm", "QuadraticModel"]
