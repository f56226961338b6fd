"""Quadratic reward models, and the ways to fit them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmore.models.quadratic.apg import APG
    from cmore.models.quadratic.model import QuadraticModel
    from cmore.models.quadratic.nuclear import NuclearNorm
    from cmore.models.quadratic.ridge import Ridge, RidgePCA
    from cmore.models.quadratic.selection import CrossValidated

__all__ = ["APG", "CrossValidated", "NuclearNorm", "QuadraticModel", "Ridge", "RidgePCA"]

# They load on first use, as an `ask` needs this package's Gaussian process and no SciPy.
_HOMES = ("apg", "selection", "nuclear", "model", "ridge", "ridge")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.quadratic.{_HOMES[__all__.index(name)]}"), name)
