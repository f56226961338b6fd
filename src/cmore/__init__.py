"""Contextual policy search: learn a map from situations to controller parameters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmore._storage import former_paths
from cmore._util.version import __version__ as __version__

if TYPE_CHECKING:
    from cmore import models, tasks
    from cmore.optimizers import CCMAES, CMORE, CREPS, MORE, GlobalCMORE, load
    from cmore.policy.base import LinearGaussianPolicy
    from cmore.policy.features import Polynomial, RadialBasis
    from cmore.policy.forecast import Forecast
    from cmore.policy.imitation import imitate
    from cmore.policy.network import NetworkPolicy
    from cmore.problem import Problem
    from cmore.run import maximize
    from cmore.study import Study

former_paths.install()  # so that the pickles of earlier releases open

# Names load on first use, so that a shell `cmore ask` does not pay for SciPy.
_HOMES = {
    "CCMAES": "optimizers",
    "CMORE": "optimizers",
    "CREPS": "optimizers",
    "MORE": "optimizers",
    "Forecast": "policy.forecast",
    "GlobalCMORE": "optimizers",
    "NetworkPolicy": "policy.network",
    "load": "optimizers",
    "LinearGaussianPolicy": "policy",
    "Polynomial": "policy.features",
    "Problem": "problem",
    "RadialBasis": "policy.features",
    "Study": "study",
    "imitate": "policy.imitation",
    "maximize": "run",
}

__all__ = [
    "CCMAES",
    "CMORE",
    "CREPS",
    "MORE",
    "Forecast",
    "GlobalCMORE",
    "LinearGaussianPolicy",
    "NetworkPolicy",
    "Polynomial",
    "Problem",
    "RadialBasis",
    "Study",
    "imitate",
    "load",
    "maximize",
    "models",
    "tasks",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"cmore.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"cmore.{name}")
    raise AttributeError(f"module 'cmore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
