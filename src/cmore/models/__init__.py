"""Quadratic reward models, and the ways to fit them."""

from cmore.models.apg import APG
from cmore.models.nuclear import NuclearNorm
from cmore.models.quadratic import QuadraticModel
from cmore.models.ridge import Ridge, RidgePCA
from cmore.models.selection import CrossValidated

__all__ = ["APG", "CrossValidated", "NuclearNorm", "QuadraticModel", "Ridge", "RidgePCA"]
