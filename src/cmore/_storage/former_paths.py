"""Where released versions kept the classes that their pickles name, and an import hook for them.

`pickle.load` imports a class by the path that it had. The hook makes a module that is gone
importable again, and gives a module that still exists the names that it has lost. A class that a
release had and that then moves gets a line here.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Former path: the class's name in `records`, or else its path today.
FORMER_PATHS = {
    # Both releases
    "_linalg.Projection": "Projection",
    "contexts.Polynomial": "Polynomial",
    "contexts.RadialBasis": "RadialBasis",
    "imitation.imitate": "policy.imitation.imitate",
    "models.apg.APG": "APG",
    "models.nuclear.NuclearNorm": "NuclearNorm",
    "models.quadratic.QuadraticModel": "QuadraticModel",
    "models.ridge.Ridge": "Ridge",
    "models.ridge.RidgePCA": "RidgePCA",
    "models.selection.CrossValidated": "CrossValidated",
    "optimizers.history.Record": "Record",
    "policy.LinearGaussianPolicy": "linear",
    "study.database.ConflictError": "study.ConflictError",
    # The release of format 1
    "optimizers.adaptive.Adaptive": "Adaptive",
    "optimizers.base.Rollouts": "Rollouts",
    "optimizers.ccmaes.CCMAES": "CCMAES",
    "optimizers.ccmaes.Paths": "Paths",
    "optimizers.cmore.CMORE": "CMORE",
    "optimizers.cmore.MORE": "MORE",
    "optimizers.cmore.Search": "Search",
    "optimizers.creps.CREPS": "CREPS",
    "optimizers.creps.Reps": "Reps",
    "optimizers.learner.Learner": "Learner",
    "optimizers.options.Options": "Options",
    "optimizers.printed.Printed": "Printed",
    "optimizers.weighted.Regression": "Regression",
    "run.Result": "run.loop.Result",
    "scaling.ContextScaler": "ContextScaler",
    "study.study.Trial": "study.Trial",
    # The release of format 2
    "answers.figures.Estimate": "answers.estimate.Estimate",
    "models.surrogates.bowl.Bowl": "Bowl",
    "models.surrogates.chain.Chain": "Chain",
    "models.surrogates.matching.Matching": "Matching",
    "models.surrogates.peak.Peak": "Peak",
    "models.surrogates.posterior.Posterior": "Posterior",
    "models.surrogates.process.Process": "Process",
    "models.surrogates.warp.Warp": "Warp",
    "network.Training": "Training",
    "network_policy.NetworkPolicy": "network",
    "optimizers.baselines.ccmaes.Paths": "Paths",
    "optimizers.baselines.creps.Reps": "Reps",
    "optimizers.local.adaptive.Adaptive": "Adaptive",
    "optimizers.local.cmore.Search": "Search",
    "optimizers.local.learner.Learner": "Learner",
    "optimizers.local.printed.Printed": "Printed",
    "optimizers.local.scaling.ContextScaler": "ContextScaler",
    "optimizers.logs.lookout.Lookout": "Lookout",
    "optimizers.screen.Screen": "Screen",
    "optimizers.surrogate.affine.Affine": "Affine",
    "optimizers.surrogate.committee.Committee": "Committee",
    "optimizers.surrogate.exploration.Pace": "Pace",
    "optimizers.surrogate.guide.Guide": "Guide",
    "optimizers.surrogate.hazard.Hazard": "Hazard",
    "optimizers.surrogate.looking.Watch": "Watch",
    "optimizers.surrogate.memory.Memory": "Memory",
    "optimizers.surrogate.scales.Scales": "Scales",
    "optimizers.surrogate.search.Survey": "Survey",
    "study.trials.Amendment": "study.store.amendments.Amendment",
    "study.trials.Trial": "study.Trial",
    "vision.encoder.Encoder": "Encoder",
    "vision.encoder.Sight": "Sight",
}

# The records that a user can pickle alone, which therefore open as today's classes. The others
# occur only inside an optimiser or a policy, and open as a `FormerRecord`.
_STANDALONE = {
    *("linear", "network", "Polynomial", "RadialBasis", "Record", "QuadraticModel"),
    *("APG", "CrossValidated", "NuclearNorm", "Projection", "Ridge", "RidgePCA"),
}

_MODULES = {f"cmore.{path.rpartition('.')[0]}" for path in FORMER_PATHS}
_PACKAGES = {"cmore.models.surrogates", "cmore.optimizers.logs"}  # that are gone


class FormerRecord:
    """Holds a record's fields as a release pickled them. A subclass is named for the record."""


def install() -> None:
    """Let `pickle.load` find the former paths."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


@cache
def _class_for(name: str) -> type:
    from cmore._storage.records import OPTIMIZERS, RECORDS
    from cmore._util.lazy import resolve

    if name in _STANDALONE:
        return resolve(RECORDS[name][0])
    if name in OPTIMIZERS or "." in name:
        return resolve(OPTIMIZERS.get(name, name))
    return type(name, (FormerRecord,), {})


def _add_former_names(module: ModuleType) -> None:
    own_lookup = vars(module).get("__getattr__")

    def lookup(name: str) -> Any:
        if own_lookup:
            with suppress(AttributeError):
                return own_lookup(name)
        path = f"{module.__name__}.{name}".removeprefix("cmore.")
        if path not in FORMER_PATHS:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _class_for(FORMER_PATHS[path])

    vars(module)["__getattr__"] = lookup


class _Loader:
    """Runs a module's own loader, if the module still exists, and then adds its former names."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._own.create_module(spec) if self._own else None

    def exec_module(self, module: Any) -> None:
        if self._own:
            module.__loader__ = module.__spec__.loader = self._own
            self._own.exec_module(module)
        _add_former_names(module)


class _Finder:
    """Finds the modules of `FORMER_PATHS`, and leaves every other import to the usual finders."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MODULES and name not in _PACKAGES:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        found = (each.find_spec(name, path, target) for each in others)
        spec: Any = next(filter(None, found), ModuleSpec(name, None, is_package=name in _PACKAGES))
        spec.loader = _Loader(spec.loader)
        return spec
